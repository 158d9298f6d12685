package main

import (
	"slices"
	"strings"
	"testing"
)

// coveringAttempts returns attempts that, in testStorm, put each rule about scopes and the provider's answers to the test.
func coveringAttempts() []*attempt {
	admin := &login{user: "root", inAdminGroup: true, consentedScopes: allScopes}
	narrow := &login{user: "ada", consentedScopes: []string{useScope, adminScope}}
	attempts := []*attempt{
		newAttempt(stepCall, admin, 1, 200, atAdminBlock),
		newAttempt(stepCall, narrow, 1, 403, atAdminBlock),
		newAttempt(stepRefresh, admin, 1, 200, signedBy("first"), withScopes(allScopes...)),
		newAttempt(stepRefresh, narrow, 3, 200, signedBy("first"), withScopes(useScope), servedByConfig(wideConfig)),
	}
	for _, vendor := range []string{"Gitea", "LemonLDAP", "Zitadel"} {
		attempts = append(attempts, newAttempt(stepRefresh, invalidGrantLogin(vendor), 6, 400))
	}
	return attempts
}

func invalidGrantLogin(vendor string) *login {
	return &login{user: "dead-at-" + vendor, invalidGrantVendor: vendor, mayEndAt: atSecond(4), endedAt: atSecond(5)}
}

func coverageViolations(h loginTimeline, attempts []*attempt) string {
	j, c := newLoginChecker(h, attempts), newCoverage()
	for _, a := range attempts {
		c.add(a, j.classify(a))
	}
	return strings.Join(c.violations(j), "\n")
}

func TestLoginPhaseFailsIfNoAttemptTestedARule(t *testing.T) {
	if got := coverageViolations(testTimeline, coveringAttempts()); got != "" {
		t.Errorf("a whole storm has breaches:\n%s", got)
	}
	for _, c := range []struct {
		without int
		want    string
	}{
		{0, "no admin passed"},
		{1, "refused no other user"},
		{2, "no token had the scope " + requiredScope},
		{3, "more scopes than its consent"},
		{3, "outlived a stray refusal of userinfo after a refresh"},
		{4, "in the words of Gitea"},
		{5, "in the words of LemonLDAP"},
		{6, "in the words of Zitadel"},
	} {
		attempts := slices.Delete(coveringAttempts(), c.without, c.without+1)
		if got := coverageViolations(testTimeline, attempts); !strings.Contains(got, c.want) {
			t.Errorf("got %q, want a breach with %q", got, c.want)
		}
	}
}

func TestLoginPhaseFailsIfAFaultNeverTookPlace(t *testing.T) {
	for want, change := range map[string]func(*loginTimeline){
		"rejected no reload":      func(h *loginTimeline) { h.rejectedReloads = 0 },
		"never started":           func(h *loginTimeline) { h.startedInRejectedConfig = false },
		"got invalid_client":      func(h *loginTimeline) { h.provider.appRefusals = 0 },
		"killed an access token":  func(h *loginTimeline) { h.provider.replacedTokens = 0 },
		"with a good token":       func(h *loginTimeline) { h.provider.validTokenRechecks = 0 },
		"in the words of Zitadel": func(h *loginTimeline) { h.provider.invalidGrantCounts = nil },
		"refusal of refresh":      func(h *loginTimeline) { h.provider.spuriousRefusals = h.provider.spuriousRefusals[1:] },
	} {
		h := testTimeline
		change(&h)
		if got := coverageViolations(h, coveringAttempts()); !strings.Contains(got, want) {
			t.Errorf("got %q, want a breach with %q", got, want)
		}
	}
}

func TestAFaultDoesNotExplainALasting503ForAnInvalidGrant(t *testing.T) {
	dead := invalidGrantLogin("Gitea")
	attempts := append(coveringAttempts(), newAttempt(stepRefresh, dead, 22, 503))
	if got := coverageViolations(testTimeline, attempts); !strings.Contains(got, "never led to invalid_grant: Gitea 1") {
		t.Errorf("got %q while the login still gets 503", got)
	}
	if got := coverageViolations(testTimeline, append(attempts, newAttempt(stepRefresh, dead, 26, 400))); got != "" {
		t.Errorf("got %q once the login has got invalid_grant", got)
	}
}

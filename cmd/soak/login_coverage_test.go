package main

import (
	"slices"
	"strings"
	"testing"
)

// coveringAttempts returns attempts that, together with testTimeline, test every rule about scopes
// and about the provider's responses.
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

// invalidGrantLogin returns a login that ended at second 5, because the provider refuses its grant
// with the vendor's error.
func invalidGrantLogin(vendor string) *login {
	return &login{user: "disabled-at-" + vendor, invalidGrantVendor: vendor, mayEndAt: atSecond(4), endedAt: atSecond(5)}
}

// coverageViolations returns the violations that coverage reports for the attempts, one on each line.
func coverageViolations(history loginTimeline, attempts []*attempt) string {
	checker := newLoginChecker(history, attempts)
	counts := newCoverage()
	for _, a := range attempts {
		counts.add(a, checker.classify(a))
	}
	return strings.Join(counts.violations(checker), "\n")
}

func TestLoginPhaseFailsIfNoAttemptTestedARule(t *testing.T) {
	if got := coverageViolations(testTimeline, coveringAttempts()); got != "" {
		t.Errorf("a complete run has violations:\n%s", got)
	}

	for _, test := range []struct {
		// without is the index of the covering attempt that is left out.
		without int
		want    string
	}{
		{0, "the admin block served no admin"},
		{1, "refused no user outside the admin group"},
		{2, "no token had the scope " + requiredScope},
		{3, "more scopes than the user consented to"},
		{3, "survived a spurious refusal of userinfo after a refresh"},
		{4, "the error that Gitea sends"},
		{5, "the error that LemonLDAP sends"},
		{6, "the error that Zitadel sends"},
	} {
		attempts := slices.Delete(coveringAttempts(), test.without, test.without+1)
		if got := coverageViolations(testTimeline, attempts); !strings.Contains(got, test.want) {
			t.Errorf("got %q, want a violation with %q", got, test.want)
		}
	}
}

func TestLoginPhaseFailsIfAFaultNeverTookPlace(t *testing.T) {
	for want, change := range map[string]func(*loginTimeline){
		"rejected no reload":           func(h *loginTimeline) { h.rejectedReloads = 0 },
		"never started":                func(h *loginTimeline) { h.startedInRejectedConfig = false },
		"got invalid_client":           func(h *loginTimeline) { h.provider.appRefusals = 0 },
		"revoked an access token":      func(h *loginTimeline) { h.provider.replacedTokens = 0 },
		"with a valid token":           func(h *loginTimeline) { h.provider.validTokenRechecks = 0 },
		"the error that Zitadel sends": func(h *loginTimeline) { h.provider.invalidGrantCounts = nil },
		"refusal of refresh":           func(h *loginTimeline) { h.provider.spuriousRefusals = h.provider.spuriousRefusals[1:] },
	} {
		history := testTimeline
		change(&history)
		if got := coverageViolations(history, coveringAttempts()); !strings.Contains(got, want) {
			t.Errorf("got %q, want a violation with %q", got, want)
		}
	}
}

func TestAFaultDoesNotExplainALasting503ForAnInvalidGrant(t *testing.T) {
	disabled := invalidGrantLogin("Gitea")
	attempts := append(coveringAttempts(), newAttempt(stepRefresh, disabled, 22, 503))
	if got := coverageViolations(testTimeline, attempts); !strings.Contains(got, "never led to invalid_grant: Gitea 1") {
		t.Errorf("got %q while the login still gets 503", got)
	}
	if got := coverageViolations(testTimeline, append(attempts, newAttempt(stepRefresh, disabled, 26, 400))); got != "" {
		t.Errorf("got %q once the login has got invalid_grant", got)
	}
}

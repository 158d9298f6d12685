package main

import (
	"slices"
	"strings"
	"testing"
)

// coveringAttempts returns attempts that, in testStorm, put each rule about scopes and the provider's answers to the test.
func coveringAttempts() []*attempt {
	admin := &login{user: "root", inAdminGroup: true, consented: allScopes}
	narrow := &login{user: "ada", consented: []string{useScope, adminScope}}
	attempts := []*attempt{
		tried(calling, admin, 1, 200, atAdminBlock),
		tried(calling, narrow, 1, 403, atAdminBlock),
		tried(refreshing, admin, 1, 200, signedBy("first"), withScopes(allScopes...)),
		tried(refreshing, narrow, 3, 200, signedBy("first"), withScopes(useScope), answeredBy(wideConfig)),
	}
	for _, vendor := range []string{"Gitea", "LemonLDAP", "Zitadel"} {
		attempts = append(attempts, tried(refreshing, deadLogin(vendor), 6, 400))
	}
	return attempts
}

func deadLogin(vendor string) *login {
	return &login{user: "dead-at-" + vendor, deadGrant: vendor, ending: second(4), ended: second(5)}
}

func coverageBreaches(h loginHistory, attempts []*attempt) string {
	j, c := newLoginJudge(h, attempts), newCoverage()
	for _, a := range attempts {
		c.add(a, j.judge(a))
	}
	return strings.Join(c.breaches(j), "\n")
}

func TestALoginStormFailsIfNoAttemptTestedARule(t *testing.T) {
	if got := coverageBreaches(testStorm, coveringAttempts()); got != "" {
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
		if got := coverageBreaches(testStorm, attempts); !strings.Contains(got, c.want) {
			t.Errorf("got %q, want a breach with %q", got, c.want)
		}
	}
}

func TestALoginStormFailsIfAFaultNeverTookPlace(t *testing.T) {
	for want, change := range map[string]func(*loginHistory){
		"rejected no reload":      func(h *loginHistory) { h.rejectedReloads = 0 },
		"never started":           func(h *loginHistory) { h.rejectedStarted = false },
		"got invalid_client":      func(h *loginHistory) { h.provider.appRefusals = 0 },
		"killed an access token":  func(h *loginHistory) { h.provider.killedTokens = 0 },
		"with a good token":       func(h *loginHistory) { h.provider.goodTokenChecks = 0 },
		"in the words of Zitadel": func(h *loginHistory) { h.provider.deadGrantAnswers = nil },
		"refusal of refresh":      func(h *loginHistory) { h.provider.strays = h.provider.strays[1:] },
	} {
		h := testStorm
		change(&h)
		if got := coverageBreaches(h, coveringAttempts()); !strings.Contains(got, want) {
			t.Errorf("got %q, want a breach with %q", got, want)
		}
	}
}

func TestAFaultDoesNotExcuseALasting503ForADeadGrant(t *testing.T) {
	dead := deadLogin("Gitea")
	attempts := append(coveringAttempts(), tried(refreshing, dead, 22, 503))
	if got := coverageBreaches(testStorm, attempts); !strings.Contains(got, "never led to invalid_grant: Gitea 1") {
		t.Errorf("got %q while the login still gets 503", got)
	}
	if got := coverageBreaches(testStorm, append(attempts, tried(refreshing, dead, 26, 400))); got != "" {
		t.Errorf("got %q once the login has got invalid_grant", got)
	}
}

package main

import (
	"fmt"
	"maps"
	"slices"
)

// coverage counts the attempts that put a rule about scopes or about the provider's answers
// to the test. A rule that no attempt tested is a breach, since its check could not have failed.
type coverage struct {
	adminCalls, withheldCalls int
	widerRefreshes            int             // served by a wide config, to a login whose consent was narrow
	grantedScopes             map[string]bool // that any token had
	rejectedAnswers           int             // from a config that Caddy then rejected
	gotInvalidGrant           map[*login]bool // for each login with a dead grant
}

func newCoverage() *coverage {
	return &coverage{grantedScopes: map[string]bool{}, gotInvalidGrant: map[*login]bool{}}
}

func (c *coverage) add(a *attempt, o outcome) {
	for _, scope := range a.scopes {
		c.grantedScopes[scope] = true
	}
	if a.config == rejectedConfig {
		c.rejectedAnswers++
	}
	switch l := a.login; {
	case a.step == refreshing && l.deadGrant != "":
		c.gotInvalidGrant[l] = c.gotInvalidGrant[l] || o == refused
	case o == served && a.toAdminBlock:
		c.adminCalls++
	case o == withheld:
		c.withheldCalls++
	case o == served && a.step == refreshing && a.config == wideConfig && !slices.Contains(l.consented, requiredScope):
		c.widerRefreshes++
	}
}

// deadLogins counts, by vendor, the logins with a dead grant that did or did not get invalid_grant.
func (c *coverage) deadLogins(gotInvalidGrant bool) map[string]int {
	counts := map[string]int{}
	for l, got := range c.gotInvalidGrant {
		if got == gotInvalidGrant {
			counts[l.deadGrant]++
		}
	}
	return counts
}

func (c *coverage) breaches(j *loginJudge) (found []string) {
	breachIf := func(happened bool, format string, args ...any) {
		if happened {
			found = append(found, fmt.Sprintf(format, args...))
		}
	}
	breachIf(c.adminCalls == 0, "no admin passed the admin block")
	breachIf(c.withheldCalls == 0, "the admin block refused no other user")
	breachIf(c.widerRefreshes == 0, "no refresh met a config with more scopes than its consent")
	for _, scope := range allScopes {
		breachIf(!c.grantedScopes[scope], "no token had the scope %s", scope)
	}

	ended, stuck := c.deadLogins(true), c.deadLogins(false)
	breachIf(len(stuck) > 0, "a dead grant never led to invalid_grant: %s", listCounts(stuck))
	for _, vendor := range slices.Sorted(maps.Keys(deadGrants)) {
		breachIf(ended[vendor] == 0 || j.provider.deadGrantAnswers[vendor] == 0, "no login was ended in the words of %s", vendor)
	}
	for _, kind := range strayKinds {
		breachIf(!j.outlivedStray(kind), "no login outlived a stray refusal of %s", kind)
	}
	breachIf(j.provider.appRefusals == 0, "no refresh at the provider got invalid_client")
	breachIf(j.provider.killedTokens == 0, "no refresh at the provider killed an access token")
	breachIf(j.provider.goodTokenChecks == 0, "no check asked userinfo with a good token")

	breachIf(j.rejectedReloads == 0, "Caddy rejected no reload")
	breachIf(!j.rejectedStarted, "mcp_login never started in a rejected config")
	return found
}

// outlivedStray reports whether a user got tokens from a refresh that began after a stray refusal of this kind.
func (j *loginJudge) outlivedStray(kind strayKind) bool {
	return slices.ContainsFunc(j.provider.strays, func(s stray) bool {
		return s.kind == kind && slices.ContainsFunc(j.granted[s.user], func(a *attempt) bool {
			return a.step == refreshing && a.from.After(s.at)
		})
	})
}

func (c *coverage) print() {
	fmt.Printf("The admin block served %d calls and refused %d. %d refreshes met a config with more scopes than their consent.\n",
		c.adminCalls, c.withheldCalls, c.widerRefreshes)
	fmt.Printf("Dead grants that led to invalid_grant: %s. Rejected configs gave %d answers.\n", listCounts(c.deadLogins(true)), c.rejectedAnswers)
}

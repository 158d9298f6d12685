package main

import (
	"fmt"
	"maps"
	"slices"
)

// coverage counts the attempts that put a rule about scopes or about the provider's answers
// to the test. A rule that no attempt tested is a breach, since its check could not have failed.
type coverage struct {
	adminCalls, nonAdminRefusals int
	widerRefreshes               int             // served by a wide config, to a login whose consent was narrow
	grantedScopes                map[string]bool // that any token had
	rejectedConfigResponses      int             // from a config that Caddy then rejected
	gotInvalidGrant              map[*login]bool // for each login with a dead grant
}

func newCoverage() *coverage {
	return &coverage{grantedScopes: map[string]bool{}, gotInvalidGrant: map[*login]bool{}}
}

func (c *coverage) add(a *attempt, o outcome) {
	for _, scope := range a.scopes {
		c.grantedScopes[scope] = true
	}
	if a.config == rejectedConfig {
		c.rejectedConfigResponses++
	}
	switch l := a.login; {
	case a.step == stepRefresh && l.invalidGrantVendor != "":
		c.gotInvalidGrant[l] = c.gotInvalidGrant[l] || o == outcomeRefused
	case o == outcomeServed && a.toAdminBlock:
		c.adminCalls++
	case o == outcomeNonAdminRefused:
		c.nonAdminRefusals++
	case o == outcomeServed && a.step == stepRefresh && a.config == wideConfig && !slices.Contains(l.consentedScopes, requiredScope):
		c.widerRefreshes++
	}
}

// countInvalidGrantLogins counts, by vendor, the logins with a dead grant that did or did not get invalid_grant.
func (c *coverage) countInvalidGrantLogins(gotInvalidGrant bool) map[string]int {
	counts := map[string]int{}
	for l, got := range c.gotInvalidGrant {
		if got == gotInvalidGrant {
			counts[l.invalidGrantVendor]++
		}
	}
	return counts
}

func (c *coverage) violations(j *loginChecker) (found []string) {
	violationIf := func(happened bool, format string, args ...any) {
		if happened {
			found = append(found, fmt.Sprintf(format, args...))
		}
	}
	violationIf(c.adminCalls == 0, "no admin passed the admin block")
	violationIf(c.nonAdminRefusals == 0, "the admin block refused no other user")
	violationIf(c.widerRefreshes == 0, "no refresh met a config with more scopes than its consent")
	for _, scope := range allScopes {
		violationIf(!c.grantedScopes[scope], "no token had the scope %s", scope)
	}

	ended, stuck := c.countInvalidGrantLogins(true), c.countInvalidGrantLogins(false)
	violationIf(len(stuck) > 0, "a dead grant never led to invalid_grant: %s", listCounts(stuck))
	for _, vendor := range slices.Sorted(maps.Keys(invalidGrantResponses)) {
		violationIf(ended[vendor] == 0 || j.provider.invalidGrantCounts[vendor] == 0, "no login was ended in the words of %s", vendor)
	}
	for _, kind := range spuriousRefusalKinds {
		violationIf(!j.survivedSpuriousRefusal(kind), "no login outlived a stray refusal of %s", kind)
	}
	violationIf(j.provider.appRefusals == 0, "no refresh at the provider got invalid_client")
	violationIf(j.provider.replacedTokens == 0, "no refresh at the provider killed an access token")
	violationIf(j.provider.validTokenRechecks == 0, "no check asked userinfo with a good token")

	violationIf(j.rejectedReloads == 0, "Caddy rejected no reload")
	violationIf(!j.startedInRejectedConfig, "mcp_login never started in a rejected config")
	return found
}

// survivedSpuriousRefusal reports whether a user got tokens from a refresh that began after a stray refusal of this kind.
func (j *loginChecker) survivedSpuriousRefusal(kind spuriousRefusalKind) bool {
	return slices.ContainsFunc(j.provider.spuriousRefusals, func(s spuriousRefusal) bool {
		return s.kind == kind && slices.ContainsFunc(j.tokenGrants[s.user], func(a *attempt) bool {
			return a.step == stepRefresh && a.from.After(s.at)
		})
	})
}

func (c *coverage) print() {
	fmt.Printf("The admin block served %d calls and refused %d. %d refreshes met a config with more scopes than their consent.\n",
		c.adminCalls, c.nonAdminRefusals, c.widerRefreshes)
	fmt.Printf("Dead grants that led to invalid_grant: %s. Rejected configs gave %d answers.\n", listCounts(c.countInvalidGrantLogins(true)), c.rejectedConfigResponses)
}

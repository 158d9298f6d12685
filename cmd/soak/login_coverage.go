package main

import (
	"fmt"
	"maps"
	"slices"
)

// coverage counts the attempts that tested a rule about scopes or about the provider's responses.
// A rule that no attempt tested is a violation, because its check could not have failed.
type coverage struct {
	// adminCalls counts the calls that the admin block served.
	adminCalls int
	// nonAdminRefusals counts the calls that the admin block refused to users outside adminGroup.
	nonAdminRefusals int
	// widerRefreshes counts the refreshes that were served by a config that grants more scopes than
	// the consent page had shown for that login.
	widerRefreshes int
	// grantedScopes is the set of scopes that were in any access token.
	grantedScopes map[string]bool
	// rejectedConfigResponses counts the responses from a config that Caddy then rejected.
	rejectedConfigResponses int
	// gotInvalidGrant has an entry for each login that tried to refresh and has an
	// invalidGrantVendor. The entry is true once the client has got invalid_grant.
	gotInvalidGrant map[*login]bool
}

func newCoverage() *coverage {
	return &coverage{grantedScopes: map[string]bool{}, gotInvalidGrant: map[*login]bool{}}
}

// add counts one attempt, whose outcome was result.
func (c *coverage) add(a *attempt, result outcome) {
	for _, scope := range a.scopes {
		c.grantedScopes[scope] = true
	}
	if a.config == rejectedConfig {
		c.rejectedConfigResponses++
	}

	configIsWiderThanConsent := a.config == wideConfig && !slices.Contains(a.login.consentedScopes, requiredScope)
	switch {
	case a.step == stepRefresh && a.login.invalidGrantVendor != "":
		c.gotInvalidGrant[a.login] = c.gotInvalidGrant[a.login] || result == outcomeRefused
	case result == outcomeServed && a.toAdminBlock:
		c.adminCalls++
	case result == outcomeNonAdminRefused:
		c.nonAdminRefusals++
	case result == outcomeServed && a.step == stepRefresh && configIsWiderThanConsent:
		c.widerRefreshes++
	}
}

// countInvalidGrantLogins counts, by vendor, the logins whose grant the provider revoked with that
// vendor's error. The argument selects the logins whose client did, or did not, get invalid_grant.
func (c *coverage) countInvalidGrantLogins(gotInvalidGrant bool) map[string]int {
	counts := map[string]int{}
	for revokedLogin, got := range c.gotInvalidGrant {
		if got == gotInvalidGrant {
			counts[revokedLogin.invalidGrantVendor]++
		}
	}
	return counts
}

// violations returns one violation for each rule that no attempt tested, and for each provider or
// reload fault that never took place. It is also a violation if the provider revoked a grant and
// the client never got invalid_grant.
func (c *coverage) violations(checker *loginChecker) (found violationList) {
	found.addIf(c.adminCalls == 0, "the admin block served no admin")
	found.addIf(c.nonAdminRefusals == 0, "the admin block refused no user outside the admin group")
	found.addIf(c.widerRefreshes == 0, "no refresh was served by a config with more scopes than the user consented to")
	for _, scope := range allScopes {
		found.addIf(!c.grantedScopes[scope], "no token had the scope %s", scope)
	}

	provider := checker.provider
	ended := c.countInvalidGrantLogins(true)
	neverEnded := c.countInvalidGrantLogins(false)
	found.addIf(len(neverEnded) > 0, "a grant that the provider revoked never led to invalid_grant: %s", listCounts(neverEnded))
	for _, vendor := range slices.Sorted(maps.Keys(invalidGrantResponses)) {
		untested := ended[vendor] == 0 || provider.invalidGrantCounts[vendor] == 0
		found.addIf(untested, "no login was ended by the error that %s sends for an invalid grant", vendor)
	}
	for _, kind := range spuriousRefusalKinds {
		found.addIf(!checker.survivedSpuriousRefusal(kind), "no login survived a spurious refusal of %s", kind)
	}
	found.addIf(provider.appRefusals == 0, "no refresh at the provider got invalid_client")
	found.addIf(provider.replacedTokens == 0, "no refresh at the provider revoked an access token")
	found.addIf(provider.validTokenRechecks == 0, "no recheck called userinfo with a valid token")

	found.addIf(checker.rejectedReloads == 0, "Caddy rejected no reload")
	found.addIf(!checker.startedInRejectedConfig, "mcp_login never started in a rejected config")
	return found
}

// survivedSpuriousRefusal reports whether any user got tokens from a refresh that began after the
// provider had given that user a spurious refusal of this kind, which is a refusal of one request
// although the user's grant is valid.
func (c *loginChecker) survivedSpuriousRefusal(kind spuriousRefusalKind) bool {
	for _, refusal := range c.provider.spuriousRefusals {
		if refusal.kind != kind {
			continue
		}
		for _, grant := range c.tokenGrants[refusal.user] {
			if grant.step == stepRefresh && grant.from.After(refusal.at) {
				return true
			}
		}
	}
	return false
}

// print prints the counts.
func (c *coverage) print() {
	fmt.Printf("The admin block served %d calls and refused %d. "+
		"%d refreshes were served by a config with more scopes than the user consented to.\n",
		c.adminCalls, c.nonAdminRefusals, c.widerRefreshes)
	fmt.Printf("Revoked grants that led to invalid_grant: %s. Rejected configs sent %d responses.\n",
		listCounts(c.countInvalidGrantLogins(true)), c.rejectedConfigResponses)
}

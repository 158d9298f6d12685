package grant

import (
	"bytes"
	"slices"
	"strings"
	"time"

	"github.com/caddymcpauth/caddy-mcp-auth/internal/oauth/token"
	"github.com/caddymcpauth/caddy-mcp-auth/internal/refusal"
	"github.com/caddymcpauth/caddy-mcp-auth/login/internal/access"
	"github.com/caddymcpauth/caddy-mcp-auth/login/internal/event"
	"github.com/caddymcpauth/caddy-mcp-auth/login/internal/provider"
	"github.com/caddymcpauth/caddy-mcp-auth/login/internal/store"
)

// unconfirmedRemedy is the remedy for a login that depends on claims which rechecks do not confirm.
const unconfirmedRemedy = "have the provider send those claims in userinfo, or an ID token with each refresh"

// trustedClaims returns the claims of an account that rules and tokens may use. They include the
// email address only if the provider has verified it, or the config has trust_email.
func (a *Authority) trustedClaims(account *provider.Account) token.Claims {
	return account.Claims.Trusted(a.TrustEmail)
}

// explainRefusal says, for the log, why the config does not let an account use a resource. It adds
// the provider's responses to denied queries, which may explain a missing claim.
func (a *Authority) explainRefusal(resource *access.Resource, account *provider.Account) string {
	parts := []string{a.Rules.ExplainRefusal(resource, a.trustedClaims(account))}
	for _, denied := range account.DeniedQueries {
		parts = append(parts, denied.Response)
	}
	return strings.Join(parts, "; ")
}

// applyRules returns the scopes that the current config grants to a login, and updates the login's
// deadline. If the login may get no more tokens, it revokes the login and returns a refusal. If the
// user is no longer admitted at all, it revokes all of the user's logins.
func (a *Authority) applyRules(locked *store.LockedRecord, login *store.Login, resource *access.Resource) ([]string, *refusal.Refusal) {
	account := &locked.User.Account
	claims := a.trustedClaims(account)
	granted := a.Rules.GrantedScopes(resource, login.Scopes, claims)
	a.setDeadline(login, account)

	var refused *refusal.Refusal
	switch {
	case !a.Rules.Admits(claims):
		locked.Logins = nil
		refused = event.NoLongerAllowed.With("", a.explainRefusal(resource, account))
	case !resource.Accepts(granted) && !a.Rules.Permits(resource, a.Rules.AllScopes(), claims):
		// The user may not have the scopes that the resource requires, even with a new consent.
		refused = event.NoLongerAllowed.With("", a.explainRefusal(resource, account))
	case !resource.Accepts(granted):
		refused = event.ConsentOutdated.With("the scopes "+strings.Join(resource.Scopes, " "), strings.Join(login.Scopes, " "))
	case !login.Deadline.IsZero() && !time.Now().Before(login.Deadline):
		refused = event.LoginOver.
			With("", "the login depends on claims that the provider has not confirmed for a day").
			WithRemedy(unconfirmedRemedy)
	default:
		return granted, nil
	}
	return nil, revokeAndReturn(locked, login, refused)
}

// setDeadline gives a login a deadline if it depends on claims that the latest recheck did not
// confirm, and clears the deadline otherwise. Without it, a user who has left a group would keep
// the group's access for as long as the login lasts.
func (a *Authority) setDeadline(login *store.Login, account *provider.Account) {
	login.Deadline = time.Time{}
	if account.IDTokenIsOld && a.dependsOnIDToken(login, account) {
		login.Deadline = account.IDTokenTime.Add(store.MaxUncheckedAge)
		a.Log.Warn("a login depends on claims that are only in the ID token, and the provider's refresh gave no ID token, " +
			"so those claims can't be rechecked and the login lasts a day at most; " + unconfirmedRemedy)
	}
}

// dependsOnIDToken reports whether a login's access would change without the claims that are only
// in the ID token. A call to userinfo can't confirm those claims.
func (a *Authority) dependsOnIDToken(login *store.Login, account *provider.Account) bool {
	return a.accessDiffers(login, a.trustedClaims(account), account.UserinfoClaims().Trusted(a.TrustEmail))
}

// accessDiffers reports whether two sets of claims give a login different access: in whether the
// user is admitted, in the granted scopes, or in one of the AccessClaims. It reports false if the
// login's resource is no longer in the config.
func (a *Authority) accessDiffers(login *store.Login, one, other token.Claims) bool {
	resource, refused := a.Rules.FindResource(login.Resource)
	if refused != nil {
		return false
	}
	if a.Rules.Admits(one) != a.Rules.Admits(other) {
		return true
	}

	oneScopes := a.Rules.GrantedScopes(resource, login.Scopes, one)
	otherScopes := a.Rules.GrantedScopes(resource, login.Scopes, other)
	if !slices.Equal(oneScopes, otherScopes) {
		return true
	}

	claimDiffers := func(name string) bool { return !bytes.Equal(one.Find(name), other.Find(name)) }
	return slices.ContainsFunc(a.AccessClaims, claimDiffers)
}

// checkDeniedQueries returns an error if the claims of fresh, from a sign-in or a recheck, must not
// replace the record's. That is so if the provider denied a query that it answered before, for a
// reason that is not about the user, and the access of a login would change. Otherwise a fault in
// the app's set-up would end logins.
func (a *Authority) checkDeniedQueries(record *store.Record, fresh *provider.Account) error {
	stored := &record.User.Account
	isAffected := func(login *store.Login) bool {
		return a.accessDiffers(login, a.trustedClaims(stored), a.trustedClaims(fresh))
	}
	for _, denied := range fresh.DeniedQueries {
		if denied.Err != nil && denied.SucceededEarlierFor(stored) && slices.ContainsFunc(record.Logins, isAffected) {
			return denied.Err
		}
	}
	return nil
}

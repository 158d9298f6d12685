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

func (a *Authority) trustedClaims(account *provider.Account) token.Claims {
	return account.Claims.Trusted(a.TrustEmail)
}

// explainRefusal says, for the log, why the config does not let an account use a resource.
func (a *Authority) explainRefusal(resource *access.Resource, account *provider.Account) string {
	parts := []string{a.Rules.ExplainRefusal(resource, a.trustedClaims(account))}
	for _, withheld := range account.DeniedQueries {
		parts = append(parts, withheld.Response)
	}
	return strings.Join(parts, "; ")
}

// applyRules returns the scopes that today's config grants to a login. If the login can't go on, it ends it.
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
		refused = event.NoLongerAllowed.With("", a.explainRefusal(resource, account))
	case !resource.Accepts(granted):
		refused = event.ConsentOutdated.With("the scopes "+strings.Join(resource.Scopes, " "), strings.Join(login.Scopes, " "))
	case !login.Deadline.IsZero() && !time.Now().Before(login.Deadline):
		refused = event.LoginOver.With("", "it depends on claims that the provider has not confirmed for a day").WithRemedy(unconfirmedRemedy)
	default:
		return granted, nil
	}
	locked.RemoveLogin(login)
	return nil, saveAndReturn(locked, refused)
}

const unconfirmedRemedy = "have the provider send those claims in userinfo, or an ID token with each refresh"

// setDeadline limits a login that depends on claims which the latest check did not confirm.
// Otherwise a user who has left a group would keep its access for as long as the login lasts.
func (a *Authority) setDeadline(login *store.Login, account *provider.Account) {
	login.Deadline = time.Time{}
	if account.IDTokenIsOld && a.dependsOnIDToken(login, account) {
		login.Deadline = account.IDTokenTime.Add(store.MaxUncheckedAge)
		a.Log.Warn("a login depends on claims that are only in the ID token, and the provider's refresh gave no ID token, " +
			"so those claims can't be checked again and the login lasts a day at most; " + unconfirmedRemedy)
	}
}

// dependsOnIDToken reports whether a login would get other access from the claims that userinfo has alone.
func (a *Authority) dependsOnIDToken(login *store.Login, account *provider.Account) bool {
	return a.accessDiffers(login, a.trustedClaims(account), account.UserinfoClaims().Trusted(a.TrustEmail))
}

// accessDiffers reports whether a login gets other access from one set of claims than from another.
func (a *Authority) accessDiffers(login *store.Login, one, other token.Claims) bool {
	resource, unknown := a.Rules.FindResource(login.Resource)
	if unknown != nil {
		return false
	}
	claimDiffers := func(name string) bool { return !bytes.Equal(one.Find(name), other.Find(name)) }
	return a.Rules.Admits(one) != a.Rules.Admits(other) ||
		!slices.Equal(a.Rules.GrantedScopes(resource, login.Scopes, one), a.Rules.GrantedScopes(resource, login.Scopes, other)) ||
		slices.ContainsFunc(a.AccessClaims, claimDiffers)
}

// checkDeniedQueries returns an error if the provider withheld an answer that one of the record's logins needs, for a reason that
// is not about the user. The fresh claims must then not replace the record's, or a fault of the app would end the login.
func (a *Authority) checkDeniedQueries(r *store.Record, fresh *provider.Account) error {
	isAffected := func(login *store.Login) bool {
		return a.accessDiffers(login, a.trustedClaims(&r.User.Account), a.trustedClaims(fresh))
	}
	for _, withheld := range fresh.DeniedQueries {
		if withheld.Err != nil && withheld.WasAnsweredFor(&r.User.Account) && slices.ContainsFunc(r.Logins, isAffected) {
			return withheld.Err
		}
	}
	return nil
}

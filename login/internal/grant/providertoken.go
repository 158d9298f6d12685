package grant

import (
	"context"
	"slices"
	"time"

	"github.com/caddymcpauth/caddy-mcp-auth/internal/identity"
	"github.com/caddymcpauth/caddy-mcp-auth/internal/localissuer"
	"github.com/caddymcpauth/caddy-mcp-auth/internal/refusal"
	"github.com/caddymcpauth/caddy-mcp-auth/login/internal/event"
	"github.com/caddymcpauth/caddy-mcp-auth/login/internal/provider"
	"github.com/caddymcpauth/caddy-mcp-auth/login/internal/store"
)

// This file serves the blocks that have upstream_token provider.

const (
	// upstreamRecheckInterval is the least time between the checks of one user that an upstream's 401 causes on one instance.
	upstreamRecheckInterval = 10 * time.Second

	// upstreamRecheckCacheSize bounds the users for whom that time is remembered.
	upstreamRecheckCacheSize = 10_000
)

// attachProviderToken gives a block the user's token at the provider, until that is due to be replaced: by then any instance may kill it.
func (a *Authority) attachProviderToken(ctx context.Context, key store.Key, caller *identity.Identity, login *store.Login, found *recordLookup) *refusal.Refusal {
	c := &found.User.Account.Credential
	expired := c.Expired(time.Now())
	switch {
	case login.ForwardingConsent != a.ForwardingConsent:
		return a.revokeUnforwardable(ctx, key, login.ID, "the user was not asked to allow it, as the login is older than upstream_token provider or than the provider's scopes")
	case a.exceedsConsent(c, login):
		return a.revokeUnforwardable(ctx, key, login.ID, "the user's token at the provider is from another sign-in, and has scopes that this login's consent page did not show")
	case c.AccessToken == "":
		return a.revokeUnforwardable(ctx, key, login.ID, "the provider gave no access token")
	case expired && c.RefreshToken == "":
		return a.revokeUnforwardable(ctx, key, login.ID, "the token has expired, and the provider gave no refresh token")
	case expired && found.refused != nil:
		return localissuer.ProviderTokenUnavailable.With("", found.refused.Received)
	case c.DueForRenewal(time.Now()):
		caller.LimitValidity(time.Now().Add(recheckRetryInterval))
	case c.RefreshToken != "" && !c.RenewAt.IsZero():
		caller.LimitValidity(c.RenewAt)
	}
	if !c.Expiry.IsZero() {
		caller.LimitValidity(c.Expiry)
	}
	caller.ProviderToken = "Bearer " + c.AccessToken
	return nil
}

// exceedsConsent reports whether the credential, which all of a user's logins share, has more scopes than one login was allowed.
func (a *Authority) exceedsConsent(c *provider.Credential, login *store.Login) bool {
	shown := login.ProviderScopes
	if shown == nil {
		// Version 1 of the record has only a digest, which lend has found to be that of today's scopes.
		shown = a.Provider.Scopes()
	}
	return slices.ContainsFunc(provider.APIScopes(c.Scopes), func(scope string) bool { return !slices.Contains(shown, scope) })
}

// anyHasForwardingConsent reports whether a server may act for the user under one of these logins.
func anyHasForwardingConsent(logins []*store.Login) bool {
	return slices.ContainsFunc(logins, func(l *store.Login) bool { return l.ForwardingConsent != "" })
}

// warnOfExtraScopes tells the operator of a token that has more scopes than were requested, if an upstream will get it.
// The token is not refused, because Entra adds every permission that the user has ever granted to the app.
func (a *Authority) warnOfExtraScopes(logins []*store.Login, c *provider.Credential) {
	if c.HasExtraScopes && anyHasForwardingConsent(logins) {
		a.Log.Warn("the provider granted scopes that were not requested, so the upstream's token may allow more than the consent page showed; " +
			"take the extra permissions from the app at the provider, or list them in scopes")
	}
}

// revokeUnforwardable ends a login, since the client would answer the 401 with a refresh that mends nothing.
func (a *Authority) revokeUnforwardable(ctx context.Context, key store.Key, id, why string) *refusal.Refusal {
	if !a.IsRunning() {
		return localissuer.ProviderTokenWithdrawn.With("", why) // The login stays, since Caddy may yet reject this config.
	}
	locked, err := a.Store.Lock(ctx, key)
	if err != nil {
		return localissuer.LoginUnchecked.WithError(err)
	}
	defer locked.Unlock()
	locked.RemoveLogin(locked.FindLogin(id))
	if refused := saveAndReturn(locked, nil); refused != nil {
		return localissuer.LoginUnchecked.With("", refused.Received)
	}
	return localissuer.ProviderTokenWithdrawn.With("", why)
}

// shouldRenewProviderToken spares requests the wait for a provider that has just failed, as long as the token is good.
func shouldRenewProviderToken(u *store.User) bool {
	c, now := &u.Account.Credential, time.Now()
	failedRecently := rechecksAreFailing(u) && now.Sub(u.TriedAt) < time.Minute
	return c.DueForRenewal(now) && (!failedRecently || c.Expired(now))
}

// recheckIf asks the provider if that is still wanted under the lock, and so once for all instances.
func (a *Authority) recheckIf(ctx context.Context, key store.Key, wanted func(*store.User) bool) *refusal.Refusal {
	locked, err := a.Store.Lock(ctx, key)
	if err != nil {
		return storageFailure(err)
	}
	defer locked.Unlock()
	if len(locked.Logins) == 0 || locked.User.State == store.Refused {
		return saveAndReturn(locked, event.LoginOver.With("", ""))
	}
	if !wanted(&locked.User) {
		return nil
	}
	var details event.Details
	a.setLogDetails(&details, &locked.User.Account, nil)
	refused := a.recheckUser(ctx, locked)
	if refused != nil && refused.Reason == event.ProviderRefused {
		a.Log.RecordRefusal(ctx, refused, &details)
	}
	return refused
}

// HandleUpstream401 implements localissuer.Issuer.
func (a *Authority) HandleUpstream401(ctx context.Context, caller *identity.Identity) *refusal.Refusal {
	sealer, err := a.Store.Sealer(ctx)
	if err != nil {
		return localissuer.LoginUnchecked.WithError(err)
	}
	key := a.Store.KeyOf(sealer, caller.Claims.FirstString("sub"))
	outcome, _, _ := a.lookups.Do(string(key)+caller.ProviderToken, func() (any, error) {
		return a.recheckAfterUpstream401(context.WithoutCancel(ctx), key, caller.ProviderToken), nil
	})
	return outcome.(*refusal.Refusal)
}

// recheckAfterUpstream401 returns nil unless the provider's side explains why an upstream refused this Authorization value.
func (a *Authority) recheckAfterUpstream401(ctx context.Context, key store.Key, authorization string) *refusal.Refusal {
	replaced := false
	refused := a.recheckIf(ctx, key, func(u *store.User) bool {
		replaced = "Bearer "+u.Account.Credential.AccessToken != authorization
		last, _ := a.lastUpstreamRecheck.GetIfPresent(key)
		if replaced || time.Since(last) < upstreamRecheckInterval && last.After(u.Account.Credential.GrantedAt) {
			return false
		}
		a.lastUpstreamRecheck.Set(key, time.Now())
		return true
	})
	switch {
	case refused == nil && replaced:
		a.Store.ChangeCounter(key).Add(1)
		return localissuer.ProviderTokenUnavailable.With("", "it was replaced while the request was under way").WithRemedy("none: the next request has the new one")
	case refused == nil:
		return nil
	case refused.Status == event.ProviderUnavailable.Status:
		return localissuer.ProviderTokenUnavailable.With("", refused.Received).WithRemedy(refused.Remedy)
	}
	return localissuer.ProviderTokenWithdrawn.With("", refused.Received)
}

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
	// upstreamCheckInterval is the least time between the checks of one user that an upstream's 401 causes on one instance.
	upstreamCheckInterval = 10 * time.Second

	// maxUpstreamChecks bounds the users for whom that time is remembered.
	maxUpstreamChecks = 10_000
)

// lend gives a block the user's token at the provider, until that is due to be replaced: by then any instance may kill it.
func (a *Authority) lend(ctx context.Context, key store.Key, caller *identity.Identity, login *store.Login, found *lookup) *refusal.Refusal {
	c := &found.User.Account.Credential
	expired := c.Expired(time.Now())
	switch {
	case login.ForwardingConsent != a.ForwardingConsent:
		return a.withdraw(ctx, key, login.ID, "the user was not asked to allow it, as the login is older than upstream_token provider or than the provider's scopes")
	case a.exceedsConsent(c, login):
		return a.withdraw(ctx, key, login.ID, "the user's token at the provider is from another sign-in, and has scopes that this login's consent page did not show")
	case c.AccessToken == "":
		return a.withdraw(ctx, key, login.ID, "the provider gave no access token")
	case expired && c.RefreshToken == "":
		return a.withdraw(ctx, key, login.ID, "the token has expired, and the provider gave no refresh token")
	case expired && found.refused != nil:
		return localissuer.ProviderTokenUnavailable.With("", found.refused.Received)
	case c.DueForRenewal(time.Now()):
		caller.LimitValidity(time.Now().Add(retryAfter))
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

// anyActs reports whether a server may act for the user under one of these logins.
func anyActs(logins []*store.Login) bool {
	return slices.ContainsFunc(logins, func(l *store.Login) bool { return l.ForwardingConsent != "" })
}

// warnOfWiderScopes tells the operator of a token that has more scopes than were requested, if an upstream will get it.
// The token is not refused, because Entra adds every permission that the user has ever granted to the app.
func (a *Authority) warnOfWiderScopes(logins []*store.Login, c *provider.Credential) {
	if c.HasExtraScopes && anyActs(logins) {
		a.Log.Warn("the provider granted scopes that were not requested, so the upstream's token may allow more than the consent page showed; " +
			"take the extra permissions from the app at the provider, or list them in scopes")
	}
}

// withdraw ends a login, since the client would answer the 401 with a refresh that mends nothing.
func (a *Authority) withdraw(ctx context.Context, key store.Key, id, why string) *refusal.Refusal {
	if !a.IsRunning() {
		return localissuer.ProviderTokenWithdrawn.With("", why) // The login stays, since Caddy may yet reject this config.
	}
	h, err := a.Store.Lock(ctx, key)
	if err != nil {
		return localissuer.LoginUnchecked.WithError(err)
	}
	defer h.Unlock()
	h.RemoveLogin(h.FindLogin(id))
	if refused := conclude(h, nil); refused != nil {
		return localissuer.LoginUnchecked.With("", refused.Received)
	}
	return localissuer.ProviderTokenWithdrawn.With("", why)
}

// wantsRenewal spares requests the wait for a provider that has just failed, as long as the token is good.
func wantsRenewal(u *store.User) bool {
	c, now := &u.Account.Credential, time.Now()
	failedRecently := checksAreFailing(u) && now.Sub(u.TriedAt) < time.Minute
	return c.DueForRenewal(now) && (!failedRecently || c.Expired(now))
}

// recheckIf asks the provider if that is still wanted under the lock, and so once for all instances.
func (a *Authority) recheckIf(ctx context.Context, key store.Key, wanted func(*store.User) bool) *refusal.Refusal {
	h, err := a.Store.Lock(ctx, key)
	if err != nil {
		return storageFailure(err)
	}
	defer h.Unlock()
	if len(h.Logins) == 0 || h.User.State == store.Refused {
		return conclude(h, event.LoginOver.With("", ""))
	}
	if !wanted(&h.User) {
		return nil
	}
	var details event.Details
	a.note(&details, &h.User.Account, nil)
	refused := a.checkUser(ctx, h)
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
		return a.explainUpstreamRefusal(context.WithoutCancel(ctx), key, caller.ProviderToken), nil
	})
	return outcome.(*refusal.Refusal)
}

// explainUpstreamRefusal returns nil unless the provider's side explains why an upstream refused this Authorization value.
func (a *Authority) explainUpstreamRefusal(ctx context.Context, key store.Key, authorization string) *refusal.Refusal {
	replaced := false
	refused := a.recheckIf(ctx, key, func(u *store.User) bool {
		replaced = "Bearer "+u.Account.Credential.AccessToken != authorization
		last, _ := a.upstreamChecks.GetIfPresent(key)
		if replaced || time.Since(last) < upstreamCheckInterval && last.After(u.Account.Credential.GrantedAt) {
			return false
		}
		a.upstreamChecks.Set(key, time.Now())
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

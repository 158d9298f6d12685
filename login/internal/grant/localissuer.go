package grant

import (
	"context"
	"errors"
	"slices"
	"strconv"
	"time"

	"github.com/caddymcpauth/caddy-mcp-auth/internal/identity"
	"github.com/caddymcpauth/caddy-mcp-auth/internal/localissuer"
	"github.com/caddymcpauth/caddy-mcp-auth/internal/oauth/issuer"
	"github.com/caddymcpauth/caddy-mcp-auth/internal/oauth/token"
	"github.com/caddymcpauth/caddy-mcp-auth/internal/refusal"
	"github.com/caddymcpauth/caddy-mcp-auth/login/internal/event"
	"github.com/caddymcpauth/caddy-mcp-auth/login/internal/provider"
	"github.com/caddymcpauth/caddy-mcp-auth/login/internal/store"
)

// This file is what the mcp_auth blocks of the same config ask.

// loginCheckLifetime is how long a block goes by one look at storage, and so how long an ended login can work on another instance.
const loginCheckLifetime = 20 * time.Second

// Keys implements identity.Signer.
func (a *Authority) Keys() *issuer.KeySet {
	if ring := a.Store.LastKeyring(); ring != nil {
		return ring.Public
	}
	return nil
}

// Verify implements identity.Signer. For an unknown key it looks in storage, where another instance may have put it.
func (a *Authority) Verify(ctx context.Context, t *token.JWT) (*issuer.KeySet, error) {
	if keys := a.Keys(); keys != nil {
		if err := keys.Verify(t); !errors.Is(err, issuer.ErrUnknownKey) {
			return keys, err
		}
	}
	ring, err := a.Store.Keyring(ctx, 0)
	if err != nil {
		return nil, err
	}
	return ring.Public, ring.Public.Verify(t)
}

// recordLookup is a user's record, read once for all requests that wait for it. None may change it.
type recordLookup struct {
	*store.Record
	readAt      time.Time
	changeCount uint64
	refused     *refusal.Refusal // why the record could not be read, or the user's token at the provider not be renewed
}

func findLoginOfAccessToken(r *store.Record, claims token.Claims) *store.Login {
	id := claims.FirstString("sid")
	if i := slices.IndexFunc(r.Logins, func(l *store.Login) bool { return l.SessionID() == id }); i >= 0 {
		return r.Logins[i]
	}
	return nil
}

// CheckLogin implements localissuer.Issuer.
func (a *Authority) CheckLogin(ctx context.Context, caller *identity.Identity, forwardsProviderToken bool) *refusal.Refusal {
	sealer, err := a.Store.Sealer(ctx)
	if err != nil {
		return localissuer.LoginUnchecked.WithError(err)
	}
	key := a.Store.KeyOf(sealer, caller.Claims.FirstString("sub"))
	found := a.lookUpRecord(ctx, key, forwardsProviderToken)
	if found.Record == nil {
		return localissuer.LoginUnchecked.With("", found.refused.Received)
	}
	login, user := findLoginOfAccessToken(found.Record, caller.Claims), &found.User
	switch {
	case forwardsProviderToken && found.refused != nil && found.refused.Reason == event.ProviderRefused:
		return localissuer.ProviderTokenWithdrawn.With("", found.refused.Received)
	case login == nil, user.State == store.Refused:
		return localissuer.LoginEnded.With("", "")
	}
	if refused := a.checkRules(caller, &user.Account); refused != nil {
		return refused
	}
	caller.CaseInsensitiveClaims = a.Rules.CaseInsensitiveClaims
	caller.ChangeCounter, caller.SeenChangeCount = a.Store.ChangeCounter(key), found.changeCount
	caller.LimitValidity(found.readAt.Add(loginCheckLifetime))
	caller.LimitValidity(a.Store.Expiry(login, user))
	if forwardsProviderToken {
		return a.attachProviderToken(ctx, key, caller, login, found)
	}
	return nil
}

// checkRules applies today's allow and scope lines to a token, which may be from an earlier config or from earlier claims.
func (a *Authority) checkRules(caller *identity.Identity, account *provider.Account) *refusal.Refusal {
	claims := a.trustedClaims(account)
	if !a.Rules.Admits(claims) {
		return localissuer.LoginEnded.With("", "no allow line admits the user now")
	}
	for _, scope := range token.Scopes(caller.Claims.Get("scope")) {
		if a.Rules.WithholdsScope(scope, claims) {
			return localissuer.ScopeWithdrawn.With("", scope)
		}
	}
	return nil
}

func (a *Authority) lookUpRecord(ctx context.Context, key store.Key, forwardsProviderToken bool) *recordLookup {
	ctx = context.WithoutCancel(ctx)
	read := func() (any, error) {
		found := &recordLookup{readAt: time.Now(), changeCount: a.Store.ChangeCounter(key).Load()}
		record, err := a.Store.Read(ctx, key)
		if err == nil && forwardsProviderToken && shouldRenewProviderToken(&record.User) {
			found.refused = a.recheckIf(ctx, key, shouldRenewProviderToken)
			found.readAt, found.changeCount = time.Now(), a.Store.ChangeCounter(key).Load()
			record, err = a.Store.Read(ctx, key)
		}
		if err != nil {
			return &recordLookup{refused: storageFailure(err)}, nil
		}
		found.Record = record
		return found, nil
	}
	// A look-up that began before this instance's last change would not know of a new login.
	flight := string(key) + strconv.FormatBool(forwardsProviderToken) + strconv.FormatUint(a.Store.ChangeCounter(key).Load(), 10)
	found, _, _ := a.lookups.Do(flight, read)
	return found.(*recordLookup)
}

// Interface guard
var _ localissuer.Issuer = (*Authority)(nil)

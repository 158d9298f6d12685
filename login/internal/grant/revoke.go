package grant

import (
	"context"
	"errors"

	"github.com/caddymcpauth/caddy-mcp-auth/internal/oauth/issuer"
	"github.com/caddymcpauth/caddy-mcp-auth/internal/oauth/token"
	"github.com/caddymcpauth/caddy-mcp-auth/internal/refusal"
	"github.com/caddymcpauth/caddy-mcp-auth/login/internal/client"
	"github.com/caddymcpauth/caddy-mcp-auth/login/internal/event"
	"github.com/caddymcpauth/caddy-mcp-auth/login/internal/seal"
	"github.com/caddymcpauth/caddy-mcp-auth/login/internal/store"
)

// revocationTarget names the login that a token is from.
type revocationTarget struct {
	userKey      store.Key
	findLogin    func(*store.Record) *store.Login
	clientDigest string // the digest of its client's ID
}

// findRevocationTarget returns nil, and no error, for a token that is not this issuer's.
func (a *Authority) findRevocationTarget(ctx context.Context, sealer *seal.Sealer, raw string) (*revocationTarget, error) {
	if t := seal.Open[refreshToken](sealer, seal.RefreshToken, raw); t != nil {
		return &revocationTarget{t.UserKey, func(r *store.Record) *store.Login { return r.FindLogin(t.LoginID) }, t.ClientDigest}, nil
	}
	t, err := token.Parse(raw)
	if err != nil {
		return nil, nil //nolint:nilerr // It is no token of ours.
	}
	_, err = a.Verify(ctx, t)
	if errors.Is(err, issuer.ErrUnknownKey) || errors.Is(err, issuer.ErrBadSignature) {
		return nil, nil
	}
	if err != nil {
		return nil, err
	}
	find := func(r *store.Record) *store.Login { return findLoginOfAccessToken(r, t.Claims) }
	return &revocationTarget{a.Store.KeyOf(sealer, t.Claims.FirstString("sub")), find, seal.Digest(t.Claims.FirstString("client_id"))}, nil
}

// Revoke ends the login of a refresh token or an access token, for its own client (RFC 7009). An
// unknown token is no error. clientID is empty if the request names no client, as a public one may.
func (a *Authority) Revoke(ctx context.Context, sealer *seal.Sealer, clientID, raw string, details *event.Details) *refusal.Refusal {
	target, err := a.findRevocationTarget(ctx, sealer, raw)
	if target == nil {
		return storageFailure(err)
	}
	if clientID != "" && target.clientDigest != seal.Digest(clientID) {
		return event.OtherClientsGrant.With("", "")
	}
	if a.Store.LacksLogin(ctx, target.userKey, target.findLogin) {
		return nil
	}

	locked, err := a.Store.Lock(ctx, target.userKey)
	if err != nil {
		return storageFailure(err)
	}
	defer locked.Unlock()
	login := target.findLogin(locked.Record)
	if login != nil && clientID == "" {
		if login.ClientID == "" {
			// Version 1 of the record has no ID. With invalid_client, the client would drop its registration.
			return event.BadRequest.With("client_id, as this login is from an earlier release", "none")
		}
		if refused := client.Authenticate(sealer, login.ClientID, ""); refused != nil {
			return refused
		}
	}
	a.setLogDetails(details, &locked.User.Account, login)
	locked.RemoveLogin(login)
	refused := saveAndReturn(locked, nil)
	if refused == nil && login != nil {
		a.Log.RecordSuccess(ctx, event.RevokedByClient, details)
	}
	return refused
}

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

// revocation names the login that a token is from.
type revocation struct {
	user   store.Key
	find   func(*store.Record) *store.Login
	client string // the digest of its client's ID
}

// readRevocation returns nil, and no error, for a token that is not this issuer's.
func (a *Authority) readRevocation(ctx context.Context, sealer *seal.Sealer, raw string) (*revocation, error) {
	if t := seal.Open[refreshToken](sealer, seal.RefreshToken, raw); t != nil {
		return &revocation{t.User, func(r *store.Record) *store.Login { return r.FindLogin(t.Login) }, t.Client}, nil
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
	find := func(r *store.Record) *store.Login { return loginOf(r, t.Claims) }
	return &revocation{a.Store.KeyOf(sealer, t.Claims.FirstString("sub")), find, seal.Digest(t.Claims.FirstString("client_id"))}, nil
}

// Revoke ends the login of a refresh token or an access token, for its own client (RFC 7009). An
// unknown token is no error. clientID is empty if the request names no client, as a public one may.
func (a *Authority) Revoke(ctx context.Context, sealer *seal.Sealer, clientID, raw string, details *event.Details) *refusal.Refusal {
	target, err := a.readRevocation(ctx, sealer, raw)
	if target == nil {
		return storageFailure(err)
	}
	if clientID != "" && target.client != seal.Digest(clientID) {
		return event.OtherClientsGrant.With("", "")
	}
	if a.Store.LacksLogin(ctx, target.user, target.find) {
		return nil
	}

	h, err := a.Store.Lock(ctx, target.user)
	if err != nil {
		return storageFailure(err)
	}
	defer h.Unlock()
	login := target.find(h.Record)
	if login != nil && clientID == "" {
		if login.ClientID == "" {
			// Version 1 of the record has no ID. With invalid_client, the client would drop its registration.
			return event.BadRequest.With("client_id, as this login is from an earlier release", "none")
		}
		if refused := client.Authenticate(sealer, login.ClientID, ""); refused != nil {
			return refused
		}
	}
	a.note(details, &h.User.Account, login)
	h.RemoveLogin(login)
	refused := conclude(h, nil)
	if refused == nil && login != nil {
		a.Log.RecordSuccess(ctx, event.RevokedByClient, details)
	}
	return refused
}

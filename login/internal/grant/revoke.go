package grant

import (
	"context"
	"errors"

	"github.com/caddymcpauth/caddy-mcp-auth/internal/issuer"
	"github.com/caddymcpauth/caddy-mcp-auth/internal/refusal"
	"github.com/caddymcpauth/caddy-mcp-auth/internal/token"
	"github.com/caddymcpauth/caddy-mcp-auth/login/internal/event"
	"github.com/caddymcpauth/caddy-mcp-auth/login/internal/seal"
	"github.com/caddymcpauth/caddy-mcp-auth/login/internal/store"
)

// Revoke ends the login of a refresh token or an access token, for its own client (RFC 7009). An unknown token is no error.
func (a *Authority) Revoke(ctx context.Context, box *seal.Box, clientID, raw string, about *event.About) *refusal.Refusal {
	var key store.Key
	var owner string
	var find func(*store.Record) *store.Login
	if t := seal.Open[refreshToken](box, seal.RefreshToken, raw); t != nil {
		key, owner, find = t.User, t.Client, func(r *store.Record) *store.Login { return r.Find(t.Login) }
	} else if t, err := token.Parse(raw); err != nil {
		return nil //nolint:nilerr // it is no token of ours
	} else if _, err := a.Verify(ctx, t); errors.Is(err, issuer.ErrUnknownKey) || errors.Is(err, issuer.ErrBadSignature) {
		return nil
	} else if err != nil {
		return storageFailure(err)
	} else {
		key, owner = a.Store.KeyOf(box, t.Claims.Text("sub")), seal.Digest(t.Claims.Text("client_id"))
		find = func(r *store.Record) *store.Login { return loginOf(r, t.Claims) }
	}
	if owner != seal.Digest(clientID) {
		return event.OtherClient.With("", "")
	}
	if a.Store.Lacks(ctx, key, find) {
		return nil
	}

	h, err := a.Store.Hold(ctx, key)
	if err != nil {
		return storageFailure(err)
	}
	defer h.Release()
	login := find(h.Record)
	a.note(about, &h.User.Account, login)
	h.End(login)
	no := conclude(h, nil)
	if no == nil && login != nil {
		a.Log.Done(ctx, event.RevokedByClient, about)
	}
	return no
}

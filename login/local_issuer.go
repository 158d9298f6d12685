package login

import (
	"context"
	"errors"

	"github.com/caddymcpauth/caddy-mcp-auth/internal/identity"
	"github.com/caddymcpauth/caddy-mcp-auth/internal/localissuer"
	"github.com/caddymcpauth/caddy-mcp-auth/internal/oauth/issuer"
	"github.com/caddymcpauth/caddy-mcp-auth/internal/oauth/token"
	"github.com/caddymcpauth/caddy-mcp-auth/internal/refusal"
)

// This file implements localissuer.Issuer, through which mcp_auth blocks in the same config verify
// access tokens without HTTP. A block is given the server and not its grant.Authority, because the
// authority can't be built until all blocks are loaded.

// Keys returns the public keys that verify the issuer's access tokens. It returns nil if none have
// been read from storage yet, or if the issuer's mcp_login handler was never loaded.
func (s *server) Keys() *issuer.KeySet {
	if s.config == nil {
		return nil
	}
	return s.authority().Keys()
}

// Verify checks an access token's signature, and returns the key set that verified it. It fails for
// every token if the issuer's mcp_login handler was never loaded.
func (s *server) Verify(ctx context.Context, accessToken *token.JWT) (*issuer.KeySet, error) {
	if s.config == nil {
		return nil, errors.New("this issuer's mcp_login is in the config, but is not part of any route")
	}
	return s.authority().Verify(ctx, accessToken)
}

// CheckLogin returns nil if the login behind the caller's verified access token is still valid. If
// forwardsProviderToken is true, it also records the user's token at the provider in caller.
//
// A 401 may make a client discard its login. So if only a config that Caddy may still reject refuses
// the login, the refusal is a 503, after which the client can try again.
func (s *server) CheckLogin(ctx context.Context, caller *identity.Identity, forwardsProviderToken bool) *refusal.Refusal {
	active := s.activeServer()
	if active == nil {
		return refuseRemovedIssuer()
	}
	refused := active.authority().CheckLogin(ctx, caller, forwardsProviderToken)
	if refused == nil {
		return nil
	}

	running := runningServer(s.issuer)
	isStillLoading := running != nil && running != active
	if isStillLoading && running.authority().CheckLogin(ctx, caller, false) == nil {
		return localissuer.LoginUnchecked.
			With("", "a config that is still loading refuses the login, but the running config accepts it").
			WithRemedy("do nothing: the client can try again")
	}
	return refused
}

// HandleUpstream401 is called when an upstream has refused the provider's token that a block
// forwarded. It returns a refusal if the cause is on the provider's side, and nil otherwise.
func (s *server) HandleUpstream401(ctx context.Context, caller *identity.Identity) *refusal.Refusal {
	active := s.activeServer()
	if active == nil {
		return refuseRemovedIssuer()
	}
	return active.authority().HandleUpstream401(ctx, caller)
}

// activeServer returns s until its config is unloaded. After that it returns the server that has
// replaced s, or nil if the issuer was removed. A request can outlive its config, whose storage,
// secret and rules must then no longer be used.
func (s *server) activeServer() *server {
	if s.app.ctx.Err() == nil {
		return s
	}
	return runningServer(s.issuer)
}

// refuseRemovedIssuer returns the refusal for a request whose issuer was removed by a reload.
func refuseRemovedIssuer() *refusal.Refusal {
	return localissuer.LoginEnded.With("", "the login's issuer is no longer in the config")
}

package login

import (
	"cmp"
	"context"
	"errors"
	"net/http"
	"net/url"
	"slices"
	"strings"
	"sync"

	"go.uber.org/zap"

	"github.com/caddymcpauth/caddy-mcp-auth/internal/caddyext/issuerpool"
	"github.com/caddymcpauth/caddy-mcp-auth/internal/identity"
	"github.com/caddymcpauth/caddy-mcp-auth/internal/localissuer"
	"github.com/caddymcpauth/caddy-mcp-auth/internal/oauth/issuer"
	"github.com/caddymcpauth/caddy-mcp-auth/internal/oauth/token"
	"github.com/caddymcpauth/caddy-mcp-auth/internal/refusal"
	"github.com/caddymcpauth/caddy-mcp-auth/internal/weburl"
	"github.com/caddymcpauth/caddy-mcp-auth/login/internal/api"
	"github.com/caddymcpauth/caddy-mcp-auth/login/internal/browser"
	"github.com/caddymcpauth/caddy-mcp-auth/login/internal/client"
	"github.com/caddymcpauth/caddy-mcp-auth/login/internal/grant"
)

const (
	metadataPrefix = "/.well-known/oauth-authorization-server"
	endpointPrefix = "/oauth"
	authorizePath  = "/authorize"
	callbackPath   = "/callback"
)

// server is one issuer in one config. Its handler and its blocks fill it in as they are loaded, in any order.
type server struct {
	app      *app
	issuer   string
	blocks   []localissuer.Resource
	handlers []*Handler // as Caddy loaded them

	config         *Handler // resolved
	issuerURL      *url.URL
	endpointsURL   string // the URL that the endpoints are under
	endpointsPath  string
	logger         *zap.Logger
	providerClient *http.Client      // for the provider
	providerLease  *issuerpool.Lease // nil for GitHub
	maxTokenSize   int

	// These are first called once the config is loaded.
	authority func() *grant.Authority
	endpoints func() map[string]http.Handler
}

func (s *server) configure(h *Handler) (err error) {
	if s.issuerURL, err = weburl.ParseIdentifier(h.Issuer); err != nil {
		return err
	}
	s.endpointsURL, s.endpointsPath = strings.TrimSuffix(h.Issuer, "/")+endpointPrefix, strings.TrimSuffix(s.issuerURL.EscapedPath(), "/")+endpointPrefix
	if slices.ContainsFunc(s.app.servers, func(other *server) bool { return other.config != nil && weburl.SameResource(s.issuerURL, other.issuer) }) {
		return errors.New("another mcp_login has the same URL in another spelling; keep one")
	}
	s.config, s.authority, s.endpoints = h, sync.OnceValue(s.newAuthority), sync.OnceValue(s.newEndpoints)
	return nil
}

func (s *server) metadataPath() string {
	return metadataPrefix + strings.TrimSuffix(s.endpointsPath, endpointPrefix)
}

func (s *server) newEndpoints() map[string]http.Handler {
	authority := s.authority()
	forClients := api.Endpoints{Authority: authority}
	forUsers := browser.New(browser.Settings{
		Authority: authority, URL: s.issuerURL, FormPath: s.endpointsPath + authorizePath,
		Name: cmp.Or(s.config.Name, s.issuerURL.Host), ProviderName: s.config.Provider.displayName(),
		Clients: &client.Finder{Redirects: authority.Redirects, Documents: client.NewDocuments(weburl.IsLoopback(s.issuerURL))},
	})
	return map[string]http.Handler{
		s.metadataPath():                forClients.Metadata(s.endpointsURL),
		s.endpointsPath + "/register":   forClients.Register(),
		s.endpointsPath + authorizePath: http.HandlerFunc(forUsers.Authorize),
		s.endpointsPath + callbackPath:  http.HandlerFunc(forUsers.Callback),
		s.endpointsPath + "/token":      forClients.Token(),
		s.endpointsPath + "/revoke":     forClients.Revoke(),
		s.endpointsPath + "/jwks":       forClients.Keys(),
	}
}

// The rest is localissuer.Issuer. A block gets the server before there is an Authority. One whose handler was never loaded verifies nothing.

func (s *server) Keys() *issuer.KeySet {
	if s.config == nil {
		return nil
	}
	return s.authority().Keys()
}

func (s *server) Verify(ctx context.Context, t *token.JWT) (*issuer.KeySet, error) {
	if s.config == nil {
		return nil, errors.New("this issuer's mcp_login is in the config, but in no route")
	}
	return s.authority().Verify(ctx, t)
}

func (s *server) CheckLogin(ctx context.Context, caller *identity.Identity, forwardsProviderToken bool) *refusal.Refusal {
	current := s.activeServer()
	if current == nil {
		return localissuer.LoginEnded.With("", "its issuer is no longer in the config")
	}
	refused := current.authority().CheckLogin(ctx, caller, forwardsProviderToken)
	if refused == nil {
		return nil
	}
	// A 401 may make the client drop its login, so a config that Caddy may yet reject must not be the only one to refuse it.
	if running := runningServer(s.issuer); running != nil && running != current && running.authority().CheckLogin(ctx, caller, false) == nil {
		return localissuer.LoginUnchecked.With("", "a config that is still loading refuses the login, and the running one accepts it").
			WithRemedy("none: the client can try again")
	}
	return refused
}

func (s *server) HandleUpstream401(ctx context.Context, caller *identity.Identity) *refusal.Refusal {
	current := s.activeServer()
	if current == nil {
		return localissuer.LoginEnded.With("", "its issuer is no longer in the config")
	}
	return current.authority().HandleUpstream401(ctx, caller)
}

// activeServer returns s or, after a reload, the server that has taken its place, if
// any. A request can outlive its config, whose storage, secret and rules no longer count.
func (s *server) activeServer() *server {
	if s.app.ctx.Err() == nil {
		return s
	}
	return runningServer(s.issuer)
}

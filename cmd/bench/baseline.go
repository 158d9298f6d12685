package main

import (
	"context"
	"fmt"
	"net/http"
	"strings"

	"github.com/MicahParks/keyfunc/v3"
	"github.com/caddyserver/caddy/v2"
	"github.com/caddyserver/caddy/v2/caddyconfig/httpcaddyfile"
	"github.com/caddyserver/caddy/v2/modules/caddyhttp"
	"github.com/golang-jwt/jwt/v5"
	"github.com/modelcontextprotocol/go-sdk/auth"

	"github.com/caddymcpauth/caddy-mcp-auth/internal/dev/loadtest"
)

func init() {
	caddy.RegisterModule(new(sdkBearerAuth))
	httpcaddyfile.RegisterHandlerDirective("sdk_bearer", func(h httpcaddyfile.Helper) (caddyhttp.MiddlewareHandler, error) {
		m := new(sdkBearerAuth)
		if h.Next(); !h.AllArgs(&m.Issuer, &m.KeysURL) {
			return nil, h.ArgErr()
		}
		return m, nil
	})
	httpcaddyfile.RegisterDirectiveOrder("sdk_bearer", httpcaddyfile.After, "basic_auth")
}

// sdkBearerAuth is what one would write without the plugin: the Go SDK's RequireBearerToken, with keyfunc's defaults.
type sdkBearerAuth struct {
	Issuer  string `json:"issuer"`
	KeysURL string `json:"keys_url"`

	keys       keyfunc.Keyfunc
	parser     *jwt.Parser
	middleware func(http.Handler) http.Handler
}

// CaddyModule returns the Caddy module information.
func (*sdkBearerAuth) CaddyModule() caddy.ModuleInfo {
	return caddy.ModuleInfo{ID: "http.handlers.sdk_bearer", New: func() caddy.Module { return new(sdkBearerAuth) }}
}

// Provision implements caddy.Provisioner.
func (m *sdkBearerAuth) Provision(ctx caddy.Context) (err error) {
	m.parser = jwt.NewParser(jwt.WithValidMethods(algorithms), jwt.WithIssuer(m.Issuer), jwt.WithAudience(loadtest.Resource), jwt.WithExpirationRequired())
	m.middleware = auth.RequireBearerToken(m.verifyToken, &auth.RequireBearerTokenOptions{Scopes: []string{"mcp:use"}})
	m.keys, err = keyfunc.NewDefaultCtx(ctx, []string{m.KeysURL})
	return err
}

func (m *sdkBearerAuth) verifyToken(_ context.Context, token string, _ *http.Request) (*auth.TokenInfo, error) {
	var claims struct {
		jwt.RegisteredClaims
		Scope string `json:"scope"`
	}
	if _, err := m.parser.ParseWithClaims(token, &claims, m.keys.Keyfunc); err != nil {
		return nil, fmt.Errorf("%w: %w", auth.ErrInvalidToken, err)
	}
	return &auth.TokenInfo{Scopes: strings.Fields(claims.Scope), Expiration: claims.ExpiresAt.Time, UserID: claims.Subject}, nil
}

// ServeHTTP implements caddyhttp.MiddlewareHandler.
func (m *sdkBearerAuth) ServeHTTP(w http.ResponseWriter, r *http.Request, next caddyhttp.Handler) (err error) {
	m.middleware(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) { err = next.ServeHTTP(w, r) })).ServeHTTP(w, r)
	return err
}

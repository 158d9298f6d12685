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
	httpcaddyfile.RegisterHandlerDirective("sdk_bearer", parseSDKBearer)
	httpcaddyfile.RegisterDirectiveOrder("sdk_bearer", httpcaddyfile.After, "basic_auth")
}

// parseSDKBearer parses the Caddyfile directive "sdk_bearer <issuer> <key set URL>".
func parseSDKBearer(helper httpcaddyfile.Helper) (caddyhttp.MiddlewareHandler, error) {
	handler := new(sdkBearerAuth)
	helper.Next() // Skip the directive's name.
	if !helper.AllArgs(&handler.Issuer, &handler.KeysURL) {
		return nil, helper.ArgErr()
	}
	return handler, nil
}

// sdkBearerAuth is the baseline that mcp_auth is compared with. It is the Caddy handler that one
// would write without the plugin: the MCP Go SDK's RequireBearerToken, with keys that keyfunc
// fetches at its default settings.
type sdkBearerAuth struct {
	Issuer  string `json:"issuer"`
	KeysURL string `json:"keys_url"`

	keys       keyfunc.Keyfunc
	parser     *jwt.Parser
	middleware func(http.Handler) http.Handler
}

// CaddyModule returns the Caddy module information.
func (*sdkBearerAuth) CaddyModule() caddy.ModuleInfo {
	return caddy.ModuleInfo{
		ID:  "http.handlers.sdk_bearer",
		New: func() caddy.Module { return new(sdkBearerAuth) },
	}
}

// Provision sets up the JWT parser and the SDK's middleware, and starts fetching the issuer's keys.
func (a *sdkBearerAuth) Provision(ctx caddy.Context) (err error) {
	a.parser = jwt.NewParser(
		jwt.WithValidMethods(algorithms),
		jwt.WithIssuer(a.Issuer),
		jwt.WithAudience(loadtest.Resource),
		jwt.WithExpirationRequired(),
	)
	a.middleware = auth.RequireBearerToken(a.verifyToken, &auth.RequireBearerTokenOptions{Scopes: []string{"mcp:use"}})
	a.keys, err = keyfunc.NewDefaultCtx(ctx, []string{a.KeysURL})
	return err
}

// verifyToken is the SDK's auth.TokenVerifier. It verifies the JWT's signature, issuer, audience
// and expiry on every request, with no cache.
func (a *sdkBearerAuth) verifyToken(_ context.Context, token string, _ *http.Request) (*auth.TokenInfo, error) {
	var claims struct {
		jwt.RegisteredClaims
		Scope string `json:"scope"`
	}
	if _, err := a.parser.ParseWithClaims(token, &claims, a.keys.Keyfunc); err != nil {
		return nil, fmt.Errorf("%w: %w", auth.ErrInvalidToken, err)
	}
	return &auth.TokenInfo{
		Scopes:     strings.Fields(claims.Scope),
		Expiration: claims.ExpiresAt.Time,
		UserID:     claims.Subject,
	}, nil
}

// ServeHTTP runs the SDK's middleware, which calls next only if the access token is valid and has
// the scope mcp:use.
func (a *sdkBearerAuth) ServeHTTP(w http.ResponseWriter, r *http.Request, next caddyhttp.Handler) (err error) {
	callNext := http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		err = next.ServeHTTP(w, r)
	})
	a.middleware(callNext).ServeHTTP(w, r)
	return err
}

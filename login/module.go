// Package login is a Caddy module that lets any MCP client sign in with the provider that the operator already has.
package login

import (
	"cmp"
	"fmt"
	"net/http"

	"github.com/caddyserver/caddy/v2"
	"github.com/caddyserver/caddy/v2/modules/caddyhttp"
	"go.uber.org/zap/zapcore"

	"github.com/caddymcpauth/caddy-mcp-auth/internal/caddyext/routes"
	"github.com/caddymcpauth/caddy-mcp-auth/login/internal/browser"
)

func init() {
	caddy.RegisterModule(new(Handler))
}

// Handler is an OAuth authorization server for MCP clients. It signs users in at one provider, through
// one app that the operator registered there, and issues tokens for the `mcp_auth` handlers that
// name its issuer. It answers its own paths, and passes all other requests on.
//
// `{env.*}` and `{file.*}` work in URLs, paths, client IDs and secrets, and are resolved at load.
type Handler struct {
	// Its public URL: https, or http on loopback. The endpoints are under `/oauth` there. Required.
	Issuer string `json:"issuer,omitempty"`

	// What its pages call the server. Default: the issuer's host.
	Name string `json:"name,omitempty"`

	// Where users sign in. Required.
	Provider *Provider `json:"provider,omitempty"`

	// Who is admitted: any one of these must hold. Required.
	Allow []Allow `json:"allow,omitempty"`

	// Who may have each scope. A scope that a resource requires, and that is not named here, goes to all who are admitted.
	Scopes []Scope `json:"scopes,omitempty"`

	// The user's claims that are copied into access tokens. Default: `email` and `preferred_username`.
	Claims []string `json:"claims,omitempty"`

	// MCP servers that are guarded elsewhere.
	Resources []Resource `json:"resources,omitempty"`

	// Patterns of the redirect URIs to allow besides loopback and the known clients', or `any`.
	RedirectURIs []string `json:"redirect_uris,omitempty"`

	// How long an access token lasts. Default: 1h.
	AccessTokenLifetime caddy.Duration `json:"access_token_lifetime,omitempty"`

	// How long a login lasts, however often it is refreshed. Default: 30d.
	MaxAge caddy.Duration `json:"max_age,omitempty"`

	// How long a login lasts without a refresh. Default: 14d.
	MaxIdle caddy.Duration `json:"max_idle,omitempty"`

	// How long a refresh token still works after it was replaced. Default: 10m.
	RefreshGrace *caddy.Duration `json:"refresh_grace,omitempty"`

	// The least time between checks of a user at the provider, which a refresh makes. Default: 5m.
	Recheck *caddy.Duration `json:"recheck,omitempty"`

	// Seals client IDs and tokens, and encrypts what is stored. Default: generated, and kept in Caddy's storage.
	Secret string `json:"secret,omitempty"`

	server     *server
	routeTable *routes.Table // the routes that the handler is in
}

// Provider is where users sign in, and the operator's app there.
type Provider struct {
	// `github`, `google` or `oidc`. Required.
	Type string `json:"type,omitempty"`

	// For `oidc`, its issuer. For `github`, the URL of an Enterprise Server.
	URL string `json:"url,omitempty"`

	// The app's client ID. Required.
	ClientID string `json:"client_id,omitempty"`

	// The app's secret. Only `oidc` can do without.
	ClientSecret string `json:"client_secret,omitempty"`

	// How the secret is sent to the token endpoint: `client_secret_basic` or `client_secret_post`.
	// Default: `client_secret_basic`, unless the provider's metadata lists only the other.
	TokenEndpointAuthMethod string `json:"token_endpoint_auth_method,omitempty"`

	// The scopes to ask for, besides those that a login needs.
	Scopes []string `json:"scopes,omitempty"`

	// Whether to ask for offline access where the provider offers it: `on` (default) or `off`.
	OfflineAccess string `json:"offline_access,omitempty"`

	// More parameters for the provider's login URL.
	Params map[string]string `json:"params,omitempty"`

	// The claim with the user's stable ID. Default: `sub`.
	SubjectClaim string `json:"subject_claim,omitempty"`

	// Takes `email` as verified, whatever the provider says.
	TrustEmail bool `json:"trust_email,omitempty"`

	// Where its OpenID metadata is, if not at the standard place.
	DiscoveryURL string `json:"discovery_url,omitempty"`

	// A PEM file with more CAs to trust in calls to it.
	CAFile string `json:"ca_file,omitempty"`
}

// Allow admits some users.
type Allow struct {
	// Admits all who can sign in at the provider.
	Anyone bool `json:"anyone,omitempty"`

	// The claim to look at. Its name is tried whole, and then as a dotted path.
	Claim string `json:"claim,omitempty"`

	// The claim, or an item of it, must match one of these. `*` matches any run of characters.
	Patterns []string `json:"patterns,omitempty"`
}

// Scope lets some users have a scope.
type Scope struct {
	// The scope. Required.
	Name string `json:"name,omitempty"`

	// As in Allow. Without a claim, all who are admitted may have it.
	Claim string `json:"claim,omitempty"`

	// As in Allow.
	Patterns []string `json:"patterns,omitempty"`
}

// Resource is an MCP server whose tokens are checked outside this config.
type Resource struct {
	// Its public URL, which is its tokens' audience. Required.
	URL string `json:"url,omitempty"`

	// The scopes that each of its tokens has. A user who may not have them all is refused.
	Scopes []string `json:"scopes,omitempty"`
}

// CaddyModule returns the Caddy module information.
func (*Handler) CaddyModule() caddy.ModuleInfo {
	return caddy.ModuleInfo{
		ID:  "http.handlers.mcp_login",
		New: func() caddy.Module { return new(Handler) },
	}
}

// Provision checks the config and sets the handler up. It needs no network and no storage.
func (h *Handler) Provision(ctx caddy.Context) error {
	resolved, err := h.resolvedCopy()
	if err == nil {
		h.server, err = resolved.joinServer(ctx, h)
	}
	if err != nil {
		return fmt.Errorf("mcp_login %s: %w", resolved.Issuer, err)
	}
	return nil
}

// ServeHTTP implements caddyhttp.MiddlewareHandler.
func (h *Handler) ServeHTTP(w http.ResponseWriter, r *http.Request, next caddyhttp.Handler) error {
	if path := h.server.endpointPath(r, h.routeTable); path != "" {
		// A new config gets requests before Caddy has accepted it. Its rules must not end a login until then.
		s := cmp.Or(runningServer(h.server.issuer), h.server)
		s.endpoints()[path].ServeHTTP(w, r)
		return nil
	}
	if r.Header["Cookie"] != nil && !h.server.app.hasEndpointFor(r, h.routeTable) {
		browser.RemoveCookies(r.Header)
	}
	return next.ServeHTTP(w, r)
}

// MarshalLogObject is all that Caddy's trace log gets. It would otherwise write out every field, secrets too.
func (h *Handler) MarshalLogObject(enc zapcore.ObjectEncoder) error {
	enc.AddString("issuer", h.Issuer)
	return nil
}

// Interface guards
var (
	_ zapcore.ObjectMarshaler     = (*Handler)(nil)
	_ caddy.Provisioner           = (*Handler)(nil)
	_ caddyhttp.MiddlewareHandler = (*Handler)(nil)
)

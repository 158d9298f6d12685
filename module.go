// Package mcpauth is a Caddy module that makes any MCP server an OAuth resource server.
package mcpauth

import (
	"encoding/json"
	"errors"
	"fmt"
	"maps"
	"net/http"
	"net/url"
	"slices"

	"github.com/caddyserver/caddy/v2"
	"github.com/caddyserver/caddy/v2/modules/caddyhttp"
	"go.uber.org/zap"
	"go.uber.org/zap/zapcore"

	"github.com/caddymcpauth/caddy-mcp-auth/internal/routes"
	"github.com/caddymcpauth/caddy-mcp-auth/internal/session"
	"github.com/caddymcpauth/caddy-mcp-auth/internal/weburl"
)

func init() {
	caddy.RegisterModule(new(Handler))
}

// Handler admits only requests whose OAuth access token is good for one MCP
// server, and tells the next handler who is calling. It also sends the
// challenge that starts a login, and serves the site's RFC 9728 metadata.
//
// It sets these placeholders:
//
// Placeholder | Description
// ------------|-------------
// `{http.auth.user.id}` | The subject
// `{http.mcp_auth.issuer}` | The token's issuer
// `{http.mcp_auth.subject}` | Its `sub`, or else its client ID
// `{http.mcp_auth.client_id}` | Its client ID
// `{http.mcp_auth.scopes}` | Its scopes, implied ones included, separated by spaces
// `{http.mcp_auth.claims.*}` | A claim
// `{http.mcp_auth.reason}` | The reason code of the decision
// `{http.mcp_auth.method}` | Under a policy, the JSON-RPC method
// `{http.mcp_auth.name}` | Under a policy, the tool, prompt or resource
// `{http.mcp_auth.arguments.*}` | Under a policy, an argument of the tool or prompt
//
// `{env.*}` and `{file.*}` work in URLs, paths and secrets, and are resolved at load.
type Handler struct {
	// The MCP server's public URL, as users type it. Tokens must name it as their audience. Required.
	Resource string `json:"resource,omitempty"`

	// The authorization servers whose tokens count. Clients log in at the first. Required.
	Issuers []*Issuer `json:"issuers,omitempty"`

	// The scopes that every token needs.
	Scopes []string `json:"scopes,omitempty"`

	// The scopes that clients are told to ask for. Default: `scopes`.
	ScopesSupported []string `json:"scopes_supported,omitempty"`

	// For each scope, the scopes that it grants as well. Transitive.
	ScopeImplies map[string][]string `json:"scope_implies,omitempty"`

	// The claims that every token needs.
	Claims []Claim `json:"claims,omitempty"`

	// The allowance for clock skew in `exp` and `nbf`. Default: 30s.
	Leeway *caddy.Duration `json:"leeway,omitempty"`

	// The browser origins that may call, besides the resource's own, or `*`.
	AllowOrigins []string `json:"allow_origins,omitempty"`

	// More RFC 9728 fields for the metadata, such as `resource_name`.
	Metadata map[string]json.RawMessage `json:"metadata,omitempty"`

	// For each request header to set, the claim that it carries.
	ClaimHeaders map[string]string `json:"claim_headers,omitempty"`

	// Which token the upstream gets. Default: none.
	UpstreamToken *UpstreamToken `json:"upstream_token,omitempty"`

	// Accepts or requires DPoP-bound tokens. Default: they are refused.
	DPoP *DPoP `json:"dpop,omitempty"`

	// Whether a session ID works only for the user who began it: `on` (default) or `off`.
	SessionBinding string `json:"session_binding,omitempty"`

	// Ends a listening stream when its token expires.
	EndStreamsAtExpiry bool `json:"end_streams_at_expiry,omitempty"`

	// Seals session IDs and DPoP nonces. Default: generated, and kept in Caddy's storage.
	Secret string `json:"secret,omitempty"`

	// The largest request body, in bytes. Bodies are read only under a policy. Default: 16 MiB.
	MaxBodySize int64 `json:"max_body_size,omitempty"`

	// Rules for single tools, prompts, resources and methods.
	Policy *Policy `json:"policy,omitempty"`

	app              *app
	routes           *routes.Map
	resourceURL      *url.URL
	origin           string // the resource's own
	metadataURL      string
	metadata         *url.URL
	document         []byte // the metadata
	origins          map[string]bool
	namedScopes      map[string]bool
	claimHeaderNames []string
	verifier         *verifier
	sealer           func() (*session.Sealer, error)
	audit            *audit
	logger           *zap.Logger
}

// CaddyModule returns the Caddy module information.
func (*Handler) CaddyModule() caddy.ModuleInfo {
	return caddy.ModuleInfo{
		ID:  "http.handlers.mcp_auth",
		New: func() caddy.Module { return new(Handler) },
	}
}

// Provision checks the config and sets the handler up. It needs no network.
func (h *Handler) Provision(ctx caddy.Context) error {
	if err := h.provision(ctx); err != nil {
		return fmt.Errorf("mcp_auth %s: %w", h.Resource, err)
	}
	return nil
}

func (h *Handler) provision(ctx caddy.Context) (err error) {
	if err := h.resolvePlaceholders(); err != nil {
		return err
	}
	if err := errors.Join(h.checkOptions(), h.checkComplete()); err != nil {
		return err
	}
	if h.app, err = loadApp(ctx); err != nil {
		return err
	}
	h.routes = h.app.atlas.MapOf(ctx)
	if h.resourceURL, err = weburl.ParseIdentifier(h.Resource); err != nil {
		return fmt.Errorf("resource %w", err)
	}
	h.logger = ctx.Logger().With(zap.String("resource", h.Resource))
	h.origin, h.metadataURL = weburl.Origin(h.resourceURL), weburl.Metadata(h.resourceURL)
	if h.metadata, err = url.Parse(h.metadataURL); err != nil {
		return err
	}
	if h.document, err = h.buildDocument(); err != nil {
		return err
	}
	if h.origins, err = parseOrigins(h.AllowOrigins); err != nil {
		return err
	}
	if h.Policy != nil {
		if err := h.Policy.provision(ctx, h.logger); err != nil {
			return fmt.Errorf("policy: %w", err)
		}
	}
	for _, iss := range h.Issuers {
		if err := iss.provision(h.logger); err != nil {
			return fmt.Errorf("issuer %s: %w", iss.URL, err)
		}
	}
	h.namedScopes, h.claimHeaderNames = h.collectScopes(), slices.Collect(maps.Keys(h.ClaimHeaders))
	h.audit = newAudit(h.Resource, h.logger)
	h.verifier = newVerifier(h)
	h.provisionSessions()
	h.warnOfLiteralWildcards()
	return h.app.add(h)
}

// Cleanup lets go of what the handler shares with others. Requests under way can still finish.
func (h *Handler) Cleanup() error {
	var errs []error
	for _, iss := range h.Issuers {
		errs = append(errs, iss.cleanup())
	}
	if h.verifier != nil {
		h.verifier.cache.StopAllGoroutines()
		errs = append(errs, h.audit.cleanup())
	}
	return errors.Join(errs...)
}

// ServeHTTP implements caddyhttp.MiddlewareHandler.
func (h *Handler) ServeHTTP(w http.ResponseWriter, r *http.Request, next caddyhttp.Handler) error {
	if err := h.routes.CheckPath(r); err != nil {
		h.newVisit(w, r).refuse(ambiguousPath.because(err))
		return nil
	}
	switch serveMetadata(w, r, h.routes, h) {
	case served:
		return nil
	case neighbours:
		(&visit{h: h, client: new(client)}).scrub(r)
		return next.ServeHTTP(w, r)
	}
	v := h.newVisit(w, r)
	if no := v.checkOrigin(); no != nil {
		v.refuse(no)
		return nil
	}
	if v.answerPreflight() {
		return nil
	}
	if no := v.admit(); no != nil {
		v.refuse(no)
		return nil
	}
	v.recordAdmission()
	v.prepareUpstreamRequest()
	return v.passOn(next)
}

// admit makes every check on who is calling and what they ask for.
func (v *visit) admit() *refusal {
	if no := v.authenticate(); no != nil {
		return v.withScopesNeeded(no)
	}
	if no := v.readMessages(); no != nil {
		return no
	}
	if no := v.authorize(); no != nil {
		return no
	}
	if no := v.openSession(); no != nil {
		return no
	}
	return v.exchangeToken()
}

// MarshalLogObject is all that Caddy's trace log gets. It would otherwise write out every field, secrets too.
func (h *Handler) MarshalLogObject(enc zapcore.ObjectEncoder) error {
	enc.AddString("resource", h.Resource)
	return nil
}

// Interface guards
var (
	_ zapcore.ObjectMarshaler     = (*Handler)(nil)
	_ caddy.Provisioner           = (*Handler)(nil)
	_ caddy.CleanerUpper          = (*Handler)(nil)
	_ caddyhttp.MiddlewareHandler = (*Handler)(nil)
)

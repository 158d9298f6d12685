// Package mcpauth is a Caddy module that makes any MCP server an OAuth resource server.
package mcpauth

import (
	"cmp"
	"encoding/json"
	"fmt"
	"net/http"

	"github.com/caddyserver/caddy/v2"
	"github.com/caddyserver/caddy/v2/modules/caddyhttp"
	"go.uber.org/zap/zapcore"

	"github.com/caddymcpauth/caddy-mcp-auth/internal/audit"
	"github.com/caddymcpauth/caddy-mcp-auth/internal/caddyext/issuerpool"
	"github.com/caddymcpauth/caddy-mcp-auth/internal/caddyext/routes"
	"github.com/caddymcpauth/caddy-mcp-auth/internal/mcp/session"
	"github.com/caddymcpauth/caddy-mcp-auth/internal/refusal"
	"github.com/caddymcpauth/caddy-mcp-auth/internal/step/authorize"
	"github.com/caddymcpauth/caddy-mcp-auth/internal/step/call"
	"github.com/caddymcpauth/caddy-mcp-auth/internal/step/cors"
	"github.com/caddymcpauth/caddy-mcp-auth/internal/step/forward"
	"github.com/caddymcpauth/caddy-mcp-auth/internal/step/metadata"
	"github.com/caddymcpauth/caddy-mcp-auth/internal/step/response"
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
// `{http.mcp_auth.issuer}` | The token's issuer, or `api_key`
// `{http.mcp_auth.subject}` | Its `sub`, or else its client ID; or its `subject_claim`; or a key's name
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

	// The authorization servers whose tokens count. Clients log in at the first. Required, unless there are `api_keys`.
	Issuers []*Issuer `json:"issuers,omitempty"`

	// Keys for callers that can't log in. Each passes the same checks as a token.
	APIKeys []*APIKey `json:"api_keys,omitempty"`

	// The scopes that every token needs.
	Scopes []string `json:"scopes,omitempty"`

	// The scopes that clients are told to ask for. Default: `scopes`.
	ScopesSupported []string `json:"scopes_supported,omitempty"`

	// For each scope, the scopes that it grants as well. Transitive.
	ScopeImplies map[string][]string `json:"scope_implies,omitempty"`

	// The claims that every token needs.
	Claims []Claim `json:"claims,omitempty"`

	// More such claims, whose values are patterns. `*` matches any run of characters.
	ClaimsLike []Claim `json:"claims_like,omitempty"`

	// The allowance for clock skew in `exp` and `nbf`. Default: 30s.
	Leeway *caddy.Duration `json:"leeway,omitempty"`

	// The browser origins that may call, besides the resource's own, or `*`. One may have `*` in its host or as its port.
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

	steps *steps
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
	resolved, err := h.resolved()
	if err == nil {
		h.steps = &steps{block: &routes.Block{Handler: h, Resource: resolved.Resource}}
		err = resolved.buildSteps(ctx, h.steps)
	}
	if err != nil {
		return fmt.Errorf("mcp_auth %s: %w", resolved.Resource, err)
	}
	return nil
}

// Cleanup lets go of what the handler shares with others. Requests under way can still finish.
func (h *Handler) Cleanup() error { return h.steps.release() }

// ServeHTTP implements caddyhttp.MiddlewareHandler.
func (h *Handler) ServeHTTP(w http.ResponseWriter, r *http.Request, next caddyhttp.Handler) error {
	return h.steps.serve(w, r, next)
}

// MarshalLogObject is all that Caddy's trace log gets. It would otherwise write out every field, secrets too.
func (h *Handler) MarshalLogObject(enc zapcore.ObjectEncoder) error {
	enc.AddString("resource", h.Resource)
	return nil
}

// steps are what a Handler's config is turned into at load. A request sees nothing else of it.
type steps struct {
	routes           *routes.Table
	block            *routes.Block
	metadata         metadata.Documents
	origins          *cors.Origins
	verifier         *verifier
	calls            *call.Reader
	sessions         *session.Binder
	rules            *authorize.Rules
	forwarder        *forward.Forwarder
	responseSettings response.Settings
	audit            *audit.Log
	leases           []*issuerpool.Lease // for each issuer; nil for a sibling
}

func (s *steps) serve(w http.ResponseWriter, r *http.Request, next caddyhttp.Handler) error {
	path, err := s.routes.CheckPath(r)
	if err != nil {
		newRequestState(w, r, &s.responseSettings).writer.Refuse(routes.AmbiguousPath.WithError(err))
		return nil
	}
	switch s.metadata.Serve(w, r, path, s.routes, s.block) {
	case metadata.Served:
		return nil
	case metadata.ForOtherRoute:
		s.forwarder.Scrub(r)
		return next.ServeHTTP(w, r)
	}

	p := newRequestState(w, r, &s.responseSettings)
	origin, refused := s.origins.Check(p.shared.original.Origin)
	if refused != nil {
		p.writer.Refuse(refused)
		return nil
	}
	if p.writer.AllowOrigin(origin); origin.ServePreflight(&p.writer, r) {
		return nil
	}
	a, refused := s.admit(r, p.shared, &p.record)
	if p.writer.Nonce, p.writer.Call = a.nonce, a.call; refused != nil {
		p.writer.Refuse(refused)
		return nil
	}
	s.audit.RecordAdmission(r, &p.record, a.decision.ReportOnlyRefusal)
	s.forwarder.Prepare(r, &p.shared.original, a.caller, a.session.ID, a.upstreamToken, &p.headerBuffer)
	return p.serveNext(r, next, &a)
}

// admission is what the checks have found, up to the first that refused.
type admission struct {
	authentication
	call          call.Call
	session       session.Binding
	decision      authorize.Decision
	upstreamToken forward.Token
}

// admit makes every check on who is calling and what they ask for, and keeps the record up to date.
func (s *steps) admit(r *http.Request, c *sharedState, record *audit.Record) (a admission, refused *refusal.Refusal) {
	if a.authentication, refused = s.verifier.authenticate(r, &c.original); refused != nil {
		if refused.Status == http.StatusUnauthorized {
			refused.RequiredScopes = s.scopesForChallenge(r, c, record)
		}
		return a, refused
	}
	record.Identity = a.caller
	a.call, refused = s.calls.Read(&c.latest.writer, r, a.caller)
	if record.SetMessages(a.call.Messages, a.call.Last); refused != nil {
		return a, refused
	}
	// The rules need to know of a public session. A lost one is told only to a caller whom they admit.
	var lost *refusal.Refusal
	a.session, lost = c.openSession(s.sessions, a.caller)
	a.decision, refused = s.rules.Decide(authorize.Request{
		HTTP: r, Original: &c.original, Identity: a.caller, Call: a.call, AnonymousSession: a.session.Anonymous, Values: &record.Values,
	})
	if record.Rule = a.decision.Rule; refused != nil || lost != nil {
		return a, cmp.Or(refused, lost)
	}
	if a.upstreamToken, refused = s.forwarder.TokenFor(r, a.credential, a.caller); refused != nil {
		refused.RequiredScopes = a.decision.RequiredScopes
	}
	return a, refused
}

// scopesForChallenge lets the login that a 401 starts ask for all that the request needs.
func (s *steps) scopesForChallenge(r *http.Request, c *sharedState, record *audit.Record) []string {
	asked, unread := s.calls.Read(&c.latest.writer, r, nil)
	if record.SetMessages(asked.Messages, asked.Last); asked.Messages == nil || unread != nil {
		return nil // a body that can't be read adds nothing, and the 401 stands
	}
	binding, _ := c.openSession(s.sessions, nil)
	return s.rules.RequiredScopes(authorize.Request{HTTP: r, Original: &c.original, Call: asked, AnonymousSession: binding.Anonymous, Values: &record.Values})
}

// Interface guards
var (
	_ zapcore.ObjectMarshaler     = (*Handler)(nil)
	_ caddy.Provisioner           = (*Handler)(nil)
	_ caddy.CleanerUpper          = (*Handler)(nil)
	_ caddyhttp.MiddlewareHandler = (*Handler)(nil)
)

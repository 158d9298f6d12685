package mcpauth

import (
	"net/http"

	"github.com/caddyserver/caddy/v2"
	"github.com/caddyserver/caddy/v2/modules/caddyhttp"
	"go.uber.org/zap/zapcore"

	"github.com/caddymcpauth/caddy-mcp-auth/internal/audit"
	"github.com/caddymcpauth/caddy-mcp-auth/internal/identity"
	"github.com/caddymcpauth/caddy-mcp-auth/internal/mcp/session"
	"github.com/caddymcpauth/caddy-mcp-auth/internal/refusal"
	"github.com/caddymcpauth/caddy-mcp-auth/internal/step/credential"
	"github.com/caddymcpauth/caddy-mcp-auth/internal/step/forward"
	"github.com/caddymcpauth/caddy-mcp-auth/internal/step/response"
)

// sharedStateVar names the request variable through which the blocks on one request find its client.
const sharedStateVar = "mcp_auth.client"

// requestState is one request's way through one block. No step gets it: each gets the part that it needs.
type requestState struct {
	shared   *sharedState
	resource string
	record   audit.Record
	writer   response.Writer

	// Room for what would otherwise be allocated apart.
	sharedStorage sharedState
	headerBuffer  forward.HeaderBuffer
}

// sharedState is what the blocks on one request share.
type sharedState struct {
	original credential.OriginalHeaders
	session  session.Binding // of the first block that binds sessions, which does so for all
	latest   *requestState   // placeholders and the access log speak of it
}

func newRequestState(w http.ResponseWriter, r *http.Request, settings *response.Settings) *requestState {
	p, ctx := &requestState{resource: settings.Audit.Resource}, r.Context()
	var earlier *response.Writer
	if p.shared, _ = caddyhttp.GetVar(ctx, sharedStateVar).(*sharedState); p.shared != nil {
		earlier = &p.shared.latest.writer
		p.record.Message, p.record.Name = p.shared.latest.record.Message, p.shared.latest.record.Name
	} else {
		p.shared = &p.sharedStorage
		p.shared.original = credential.NewOriginalHeaders(r)
		caddyhttp.SetVar(ctx, sharedStateVar, p.shared)
		ctx.Value(caddy.ReplacerCtxKey).(*caddy.Replacer).Map(p.shared.placeholder)
		audit.AddToAccessLog(ctx, p.shared)
	}
	p.shared.latest = p
	p.writer.Init(settings, w, r, &p.record, earlier)
	return p
}

// openSession gives a later block only what its rules need to know.
func (c *sharedState) openSession(binder *session.Binder, caller *identity.Identity) (session.Binding, *refusal.Refusal) {
	if c.session.IsActive() {
		return session.Binding{Anonymous: c.session.Anonymous}, nil
	}
	return binder.Open(c.original.Session, caller.SessionOwner())
}

// serveNext runs the next handler. If that gives no answer, it leaves r fit for a block in handle_errors.
func (p *requestState) serveNext(r *http.Request, next caddyhttp.Handler, a *admission) error {
	var binding *session.Binding
	if a.session.IsActive() {
		p.shared.session, binding = a.session, &p.shared.session
	}
	answered, err := p.writer.ServeNext(next, binding, a.upstreamToken)
	if !answered && binding != nil {
		*binding = session.Binding{}
	}
	if !answered && a.call.Body != nil {
		a.call.Rewind(r)
	}
	return err
}

func (c *sharedState) placeholder(key string) (any, bool) { return c.latest.record.Get(key) }

// MarshalLogObject gives the access log the last block's decision.
func (c *sharedState) MarshalLogObject(enc zapcore.ObjectEncoder) error {
	audit.TextField("resource", c.latest.resource).AddTo(enc)
	return c.latest.record.MarshalLogObject(enc)
}

// String keeps the token out of anything that prints request variables.
func (*sharedState) String() string { return "" }

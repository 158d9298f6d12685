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

// clientVar names the request variable through which the blocks on one request find its client.
const clientVar = "mcp_auth.client"

// passage is one request's way through one block. No step gets it: each gets the part that it needs.
type passage struct {
	client   *client
	resource string
	record   audit.Record
	reply    response.Writer

	// Room for what would otherwise be allocated apart.
	ownClient client
	headers   forward.HeaderBuffer
}

// client is what the blocks on one request share.
type client struct {
	sent    credential.OriginalHeaders
	session session.Binding // of the first block that binds sessions, which does so for all
	latest  *passage        // placeholders and the access log speak of it
}

func begin(w http.ResponseWriter, r *http.Request, settings *response.Settings) *passage {
	p, ctx := &passage{resource: settings.Audit.Resource}, r.Context()
	var earlier *response.Writer
	if p.client, _ = caddyhttp.GetVar(ctx, clientVar).(*client); p.client != nil {
		earlier = &p.client.latest.reply
		p.record.Message, p.record.Name = p.client.latest.record.Message, p.client.latest.record.Name
	} else {
		p.client = &p.ownClient
		p.client.sent = credential.NewOriginalHeaders(r)
		caddyhttp.SetVar(ctx, clientVar, p.client)
		ctx.Value(caddy.ReplacerCtxKey).(*caddy.Replacer).Map(p.client.placeholder)
		audit.AddToAccessLog(ctx, p.client)
	}
	p.client.latest = p
	p.reply.Init(settings, w, r, &p.record, earlier)
	return p
}

// openSession gives a later block only what its rules need to know.
func (c *client) openSession(binder *session.Binder, caller *identity.Identity) (session.Binding, *refusal.Refusal) {
	if c.session.IsActive() {
		return session.Binding{Anonymous: c.session.Anonymous}, nil
	}
	return binder.Open(c.sent.Session, caller.SessionOwner())
}

// passOn runs the next handler. If that gives no answer, it leaves r fit for a block in handle_errors.
func (p *passage) passOn(r *http.Request, next caddyhttp.Handler, a *admission) error {
	var binding *session.Binding
	if a.session.IsActive() {
		p.client.session, binding = a.session, &p.client.session
	}
	answered, err := p.reply.ServeNext(next, binding, a.token)
	if !answered && binding != nil {
		*binding = session.Binding{}
	}
	if !answered && a.call.Body != nil {
		a.call.Rewind(r)
	}
	return err
}

func (c *client) placeholder(key string) (any, bool) { return c.latest.record.Get(key) }

// MarshalLogObject gives the access log the last block's decision.
func (c *client) MarshalLogObject(enc zapcore.ObjectEncoder) error {
	audit.TextField("resource", c.latest.resource).AddTo(enc)
	return c.latest.record.MarshalLogObject(enc)
}

// String keeps the token out of anything that prints request variables.
func (*client) String() string { return "" }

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

// sharedStateVar names the Caddy request variable that stores the request's *sharedState.
const sharedStateVar = "mcp_auth.client"

// requestState is the state of one request in one mcp_auth block. The packages under internal/step
// never get the whole of it, only the fields that they need.
type requestState struct {
	shared   *sharedState
	resource string
	record   audit.Record
	writer   response.Writer

	// These fields are stored inline to save two allocations for each request. Only the first block
	// on a request uses sharedStorage, which shared then points to.
	sharedStorage sharedState
	headerBuffer  forward.HeaderBuffer
}

// sharedState is the state that all mcp_auth blocks on one request share. A request meets several
// blocks when routes are nested, or when handle_errors has a block of its own.
type sharedState struct {
	// original has the headers as the client sent them. The first block removes the credentials from
	// the request, and later blocks must still check them.
	original credential.OriginalHeaders

	// session is the binding made by the first block that binds sessions. That block seals the
	// response's session ID on behalf of all blocks.
	session session.Binding

	// latest is the state of the most recent block, which the placeholders and the access log
	// describe.
	latest *requestState
}

// newRequestState returns the state for a request that has just reached a block. For the first
// block on the request, it also saves the client's original headers and registers the placeholders
// and the access log field. A later block joins that shared state.
func newRequestState(w http.ResponseWriter, r *http.Request, settings *response.Settings) *requestState {
	state := &requestState{resource: settings.Audit.Resource}
	ctx := r.Context()

	var earlierWriter *response.Writer
	shared, _ := caddyhttp.GetVar(ctx, sharedStateVar).(*sharedState)
	if shared == nil {
		shared = &state.sharedStorage
		shared.original = credential.NewOriginalHeaders(r)
		caddyhttp.SetVar(ctx, sharedStateVar, shared)
		ctx.Value(caddy.ReplacerCtxKey).(*caddy.Replacer).Map(shared.placeholder)
		audit.AddToAccessLog(ctx, shared)
	} else {
		earlierWriter = &shared.latest.writer
		// A block without a policy reads no body, so keep what the earlier block has read.
		state.record.Message = shared.latest.record.Message
		state.record.Name = shared.latest.record.Name
	}

	state.shared = shared
	shared.latest = state
	state.writer.Init(settings, w, r, &state.record, earlierWriter)
	return state
}

// serveNext passes an admitted request to the next handler, through the writer that finishes the
// upstream response. If that handler writes no response, Caddy may run handle_errors, where another
// block can meet the same request. So serveNext then clears the session binding and restores the
// request body.
func (s *requestState) serveNext(r *http.Request, next caddyhttp.Handler, result *admission) error {
	var binding *session.Binding
	if result.session.IsActive() {
		s.shared.session = result.session
		binding = &s.shared.session
	}

	responded, err := s.writer.ServeNext(next, binding, result.upstreamToken)
	if responded {
		return err
	}

	if binding != nil {
		*binding = session.Binding{}
	}
	if result.call.Body != nil {
		result.call.Rewind(r)
	}
	return err
}

// openSession unseals the request's session ID and checks that it belongs to the caller, unless the
// session was begun without a token. binder is nil under `session_binding off`, and then nothing is
// checked. If an earlier block on this request binds sessions, the ID is not checked again. The
// result then only says whether the session is anonymous, so that the response's session ID is not
// sealed twice.
func (s *sharedState) openSession(binder *session.Binder, caller *identity.Identity) (session.Binding, *refusal.Refusal) {
	if s.session.IsActive() {
		return session.Binding{Anonymous: s.session.Anonymous}, nil
	}
	return binder.Open(s.original.Session, caller.SessionOwner())
}

// placeholder is a caddy.ReplacerFunc that takes the plugin's placeholders from the most recent
// block on the request.
func (s *sharedState) placeholder(key string) (any, bool) { return s.latest.record.Get(key) }

// MarshalLogObject writes the most recent block's resource and decision to the access log.
func (s *sharedState) MarshalLogObject(enc zapcore.ObjectEncoder) error {
	audit.TextField("resource", s.latest.resource).AddTo(enc)
	return s.latest.record.MarshalLogObject(enc)
}

// String returns an empty string, so that nothing that prints request variables can reveal the
// client's access token.
func (*sharedState) String() string { return "" }

package audit

import (
	"context"

	"github.com/caddyserver/caddy/v2/modules/caddyhttp"
	"go.uber.org/zap"
	"go.uber.org/zap/zapcore"

	"github.com/caddymcpauth/caddy-mcp-auth/internal/caddyext/placeholder"
	"github.com/caddymcpauth/caddy-mcp-auth/internal/mcp/message"
	"github.com/caddymcpauth/caddy-mcp-auth/internal/mcp/policy"
	"github.com/caddymcpauth/caddy-mcp-auth/internal/refusal"
)

// Outcome is an mcp_auth block's decision on a request, as it appears in logs and metrics.
type Outcome string

const (
	outcomeAllowed Outcome = "allowed"
	outcomeRefused Outcome = "refused"

	// outcomeReported means that the policy would have refused the request, but report_only allowed
	// it.
	outcomeReported Outcome = "reported"
)

// The reasons for admitting a request: it has a valid credential, or the policy allows it without
// one.
var (
	admittedWithToken = refusal.New("ok", refusal.Response{}, refusal.LevelRoutine, "", "")
	admittedAsPublic  = refusal.New("public", refusal.Response{}, refusal.LevelRoutine, "", "")
)

// Record describes one request at one mcp_auth block: who called, what they requested, and what the
// block decided. It is filled in as the checks run, and is the source of the log fields and the
// placeholders.
type Record struct {
	placeholder.Values
	Outcome Outcome

	// BatchSize is the number of JSON-RPC messages that were read from the request.
	BatchSize int

	// Rule is the policy rule that decided, or nil if none did.
	Rule *policy.Rule
}

// SetMessages records how many messages were read from the request, and makes last the message that
// the logs and placeholders describe. If last is nil, the record keeps its current message.
func (r *Record) SetMessages(messages []message.Message, last *message.Message) {
	r.BatchSize = len(messages)
	if last != nil {
		r.Message = last
		r.Name = last.Name()
	}
}

// MarshalLogObject implements zapcore.ObjectMarshaler. It omits the fields that are not known.
func (r *Record) MarshalLogObject(enc zapcore.ObjectEncoder) error {
	if r.Reason != nil {
		enc.AddString("outcome", string(r.Outcome))
		enc.AddString("reason", r.Reason.Code)
	}
	if r.Identity != nil {
		enc.AddString("issuer", r.Identity.Issuer)
		TextField("subject", r.Identity.Subject).AddTo(enc)
		TextField("client_id", r.Identity.ClientID).AddTo(enc)
	}
	if r.Message != nil {
		TextField("method", r.Message.Method).AddTo(enc)
		TextField("name", r.Name).AddTo(enc)
	}
	if r.BatchSize > 1 {
		enc.AddInt("batch", r.BatchSize)
	}
	if r.Rule != nil {
		enc.AddString("rule", r.Rule.String())
	}
	return nil
}

// AddToAccessLog adds object to the request's line in Caddy's access log, as the field mcp_auth.
// Caddy marshals the object after the request has ended, so later changes to it are included.
// AddToAccessLog does nothing if the server has no access log.
func AddToAccessLog(ctx context.Context, object zapcore.ObjectMarshaler) {
	server, ok := ctx.Value(caddyhttp.ServerCtxKey).(*caddyhttp.Server)
	if !ok || server.Logs == nil {
		return
	}
	if extra, ok := ctx.Value(caddyhttp.ExtraLogFieldsCtxKey).(*caddyhttp.ExtraLogFields); ok {
		extra.Add(zap.Object("mcp_auth", object))
	}
}

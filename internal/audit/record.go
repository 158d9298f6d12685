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

// Outcome is what became of a request.
type Outcome string

const (
	outcomeAllowed  Outcome = "allowed"
	outcomeRefused  Outcome = "refused"
	outcomeReported Outcome = "reported" // report_only let it through
)

// Why a request was admitted.
var (
	admittedWithToken = refusal.New("ok", refusal.Response{}, refusal.LevelRoutine, "", "")
	admittedAsPublic  = refusal.New("public", refusal.Response{}, refusal.LevelRoutine, "", "")
)

// Record says who asked one block for what, and how it went.
type Record struct {
	placeholder.Values
	Outcome   Outcome
	BatchSize int          // the number of messages
	Rule      *policy.Rule // the one that decided
}

// SetMessages notes the messages that were read of the request, and the one to speak of, if any.
func (r *Record) SetMessages(messages []message.Message, last *message.Message) {
	if r.BatchSize = len(messages); last != nil {
		r.Message, r.Name = last, last.Name()
	}
}

// MarshalLogObject implements zapcore.ObjectMarshaler.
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

// AddToAccessLog has Caddy write an object in the request's line, once the request has ended.
func AddToAccessLog(ctx context.Context, object zapcore.ObjectMarshaler) {
	if server, ok := ctx.Value(caddyhttp.ServerCtxKey).(*caddyhttp.Server); !ok || server.Logs == nil {
		return
	}
	if extra, ok := ctx.Value(caddyhttp.ExtraLogFieldsCtxKey).(*caddyhttp.ExtraLogFields); ok {
		extra.Add(zap.Object("mcp_auth", object))
	}
}

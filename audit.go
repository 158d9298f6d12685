package mcpauth

import (
	"context"
	"strings"
	"sync"
	"sync/atomic"
	"time"

	"github.com/caddyserver/caddy/v2/modules/caddyhttp"
	"go.uber.org/zap"
	"go.uber.org/zap/zapcore"
	"golang.org/x/time/rate"
)

// Bounds on what callers can make a handler log above the debug level.
const (
	logBurst       = 10               // lines for each reason,
	logInterval    = 10 * time.Second // and then one in this time
	maxLoggedText  = 512              // bytes in a field
	maxLoggedNames = 50
)

type outcome string

const (
	allowed  outcome = "allowed"
	refused  outcome = "refused"
	reported outcome = "reported" // report_only let it through
)

// audit logs and counts one handler's decisions.
type audit struct {
	*resourceMetrics
	logger    *zap.Logger
	throttles sync.Map // a reason's code, or a message, to *throttle
}

type throttle struct {
	limiter    *rate.Limiter
	suppressed atomic.Int64
}

func newAudit(resource string, logger *zap.Logger) *audit {
	return &audit{resourceMetrics: metricsFor(resource), logger: logger}
}

// check is zap's, with the level lowered to debug once a topic has had its share of lines.
func (a *audit) check(topic string, level zapcore.Level, msg string) (*zapcore.CheckedEntry, zap.Field) {
	if level == zapcore.DebugLevel {
		return a.logger.Check(level, msg), zap.Skip()
	}
	found, ok := a.throttles.Load(topic)
	if !ok {
		found, _ = a.throttles.LoadOrStore(topic, &throttle{limiter: rate.NewLimiter(rate.Every(logInterval), logBurst)})
	}
	t := found.(*throttle)
	if !t.limiter.Allow() {
		t.suppressed.Add(1)
		return a.logger.Check(zapcore.DebugLevel, msg), zap.Skip()
	}
	if suppressed := t.suppressed.Swap(0); suppressed > 0 {
		return a.logger.Check(level, msg), zap.Int64("suppressed", suppressed)
	}
	return a.logger.Check(level, msg), zap.Skip()
}

func (v *visit) recordAdmission() {
	switch {
	case v.reported != nil:
		v.record(reported, v.reported)
	case v.who == nil:
		v.outcome, v.reason = allowed, admittedAsPublic
		v.h.audit.count(allowed, admittedAsPublic)
	default:
		v.outcome, v.reason = allowed, admittedWithToken
		v.h.audit.admitted.Inc()
	}
}

// record is the one place where a refusal becomes a count and a log line.
func (v *visit) record(o outcome, no *refusal) {
	v.outcome, v.reason = o, no.reason
	v.h.audit.count(o, no.reason)
	msg := "refused a request"
	if o == reported {
		msg = "would refuse a request, but for report_only"
	}
	if entry, suppressed := v.h.audit.check(no.code, no.level, msg); entry != nil {
		clientIP, _ := caddyhttp.GetVar(v.r.Context(), caddyhttp.ClientIPVarKey).(string)
		entry.Write(zap.Inline((*auditFields)(v)), zap.Int("status", v.statusOf(no)), zap.String("client_ip", clientIP),
			text("expected", no.expected), text("received", no.received), zap.String("remedy", no.remedy), suppressed)
	}
}

func (v *visit) recordHidden(names []string) {
	if len(names) == 0 {
		return
	}
	const msg = "would hide list entries, but for report_only"
	if entry, suppressed := v.h.audit.check(msg, noteworthy, msg); entry != nil {
		entry.Write(zap.Inline((*auditFields)(v)), zap.Strings("entries", names), suppressed)
	}
}

// warn is for a fault that is no refusal.
func (a *audit) warn(msg string, fields ...zap.Field) {
	if entry, suppressed := a.check(msg, misconfigured, msg); entry != nil {
		entry.Write(append(fields, suppressed)...)
	}
}

func addToAccessLog(ctx context.Context, c *client) {
	if server, ok := ctx.Value(caddyhttp.ServerCtxKey).(*caddyhttp.Server); !ok || server.Logs == nil {
		return
	}
	if extra, ok := ctx.Value(caddyhttp.ExtraLogFieldsCtxKey).(*caddyhttp.ExtraLogFields); ok {
		extra.Add(zap.Object("mcp_auth", c))
	}
}

// MarshalLogObject gives the access log the last handler's decision, once the request has ended.
func (c *client) MarshalLogObject(enc zapcore.ObjectEncoder) error {
	text("resource", c.latest.h.Resource).AddTo(enc)
	return (*auditFields)(c.latest).MarshalLogObject(enc)
}

// auditFields says who asked for what, and how it went. It has no token and no argument.
type auditFields visit

func (v *auditFields) MarshalLogObject(enc zapcore.ObjectEncoder) error {
	if v.reason != nil {
		enc.AddString("outcome", string(v.outcome))
		enc.AddString("reason", v.reason.code)
	}
	if v.who != nil {
		enc.AddString("issuer", v.who.issuer.URL)
		text("subject", v.who.subject).AddTo(enc)
		text("client_id", v.who.clientID).AddTo(enc)
	}
	if v.message != nil {
		text("method", v.message.Method).AddTo(enc)
		text("name", v.name).AddTo(enc)
	}
	if len(v.messages) > 1 {
		enc.AddInt("batch", len(v.messages))
	}
	if v.verdict.Rule != nil {
		enc.AddString("rule", v.verdict.Rule.String())
	}
	return nil
}

// text is a field for what a caller can choose. It is left out if empty.
func text(key, value string) zap.Field {
	if value == "" {
		return zap.Skip()
	}
	return zap.String(key, clip(value))
}

func clip(s string) string {
	if len(s) <= maxLoggedText {
		return s
	}
	return strings.ToValidUTF8(s[:maxLoggedText], "") + "…"
}

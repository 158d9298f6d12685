// Package audit logs and counts decisions. Nothing in it holds a token or an argument.
package audit

import (
	"net/http"
	"strings"
	"sync"
	"sync/atomic"
	"time"

	"github.com/caddyserver/caddy/v2/modules/caddyhttp"
	"go.uber.org/zap"
	"go.uber.org/zap/zapcore"
	"golang.org/x/time/rate"

	"github.com/caddymcpauth/caddy-mcp-auth/internal/refusal"
)

// Bounds on what callers can make a block log above the debug level.
const (
	logBurst      = 10               // lines for each reason,
	logInterval   = 10 * time.Second // and then one in this time
	maxLoggedText = 512              // bytes in a field
)

// Log is one block's.
type Log struct {
	*Counters
	logger    *zap.Logger
	throttles sync.Map // a reason's code, or a message, to *throttle
}

type throttle struct {
	limiter    *rate.Limiter
	suppressed atomic.Int64
}

// New returns the Log of a block. It must be closed.
func New(resource string, logger *zap.Logger) *Log {
	return &Log{Counters: acquireCounters(resource), logger: logger}
}

// NewWithoutResource returns a Log for refusals that belong to no resource.
func NewWithoutResource(logger *zap.Logger) *Log {
	return &Log{Counters: new(Counters), logger: logger}
}

// checkThrottled is zap's, with the level lowered to debug once a topic has had its share of lines.
func (l *Log) checkThrottled(topic string, level zapcore.Level, msg string) (*zapcore.CheckedEntry, zap.Field) {
	if level == zapcore.DebugLevel {
		return l.logger.Check(level, msg), zap.Skip()
	}
	found, ok := l.throttles.Load(topic)
	if !ok {
		found, _ = l.throttles.LoadOrStore(topic, &throttle{limiter: rate.NewLimiter(rate.Every(logInterval), logBurst)})
	}
	t := found.(*throttle)
	if !t.limiter.Allow() {
		t.suppressed.Add(1)
		return l.logger.Check(zapcore.DebugLevel, msg), zap.Skip()
	}
	if suppressed := t.suppressed.Swap(0); suppressed > 0 {
		return l.logger.Check(level, msg), zap.Int64("suppressed", suppressed)
	}
	return l.logger.Check(level, msg), zap.Skip()
}

// RecordAdmission records that a request passed. waived is the refusal that report_only let through, or nil.
func (l *Log) RecordAdmission(r *http.Request, record *Record, waived *refusal.Refusal) {
	switch {
	case waived != nil:
		l.countAndLog(r, record, outcomeReported, waived, "would refuse a request, but for report_only")
	case record.Identity == nil:
		record.Outcome, record.Reason = outcomeAllowed, admittedAsPublic
		l.count(outcomeAllowed, admittedAsPublic)
	default:
		record.Outcome, record.Reason = outcomeAllowed, admittedWithToken
		l.admitted.Inc()
	}
}

// RecordRefusal records a refusal.
func (l *Log) RecordRefusal(r *http.Request, record *Record, refused *refusal.Refusal) {
	l.countAndLog(r, record, outcomeRefused, refused, "refused a request")
}

// countAndLog is the one place where a refusal becomes a count and a log line.
func (l *Log) countAndLog(r *http.Request, record *Record, o Outcome, refused *refusal.Refusal, msg string) {
	record.Outcome, record.Reason = o, refused.Reason
	l.count(o, refused.Reason)
	if entry, suppressed := l.checkThrottled(refused.Code, refused.Level, msg); entry != nil {
		clientIP, _ := caddyhttp.GetVar(r.Context(), caddyhttp.ClientIPVarKey).(string)
		entry.Write(zap.Inline(record), zap.Int("status", refused.Status), zap.String("client_ip", clientIP),
			TextField("expected", refused.Expected), TextField("received", refused.Received), zap.String("remedy", refused.Remedy), suppressed)
	}
}

// Sampled logs what is no refusal, but can come with any request. msg must be fixed text.
func (l *Log) Sampled(level zapcore.Level, msg string, fields ...zap.Field) {
	l.SampledByTopic(msg, level, msg, fields...)
}

// SampledByTopic is Note for a message with several topics, each with its own share of lines. topic must be fixed text too.
func (l *Log) SampledByTopic(topic string, level zapcore.Level, msg string, fields ...zap.Field) {
	if entry, suppressed := l.checkThrottled(topic, level, msg); entry != nil {
		entry.Write(append(fields, suppressed)...)
	}
}

// TextField is a field for what a caller can choose. It is left out if empty.
func TextField(key, value string) zap.Field {
	if value == "" {
		return zap.Skip()
	}
	return zap.String(key, Truncate(value))
}

// Truncate cuts a caller's text to the size of a field.
func Truncate(s string) string {
	if len(s) <= maxLoggedText {
		return s
	}
	return strings.ToValidUTF8(s[:maxLoggedText], "") + "…"
}

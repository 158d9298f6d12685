// Package audit logs the decisions on requests and counts them in metrics. Nothing that it logs or
// counts contains a token or a tool's argument.
//
// Each mcp_auth block has a Log, and each request has a Record. The top-level package records
// admissions, and the response step records refusals. mcp_login and the issuer pool reuse the log
// throttling and the metric names.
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

// These limits keep callers from flooding the log above the debug level. Each topic may log
// logBurst lines at once, and after that one line in each logInterval.
const (
	logBurst    = 10
	logInterval = 10 * time.Second
)

// maxLoggedText is the most bytes of a caller's text that a log field contains.
const maxLoggedText = 512

// Log writes the log lines and updates the metrics of one mcp_auth block. It is safe for concurrent
// use.
type Log struct {
	*Counters
	logger *zap.Logger

	// throttles maps each topic to its *throttle. A topic is a reason's code or other fixed text.
	throttles sync.Map
}

// throttle limits the rate of one topic's log lines.
type throttle struct {
	limiter *rate.Limiter

	// suppressed counts the lines that were lowered to the debug level since the last one that was
	// not.
	suppressed atomic.Int64
}

// New returns the Log for an mcp_auth block that guards resource. Call Close when the block is
// unloaded, to release its metrics.
func New(resource string, logger *zap.Logger) *Log {
	return &Log{Counters: acquireCounters(resource), logger: logger}
}

// NewWithoutResource returns a Log for a handler that has no resource, such as mcp_auth_metadata.
// It supports RecordRefusal, Throttled and ThrottledByTopic, but not RecordAdmission, and need not
// be closed.
func NewWithoutResource(logger *zap.Logger) *Log {
	return &Log{Counters: new(Counters), logger: logger}
}

// checkThrottled is like zap.Logger.Check, but lowers the level to debug while topic is over its
// rate limit. The entry is nil if the resulting level is disabled. The caller must add the returned
// field to the line: it reports how many lines were suppressed before this one, if any were.
func (l *Log) checkThrottled(topic string, level zapcore.Level, msg string) (*zapcore.CheckedEntry, zap.Field) {
	if level == zapcore.DebugLevel {
		return l.logger.Check(level, msg), zap.Skip()
	}

	topicThrottle := l.throttleFor(topic)
	if !topicThrottle.limiter.Allow() {
		topicThrottle.suppressed.Add(1)
		return l.logger.Check(zapcore.DebugLevel, msg), zap.Skip()
	}
	if suppressed := topicThrottle.suppressed.Swap(0); suppressed > 0 {
		return l.logger.Check(level, msg), zap.Int64("suppressed", suppressed)
	}
	return l.logger.Check(level, msg), zap.Skip()
}

// throttleFor returns the topic's throttle, and creates it on first use.
func (l *Log) throttleFor(topic string) *throttle {
	found, ok := l.throttles.Load(topic)
	if !ok {
		created := &throttle{limiter: rate.NewLimiter(rate.Every(logInterval), logBurst)}
		found, _ = l.throttles.LoadOrStore(topic, created)
	}
	return found.(*throttle)
}

// RecordAdmission counts an admitted request, and sets the outcome and reason in its record.
// reportOnlyRefusal is the refusal that report_only overrode, or nil. An admission gets a log line
// only if there is such a refusal.
func (l *Log) RecordAdmission(r *http.Request, record *Record, reportOnlyRefusal *refusal.Refusal) {
	if reportOnlyRefusal != nil {
		l.countAndLog(r, record, outcomeReported, reportOnlyRefusal, "would refuse a request, but for report_only")
		return
	}

	record.Outcome = outcomeAllowed
	if record.Identity == nil {
		record.Reason = admittedAsPublic
		l.count(outcomeAllowed, admittedAsPublic)
	} else {
		record.Reason = admittedWithToken
		l.admitted.Inc()
	}
}

// RecordRefusal counts and logs a refused request, and sets the outcome and reason in its record.
func (l *Log) RecordRefusal(r *http.Request, record *Record, refused *refusal.Refusal) {
	l.countAndLog(r, record, outcomeRefused, refused, "refused a request")
}

// countAndLog notes a refusal in the request's record, counts it, and logs it as msg. It serves
// both enforced refusals and those under report_only. Lines are throttled by reason code.
func (l *Log) countAndLog(r *http.Request, record *Record, outcome Outcome, refused *refusal.Refusal, msg string) {
	record.Outcome = outcome
	record.Reason = refused.Reason
	l.count(outcome, refused.Reason)

	entry, suppressed := l.checkThrottled(refused.Code, refused.Level, msg)
	if entry == nil {
		return
	}
	clientIP, _ := caddyhttp.GetVar(r.Context(), caddyhttp.ClientIPVarKey).(string)
	entry.Write(
		zap.Inline(record),
		zap.Int("status", refused.Status),
		zap.String("client_ip", clientIP),
		TextField("expected", refused.Expected),
		TextField("received", refused.Received),
		zap.String("remedy", refused.Remedy),
		suppressed,
	)
}

// Throttled logs an event that is not a refusal, but that any request can cause. Lines over the rate
// limit are lowered to the debug level. msg must be fixed text, because each distinct msg gets a
// throttle that is never freed.
func (l *Log) Throttled(level zapcore.Level, msg string, fields ...zap.Field) {
	l.ThrottledByTopic(msg, level, msg, fields...)
}

// ThrottledByTopic is like Throttled, but has a rate limit for each topic and not for each msg, so that
// a flood on one topic does not hide the others. topic must be fixed text.
func (l *Log) ThrottledByTopic(topic string, level zapcore.Level, msg string, fields ...zap.Field) {
	if entry, suppressed := l.checkThrottled(topic, level, msg); entry != nil {
		entry.Write(append(fields, suppressed)...)
	}
}

// TextField returns a log field for text that a caller controls. The text is truncated, and the
// field is omitted if the text is empty.
func TextField(key, value string) zap.Field {
	if value == "" {
		return zap.Skip()
	}
	return zap.String(key, Truncate(value))
}

// Truncate shortens text that a caller controls to maxLoggedText bytes, without splitting a UTF-8
// sequence. It appends an ellipsis if it has cut anything off.
func Truncate(text string) string {
	if len(text) <= maxLoggedText {
		return text
	}
	return strings.ToValidUTF8(text[:maxLoggedText], "") + "…"
}

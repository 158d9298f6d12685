// Package event logs and counts what happens at mcp_login. Nothing in it holds a token, a code or a secret.
package event

import (
	"context"
	"slices"

	"github.com/caddyserver/caddy/v2/modules/caddyhttp"
	"github.com/prometheus/client_golang/prometheus"
	"go.uber.org/zap"

	"github.com/caddymcpauth/caddy-mcp-auth/internal/audit"
	"github.com/caddymcpauth/caddy-mcp-auth/internal/oauth"
	"github.com/caddymcpauth/caddy-mcp-auth/internal/refusal"
)

// Counter belongs to the process, so a reload does not reset it. No label's value comes from a request.
var Counter = prometheus.NewCounterVec(prometheus.CounterOpts{
	Namespace: "caddy", Subsystem: "mcp_login", Name: "events_total", Help: "Registrations, logins, refreshes, revocations and refusals.",
}, []string{"issuer", "outcome", "reason"})

// revokingReasons are the refusals that end logins. Like successes they take a user to cause, so each gets its line.
var revokingReasons = []*refusal.Reason{CodeReused, RefreshTokenReused, ConsentOutdated, NoLongerAllowed, ProviderRefused}

// Details says whom a request concerns, as far as that has become known.
type Details struct{ Subject, Email, ClientID, ClientName, Resource string }

// Log is one issuer's.
type Log struct {
	issuer  string
	logger  *zap.Logger
	sampled *audit.Log
}

// NewLog returns a Log.
func NewLog(issuer string, logger *zap.Logger) *Log {
	return &Log{issuer, logger, audit.NewWithoutResource(logger)}
}

// RecordSuccess records what went well.
func (l *Log) RecordSuccess(ctx context.Context, reason *refusal.Reason, details *Details) {
	Counter.WithLabelValues(l.issuer, "ok", reason.Code).Inc()
	if entry := l.logger.Check(reason.Level, "served a request"); entry != nil {
		entry.Write(details.fields(ctx, "ok", reason)...)
	}
}

// RecordRefusal records a refusal. Those that anyone can cause get a bounded number of lines above the debug level.
func (l *Log) RecordRefusal(ctx context.Context, refused *refusal.Refusal, details *Details) {
	const msg = "refused a request"
	Counter.WithLabelValues(l.issuer, "refused", refused.Code).Inc()
	fields := append(details.fields(ctx, "refused", refused.Reason),
		audit.TextField("expected", refused.Expected), audit.TextField("received", refused.Received), zap.String("remedy", refused.Remedy))
	if slices.Contains(revokingReasons, refused.Reason) {
		l.logger.Log(refused.Level, msg, fields...)
	} else {
		l.sampled.SampledByTopic(refused.Code, refused.Level, msg, fields...)
	}
}

// Warn logs what is no refusal, but can come with any login. msg must be fixed text.
func (l *Log) Warn(msg string) { l.sampled.Sampled(zap.WarnLevel, msg) }

func (d *Details) fields(ctx context.Context, outcome string, reason *refusal.Reason) []zap.Field {
	clientIP, _ := caddyhttp.GetVar(ctx, caddyhttp.ClientIPVarKey).(string)
	return []zap.Field{
		zap.String("outcome", outcome), zap.String("reason", reason.Code), audit.TextField("subject", d.Subject), audit.TextField("email", d.Email),
		audit.TextField("client_id", d.ClientID), audit.TextField("client_name", d.ClientName), audit.TextField("resource", d.Resource), audit.TextField("client_ip", clientIP),
	}
}

// Describe returns what a client or a user is told. In this module, a refusal's Expected is for them too, so it is
// fixed text or public. Received is only for the log.
func Describe(refused *refusal.Refusal) string {
	if refused.Expected == "" {
		return refused.Description
	}
	return refused.Description + ": expected " + refused.Expected
}

// OAuthError returns a refusal as OAuth's error.
func OAuthError(refused *refusal.Refusal) *oauth.Error {
	return oauth.NewError(refused.ErrorCode, Describe(refused))
}

// CheckRepeatedParams refuses a request in which a parameter that was read came more than once.
func CheckRepeatedParams(p *oauth.Params) *refusal.Refusal {
	switch p.Repeated {
	case "":
		return nil
	case "resource": // RFC 8707 allows several, but a token has one audience
		return UnknownResource.With("one resource", "several")
	}
	return BadRequest.With(p.Repeated+" once", "several")
}

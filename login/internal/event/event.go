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

// endings are the refusals that end logins. Like successes they take a user to cause, so each gets its line.
var endings = []*refusal.Reason{CodeReused, RefreshReused, ConsentOutdated, NoLongerAllowed, ProviderRefused}

// About says whom a request concerns, as far as that has become known.
type About struct{ Subject, Email, ClientID, ClientName, Resource string }

// Log is one issuer's.
type Log struct {
	issuer    string
	logger    *zap.Logger
	throttled *audit.Log
}

// NewLog returns a Log.
func NewLog(issuer string, logger *zap.Logger) *Log {
	return &Log{issuer, logger, audit.OutsideBlocks(logger)}
}

// Done records what went well.
func (l *Log) Done(ctx context.Context, reason *refusal.Reason, about *About) {
	Counter.WithLabelValues(l.issuer, "ok", reason.Code).Inc()
	if entry := l.logger.Check(reason.Level, "served a request"); entry != nil {
		entry.Write(about.fields(ctx, "ok", reason)...)
	}
}

// Refused records a refusal. Those that anyone can cause get a bounded number of lines above the debug level.
func (l *Log) Refused(ctx context.Context, no *refusal.Refusal, about *About) {
	const msg = "refused a request"
	Counter.WithLabelValues(l.issuer, "refused", no.Code).Inc()
	fields := append(about.fields(ctx, "refused", no.Reason),
		audit.Text("expected", no.Expected), audit.Text("received", no.Received), zap.String("remedy", no.Remedy))
	if slices.Contains(endings, no.Reason) {
		l.logger.Log(no.Level, msg, fields...)
	} else {
		l.throttled.NoteOn(no.Code, no.Level, msg, fields...)
	}
}

// Warn logs what is no refusal, but can come with any login. msg must be fixed text.
func (l *Log) Warn(msg string) { l.throttled.Note(zap.WarnLevel, msg) }

func (a *About) fields(ctx context.Context, outcome string, reason *refusal.Reason) []zap.Field {
	clientIP, _ := caddyhttp.GetVar(ctx, caddyhttp.ClientIPVarKey).(string)
	return []zap.Field{
		zap.String("outcome", outcome), zap.String("reason", reason.Code), audit.Text("subject", a.Subject), audit.Text("email", a.Email),
		audit.Text("client_id", a.ClientID), audit.Text("client_name", a.ClientName), audit.Text("resource", a.Resource), audit.Text("client_ip", clientIP),
	}
}

// Describe returns what a client or a user is told. In this module, a refusal's Expected is for them too, so it is
// fixed text or public. Received is only for the log.
func Describe(no *refusal.Refusal) string {
	if no.Expected == "" {
		return no.Description
	}
	return no.Description + ": expected " + no.Expected
}

// AsOAuth returns a refusal as OAuth's error.
func AsOAuth(no *refusal.Refusal) *oauth.Error { return oauth.NewError(no.ErrorCode, Describe(no)) }

// Repeated refuses a request in which a parameter that was read came more than once.
func Repeated(p *oauth.Params) *refusal.Refusal {
	switch p.Repeated {
	case "":
		return nil
	case "resource": // RFC 8707 allows several, but a token has one audience
		return UnknownResource.With("one resource", "several")
	}
	return BadRequest.With(p.Repeated+" once", "several")
}

// Package event has the reasons for which mcp_login serves or refuses a request, and writes them to
// the log and to a metric. No event contains a token, an authorization code or a secret.
//
// Packages api, browser and grant record events. Packages access and client only return refusals
// with these reasons, and package login registers the metric.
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

// Counter counts events by issuer, outcome and reason. It belongs to the process, so a config reload
// does not reset it. No label's value comes from a request, which limits the number of series.
var Counter = prometheus.NewCounterVec(prometheus.CounterOpts{
	Namespace: "caddy",
	Subsystem: "mcp_login",
	Name:      "events_total",
	Help:      "Registrations, logins, refreshes, revocations and refusals.",
}, []string{"issuer", "outcome", "reason"})

// These are the values of the label and log field named outcome.
const (
	outcomeOK      = "ok"
	outcomeRefused = "refused"
)

// revokingReasons are reasons of refusals that revoke logins, though others, such as LoginOver, can
// revoke one too. Only a user who has signed in can cause them, so they are always logged and never
// sampled.
var revokingReasons = []*refusal.Reason{CodeReused, RefreshTokenReused, ConsentOutdated, NoLongerAllowed, ProviderRefused}

// Details identifies the user, client and resource of a request in the log. The code that handles
// the request fills in each field once it is known, so any field may be empty.
type Details struct {
	Subject    string
	Email      string
	ClientID   string
	ClientName string
	Resource   string
}

// Log records the events of one issuer in the log and in Counter.
type Log struct {
	issuer string
	logger *zap.Logger

	// sampled writes to logger, and limits the number of lines that a repeated event causes.
	sampled *audit.Log
}

// NewLog returns a Log that writes to logger, and labels its counts with issuer.
func NewLog(issuer string, logger *zap.Logger) *Log {
	return &Log{issuer: issuer, logger: logger, sampled: audit.NewWithoutResource(logger)}
}

// RecordSuccess counts a successful request, and logs it at the reason's level. ctx is the request's
// context, which has the client's IP address.
func (l *Log) RecordSuccess(ctx context.Context, reason *refusal.Reason, details *Details) {
	Counter.WithLabelValues(l.issuer, outcomeOK, reason.Code).Inc()
	if entry := l.logger.Check(reason.Level, "served a request"); entry != nil {
		entry.Write(details.fields(ctx, outcomeOK, reason)...)
	}
}

// RecordRefusal counts and logs a refusal. A refusal that anyone can cause gets only a limited
// number of lines above the debug level, so that an unauthenticated caller can't flood the log.
func (l *Log) RecordRefusal(ctx context.Context, refused *refusal.Refusal, details *Details) {
	const msg = "refused a request"
	Counter.WithLabelValues(l.issuer, outcomeRefused, refused.Code).Inc()

	fields := append(details.fields(ctx, outcomeRefused, refused.Reason),
		audit.TextField("expected", refused.Expected),
		audit.TextField("received", refused.Received),
		zap.String("remedy", refused.Remedy),
	)
	if slices.Contains(revokingReasons, refused.Reason) {
		l.logger.Log(refused.Level, msg, fields...)
	} else {
		l.sampled.ThrottledByTopic(refused.Code, refused.Level, msg, fields...)
	}
}

// Warn logs a problem that refuses no request but could recur with every login. Repeats are sampled
// by their message, so msg must be a constant.
func (l *Log) Warn(msg string) {
	l.sampled.Throttled(zap.WarnLevel, msg)
}

// fields returns the log fields that successes and refusals have in common.
func (d *Details) fields(ctx context.Context, outcome string, reason *refusal.Reason) []zap.Field {
	clientIP, _ := caddyhttp.GetVar(ctx, caddyhttp.ClientIPVarKey).(string)
	return []zap.Field{
		zap.String("outcome", outcome),
		zap.String("reason", reason.Code),
		audit.TextField("subject", d.Subject),
		audit.TextField("email", d.Email),
		audit.TextField("client_id", d.ClientID),
		audit.TextField("client_name", d.ClientName),
		audit.TextField("resource", d.Resource),
		audit.TextField("client_ip", clientIP),
	}
}

// Describe returns the text that a client or user sees for a refusal. Unlike in mcp_auth, the text
// includes the refusal's Expected, which must therefore be fixed text or public information.
// Received is only logged.
func Describe(refused *refusal.Refusal) string {
	if refused.Expected == "" {
		return refused.Description
	}
	return refused.Description + ": expected " + refused.Expected
}

// OAuthError converts a refusal to the error and error_description of an OAuth error response.
func OAuthError(refused *refusal.Refusal) *oauth.Error {
	return oauth.NewError(refused.ErrorCode, Describe(refused))
}

// CheckRepeatedParams refuses a request that repeats a parameter (RFC 6749 sections 3.1 and 3.2). It
// sees only the parameters that were read with Get, so call it after reading them.
func CheckRepeatedParams(params *oauth.Params) *refusal.Refusal {
	switch params.FirstRepeated {
	case "":
		return nil
	case "resource":
		// RFC 8707 section 2 allows several resources, but these access tokens have one audience.
		return UnknownResource.With("one resource", "several")
	}
	return BadRequest.With(params.FirstRepeated+" once", "several")
}

package authorize

import (
	"errors"

	"github.com/caddymcpauth/caddy-mcp-auth/internal/caddyext/match"
	"github.com/caddymcpauth/caddy-mcp-auth/internal/caddyext/routes"
	"github.com/caddymcpauth/caddy-mcp-auth/internal/mcp/message"
	"github.com/caddymcpauth/caddy-mcp-auth/internal/mcp/policy"
	"github.com/caddymcpauth/caddy-mcp-auth/internal/rawjson"
	"github.com/caddymcpauth/caddy-mcp-auth/internal/refusal"
	"github.com/caddymcpauth/caddy-mcp-auth/internal/step/call"
)

// Matches implements policy.Request. It sets the placeholders to this message and name, evaluates
// the rule's matchers, and records in e.matchRefusal why they failed.
func (e *evaluation) Matches(matcher policy.Matcher, msg *message.Message, name string) bool {
	e.request.Values.Message = msg
	e.request.Values.Name = name
	e.matchRefusal = e.rules.checkCondition(matcher.(*match.Condition), &e.request)
	return e.matchRefusal == nil
}

// checkCondition evaluates a rule's matchers on a preview of the upstream's request, and returns
// nil if they match. It also refuses whenever a match could not be trusted: for TLS early data, for
// an ambiguous path if a matcher reads the URL, and if a matcher reads an {http.mcp_auth.*}
// placeholder that has no value.
func (rules *Rules) checkCondition(condition *match.Condition, r *Request) *refusal.Refusal {
	if r.HTTP.TLS != nil && !r.HTTP.TLS.HandshakeComplete {
		return tooEarly.With("a complete handshake, which proves the client's address", "early data")
	}
	if condition.ReadsURL && !rules.Routes.IsUnambiguous(r.HTTP) {
		return routes.AmbiguousPath.With("", "a path that a rule's matcher and the upstream may interpret differently")
	}

	// Caddy evaluates a placeholder without a value as null, which would pass a test such as
	// != "prod". So any such placeholder refuses the request, whatever the matchers say.
	var failure *match.Failure
	missing := r.Values.FirstMissing(func() {
		preview := rules.Forwarder.Preview(r.HTTP, r.Original, r.Identity)
		failure = condition.Evaluate(preview, r.HTTP.Header, r.Call.Body.Bytes())
	})

	switch {
	case errors.Is(missing.Err, message.ErrAmbiguousKey), errors.Is(missing.Err, rawjson.ErrAmbiguousNames):
		return call.BadMessage.WithError(missing.Err)
	case missing.Err != nil:
		return MatchFailed.With("{"+missing.Key+"}", missing.Err.Error())
	case missing.Key != "":
		return MatchFailed.With("{"+missing.Key+"}", "no such value")
	case failure != nil:
		return MatchFailed.With(failure.Expected, failure.Received)
	}
	return nil
}

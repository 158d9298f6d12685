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

// Matches implements policy.Request.
func (e *evaluation) Matches(matcher policy.Matcher, m *message.Message, name string) bool {
	e.request.Values.Message, e.request.Values.Name = m, name
	e.matchRefusal = e.rules.checkCondition(matcher.(*match.Condition), &e.request)
	return e.matchRefusal == nil
}

func (rules *Rules) checkCondition(condition *match.Condition, r *Request) *refusal.Refusal {
	if r.HTTP.TLS != nil && !r.HTTP.TLS.HandshakeComplete {
		return tooEarly.With("a complete handshake, which proves the client's address", "early data")
	}
	if condition.ReadsURL && !rules.Routes.IsUnambiguous(r.HTTP) {
		return routes.AmbiguousPath.With("", "a path that a rule's match and a server may read differently")
	}
	var failure *match.Failure
	// Caddy makes an absent placeholder null, for which `!= "prod"` holds.
	miss := r.Values.FirstMissing(func() {
		failure = condition.Evaluate(rules.Forwarder.Preview(r.HTTP, r.Original, r.Identity), r.HTTP.Header, r.Call.Body.Bytes())
	})
	switch {
	case errors.Is(miss.Err, message.ErrAmbiguousKey), errors.Is(miss.Err, rawjson.ErrAmbiguousNames):
		return call.BadMessage.WithError(miss.Err)
	case miss.Err != nil:
		return MatchFailed.With("{"+miss.Key+"}", miss.Err.Error())
	case miss.Key != "":
		return MatchFailed.With("{"+miss.Key+"}", "no such value")
	case failure != nil:
		return MatchFailed.With(failure.Expected, failure.Received)
	}
	return nil
}

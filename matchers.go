package mcpauth

import (
	"net/http"

	"github.com/caddymcpauth/caddy-mcp-auth/internal/match"
	"github.com/caddymcpauth/caddy-mcp-auth/internal/message"
	"github.com/caddymcpauth/caddy-mcp-auth/internal/policy"
)

// Matches implements policy.Request. Caddy makes an absent placeholder null, for
// which `!= "prod"` holds, so the placeholders note what a matcher could not read.
func (v *visit) Matches(matcher policy.Matcher, m *message.Message, name string) bool {
	v.message, v.name, v.matchFailure = m, name, nil
	condition := matcher.(*match.Condition)
	switch {
	case v.r.TLS != nil && !v.r.TLS.HandshakeComplete:
		v.matchFailure = tooEarly.with("a complete handshake, which proves the client's address", "early data")
	case condition.ReadsURL && !v.h.routes.HasOneReading(v.r):
		v.matchFailure = ambiguousPath.with("", "a path that a rule's match and a server may read differently")
	default:
		v.matching = true
		failure := condition.Evaluate(v.upstreamView(), v.body)
		if v.matching = false; failure != nil && v.matchFailure == nil {
			v.matchFailure = matchFailed.with(failure.Expected, failure.Received)
		}
	}
	return v.matchFailure == nil
}

// upstreamView returns a copy of the request as the upstream will get it. It keeps
// the headers that the block has checked and withholds, since none of those is forged.
func (v *visit) upstreamView() *http.Request {
	view := v.r.Clone(v.r.Context())
	if v.scrub(view); v.who != nil {
		v.setIdentity(view.Header)
	}
	for name, values := range map[string][]string{"Authorization": v.client.authorization, dpopHeader: v.client.proofs, "Origin": v.client.origin} {
		if values != nil {
			view.Header[name] = values
		}
	}
	return view
}

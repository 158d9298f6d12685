package forward

import (
	"github.com/caddymcpauth/caddy-mcp-auth/internal/refusal"
)

// These are the reasons for refusing a request for which the upstream needs a token of its own.
// Each has a code, a response and a log level, then the description that the client gets, then the
// remedy that the log gives the operator.
var (
	exchangeRefused = refusal.New("exchange_refused", refusal.Forbidden, refusal.LevelMisconfigured,
		"The issuer refused a token for the upstream",
		"at the issuer, allow the client in client_id to exchange tokens for this audience and these scopes",
	)
	traceRefused = refusal.New("trace_refused", refusal.MethodNotAllowed("GET, POST, DELETE"), refusal.LevelNoteworthy,
		"TRACE is not allowed here",
		"do nothing: TRACE is refused because its response could reveal the upstream's token to the client",
	)
	exchangeFailed = refusal.New("exchange_failed", refusal.Unavailable, refusal.LevelMisconfigured,
		"The exchange for the upstream's token could not be completed",
		"make the issuer's token endpoint reachable from Caddy, and check that it follows RFC 8693",
	)
)

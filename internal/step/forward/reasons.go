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
		"at the issuer, let client_id exchange tokens for this audience and these scopes",
	)
	traceRefused = refusal.New("trace_refused", refusal.MethodNotAllowed("GET, POST, DELETE"), refusal.LevelNoteworthy,
		"TRACE is not allowed here",
		"none: the upstream's answer could show the client a token that is not its own",
	)
	exchangeFailed = refusal.New("exchange_failed", refusal.Unavailable, refusal.LevelMisconfigured,
		"The issuer could not be asked for the upstream's token",
		"make the issuer's token endpoint reachable from Caddy, and check that it follows RFC 8693",
	)
)

package response

import (
	"github.com/caddymcpauth/caddy-mcp-auth/internal/refusal"
)

// These are the reasons that arise while the response is produced. Each has a code, a response and
// a log level, then the description that the client gets, then the remedy that the log gives the
// operator.
var (
	clientGone = refusal.New("client_gone", refusal.Unavailable, refusal.LevelRoutine,
		"The client disconnected while its request was waiting for the issuer",
		"do nothing if this is rare; otherwise check whether the issuer is slow",
	)
	upstreamUnauthorized = refusal.New("upstream_unauthorized", refusal.BadGateway, refusal.LevelMisconfigured,
		"The server refused this proxy's request",
		"turn off the upstream's own authentication, renew the key that Caddy sends it, or set upstream_token",
	)
	unreadableList = refusal.New("unreadable_list", refusal.BadGateway, refusal.LevelMisconfigured,
		"The server's list could not be filtered",
		"have the upstream respond with uncompressed JSON-RPC; for a list over 16 MiB, raise max_body_size",
	)
)

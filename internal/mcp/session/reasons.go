package session

import (
	"net/http"

	"github.com/caddymcpauth/caddy-mcp-auth/internal/refusal"
)

// The Go client would miss a lost session in a JSON-RPC error.
var unknownSession = refusal.New("unknown_session", refusal.Response{Status: http.StatusNotFound, ErrorCode: "session_not_found", NeverJSONRPC: true}, refusal.LevelMisconfigured,
	"The session was not found", "none if the client starts a new session; if it keeps happening, give all instances the same storage or secret")

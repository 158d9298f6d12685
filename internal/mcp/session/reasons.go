package session

import (
	"net/http"

	"github.com/caddymcpauth/caddy-mcp-auth/internal/refusal"
)

// sessionNotFoundResponse is the 404 that tells an MCP client to start a new session. It is never a
// JSON-RPC error, because the Go SDK's client would then not notice that the session is gone.
var sessionNotFoundResponse = refusal.Response{
	Status:       http.StatusNotFound,
	ErrorCode:    "session_not_found",
	NeverJSONRPC: true,
}

// This is the reason for refusing a request's session ID. It has a code, a response and a log
// level, then the description that the client gets, then the remedy that the log gives the
// operator.
var (
	unknownSession = refusal.New("unknown_session", sessionNotFoundResponse, refusal.LevelMisconfigured,
		"The session was not found",
		"do nothing if the client starts a new session; if this keeps happening, give all instances the same storage or secret",
	)
)

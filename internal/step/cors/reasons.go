package cors

import (
	"net/http"

	"github.com/caddymcpauth/caddy-mcp-auth/internal/refusal"
)

// foreignOriginResponse has no challenge, because no token would help.
var foreignOriginResponse = refusal.Response{Status: http.StatusForbidden, ErrorCode: "access_denied"}

// This is the reason for refusing a request's origin. It has a code, a response and a log level,
// then the description that the client gets, then the remedy that the log gives the operator.
var (
	foreignOrigin = refusal.New("foreign_origin", foreignOriginResponse, refusal.LevelMisconfigured,
		"The request's origin is not allowed",
		"if you trust the page, add its origin to allow_origins",
	)
)

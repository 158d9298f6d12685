package cors

import (
	"net/http"

	"github.com/caddymcpauth/caddy-mcp-auth/internal/refusal"
)

// This package's rows of the table of reasons.
var (
	foreignOrigin = refusal.New("foreign_origin", refusal.Response{Status: http.StatusForbidden, ErrorCode: "access_denied"}, refusal.LevelMisconfigured,
		"The request's origin is not allowed", "if you trust the page, add its origin to allow_origins")
)

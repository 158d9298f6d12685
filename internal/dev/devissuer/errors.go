package devissuer

import (
	"net/http"

	"github.com/caddymcpauth/caddy-mcp-auth/internal/oauth"
)

// writeError writes an OAuth error response (RFC 6749 section 5.2), with the HTTP status that suits
// its error code.
func writeError(w http.ResponseWriter, refused *oauth.Error) {
	switch refused.Code {
	case "invalid_client":
		refused.Write(w, http.StatusUnauthorized)
	case "server_error":
		refused.Write(w, http.StatusInternalServerError)
	default:
		refused.Write(w, http.StatusBadRequest)
	}
}

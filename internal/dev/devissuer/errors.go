package devissuer

import (
	"net/http"

	"github.com/caddymcpauth/caddy-mcp-auth/internal/oauth"
)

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

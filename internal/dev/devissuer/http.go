package devissuer

import (
	"net/http"

	"github.com/caddymcpauth/caddy-mcp-auth/internal/oauth"
)

func writeError(w http.ResponseWriter, no *oauth.Error) {
	switch no.Code {
	case "invalid_client":
		no.Write(w, http.StatusUnauthorized)
	case "server_error":
		no.Write(w, http.StatusInternalServerError)
	default:
		no.Write(w, http.StatusBadRequest)
	}
}

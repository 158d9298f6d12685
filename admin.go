package mcpauth

import (
	"encoding/json"
	"errors"
	"net/http"

	"github.com/caddyserver/caddy/v2"

	"github.com/caddymcpauth/caddy-mcp-auth/internal/caddyext/issuerpool"
)

func init() {
	caddy.RegisterModule(adminAPI{})
}

// adminAPI adds `GET /mcp_auth/issuers` to Caddy's admin API. The response has each issuer's state,
// key IDs, last fetch and last error.
type adminAPI struct{}

// CaddyModule returns the Caddy module information.
func (adminAPI) CaddyModule() caddy.ModuleInfo {
	return caddy.ModuleInfo{
		ID:  "admin.api.mcp_auth",
		New: func() caddy.Module { return new(adminAPI) },
	}
}

// Routes implements caddy.AdminRouter.
func (adminAPI) Routes() []caddy.AdminRoute {
	return []caddy.AdminRoute{{Pattern: "/mcp_auth/issuers", Handler: caddy.AdminHandlerFunc(serveIssuerStatuses)}}
}

// serveIssuerStatuses responds to a GET with a JSON array that has the status of every issuer in
// the pool.
func serveIssuerStatuses(w http.ResponseWriter, r *http.Request) error {
	if r.Method != http.MethodGet {
		return caddy.APIError{HTTPStatus: http.StatusMethodNotAllowed, Err: errors.New("method not allowed")}
	}
	w.Header().Set("Content-Type", "application/json")
	return json.NewEncoder(w).Encode(issuerpool.Statuses())
}

// Interface guard
var _ caddy.AdminRouter = adminAPI{}

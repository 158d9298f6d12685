package mcpauth

import (
	"net/http"

	"github.com/caddyserver/caddy/v2"
	"github.com/caddyserver/caddy/v2/caddyconfig/caddyfile"
	"github.com/caddyserver/caddy/v2/caddyconfig/httpcaddyfile"
	"github.com/caddyserver/caddy/v2/modules/caddyhttp"

	"github.com/caddymcpauth/caddy-mcp-auth/internal/audit"
	"github.com/caddymcpauth/caddy-mcp-auth/internal/caddyext/routes"
	"github.com/caddymcpauth/caddy-mcp-auth/internal/step/metadata"
	"github.com/caddymcpauth/caddy-mcp-auth/internal/step/response"
)

func init() {
	caddy.RegisterModule(new(MetadataHandler))
	httpcaddyfile.RegisterHandlerDirective("mcp_auth_metadata", func(h httpcaddyfile.Helper) (caddyhttp.MiddlewareHandler, error) {
		m := new(MetadataHandler)
		return m, m.UnmarshalCaddyfile(h.Dispenser)
	})
	httpcaddyfile.RegisterDirectiveOrder("mcp_auth_metadata", httpcaddyfile.Before, "redir")
}

// MetadataHandler serves the protected resource metadata (RFC 9728) of every `mcp_auth` handler in
// its site, and passes other requests to the next handler. A site needs it when its `mcp_auth`
// handlers are in routes that `/.well-known/oauth-protected-resource` does not reach. It also
// refuses a request whose path is ambiguous in a way that could bypass one of those handlers.
type MetadataHandler struct {
	routes           *routes.Table
	metadata         metadata.Documents
	responseSettings response.Settings
}

// CaddyModule returns the Caddy module information.
func (*MetadataHandler) CaddyModule() caddy.ModuleInfo {
	return caddy.ModuleInfo{
		ID:  "http.handlers.mcp_auth_metadata",
		New: func() caddy.Module { return new(MetadataHandler) },
	}
}

// Provision connects the handler to its server's routes and to the config's metadata documents.
// Blocks that are provisioned later add to the same documents.
func (m *MetadataHandler) Provision(ctx caddy.Context) error {
	sharedApp, err := loadApp(ctx)
	if err != nil {
		return err
	}

	m.routes = sharedApp.servers.TableFor(ctx)
	m.metadata = sharedApp.metadata
	m.responseSettings.Audit = audit.NewWithoutResource(ctx.Logger())
	return nil
}

// UnmarshalCaddyfile sets up the handler from Caddyfile tokens. Syntax:
//
//	mcp_auth_metadata
func (*MetadataHandler) UnmarshalCaddyfile(d *caddyfile.Dispenser) error {
	d.Next() // Skip the directive's name.
	if d.Next() {
		return d.Err("mcp_auth_metadata takes no options; it serves the metadata of the site's mcp_auth blocks")
	}
	return nil
}

// ServeHTTP implements caddyhttp.MiddlewareHandler.
func (m *MetadataHandler) ServeHTTP(w http.ResponseWriter, r *http.Request, next caddyhttp.Handler) error {
	path, err := m.routes.CheckPath(r)
	if err != nil {
		refuseAmbiguousPath(w, r, &m.responseSettings, err)
		return nil
	}

	if m.metadata.Serve(w, r, path, m.routes, nil) == metadata.Served {
		return nil
	}
	return next.ServeHTTP(w, r)
}

// Interface guards
var (
	_ caddy.Provisioner           = (*MetadataHandler)(nil)
	_ caddyhttp.MiddlewareHandler = (*MetadataHandler)(nil)
	_ caddyfile.Unmarshaler       = (*MetadataHandler)(nil)
)

package mcpauth

import (
	"net/http"
	"slices"
	"strconv"
	"strings"

	"github.com/caddyserver/caddy/v2"
	"github.com/caddyserver/caddy/v2/caddyconfig/caddyfile"
	"github.com/caddyserver/caddy/v2/caddyconfig/httpcaddyfile"
	"github.com/caddyserver/caddy/v2/modules/caddyhttp"

	"github.com/caddymcpauth/caddy-mcp-auth/internal/routes"
	"github.com/caddymcpauth/caddy-mcp-auth/internal/weburl"
)

func init() {
	caddy.RegisterModule(new(MetadataHandler))
	httpcaddyfile.RegisterHandlerDirective("mcp_auth_metadata", func(h httpcaddyfile.Helper) (caddyhttp.MiddlewareHandler, error) {
		m := new(MetadataHandler)
		return m, m.UnmarshalCaddyfile(h.Dispenser)
	})
	httpcaddyfile.RegisterDirectiveOrder("mcp_auth_metadata", httpcaddyfile.Before, "redir")
}

// MetadataHandler serves the RFC 9728 metadata of every `mcp_auth` handler in its
// site, and passes all other requests on. A site needs it when those handlers are
// in routes that `/.well-known/oauth-protected-resource` does not reach. It also
// refuses a path that could get around one of them.
type MetadataHandler struct {
	routes *routes.Map
	audit  *audit
}

// CaddyModule returns the Caddy module information.
func (*MetadataHandler) CaddyModule() caddy.ModuleInfo {
	return caddy.ModuleInfo{
		ID:  "http.handlers.mcp_auth_metadata",
		New: func() caddy.Module { return new(MetadataHandler) },
	}
}

// Provision implements caddy.Provisioner.
func (m *MetadataHandler) Provision(ctx caddy.Context) error {
	a, err := loadApp(ctx)
	if err != nil {
		return err
	}
	m.routes, m.audit = a.atlas.MapOf(ctx), &audit{resourceMetrics: new(resourceMetrics), logger: ctx.Logger()}
	return nil
}

// UnmarshalCaddyfile sets up the handler from Caddyfile tokens. Syntax:
//
//	mcp_auth_metadata
func (*MetadataHandler) UnmarshalCaddyfile(d *caddyfile.Dispenser) error {
	d.Next() // the directive's name
	if d.Next() {
		return d.Err("mcp_auth_metadata takes no options; it serves the metadata of the site's mcp_auth blocks")
	}
	return nil
}

// ServeHTTP implements caddyhttp.MiddlewareHandler.
func (m *MetadataHandler) ServeHTTP(w http.ResponseWriter, r *http.Request, next caddyhttp.Handler) error {
	if err := m.routes.CheckPath(r); err != nil {
		(&Handler{audit: m.audit}).newVisit(w, r).refuse(ambiguousPath.because(err))
		return nil
	}
	if serveMetadata(w, r, m.routes, nil) == served {
		return nil
	}
	return next.ServeHTTP(w, r)
}

// wellKnown is what a request has to do with the well-known path.
type wellKnown int

const (
	elsewhere  wellKnown = iota
	served               // it has been answered
	neighbours           // it asks for metadata that another route has
)

// serveMetadata answers r if it is for the well-known path. asked is the handler that got it, if any.
func serveMetadata(w http.ResponseWriter, r *http.Request, site *routes.Map, asked *Handler) wellKnown {
	method, target := routes.Original(r)
	suffix, ok := strings.CutPrefix(target.Path, weburl.MetadataPrefix)
	if !ok || suffix != "" && suffix[0] != '/' {
		return elsewhere
	}
	var resources []*Handler
	for _, block := range site.SiteBlocks(r) {
		resources = append(resources, block.Handler.(*Handler))
	}
	if asked != nil {
		// It may be in a place that the search of the routes does not know.
		resources = append(resources, asked)
	}
	found := pickResource(resources, suffix, r.Host)
	if reads := method == http.MethodGet || method == http.MethodHead || method == http.MethodOptions; found == nil && reads && site.IsNeighbours(r) {
		return neighbours
	}

	header := w.Header()
	header.Set("Access-Control-Allow-Origin", "*")
	header.Set("Cache-Control", "no-store")
	switch {
	case method == http.MethodOptions:
		// Also for an unknown path, or a browser's client would not get to see the 404 and try the next.
		allowPreflight(header, r, "GET, HEAD, OPTIONS")
		w.WriteHeader(http.StatusNoContent)
	case found == nil:
		writeJSON(w, http.StatusNotFound, []byte(`{"error":"not_found","error_description":"No protected resource has its metadata at this path"}`))
	case method != http.MethodGet && method != http.MethodHead:
		header.Set("Allow", "GET, HEAD, OPTIONS")
		w.WriteHeader(http.StatusMethodNotAllowed)
	default:
		header.Set("Cache-Control", "public, max-age=300")
		writeJSON(w, http.StatusOK, found.document)
	}
	return served
}

// pickResource returns the resource whose metadata is at this suffix of the well-known path, or nil.
func pickResource(resources []*Handler, suffix, host string) *Handler {
	trimmed := strings.TrimSuffix(suffix, "/")
	onHost := func(h *Handler) bool { return strings.EqualFold(h.resourceURL.Host, host) }
	atPath := func(h *Handler) bool { return strings.TrimSuffix(h.resourceURL.Path, "/") == trimmed }
	if trimmed == "" {
		resources = prefer(resources, onHost)
		// Clients stop at the first 200, so the bare path must not guess between resources.
		if len(resources) > 0 && !slices.ContainsFunc(resources, func(h *Handler) bool { return h.Resource != resources[0].Resource }) {
			return resources[0]
		}
	}
	resources = prefer(prefer(keep(resources, atPath), onHost), func(h *Handler) bool { return h.resourceURL.Path == suffix })
	if len(resources) == 0 {
		return nil
	}
	return resources[0]
}

func keep(resources []*Handler, wanted func(*Handler) bool) []*Handler {
	return slices.DeleteFunc(slices.Clone(resources), func(h *Handler) bool { return !wanted(h) })
}

// prefer is keep, unless that would leave nothing. Behind a TLS terminator, no resource is on the request's host.
func prefer(resources []*Handler, wanted func(*Handler) bool) []*Handler {
	if kept := keep(resources, wanted); len(kept) > 0 {
		return kept
	}
	return resources
}

func writeJSON(w http.ResponseWriter, status int, body []byte) {
	w.Header().Set("Content-Type", "application/json")
	w.Header().Set("Content-Length", strconv.Itoa(len(body)))
	w.WriteHeader(status)
	_, _ = w.Write(body) // it fails only if the client has gone
}

// Interface guards
var (
	_ caddy.Provisioner           = (*MetadataHandler)(nil)
	_ caddyhttp.MiddlewareHandler = (*MetadataHandler)(nil)
	_ caddyfile.Unmarshaler       = (*MetadataHandler)(nil)
)

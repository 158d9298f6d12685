package login

import (
	"net/http"
	"net/url"
	"path"
	"slices"
	"strings"

	"github.com/caddymcpauth/caddy-mcp-auth/internal/caddyext/routes"
	"github.com/caddymcpauth/caddy-mcp-auth/internal/weburl"
)

// endpointPath returns the path of the issuer's endpoint that a request is for, or "" if it is for
// none. routeTable has the routes that the request is passing through.
//
// The endpoints' paths are those of the issuer's public URL. A request matches if the client sent
// such a path, even if handle_path has stripped a prefix since. It also matches if a rewrite gives
// it such a path, as is needed behind an ingress that strips a prefix. It does not match if its
// Host belongs to another issuer in this config that has the same paths.
func (s *server) endpointPath(r *http.Request, routeTable *routes.Table) string {
	endpoints := s.endpoints().byPath

	_, originalURL := routes.OriginalRequest(r)
	candidate := originalURL.EscapedPath()
	if endpoints[candidate] == nil {
		candidate = r.URL.EscapedPath()
	}
	if endpoints[candidate] == nil {
		candidate = s.pathAfterRewrite(r, routeTable)
	}

	if endpoints[candidate] == nil || s.isForAnotherIssuer(r.Host) {
		return ""
	}
	return candidate
}

// pathAfterRewrite returns the path that the site's rewrites will give a request, or "" if the
// request's path does not look like an endpoint's, or the rewrite seems meant for another handler.
// It has to look ahead because, outside a route block, Caddy runs mcp_login before rewrite,
// whatever their order in the Caddyfile.
func (s *server) pathAfterRewrite(r *http.Request, routeTable *routes.Table) string {
	// Following the routes takes time, so it is skipped for ordinary requests to the MCP server.
	hasEndpointName := slices.Contains(s.endpoints().names, path.Base(r.URL.Path))
	if !hasEndpointName && !strings.Contains(r.URL.Path, "/.well-known/") {
		return ""
	}

	// If another handler serves the rewritten path, the rewrite may be meant for an upstream that
	// has OAuth endpoints of its own. A rewrite that only puts a prefix back in front of /oauth/ is
	// still treated as meant for mcp_login.
	rewritten, hasOtherHandler := routeTable.RewrittenPath(r)
	restoresPrefix := strings.Contains(r.URL.Path, endpointPrefix+"/") && strings.HasSuffix(rewritten, r.URL.EscapedPath())
	if hasOtherHandler && !restoresPrefix {
		return ""
	}
	return rewritten
}

// isForAnotherIssuer reports whether a request's Host belongs to another issuer in this config that
// has the same endpoint paths. A request with any other Host is served, because a proxy in front of
// Caddy may change that header.
func (s *server) isForAnotherIssuer(host string) bool {
	if s.hasHost(host) {
		return false
	}
	return slices.ContainsFunc(s.app.servers, func(other *server) bool {
		return other.config != nil && other.endpointsPath == s.endpointsPath && other.hasHost(host)
	})
}

// hasHost reports whether a request's Host names the issuer's origin.
func (s *server) hasHost(host string) bool {
	return weburl.Origin(&url.URL{Scheme: s.issuerURL.Scheme, Host: host}) == weburl.Origin(s.issuerURL)
}

// hasEndpointFor reports whether a request is for an endpoint of any issuer in this config. Such a
// request must keep its sign-in cookies, because a later mcp_login handler may serve it.
func (a *app) hasEndpointFor(r *http.Request, routeTable *routes.Table) bool {
	return slices.ContainsFunc(a.servers, func(s *server) bool {
		return s.config != nil && s.endpointPath(r, routeTable) != ""
	})
}

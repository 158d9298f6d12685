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

// endpointPath returns the path of the endpoint that a request is for, or "". site has the routes that the request is in.
//
// The endpoints' paths are those of the issuer's public URL. A request may have such a path as the client
// sent it, whatever a handle_path has made of it, or only after a rewrite, as behind an ingress that strips a prefix.
func (s *server) endpointPath(r *http.Request, routeTable *routes.Table) string {
	_, original := routes.OriginalRequest(r)
	endpoints := s.endpoints()
	found := original.EscapedPath()
	if endpoints[found] == nil {
		found = r.URL.EscapedPath()
	}
	if endpoints[found] == nil {
		found = pathAfterRewrite(r, routeTable)
	}
	if endpoints[found] == nil || s.isForAnotherIssuer(r.Host) {
		return ""
	}
	return found
}

// endpointNames are the last segments of the endpoints' paths, apart from the metadata's.
var endpointNames = []string{"register", "authorize", "callback", "token", "revoke", "jwks"}

// pathAfterRewrite looks ahead for a rewrite that may lead to an endpoint, and returns its result or "".
// Outside a route block, Caddy runs mcp_login before rewrite, in whichever order the Caddyfile has them.
func pathAfterRewrite(r *http.Request, routeTable *routes.Table) string {
	// Following the routes takes time, which a call to the MCP server must not pay.
	if !slices.Contains(endpointNames, path.Base(r.URL.Path)) && !strings.Contains(r.URL.Path, "/.well-known/") {
		return ""
	}
	rewritten, isAnswered := routeTable.RewrittenPath(r)
	restoresPrefix := strings.Contains(r.URL.Path, endpointPrefix+"/") && strings.HasSuffix(rewritten, r.URL.EscapedPath())
	if isAnswered && !restoresPrefix {
		return "" // The rewrite may be meant for another server, which has OAuth endpoints of its own.
	}
	return rewritten
}

// isForAnotherIssuer reports whether host is that of another issuer with the same
// paths. Any other Host is answered, since a proxy in front of Caddy may change it.
func (s *server) isForAnotherIssuer(host string) bool {
	return !s.hasHost(host) && slices.ContainsFunc(s.app.servers, func(other *server) bool {
		return other.config != nil && other.endpointsPath == s.endpointsPath && other.hasHost(host)
	})
}

func (s *server) hasHost(host string) bool {
	return weburl.Origin(&url.URL{Scheme: s.issuerURL.Scheme, Host: host}) == weburl.Origin(s.issuerURL)
}

// hasEndpointFor reports whether a later handler may be the mcp_login that a request is for.
func (a *app) hasEndpointFor(r *http.Request, routeTable *routes.Table) bool {
	return slices.ContainsFunc(a.servers, func(s *server) bool { return s.config != nil && s.endpointPath(r, routeTable) != "" })
}

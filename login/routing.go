package login

import (
	"net/http"
	"net/url"
	"slices"
	"strings"

	"github.com/caddymcpauth/caddy-mcp-auth/internal/routes"
	"github.com/caddymcpauth/caddy-mcp-auth/internal/weburl"
)

// endpointFor returns the endpoint that a request is for, or nil. site has the routes that the request is in.
//
// The endpoints' paths are those of the issuer's public URL. A request may have such a path as the client
// sent it, whatever a handle_path has made of it, or only after a rewrite, as behind an ingress that strips a prefix.
func (s *server) endpointFor(r *http.Request, site *routes.Map) http.Handler {
	_, original := routes.Original(r)
	endpoint := s.endpoints()[original.EscapedPath()]
	if endpoint == nil {
		endpoint = s.endpoints()[r.URL.EscapedPath()]
	}
	if endpoint == nil {
		endpoint = s.endpointAfterRewrite(r, site)
	}
	if endpoint == nil || s.isForAnotherIssuer(r.Host) {
		return nil
	}
	return endpoint
}

// endpointAfterRewrite looks ahead for a rewrite that puts a stripped prefix back. Outside a
// route block, Caddy runs mcp_login before rewrite, in whichever order the Caddyfile has them.
func (s *server) endpointAfterRewrite(r *http.Request, site *routes.Map) http.Handler {
	if !strings.Contains(r.URL.Path, endpointPrefix+"/") {
		return nil
	}
	for path, endpoint := range s.endpoints() {
		if strings.HasSuffix(path, r.URL.EscapedPath()) && site.RewritesTo(r, path) {
			return endpoint
		}
	}
	return nil
}

// isForAnotherIssuer reports whether host is that of another issuer with the same
// paths. Any other Host is answered, since a proxy in front of Caddy may change it.
func (s *server) isForAnotherIssuer(host string) bool {
	return !s.hasHost(host) && slices.ContainsFunc(s.app.servers, func(other *server) bool {
		return other.config != nil && other.basePath == s.basePath && other.hasHost(host)
	})
}

func (s *server) hasHost(host string) bool {
	return weburl.Origin(&url.URL{Scheme: s.url.Scheme, Host: host}) == weburl.Origin(s.url)
}

// mayAnswer reports whether a later handler may be the mcp_login that a request is for.
func (a *app) mayAnswer(r *http.Request, site *routes.Map) bool {
	return slices.ContainsFunc(a.servers, func(s *server) bool { return s.config != nil && s.endpointFor(r, site) != nil })
}

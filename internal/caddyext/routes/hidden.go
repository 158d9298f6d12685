package routes

import (
	"net/http"
	"net/url"
	"strings"

	"github.com/caddyserver/caddy/v2/modules/caddyhttp"
)

// This file is for mcp_login, which Caddy runs before a site's rewrites and before the site's own routes.

// RewrittenPath returns r's escaped path as the routes have changed it by the time that a block or another handler
// answers. isAnswered is true if that is one of Caddy's own handlers, such as reverse_proxy, and not a block.
func (m *Table) RewrittenPath(r *http.Request) (path string, isAnswered bool) {
	method, target := OriginalRequest(r)
	w := m.newWalk(r, method, *target)
	w.sought = new(UnloadedHandler) // No route has this handler, so the walk ends at the first block.
	end := w.run(nil).end
	return w.r.URL.EscapedPath(), end != nil && moduleID(end) != blockID
}

// ShadowsRoute reports whether a handler that answers target keeps it from a route of the site's own. Such
// a route takes target, and does not take every path under base, which is a prefix of target's path.
func (m *Table) ShadowsRoute(handler caddyhttp.MiddlewareHandler, target *url.URL, base string) bool {
	unrouted := withPath(*target, strings.TrimSuffix(base, "/")+unroutedPath)
	// If the handler is behind a matcher, the route that names target may be the handler's own.
	if m.server == noServer || !m.isLoaded() || !m.Reaches(handler, &unrouted) {
		return false
	}
	r := m.clientRequest(&Block{Handler: handler, URL: target})
	for _, method := range [...]string{http.MethodGet, http.MethodPost} {
		own := m.follow(r, method, target.EscapedPath()).end
		if own != nil && own != m.follow(r, method, unrouted.EscapedPath()).end {
			return true
		}
	}
	return false
}

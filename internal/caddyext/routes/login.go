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
func (t *Table) RewrittenPath(r *http.Request) (path string, isAnswered bool) {
	method, target := OriginalRequest(r)
	w := t.newWalker(r, method, *target)
	w.soughtHandler = new(UnloadedHandler) // No route has this handler, so the walk ends at the first block.
	end := w.run(nil).responder
	return w.r.URL.EscapedPath(), end != nil && moduleID(end) != blockModuleID
}

// ShadowsRoute reports whether a handler that answers target keeps it from a route of the site's own. Such
// a route takes target, and does not take every path under base, which is a prefix of target's path.
func (t *Table) ShadowsRoute(handler caddyhttp.MiddlewareHandler, target *url.URL, base string) bool {
	unrouted := withPath(*target, strings.TrimSuffix(base, "/")+unroutedPath)
	// If the handler is behind a matcher, the route that names target may be the handler's own.
	if t.server == noServer || !t.isLoaded() || !t.Reaches(handler, &unrouted) {
		return false
	}
	r := t.clientRequest(&Block{Handler: handler, URL: target})
	for _, method := range [...]string{http.MethodGet, http.MethodPost} {
		own := t.walkPath(r, method, target.EscapedPath()).responder
		if own != nil && own != t.walkPath(r, method, unrouted.EscapedPath()).responder {
			return true
		}
	}
	return false
}

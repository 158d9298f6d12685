package routes

// This file is for mcp_login, which Caddy runs before a site's rewrites and before the site's own
// routes.

import (
	"net/http"
	"net/url"
	"slices"
	"strings"

	"github.com/caddyserver/caddy/v2/modules/caddyhttp"
)

// RewrittenPath returns the escaped path that r will have, after rewrites, when it reaches the
// first mcp_auth block or a handler that responds. This lets mcp_login see a rewrite that Caddy has
// yet to run. hasResponder is true if r reaches a handler such as reverse_proxy before any block.
func (t *Table) RewrittenPath(r *http.Request) (path string, hasResponder bool) {
	method, target := OriginalRequest(r)
	w := t.newWalker(r, method, *target)
	// No route has this handler, so its only effect is to end the walk at the first block.
	w.soughtHandler = new(UnloadedHandler)
	responder := w.run().responder
	return w.r.URL.EscapedPath(), responder != nil && moduleID(responder) != blockModuleID
}

// Reaches reports whether a GET of target can reach handler before any mcp_auth block requires a
// token or another handler responds. Besides an ordinary client's address, it tries one from each
// IP matcher of the routes around handler. When it can't tell, it returns true, so that its caller
// gives no false warning.
func (t *Table) Reaches(handler caddyhttp.MiddlewareHandler, target *url.URL) bool {
	if t.server == noServer || !t.isLoaded() {
		return true
	}
	r := t.clientRequest(&Block{Handler: handler, URL: target})
	return slices.ContainsFunc(traitCombinations(t.locationsOf(handler)), func(traits requestTraits) bool {
		addressOnly := requestTraits{address: traits.address}
		w := addressOnly.newWalker(t, r, http.MethodGet, target.EscapedPath())
		w.soughtHandler = handler
		result := w.run()
		return result.inconclusive || result.responder == handler
	})
}

// ShadowsRoute reports whether handler, by responding to target, takes those requests away from a
// route that the site has specifically for them. basePath is a prefix of target's path. A route that
// accepts every path under basePath is a catch-all, and does not count.
func (t *Table) ShadowsRoute(handler caddyhttp.MiddlewareHandler, target *url.URL, basePath string) bool {
	if t.server == noServer || !t.isLoaded() {
		return false
	}
	// If the handler is behind a matcher, the route that names target may be the handler's own.
	unrouted := withPath(*target, strings.TrimSuffix(basePath, "/")+unroutedPath)
	if !t.Reaches(handler, &unrouted) {
		return false
	}

	r := t.clientRequest(&Block{Handler: handler, URL: target})
	for _, method := range [...]string{http.MethodGet, http.MethodPost} {
		responder := t.walkPath(r, method, target.EscapedPath()).responder
		if responder != nil && responder != t.walkPath(r, method, unrouted.EscapedPath()).responder {
			return true
		}
	}
	return false
}

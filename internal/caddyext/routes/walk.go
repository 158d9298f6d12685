package routes

import (
	"context"
	"errors"
	"net"
	"net/http"
	"net/url"
	"slices"

	"github.com/caddyserver/caddy/v2"
	"github.com/caddyserver/caddy/v2/modules/caddyhttp"
	"github.com/caddyserver/caddy/v2/modules/caddyhttp/fileserver"
	"github.com/caddyserver/caddy/v2/modules/caddyhttp/headers"
	maphandler "github.com/caddyserver/caddy/v2/modules/caddyhttp/map"
	"github.com/caddyserver/caddy/v2/modules/caddyhttp/reverseproxy"
	"github.com/caddyserver/caddy/v2/modules/caddyhttp/rewrite"

	"github.com/caddymcpauth/caddy-mcp-auth/internal/weburl"
)

// maxInvocations limits the named routes that one walk invokes, since a route can invoke itself.
const maxInvocations = 100

// unroutedPath is a path that no route is expected to name. Its walk shows where a site sends the
// requests that it has no specific route for.
const unroutedPath = "/-no-such-path"

// errStopWalk ends a walk, usually because it has reached the handler that would respond. Unlike
// any other error, it does not start the error routes.
var errStopWalk = errors.New("the walk has ended")

// walker takes one copy of a request through the routes. It mirrors caddyhttp's wrapRoute, Subroute
// and Server.ServeHTTP, but runs only the handlers that do nothing except change the request or
// raise an error. A walker is used for one walk.
//
// Its methods runRoutes, runRoute and runHandler return nil if the request goes on to whatever comes
// next, errStopWalk if the walk is over, and any other error if Caddy would run the error routes.
type walker struct {
	table *Table
	index *routeIndex
	// r is the walker's own copy of the request, which rewrites change.
	r    *http.Request
	mode matchMode
	// budget is nil if the work is unlimited.
	budget *budget

	// isLightweight is set if r has no placeholders or variables of its own. See lightweight.go.
	isLightweight bool
	// needsFullWalk is set if a lightweight walk stopped at a route that may need those.
	needsFullWalk bool

	// soughtHandler, if set, ends the walk at that handler or at the first block, whichever comes
	// first. It is for a handler such as mcp_login, which the walker does not know to respond.
	soughtHandler caddyhttp.MiddlewareHandler
	// onBlock, if set, is called at each block with the request as that block would see it.
	onBlock func(*Block, *http.Request)
	// onSkip is called for each of watchedRoutes that the walk comes to but does not run. byGroup is
	// true if another route of its group has run, and false if its matchers did not match.
	onSkip        func(byGroup bool, path string)
	watchedRoutes []*caddyhttp.Route

	result routeResult
	// usedGroups has the route groups in which a route has run. Caddy runs one route of each group.
	usedGroups  []string
	invocations int
	// forms caches the result of the method pathForms until the path changes.
	forms pathForms
}

// newWalker returns a walker in modeCaddy for a copy of r that has the given method and target. The
// copy has its own placeholders and variables, and the walk never changes r.
func (t *Table) newWalker(r *http.Request, method string, target url.URL) *walker {
	localAddr, ok := r.Context().Value(http.LocalAddrContextKey).(net.Addr)
	if !ok {
		localAddr = new(net.TCPAddr)
	}
	ctx := context.WithValue(context.Background(), http.LocalAddrContextKey, localAddr)

	request := &http.Request{
		Method:     method,
		URL:        &target,
		RequestURI: target.RequestURI(),
		Host:       r.Host,
		Header:     r.Header,
		Body:       http.NoBody,
		Proto:      r.Proto,
		ProtoMajor: r.ProtoMajor,
		ProtoMinor: r.ProtoMinor,
		RemoteAddr: r.RemoteAddr,
		TLS:        r.TLS,
	}
	prepared := caddyhttp.PrepareRequest(request.WithContext(ctx), caddy.NewReplacer(), nil, t.server)
	return &walker{table: t, index: t.loadIndex(), r: prepared}
}

// walkURL returns the route result of a request like r with the given method and target. It tries a
// lightweight walk first, and starts again with a full walk if the routes need one. Both are charged
// to limit, which may be nil for no limit.
func (t *Table) walkURL(r *http.Request, method string, target url.URL, mode matchMode, limit *budget) routeResult {
	if result, ok := t.walkLightweight(r, method, target, mode, limit); ok {
		return result
	}
	w := t.newWalker(r, method, target)
	w.mode = mode
	w.budget = limit
	return w.run()
}

// walkPath returns the route that Caddy would take for a request like r with the given method and
// escaped path, and with no query.
func (t *Table) walkPath(r *http.Request, method, path string) routeResult {
	return t.walkURL(r, method, withPath(url.URL{}, path), modeCaddy, nil)
}

// withPath returns u with its path replaced by an escaped path.
func withPath(u url.URL, escapedPath string) url.URL {
	u.Path = weburl.Unescape(escapedPath)
	u.RawPath = escapedPath
	return u
}

// run walks the server's routes, and then its error routes if a matcher or a handler fails.
func (w *walker) run() routeResult { return w.runWithEarlyError(nil) }

// runWithEarlyError is like run. If earlyErr is not nil, it goes straight to the error routes, as
// Caddy does with a request that it refuses before routing.
func (w *walker) runWithEarlyError(earlyErr error) (result routeResult) {
	// Another module's matcher may panic, because it relies on an app that has not started yet.
	defer func() {
		if recover() != nil {
			result = w.result
			result.inconclusive = true
		}
	}()
	if !w.budget.spend(walkWeight, len(w.r.URL.Path)+len(w.r.URL.RawPath)/2) {
		return w.result
	}

	server := w.table.server
	err := earlyErr
	if err == nil {
		err = w.runRoutes(server.Routes)
	}
	if startsErrorRoutes(err) && server.Errors != nil {
		// Caddy undoes all rewrites before it runs the server's error routes.
		method, target := OriginalRequest(w.r)
		w.r.Method = method
		*w.r.URL = *target
		_ = w.runErrorRoutes(server.Errors, err) // Caddy responds to a second error itself.
	}
	return w.result
}

// startsErrorRoutes reports whether err is a failure of a matcher or a handler, as opposed to nil or
// the end of the walk.
func startsErrorRoutes(err error) bool { return err != nil && !errors.Is(err, errStopWalk) }

// runErrorRoutes walks the routes of a handle_errors, with the {http.error.*} placeholders set from
// err.
func (w *walker) runErrorRoutes(config *caddyhttp.HTTPErrorConfig, err error) error {
	w.r = config.WithError(w.r, err)
	return w.runRoutes(config.Routes)
}

// runRoutes walks a list of routes in order. It returns nil if none of them ends the walk or fails.
func (w *walker) runRoutes(list caddyhttp.RouteList) error {
	for i := w.nextCandidate(list, 0); i < len(list); i = w.nextCandidate(list, i+1) {
		if err := w.runRoute(&list[i]); err != nil {
			return err
		}
	}
	return nil
}

// nextCandidate returns the position of the first route, from start on, that the index can't rule
// out for the request's current host and path, or len(list) if there is none. It never skips a
// watched route, since onSkip must be called for those.
func (w *walker) nextCandidate(list caddyhttp.RouteList, start int) int {
	// The index saves nothing on a list's last route.
	if start >= len(list)-1 {
		return start
	}
	searchText := w.pathForms().searchText
	indexed := w.index.lists[&list[0]]
	if searchText == "" || indexed == nil {
		return start
	}

	next := indexed.next(start, len(list), w.r.Host, searchText)
	if w.watchedRoutes != nil {
		for i := start; i < next; i++ {
			if slices.Contains(w.watchedRoutes, &list[i]) {
				return i
			}
		}
	}
	return next
}

// pathForms returns the forms of the request's current path. They are cached until a rewrite changes
// the path, because every matcher needs them and they are slow to compute for a long path.
func (w *walker) pathForms() *pathForms {
	if w.forms.path != w.r.URL.Path {
		w.forms = newPathForms(w.r.URL.Path)
	}
	return &w.forms
}

// runRoute walks a route's handlers, unless the request does not match the route or another route
// of its group has run.
func (w *walker) runRoute(route *caddyhttp.Route) error {
	if slices.Contains(w.usedGroups, route.Group) {
		w.reportSkip(route, true)
		return nil
	}
	if w.isLightweight && !w.index.isLightweight[route] {
		w.needsFullWalk = true
		return errStopWalk
	}
	if len(route.MatcherSets) > 0 {
		matches, err := w.matchesAnySet(route.MatcherSets)
		if err != nil {
			return err
		}
		if !matches {
			w.reportSkip(route, false)
			return nil
		}
	}

	if route.Group != "" {
		w.usedGroups = append(w.usedGroups, route.Group)
	}
	for _, handler := range route.Handlers {
		if err := w.runHandler(handler); err != nil {
			return err
		}
	}
	if route.Terminal {
		return errStopWalk
	}
	return nil
}

// reportSkip calls onSkip if a route that does not run is one of the watched routes.
func (w *walker) reportSkip(route *caddyhttp.Route, byGroup bool) {
	if slices.Contains(w.watchedRoutes, route) {
		w.onSkip(byGroup, w.r.URL.EscapedPath())
	}
}

// runHandler simulates one handler. It descends into nested routes, applies changes to the request,
// and ends the walk at a handler that would respond. isLightweightHandler must be kept in step with
// it.
func (w *walker) runHandler(handler caddyhttp.MiddlewareHandler) error {
	switch h := handler.(type) {
	case *caddyhttp.Subroute:
		err := w.runRoutes(h.Routes)
		if startsErrorRoutes(err) && h.Errors != nil {
			return w.runErrorRoutes(h.Errors, err)
		}
		return err
	case *caddyhttp.Invoke:
		return w.runNamedRoute(h.Name)
	case *rewrite.Rewrite:
		return w.runRewrite(h)
	case *headers.Handler:
		if h.Request != nil {
			// The header map is shared with the real request until this point.
			w.r.Header = w.r.Header.Clone()
			h.Request.ApplyToRequest(w.r)
		}
		return nil
	case *caddyhttp.VarsMiddleware, *maphandler.Handler:
		if w.isLightweight {
			// A lightweight walk stops before any route that could read what these handlers set.
			return nil
		}
		doNothing := caddyhttp.HandlerFunc(func(http.ResponseWriter, *http.Request) error { return nil })
		return h.ServeHTTP(nil, w.r, doNothing)
	case *caddyhttp.StaticError:
		return h.ServeHTTP(nil, w.r, nil)
	case *caddyhttp.StaticResponse:
		if h.StatusCode == "103" {
			// Caddy calls the next handler after sending Early Hints.
			return nil
		}
		return w.stopAt(h)
	case *fileserver.FileServer:
		if h.PassThru {
			return nil
		}
		return w.stopAt(h)
	case *reverseproxy.Handler:
		return w.runProxy(h)
	default:
		return w.visitOtherHandler(handler)
	}
}

// runNamedRoute walks the route that an invoke handler names. If there is no such route, or the walk
// has made too many invocations, the walk ends as inconclusive.
func (w *walker) runNamedRoute(name string) error {
	w.invocations++
	route := w.table.server.NamedRoutes[name]
	if route == nil || w.invocations > maxInvocations {
		w.result.inconclusive = true
		return errStopWalk
	}
	return w.runRoute(route)
}

// runRewrite applies a rewrite to the walker's request, or ends the walk if the budget has run out.
func (w *walker) runRewrite(handler *rewrite.Rewrite) error {
	if !w.budget.spend(rewriteWeight, len(w.r.URL.Path)) {
		return errStopWalk
	}
	replacer := w.r.Context().Value(caddy.ReplacerCtxKey).(*caddy.Replacer)
	handler.Rewrite(w.r, replacer)
	return nil
}

// runProxy applies a reverse_proxy's own rewrite and ends the walk there. A forward_auth proxy is
// only recorded as other authentication, and the walk goes on.
func (w *walker) runProxy(proxy *reverseproxy.Handler) error {
	if isForwardAuth(proxy) {
		w.recordOtherAuth()
		return nil
	}
	if proxy.Rewrite != nil {
		if err := w.runRewrite(proxy.Rewrite); err != nil {
			return err
		}
	}
	return w.stopAt(proxy)
}

// visitOtherHandler records a handler that the walker identifies by module ID and does not run,
// such as an mcp_auth block. It ends the walk at the metrics handler, which responds, and as
// soughtHandler requires. An unknown handler is assumed to pass the request on unchanged.
func (w *walker) visitOtherHandler(handler caddyhttp.MiddlewareHandler) error {
	id := moduleID(handler)
	if w.soughtHandler != nil && (handler == w.soughtHandler || id == blockModuleID) {
		return w.stopAt(handler)
	}

	block := w.table.blockByHandler[handler]
	switch id {
	case "http.handlers.metrics":
		return w.stopAt(handler)
	case "http.handlers.authentication":
		w.recordOtherAuth()
	case blockModuleID, metadataModuleID:
		if !w.result.reachedPlugin {
			w.result.reachedPlugin = true
			w.result.firstPluginBlock = block
		}
	}

	if block != nil {
		w.result.blocks = append(w.result.blocks, block)
		if w.onBlock != nil {
			w.onBlock(block, w.r)
		}
	}
	return nil
}

// recordOtherAuth notes authentication that is not the plugin's. It matters only before the plugin's
// first handler, where it would keep clients from the resource's metadata.
func (w *walker) recordOtherAuth() {
	if !w.result.reachedPlugin {
		w.result.behindOtherAuth = true
	}
}

// stopAt records handler as the responder, and returns errStopWalk.
func (w *walker) stopAt(handler caddyhttp.MiddlewareHandler) error {
	w.result.responder = handler
	w.result.finalPath = w.r.URL.EscapedPath()
	return errStopWalk
}

// isForwardAuth reports whether a proxy has the shape that the forward_auth directive produces: it
// rewrites the method to GET and has a handle_response. Such a proxy only checks whether the
// request may go on, and is not the request's destination.
func isForwardAuth(proxy *reverseproxy.Handler) bool {
	return proxy.Rewrite != nil && proxy.Rewrite.Method == http.MethodGet && len(proxy.HandleResponse) > 0
}

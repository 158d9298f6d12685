package routes

import (
	"context"
	"errors"
	"net"
	"net/http"
	"net/url"
	"slices"
	"strings"

	"github.com/caddyserver/caddy/v2"
	"github.com/caddyserver/caddy/v2/modules/caddyhttp"
	"github.com/caddyserver/caddy/v2/modules/caddyhttp/fileserver"
	"github.com/caddyserver/caddy/v2/modules/caddyhttp/headers"
	maphandler "github.com/caddyserver/caddy/v2/modules/caddyhttp/map"
	"github.com/caddyserver/caddy/v2/modules/caddyhttp/reverseproxy"
	"github.com/caddyserver/caddy/v2/modules/caddyhttp/rewrite"

	"github.com/caddymcpauth/caddy-mcp-auth/internal/weburl"
)

// maxInvocations ends a named route that invokes itself.
const maxInvocations = 100

// routeResult is a request's way through the routes, if every handler on it lets the request pass.
type routeResult struct {
	blocks           []*Block
	reachedPlugin    bool   // by mcp_auth or mcp_auth_metadata
	firstPluginBlock *Block // the first of those, if it is a block
	behindOtherAuth  bool   // other authentication came before either

	responder    caddyhttp.MiddlewareHandler // the one that answers; nil if none of Caddy's own does
	finalPath    string                      // as end passes it on, escaped
	inconclusive bool                        // a matcher panicked, or named routes loop

	dependsOnlyOnURL bool            // the walk read nothing of the request but its method, target and host
	mayDifferIn      [modeProbe]bool // after a walk by everyRule, the rules that may make another trip
}

// walker is one trip in the making. It mirrors caddyhttp's wrapRoute, Subroute and Server.ServeHTTP,
// and runs only the handlers that do nothing but change the request.
type walker struct {
	routeResult
	*Table
	index  *routeIndex
	r      *http.Request
	mode   matchMode
	budget *budget // nil for no limit

	isLightweight bool // see bare.go
	needsFullWalk bool // a bare walk came to a route that it can't take

	soughtHandler caddyhttp.MiddlewareHandler // it answers, though it is none of Caddy's own
	onBlock       func(*Block, *http.Request)
	watchedRoutes []*caddyhttp.Route
	onSkip        func(byGroup bool, path string) // is told of each watched route that does not run

	usedGroups  []string // those of which a route has run
	invocations int
	forms       pathForms // of the path as it last was
}

// errStopWalk ends a walk.
var errStopWalk = errors.New("a handler answered")

// newWalker starts with a request like r, for target. It changes nothing of r.
func (t *Table) newWalker(r *http.Request, method string, target url.URL) *walker {
	local, ok := r.Context().Value(http.LocalAddrContextKey).(net.Addr)
	if !ok {
		local = new(net.TCPAddr)
	}
	fresh := (&http.Request{
		Method: method, URL: &target, RequestURI: target.RequestURI(), Host: r.Host, Header: r.Header, Body: http.NoBody,
		Proto: r.Proto, ProtoMajor: r.ProtoMajor, ProtoMinor: r.ProtoMinor, RemoteAddr: r.RemoteAddr, TLS: r.TLS,
	}).WithContext(context.WithValue(context.Background(), http.LocalAddrContextKey, local))
	return &walker{Table: t, index: t.loadIndex(), r: caddyhttp.PrepareRequest(fresh, caddy.NewReplacer(), nil, t.server)}
}

// walkPath returns the trip of a request like r, for an escaped path.
func (t *Table) walkPath(r *http.Request, method, path string) routeResult {
	return t.walkURL(r, method, withPath(url.URL{}, path), modeCaddy, nil)
}

func withPath(u url.URL, escaped string) url.URL {
	u.Path, u.RawPath = weburl.Unescape(escaped), escaped
	return u
}

// run makes the trip. With an early error, it is that of a request which Caddy refuses before any route.
func (w *walker) run(early error) (result routeResult) {
	// Another module's matcher may count on an app that has not started.
	defer func() { result, result.inconclusive = w.routeResult, w.inconclusive || recover() != nil }()
	if !w.budget.spend(walkWeight, len(w.r.URL.Path)+len(w.r.URL.RawPath)/2) {
		return w.routeResult
	}
	err := early
	if err == nil {
		err = w.runRoutes(w.server.Routes)
	}
	if err != nil && !errors.Is(err, errStopWalk) && w.server.Errors != nil {
		method, target := OriginalRequest(w.r)
		w.r.Method, *w.r.URL = method, *target
		_ = w.runErrorRoutes(w.server.Errors, err) // Caddy answers a second error itself
	}
	return w.routeResult
}

func (w *walker) runErrorRoutes(config *caddyhttp.HTTPErrorConfig, err error) error {
	w.r = config.WithError(w.r, err)
	return w.runRoutes(config.Routes)
}

// runRoutes returns nil if the request passes them all.
func (w *walker) runRoutes(list caddyhttp.RouteList) error {
	for i := w.nextCandidate(list, 0); i < len(list); i = w.nextCandidate(list, i+1) {
		if err := w.runRoute(&list[i]); err != nil {
			return err
		}
	}
	return nil
}

// nextCandidate returns the position of the first route from start on that may match the request as it is now.
func (w *walker) nextCandidate(list caddyhttp.RouteList, start int) int {
	// The index saves nothing on a list's last route.
	if start >= len(list)-1 || w.pathForms().searchText == "" {
		return start
	}
	known := w.index.lists[&list[0]]
	if known == nil {
		return start
	}
	next := known.next(start, len(list), w.r.Host, w.pathForms().searchText)
	for i := start; w.watchedRoutes != nil && i < next; i++ {
		if slices.Contains(w.watchedRoutes, &list[i]) {
			return i
		}
	}
	return next
}

// pathForms returns those of the request's path as it is now.
func (w *walker) pathForms() *pathForms {
	if w.forms.path != w.r.URL.Path {
		w.forms = newPathForms(w.r.URL.Path)
	}
	return &w.forms
}

func (w *walker) runRoute(route *caddyhttp.Route) (err error) {
	taken := slices.Contains(w.usedGroups, route.Group)
	if !taken && w.isLightweight && !w.index.isLightweight[route] {
		w.needsFullWalk = true
		return errStopWalk
	}
	matches := !taken && len(route.MatcherSets) == 0
	if !taken && !matches {
		if matches, err = w.matchesAnySet(route.MatcherSets); err != nil {
			return err
		}
	}
	if !matches {
		if slices.Contains(w.watchedRoutes, route) {
			w.onSkip(taken, w.r.URL.EscapedPath())
		}
		return nil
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

func (w *walker) runHandler(handler caddyhttp.MiddlewareHandler) error {
	switch h := handler.(type) {
	case *caddyhttp.Subroute:
		err := w.runRoutes(h.Routes)
		if err != nil && !errors.Is(err, errStopWalk) && h.Errors != nil {
			return w.runErrorRoutes(h.Errors, err)
		}
		return err
	case *caddyhttp.Invoke:
		w.invocations++
		if route := w.server.NamedRoutes[h.Name]; route != nil && w.invocations <= maxInvocations {
			return w.runRoute(route)
		}
		w.inconclusive = true
		return errStopWalk
	case *rewrite.Rewrite:
		return w.runRewrite(h)
	case *headers.Handler:
		if h.Request != nil {
			w.r.Header = w.r.Header.Clone()
			h.Request.ApplyToRequest(w.r)
		}
	case *caddyhttp.VarsMiddleware, *maphandler.Handler:
		if w.isLightweight {
			break // it gives up before any route that could read what these set
		}
		return h.ServeHTTP(nil, w.r, caddyhttp.HandlerFunc(func(http.ResponseWriter, *http.Request) error { return nil }))
	case *caddyhttp.StaticError:
		return h.ServeHTTP(nil, w.r, nil)
	case *caddyhttp.StaticResponse:
		if h.StatusCode != "103" {
			return w.stopAt(h)
		}
	case *fileserver.FileServer:
		if !h.PassThru {
			return w.stopAt(h)
		}
	case *reverseproxy.Handler:
		if isForwardAuth(h) {
			w.behindOtherAuth = w.behindOtherAuth || !w.reachedPlugin
			break
		}
		if h.Rewrite != nil {
			if err := w.runRewrite(h.Rewrite); err != nil {
				return err
			}
		}
		return w.stopAt(h)
	default:
		return w.visitOtherHandler(handler)
	}
	return nil
}

func (w *walker) runRewrite(h *rewrite.Rewrite) error {
	if !w.budget.spend(rewriteWeight, len(w.r.URL.Path)) {
		return errStopWalk
	}
	h.Rewrite(w.r, w.r.Context().Value(caddy.ReplacerCtxKey).(*caddy.Replacer))
	return nil
}

// visitOtherHandler takes any handler that it does not know to pass the request on as it is.
func (w *walker) visitOtherHandler(handler caddyhttp.MiddlewareHandler) error {
	if w.soughtHandler != nil && (handler == w.soughtHandler || moduleID(handler) == blockModuleID) {
		return w.stopAt(handler)
	}
	switch moduleID(handler) {
	case "http.handlers.metrics":
		return w.stopAt(handler)
	case "http.handlers.authentication":
		w.behindOtherAuth = w.behindOtherAuth || !w.reachedPlugin
	case blockModuleID, metadataModuleID:
		if !w.reachedPlugin {
			w.reachedPlugin, w.firstPluginBlock = true, w.blockByHandler[handler]
		}
	}
	if block := w.blockByHandler[handler]; block != nil {
		if w.blocks = append(w.blocks, block); w.onBlock != nil {
			w.onBlock(block, w.r)
		}
	}
	return nil
}

func (w *walker) stopAt(handler caddyhttp.MiddlewareHandler) error {
	w.responder, w.finalPath = handler, w.r.URL.EscapedPath()
	return errStopWalk
}

// isForwardAuth recognises a proxy that only asks whether the request may go on.
func isForwardAuth(proxy *reverseproxy.Handler) bool {
	return proxy.Rewrite != nil && proxy.Rewrite.Method == http.MethodGet && len(proxy.HandleResponse) > 0
}

func (result routeResult) isProxied() bool {
	_, ok := result.responder.(*reverseproxy.Handler)
	return ok
}

// isUnguarded reports whether the request reaches an upstream with no block on its way.
func (result routeResult) isUnguarded() bool { return result.isProxied() && len(result.blocks) == 0 }

func (result routeResult) passesBlockFor(resource string) bool {
	return slices.ContainsFunc(result.blocks, func(b *Block) bool { return b.Resource == resource })
}

// mayShareUpstream reports whether two trips may end at one server.
func (result routeResult) mayShareUpstream(other routeResult) bool {
	if result.responder == other.responder || !result.isProxied() || !other.isProxied() {
		return result.responder == other.responder
	}
	ours, known := upstreamAddresses(result.responder.(*reverseproxy.Handler))
	theirs, alsoKnown := upstreamAddresses(other.responder.(*reverseproxy.Handler))
	return !known || !alsoKnown || slices.ContainsFunc(ours, func(address string) bool { return slices.Contains(theirs, address) })
}

// globalReplacer knows only the placeholders that need no request. Nothing is ever set in it.
var globalReplacer = caddy.NewReplacer()

// upstreamAddresses gives all names of this machine one spelling. They are not known where each request picks its own.
func upstreamAddresses(proxy *reverseproxy.Handler) (all []string, known bool) {
	for _, upstream := range proxy.Upstreams {
		address := strings.ToLower(globalReplacer.ReplaceKnown(upstream.Dial, ""))
		if strings.Contains(address, "{") {
			return nil, false
		}
		if host, port, err := net.SplitHostPort(address); err == nil && (host == "" || weburl.IsLoopback(&url.URL{Host: address})) {
			address = ":" + port
		}
		all = append(all, address)
	}
	return all, len(all) > 0 && proxy.DynamicUpstreams == nil
}

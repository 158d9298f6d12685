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

// trip is a request's way through the routes, if every handler on it lets the request pass.
type trip struct {
	blocks []*Block
	seen   bool   // by mcp_auth or mcp_auth_metadata
	seenBy *Block // the first of those, if it is a block
	gated  bool   // other authentication came before either

	end  caddyhttp.MiddlewareHandler // the one that answers; nil if none of Caddy's own does
	path string                      // as end passes it on, escaped
	lost bool                        // a matcher panicked, or named routes loop

	byURLAlone bool            // the walk read nothing of the request but its method, target and host
	differs    [everyRule]bool // after a walk by everyRule, the rules that may make another trip
}

// walk is one trip in the making. It mirrors caddyhttp's wrapRoute, Subroute and Server.ServeHTTP,
// and runs only the handlers that do nothing but change the request.
type walk struct {
	trip
	*Table
	index  *index
	r      *http.Request
	cases  caseRule
	budget *budget // nil for no limit

	bare   bool // see bare.go
	gaveUp bool // a bare walk came to a route that it can't take

	sought  caddyhttp.MiddlewareHandler // it answers, though it is none of Caddy's own
	atBlock func(*Block, *http.Request)
	watched []*caddyhttp.Route
	skipped func(byGroup bool, path string) // is told of each watched route that does not run

	groups      []string // those of which a route has run
	invocations int
	forms       pathForms // of the path as it last was
}

// errAnswered ends a walk.
var errAnswered = errors.New("a handler answered")

// newWalk starts with a request like r, for target. It changes nothing of r.
func (m *Table) newWalk(r *http.Request, method string, target url.URL) *walk {
	local, ok := r.Context().Value(http.LocalAddrContextKey).(net.Addr)
	if !ok {
		local = new(net.TCPAddr)
	}
	fresh := (&http.Request{
		Method: method, URL: &target, RequestURI: target.RequestURI(), Host: r.Host, Header: r.Header, Body: http.NoBody,
		Proto: r.Proto, ProtoMajor: r.ProtoMajor, ProtoMinor: r.ProtoMinor, RemoteAddr: r.RemoteAddr, TLS: r.TLS,
	}).WithContext(context.WithValue(context.Background(), http.LocalAddrContextKey, local))
	return &walk{Table: m, index: m.loadIndex(), r: caddyhttp.PrepareRequest(fresh, caddy.NewReplacer(), nil, m.server)}
}

// follow returns the trip of a request like r, for an escaped path.
func (m *Table) follow(r *http.Request, method, path string) trip {
	return m.trace(r, method, withPath(url.URL{}, path), asCaddy, nil)
}

func withPath(u url.URL, escaped string) url.URL {
	u.Path, u.RawPath = weburl.Unescape(escaped), escaped
	return u
}

// run makes the trip. With an early error, it is that of a request which Caddy refuses before any route.
func (w *walk) run(early error) (t trip) {
	// Another module's matcher may count on an app that has not started.
	defer func() { t, t.lost = w.trip, w.lost || recover() != nil }()
	if !w.budget.spend(walkWeight, len(w.r.URL.Path)+len(w.r.URL.RawPath)/2) {
		return w.trip
	}
	err := early
	if err == nil {
		err = w.routes(w.server.Routes)
	}
	if err != nil && !errors.Is(err, errAnswered) && w.server.Errors != nil {
		method, target := OriginalRequest(w.r)
		w.r.Method, *w.r.URL = method, *target
		_ = w.errorRoutes(w.server.Errors, err) // Caddy answers a second error itself
	}
	return w.trip
}

func (w *walk) errorRoutes(config *caddyhttp.HTTPErrorConfig, err error) error {
	w.r = config.WithError(w.r, err)
	return w.routes(config.Routes)
}

// routes returns nil if the request passes them all.
func (w *walk) routes(list caddyhttp.RouteList) error {
	for i := w.nextCandidate(list, 0); i < len(list); i = w.nextCandidate(list, i+1) {
		if err := w.route(&list[i]); err != nil {
			return err
		}
	}
	return nil
}

// nextCandidate returns the position of the first route from start on that may match the request as it is now.
func (w *walk) nextCandidate(list caddyhttp.RouteList, start int) int {
	// The index saves nothing on a list's last route.
	if start >= len(list)-1 || w.pathForms().key == "" {
		return start
	}
	known := w.index.lists[&list[0]]
	if known == nil {
		return start
	}
	next := known.next(start, len(list), w.r.Host, w.pathForms().key)
	for i := start; w.watched != nil && i < next; i++ {
		if slices.Contains(w.watched, &list[i]) {
			return i
		}
	}
	return next
}

// pathForms returns those of the request's path as it is now.
func (w *walk) pathForms() *pathForms {
	if w.forms.path != w.r.URL.Path {
		w.forms = newPathForms(w.r.URL.Path)
	}
	return &w.forms
}

func (w *walk) route(route *caddyhttp.Route) (err error) {
	taken := slices.Contains(w.groups, route.Group)
	if !taken && w.bare && !w.index.runsBare[route] {
		w.gaveUp = true
		return errAnswered
	}
	matches := !taken && len(route.MatcherSets) == 0
	if !taken && !matches {
		if matches, err = w.matchesAny(route.MatcherSets); err != nil {
			return err
		}
	}
	if !matches {
		if slices.Contains(w.watched, route) {
			w.skipped(taken, w.r.URL.EscapedPath())
		}
		return nil
	}
	if route.Group != "" {
		w.groups = append(w.groups, route.Group)
	}
	for _, handler := range route.Handlers {
		if err := w.handle(handler); err != nil {
			return err
		}
	}
	if route.Terminal {
		return errAnswered
	}
	return nil
}

func (w *walk) handle(handler caddyhttp.MiddlewareHandler) error {
	switch h := handler.(type) {
	case *caddyhttp.Subroute:
		err := w.routes(h.Routes)
		if err != nil && !errors.Is(err, errAnswered) && h.Errors != nil {
			return w.errorRoutes(h.Errors, err)
		}
		return err
	case *caddyhttp.Invoke:
		w.invocations++
		if route := w.server.NamedRoutes[h.Name]; route != nil && w.invocations <= maxInvocations {
			return w.route(route)
		}
		w.lost = true
		return errAnswered
	case *rewrite.Rewrite:
		return w.rewrite(h)
	case *headers.Handler:
		if h.Request != nil {
			w.r.Header = w.r.Header.Clone()
			h.Request.ApplyToRequest(w.r)
		}
	case *caddyhttp.VarsMiddleware, *maphandler.Handler:
		if w.bare {
			break // it gives up before any route that could read what these set
		}
		return h.ServeHTTP(nil, w.r, caddyhttp.HandlerFunc(func(http.ResponseWriter, *http.Request) error { return nil }))
	case *caddyhttp.StaticError:
		return h.ServeHTTP(nil, w.r, nil)
	case *caddyhttp.StaticResponse:
		if h.StatusCode != "103" {
			return w.endAt(h)
		}
	case *fileserver.FileServer:
		if !h.PassThru {
			return w.endAt(h)
		}
	case *reverseproxy.Handler:
		if isForwardAuth(h) {
			w.gated = w.gated || !w.seen
			break
		}
		if h.Rewrite != nil {
			if err := w.rewrite(h.Rewrite); err != nil {
				return err
			}
		}
		return w.endAt(h)
	default:
		return w.pass(handler)
	}
	return nil
}

func (w *walk) rewrite(h *rewrite.Rewrite) error {
	if !w.budget.spend(rewriteWeight, len(w.r.URL.Path)) {
		return errAnswered
	}
	h.Rewrite(w.r, w.r.Context().Value(caddy.ReplacerCtxKey).(*caddy.Replacer))
	return nil
}

// pass takes any handler that it does not know to pass the request on as it is.
func (w *walk) pass(handler caddyhttp.MiddlewareHandler) error {
	if w.sought != nil && (handler == w.sought || moduleID(handler) == blockID) {
		return w.endAt(handler)
	}
	switch moduleID(handler) {
	case "http.handlers.metrics":
		return w.endAt(handler)
	case "http.handlers.authentication":
		w.gated = w.gated || !w.seen
	case blockID, metadataID:
		if !w.seen {
			w.seen, w.seenBy = true, w.blockOf[handler]
		}
	}
	if block := w.blockOf[handler]; block != nil {
		if w.blocks = append(w.blocks, block); w.atBlock != nil {
			w.atBlock(block, w.r)
		}
	}
	return nil
}

func (w *walk) endAt(handler caddyhttp.MiddlewareHandler) error {
	w.end, w.path = handler, w.r.URL.EscapedPath()
	return errAnswered
}

// isForwardAuth recognises a proxy that only asks whether the request may go on.
func isForwardAuth(proxy *reverseproxy.Handler) bool {
	return proxy.Rewrite != nil && proxy.Rewrite.Method == http.MethodGet && len(proxy.HandleResponse) > 0
}

func (t trip) proxied() bool {
	_, ok := t.end.(*reverseproxy.Handler)
	return ok
}

// open reports whether the request reaches an upstream with no block on its way.
func (t trip) open() bool { return t.proxied() && len(t.blocks) == 0 }

func (t trip) passes(resource string) bool {
	return slices.ContainsFunc(t.blocks, func(b *Block) bool { return b.Resource == resource })
}

// sameServer reports whether two trips may end at one server.
func (t trip) sameServer(other trip) bool {
	if t.end == other.end || !t.proxied() || !other.proxied() {
		return t.end == other.end
	}
	ours, known := addresses(t.end.(*reverseproxy.Handler))
	theirs, alsoKnown := addresses(other.end.(*reverseproxy.Handler))
	return !known || !alsoKnown || slices.ContainsFunc(ours, func(address string) bool { return slices.Contains(theirs, address) })
}

// globalReplacer knows only the placeholders that need no request. Nothing is ever set in it.
var globalReplacer = caddy.NewReplacer()

// addresses gives all names of this machine one spelling. They are not known where each request picks its own.
func addresses(proxy *reverseproxy.Handler) (all []string, known bool) {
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

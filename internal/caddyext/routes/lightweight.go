package routes

// Most of a short walk's time goes into giving its request placeholders and variables, which few
// routes read. A lightweight walk does without them, and takes about half the time of a full walk.
// If it comes to a route that may read one, it stops, and walkURL starts again with a full walk.

import (
	"context"
	"net/http"
	"net/url"
	"slices"
	"strings"
	"sync"

	"github.com/caddyserver/caddy/v2"
	"github.com/caddyserver/caddy/v2/modules/caddyhttp"
	"github.com/caddyserver/caddy/v2/modules/caddyhttp/headers"
	"github.com/caddyserver/caddy/v2/modules/caddyhttp/reverseproxy"
	"github.com/caddyserver/caddy/v2/modules/caddyhttp/rewrite"
)

// lightweightRequest is copied for each lightweight walk. Its context has a replacer only because
// Caddy's matchers panic without one. No lightweight walk reads a value from it or sets one.
var lightweightRequest = new(http.Request).WithContext(
	context.WithValue(context.Background(), caddy.ReplacerCtxKey, globalReplacer),
)

// lightweightState is all the memory that a lightweight walk needs.
type lightweightState struct {
	walker  walker
	request http.Request
	target  url.URL
	// usedGroups is the first backing array of walker.usedGroups.
	usedGroups [4]string
}

// lightweightStates saves three allocations for each walk, which is a tenth or more of the time for
// a short path. Reuse is safe because a routeResult points to nothing in a lightweightState.
var lightweightStates = sync.Pool{New: func() any { return new(lightweightState) }}

// walkLightweight takes a request like r through the routes, as walkURL does, but without the cost
// of setting up placeholders and variables. If it comes to a route that may need them, ok is false
// and the result must be discarded.
func (t *Table) walkLightweight(r *http.Request, method string, target url.URL, mode matchMode, limit *budget) (_ routeResult, ok bool) {
	state := lightweightStates.Get().(*lightweightState)
	defer func() {
		*state = lightweightState{}
		lightweightStates.Put(state)
	}()

	state.target = target
	state.request = *lightweightRequest
	state.request.Method = method
	state.request.URL = &state.target
	state.request.Host = r.Host
	state.request.Header = r.Header

	w := &state.walker
	*w = walker{
		table:         t,
		index:         t.loadIndex(),
		r:             &state.request,
		mode:          mode,
		budget:        limit,
		isLightweight: true,
		usedGroups:    state.usedGroups[:0],
	}
	// A header matcher is the only part of a lightweight walk that reads more, and it clears this.
	w.result.dependsOnlyOnURL = true
	result := w.run()
	return result, !w.needsFullWalk
}

// isLightweightRoute reports whether a lightweight walk can run a route: the route's matchers and
// handlers read no placeholder or variable, and can't fail. Nested routes are checked separately.
func isLightweightRoute(route *caddyhttp.Route) bool {
	return every(slices.Concat(route.MatcherSets...), isLightweightMatcher) && every(route.Handlers, isLightweightHandler)
}

// isLightweightMatcher reports whether a matcher is known to need only the request's method, URL,
// host and headers, and no placeholder.
func isLightweightMatcher(matcher any) bool {
	switch matcher := matcher.(type) {
	case *caddyhttp.MatchMethod, *caddyhttp.MatchPathRE:
		return true
	case *caddyhttp.MatchHost:
		return every(*matcher, hasNoPlaceholder)
	case *caddyhttp.MatchPath:
		return every(*matcher, hasNoPlaceholder)
	case *caddyhttp.MatchHeader:
		return fieldsHaveNoPlaceholder(*matcher)
	case *caddyhttp.MatchQuery:
		return fieldsHaveNoPlaceholder(*matcher)
	case *caddyhttp.MatchNot:
		return every(slices.Concat(matcher.MatcherSets...), isLightweightMatcher)
	}
	return false
}

// isLightweightHandler reports whether walker.runHandler can simulate a handler without placeholders
// or variables. The default is true because runHandler runs no handlers other than those listed here
// and those that only set variables, so the two functions must be changed together.
func isLightweightHandler(handler caddyhttp.MiddlewareHandler) bool {
	switch h := handler.(type) {
	case *rewrite.Rewrite:
		return isLightweightRewrite(h)
	case *reverseproxy.Handler:
		return h.Rewrite == nil || isForwardAuth(h) || isLightweightRewrite(h.Rewrite)
	case *headers.Handler:
		return h.Request == nil
	case *caddyhttp.StaticError:
		return false
	}
	return true
}

// isLightweightRewrite reports whether a rewrite does no more than set the method or the URI, or
// strip a prefix or a suffix, all without placeholders.
func isLightweightRewrite(h *rewrite.Rewrite) bool {
	if len(h.URISubstring) > 0 || len(h.PathRegexp) > 0 || h.Query != nil {
		return false
	}
	return every([]string{h.Method, h.URI, h.StripPathPrefix, h.StripPathSuffix}, hasNoPlaceholder)
}

// fieldsHaveNoPlaceholder reports whether the names and values of a header or query matcher are all
// literal text.
func fieldsHaveNoPlaceholder(fields map[string][]string) bool {
	for name, values := range fields {
		if !hasNoPlaceholder(name) || !every(values, hasNoPlaceholder) {
			return false
		}
	}
	return true
}

// hasNoPlaceholder reports whether text lacks the brace that starts a Caddy placeholder.
func hasNoPlaceholder(text string) bool { return !strings.Contains(text, "{") }

package routes

import (
	"context"
	"net/http"
	"net/url"
	"slices"
	"strings"

	"github.com/caddyserver/caddy/v2"
	"github.com/caddyserver/caddy/v2/modules/caddyhttp"
	"github.com/caddyserver/caddy/v2/modules/caddyhttp/headers"
	"github.com/caddyserver/caddy/v2/modules/caddyhttp/reverseproxy"
	"github.com/caddyserver/caddy/v2/modules/caddyhttp/rewrite"
)

// Most of a short walk's time goes into giving its request placeholders and variables, which few routes read.
// A bare walk does without them. If it comes to a route that may read one, it gives up, and a full walk is made.

// lightweightRequest has the replacer that Caddy's matchers insist on. No bare walk reads a value from it or sets one.
var lightweightRequest = new(http.Request).WithContext(context.WithValue(context.Background(), caddy.ReplacerCtxKey, globalReplacer))

// walkURL returns what newWalk and run would, by a bare walk if it can. A nil budget sets no limit.
func (t *Table) walkURL(r *http.Request, method string, target url.URL, cases matchMode, limit *budget) routeResult {
	if result, ok := t.walkLightweight(r, method, target, cases, limit); ok {
		return result
	}
	w := t.newWalker(r, method, target)
	w.mode, w.budget = cases, limit
	return w.run(nil)
}

// walkLightweight returns false if the walk gave up.
func (t *Table) walkLightweight(r *http.Request, method string, target url.URL, cases matchMode, limit *budget) (routeResult, bool) {
	request := *lightweightRequest
	request.Method, request.URL = method, &target
	request.Host, request.Header = r.Host, r.Header
	w := walker{Table: t, index: t.loadIndex(), r: &request, mode: cases, budget: limit, isLightweight: true}
	w.dependsOnlyOnURL = true // until it runs a matcher of headers
	result := w.run(nil)
	return result, !w.needsFullWalk
}

// isLightweightRoute reports whether a route, apart from those inside it, neither reads a placeholder or a variable nor fails.
func isLightweightRoute(route *caddyhttp.Route) bool {
	return every(slices.Concat(route.MatcherSets...), isLightweightMatcher) && every(route.Handlers, isLightweightHandler)
}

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

// isLightweightHandler must agree with walk.handle, which runs no handler but these and those that only set variables.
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

func isLightweightRewrite(h *rewrite.Rewrite) bool {
	if len(h.URISubstring) > 0 || len(h.PathRegexp) > 0 || h.Query != nil {
		return false
	}
	return hasNoPlaceholder(h.Method + h.URI + h.StripPathPrefix + h.StripPathSuffix)
}

func fieldsHaveNoPlaceholder(fields map[string][]string) bool {
	for name, values := range fields {
		if !hasNoPlaceholder(name) || !every(values, hasNoPlaceholder) {
			return false
		}
	}
	return true
}

func hasNoPlaceholder(text string) bool { return !strings.Contains(text, "{") }

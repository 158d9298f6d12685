package routes

import (
	"net/http"
	"slices"

	"github.com/caddyserver/caddy/v2/modules/caddyhttp"
)

// Caddy's JSON has no sites, only routes. A request's site is here the routes that
// its Host can reach, which is the same for a Caddyfile and holds for JSON too.

// handlerLocation is where a handler is among a server's routes.
type handlerLocation struct {
	handler         caddyhttp.MiddlewareHandler
	block           *Block             // nil for any other handler
	enclosingRoutes []*caddyhttp.Route // outermost first
}

// handlerLocations has those of one server.
type handlerLocations struct {
	byRoute   map[*caddyhttp.Route][]handlerLocation            // by the outermost route, which may be one for errors
	byHandler map[caddyhttp.MiddlewareHandler][]handlerLocation // without those in the routes for errors
}

func (t *Table) findLocations() *handlerLocations {
	all := &handlerLocations{byRoute: map[*caddyhttp.Route][]handlerLocation{}, byHandler: map[caddyhttp.MiddlewareHandler][]handlerLocation{}}
	for i := range t.server.Routes {
		route := &t.server.Routes[i]
		all.byRoute[route] = t.appendLocations(nil, []*caddyhttp.Route{route})
		for _, p := range all.byRoute[route] {
			all.byHandler[p.handler] = append(all.byHandler[p.handler], p)
		}
	}
	if t.server.Errors != nil {
		for i := range t.server.Errors.Routes {
			route := &t.server.Errors.Routes[i]
			all.byRoute[route] = t.appendLocations(nil, []*caddyhttp.Route{route})
		}
	}
	return all
}

// locationsOf returns where a handler is, outside the routes for errors. The caller must not change the result.
func (t *Table) locationsOf(handler caddyhttp.MiddlewareHandler) []handlerLocation {
	return t.loadLocations().byHandler[handler]
}

// errorLocations returns the placements among the routes for errors that r's Host can reach.
func (t *Table) errorLocations(r *http.Request) []handlerLocation {
	if t.server.Errors == nil {
		return nil
	}
	return t.locationsIn(t.loadIndex().routesForHost(t.server.Errors.Routes, r.Host), r, anyLocation)
}

func anyLocation(handlerLocation) bool { return true }

// appendLocations appends those in the last route of within.
func (t *Table) appendLocations(all []handlerLocation, within []*caddyhttp.Route) []handlerLocation {
	within = slices.Clip(within)
	for _, handler := range within[len(within)-1].Handlers {
		switch handler := handler.(type) {
		case *caddyhttp.Subroute:
			for i := range handler.Routes {
				all = t.appendLocations(all, append(within, &handler.Routes[i]))
			}
		case *caddyhttp.Invoke:
			if route := t.server.NamedRoutes[handler.Name]; route != nil && !slices.Contains(within, route) {
				all = t.appendLocations(all, append(within, route))
			}
		default:
			all = append(all, handlerLocation{handler, t.blockByHandler[handler], within})
		}
	}
	return all
}

// siteLocations returns the wanted placements that some request with r's Host can reach.
func (t *Table) siteLocations(r *http.Request, wanted func(handlerLocation) bool) []handlerLocation {
	outermost := t.loadIndex().routesForHost(t.server.Routes, r.Host)
	for i, route := range outermost {
		if route.Terminal && matchesOnlyByHost(route) && routeAcceptsHost(route, r) {
			outermost = outermost[:i+1]
			break // the request's site block, which hides any wildcard site after it
		}
	}
	return t.locationsIn(outermost, r, wanted)
}

func (t *Table) locationsIn(outermost []*caddyhttp.Route, r *http.Request, wanted func(handlerLocation) bool) (found []handlerLocation) {
	for _, route := range outermost {
		for _, p := range t.loadLocations().byRoute[route] {
			if wanted(p) && p.acceptsHost(r) {
				found = append(found, p)
			}
		}
	}
	return found
}

// SiteBlocks returns the blocks of r's site.
func (t *Table) SiteBlocks(r *http.Request) (blocks []*Block) {
	for _, p := range t.siteLocations(r, func(p handlerLocation) bool { return p.block != nil }) {
		blocks = append(blocks, p.block)
	}
	return blocks
}

func (p handlerLocation) acceptsHost(r *http.Request) bool {
	return !slices.ContainsFunc(p.enclosingRoutes, func(route *caddyhttp.Route) bool { return !routeAcceptsHost(route, r) })
}

// routeAcceptsHost evaluates a route's host matchers, and takes all others to match.
func routeAcceptsHost(route *caddyhttp.Route, r *http.Request) bool {
	return len(route.MatcherSets) == 0 || slices.ContainsFunc(route.MatcherSets, func(set caddyhttp.MatcherSet) bool {
		for _, matcher := range set {
			if hosts, ok := matcher.(*caddyhttp.MatchHost); ok {
				if matches, err := hosts.MatchWithError(r); err != nil || !matches {
					return false
				}
			}
		}
		return true
	})
}

func matchesOnlyByHost(route *caddyhttp.Route) bool {
	for _, matcher := range slices.Concat(route.MatcherSets...) {
		if _, ok := matcher.(*caddyhttp.MatchHost); !ok {
			return false
		}
	}
	return true
}

package routes

// Caddy's JSON has routes, but no sites. In this package, a request's site is the set of routes that
// its Host header can reach. For a Caddyfile that is the site block, and it works for JSON too.

import (
	"net/http"
	"slices"

	"github.com/caddyserver/caddy/v2/modules/caddyhttp"
)

// handlerLocation says where a handler is among a server's nested routes. A handler in a named route
// has one location for each invoke that leads to it.
type handlerLocation struct {
	handler caddyhttp.MiddlewareHandler
	// block is nil unless the handler is an mcp_auth block.
	block *Block
	// enclosingRoutes has the routes around the handler, outermost first.
	enclosingRoutes []*caddyhttp.Route
}

// handlerLocations has the locations of all of one server's handlers.
type handlerLocations struct {
	// byRoute is keyed by the outermost route, which may be an error route.
	byRoute map[*caddyhttp.Route][]handlerLocation
	// byHandler leaves out the locations in error routes.
	byHandler map[caddyhttp.MiddlewareHandler][]handlerLocation
}

// SiteBlocks returns the mcp_auth blocks of r's site, whatever r's path. It leaves out error
// routes.
func (t *Table) SiteBlocks(r *http.Request) []*Block {
	isBlock := func(location handlerLocation) bool { return location.block != nil }
	var blocks []*Block
	for _, location := range t.siteLocations(r, isBlock) {
		blocks = append(blocks, location.block)
	}
	return blocks
}

// findLocations searches the server's routes and error routes for handlers. Use loadLocations, which
// caches the result.
func (t *Table) findLocations() *handlerLocations {
	locations := &handlerLocations{
		byRoute:   map[*caddyhttp.Route][]handlerLocation{},
		byHandler: map[caddyhttp.MiddlewareHandler][]handlerLocation{},
	}
	for i := range t.server.Routes {
		route := &t.server.Routes[i]
		locations.byRoute[route] = t.appendLocations(nil, []*caddyhttp.Route{route})
		for _, location := range locations.byRoute[route] {
			locations.byHandler[location.handler] = append(locations.byHandler[location.handler], location)
		}
	}
	if t.server.Errors != nil {
		for i := range t.server.Errors.Routes {
			route := &t.server.Errors.Routes[i]
			locations.byRoute[route] = t.appendLocations(nil, []*caddyhttp.Route{route})
		}
	}
	return locations
}

// appendLocations appends the location of each handler in the last of the enclosing routes. It
// descends into subroutes and named routes, and does not list those handlers themselves.
func (t *Table) appendLocations(locations []handlerLocation, enclosing []*caddyhttp.Route) []handlerLocation {
	// Clipping makes each append below copy the slice, so that no location overwrites another's routes.
	enclosing = slices.Clip(enclosing)
	innermost := enclosing[len(enclosing)-1]

	for _, handler := range innermost.Handlers {
		switch handler := handler.(type) {
		case *caddyhttp.Subroute:
			for i := range handler.Routes {
				locations = t.appendLocations(locations, append(enclosing, &handler.Routes[i]))
			}
		case *caddyhttp.Invoke:
			route := t.server.NamedRoutes[handler.Name]
			if route != nil && !slices.Contains(enclosing, route) {
				locations = t.appendLocations(locations, append(enclosing, route))
			}
		default:
			locations = append(locations, handlerLocation{
				handler:         handler,
				block:           t.blockByHandler[handler],
				enclosingRoutes: enclosing,
			})
		}
	}
	return locations
}

// locationsOf returns a handler's locations outside the error routes. The result is shared, and must
// not be changed.
func (t *Table) locationsOf(handler caddyhttp.MiddlewareHandler) []handlerLocation {
	return t.loadLocations().byHandler[handler]
}

// siteLocations returns the locations that some request with r's Host can reach, outside the error
// routes, and for which include returns true.
func (t *Table) siteLocations(r *http.Request, include func(handlerLocation) bool) []handlerLocation {
	outermost := t.loadIndex().routesForHost(t.server.Routes, r.Host)
	for i, route := range outermost {
		// Such a route is the request's site block, which hides any wildcard site after it.
		if route.Terminal && matchesOnlyByHost(route) && routeAcceptsHost(route, r) {
			outermost = outermost[:i+1]
			break
		}
	}
	return t.locationsIn(outermost, r, include)
}

// errorLocations returns the locations in the server's error routes that r's Host can reach.
func (t *Table) errorLocations(r *http.Request) []handlerLocation {
	if t.server.Errors == nil {
		return nil
	}
	outermost := t.loadIndex().routesForHost(t.server.Errors.Routes, r.Host)
	return t.locationsIn(outermost, r, anyLocation)
}

// anyLocation is the filter that includes every location.
func anyLocation(handlerLocation) bool { return true }

// locationsIn returns the locations inside the given outermost routes that r's Host can reach, and
// for which include returns true.
func (t *Table) locationsIn(outermost []*caddyhttp.Route, r *http.Request, include func(handlerLocation) bool) []handlerLocation {
	var found []handlerLocation
	for _, route := range outermost {
		for _, location := range t.loadLocations().byRoute[route] {
			if include(location) && location.acceptsHost(r) {
				found = append(found, location)
			}
		}
	}
	return found
}

// acceptsHost reports whether every route around the handler accepts r's Host.
func (l handlerLocation) acceptsHost(r *http.Request) bool {
	return every(l.enclosingRoutes, func(route *caddyhttp.Route) bool { return routeAcceptsHost(route, r) })
}

// routeAcceptsHost reports whether some request with r's Host could match a route. It evaluates the
// route's host matchers, and assumes that all other matchers match.
func routeAcceptsHost(route *caddyhttp.Route, r *http.Request) bool {
	if len(route.MatcherSets) == 0 {
		return true
	}
	return slices.ContainsFunc(route.MatcherSets, func(set caddyhttp.MatcherSet) bool {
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

// matchesOnlyByHost reports whether a route has no matchers other than host matchers, as is the case
// for a Caddyfile's site block.
func matchesOnlyByHost(route *caddyhttp.Route) bool {
	for _, matcher := range slices.Concat(route.MatcherSets...) {
		if _, ok := matcher.(*caddyhttp.MatchHost); !ok {
			return false
		}
	}
	return true
}

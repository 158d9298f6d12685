package routes

import (
	"net/http"
	"slices"

	"github.com/caddyserver/caddy/v2/modules/caddyhttp"
)

// Caddy's JSON has no sites, only routes. A request's site is here the routes that
// its Host can reach, which is the same for a Caddyfile and holds for JSON too.

// placement is where a handler is among a server's routes.
type placement struct {
	handler caddyhttp.MiddlewareHandler
	block   *Block             // nil for any other handler
	within  []*caddyhttp.Route // outermost first
}

func (m *Map) findPlacements(list caddyhttp.RouteList) (all []placement) {
	for i := range list {
		all = m.appendPlacements(all, []*caddyhttp.Route{&list[i]})
	}
	return all
}

// errorSite returns the placements among the routes for errors that r's Host can reach.
func (m *Map) errorSite(r *http.Request) []placement {
	if m.server.Errors == nil {
		return nil
	}
	return slices.DeleteFunc(m.findPlacements(m.server.Errors.Routes), func(p placement) bool { return !p.takesHost(r) })
}

// appendPlacements appends those in the last route of within.
func (m *Map) appendPlacements(all []placement, within []*caddyhttp.Route) []placement {
	within = slices.Clip(within)
	for _, handler := range within[len(within)-1].Handlers {
		switch handler := handler.(type) {
		case *caddyhttp.Subroute:
			for i := range handler.Routes {
				all = m.appendPlacements(all, append(within, &handler.Routes[i]))
			}
		case *caddyhttp.Invoke:
			if route := m.server.NamedRoutes[handler.Name]; route != nil && !slices.Contains(within, route) {
				all = m.appendPlacements(all, append(within, route))
			}
		default:
			all = append(all, placement{handler, m.blockOf[handler], within})
		}
	}
	return all
}

// site returns the wanted placements that some request with r's Host can reach.
func (m *Map) site(r *http.Request, wanted func(placement) bool) (found []placement) {
	open := map[*caddyhttp.Route]bool{}
	for i := range m.server.Routes {
		route := &m.server.Routes[i]
		if takesHost(route, r) {
			open[route] = true
			if route.Terminal && goesByHostAlone(route) {
				break // the request's site block, which hides any wildcard site after it
			}
		}
	}
	for _, p := range m.placements() {
		if wanted(p) && open[p.within[0]] && p.takesHost(r) {
			found = append(found, p)
		}
	}
	return found
}

// SiteBlocks returns the blocks of r's site.
func (m *Map) SiteBlocks(r *http.Request) (blocks []*Block) {
	for _, p := range m.site(r, func(p placement) bool { return p.block != nil }) {
		blocks = append(blocks, p.block)
	}
	return blocks
}

func (p placement) takesHost(r *http.Request) bool {
	return !slices.ContainsFunc(p.within, func(route *caddyhttp.Route) bool { return !takesHost(route, r) })
}

// takesHost evaluates a route's host matchers, and takes all others to match.
func takesHost(route *caddyhttp.Route, r *http.Request) bool {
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

func goesByHostAlone(route *caddyhttp.Route) bool {
	for _, matcher := range slices.Concat(route.MatcherSets...) {
		if _, ok := matcher.(*caddyhttp.MatchHost); !ok {
			return false
		}
	}
	return true
}

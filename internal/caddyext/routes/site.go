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

// placements has those of one server.
type placements struct {
	byRoute   map[*caddyhttp.Route][]placement            // by the outermost route, which may be one for errors
	byHandler map[caddyhttp.MiddlewareHandler][]placement // without those in the routes for errors
}

func (m *Table) newPlacements() *placements {
	all := &placements{byRoute: map[*caddyhttp.Route][]placement{}, byHandler: map[caddyhttp.MiddlewareHandler][]placement{}}
	for i := range m.server.Routes {
		route := &m.server.Routes[i]
		all.byRoute[route] = m.appendPlacements(nil, []*caddyhttp.Route{route})
		for _, p := range all.byRoute[route] {
			all.byHandler[p.handler] = append(all.byHandler[p.handler], p)
		}
	}
	if m.server.Errors != nil {
		for i := range m.server.Errors.Routes {
			route := &m.server.Errors.Routes[i]
			all.byRoute[route] = m.appendPlacements(nil, []*caddyhttp.Route{route})
		}
	}
	return all
}

// placementsOf returns where a handler is, outside the routes for errors. The caller must not change the result.
func (m *Table) placementsOf(handler caddyhttp.MiddlewareHandler) []placement {
	return m.loadPlacements().byHandler[handler]
}

// errorSite returns the placements among the routes for errors that r's Host can reach.
func (m *Table) errorSite(r *http.Request) []placement {
	if m.server.Errors == nil {
		return nil
	}
	return m.placementsIn(m.loadIndex().routesForHost(m.server.Errors.Routes, r.Host), r, anyPlacement)
}

func anyPlacement(placement) bool { return true }

// appendPlacements appends those in the last route of within.
func (m *Table) appendPlacements(all []placement, within []*caddyhttp.Route) []placement {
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
func (m *Table) site(r *http.Request, wanted func(placement) bool) []placement {
	outermost := m.loadIndex().routesForHost(m.server.Routes, r.Host)
	for i, route := range outermost {
		if route.Terminal && goesByHostAlone(route) && takesHost(route, r) {
			outermost = outermost[:i+1]
			break // the request's site block, which hides any wildcard site after it
		}
	}
	return m.placementsIn(outermost, r, wanted)
}

func (m *Table) placementsIn(outermost []*caddyhttp.Route, r *http.Request, wanted func(placement) bool) (found []placement) {
	for _, route := range outermost {
		for _, p := range m.loadPlacements().byRoute[route] {
			if wanted(p) && p.takesHost(r) {
				found = append(found, p)
			}
		}
	}
	return found
}

// SiteBlocks returns the blocks of r's site.
func (m *Table) SiteBlocks(r *http.Request) (blocks []*Block) {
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

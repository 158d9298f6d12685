package mcpauth

import (
	"cmp"
	"context"
	"net/http"
	"net/url"
	"slices"
	"strings"

	"github.com/caddyserver/caddy/v2"
	"github.com/caddyserver/caddy/v2/modules/caddyhttp"

	"github.com/caddymcpauth/caddy-mcp-auth/internal/weburl"
)

// Caddy's JSON has no sites, only routes. A request's site is here the routes that
// its Host can reach, which is the same for a Caddyfile and holds for JSON too.

// placement is where one of this module's handlers is among a server's routes.
type placement struct {
	handler *Handler           // nil for a MetadataHandler
	within  []*caddyhttp.Route // outermost first
}

func (a *app) placements(server *caddyhttp.Server) []placement {
	found, ok := a.servers.Load(server)
	if !ok {
		var all []placement
		for i := range server.Routes {
			all = findPlacements(all, server, []*caddyhttp.Route{&server.Routes[i]})
		}
		found, _ = a.servers.LoadOrStore(server, all)
	}
	return found.([]placement)
}

// findPlacements appends those in the last route of within.
func findPlacements(all []placement, server *caddyhttp.Server, within []*caddyhttp.Route) []placement {
	within = slices.Clip(within)
	for _, handler := range within[len(within)-1].Handlers {
		switch handler := handler.(type) {
		case *Handler:
			all = append(all, placement{handler, within})
		case *MetadataHandler:
			all = append(all, placement{nil, within})
		case *caddyhttp.Subroute:
			for i := range handler.Routes {
				all = findPlacements(all, server, append(within, &handler.Routes[i]))
			}
		case *caddyhttp.Invoke:
			if route := server.NamedRoutes[handler.Name]; route != nil && !slices.Contains(within, route) {
				all = findPlacements(all, server, append(within, route))
			}
		}
	}
	return all
}

// site returns the placements that some request with r's Host can reach.
func (a *app) site(server *caddyhttp.Server, r *http.Request) []placement {
	open := map[*caddyhttp.Route]bool{}
	for i := range server.Routes {
		route := &server.Routes[i]
		if mayMatch[*caddyhttp.MatchHost](route, r) {
			open[route] = true
			if route.Terminal && goesByHostAlone(route) {
				break // the request's site block, which hides any wildcard site after it
			}
		}
	}
	return slices.DeleteFunc(slices.Clone(a.placements(server)), func(p placement) bool {
		return !open[p.within[0]] || !p.passes(r, mayMatch[*caddyhttp.MatchHost])
	})
}

func (a *app) resourcesOfSite(r *http.Request) []*Handler {
	var resources []*Handler
	if server, ok := r.Context().Value(caddyhttp.ServerCtxKey).(*caddyhttp.Server); ok {
		for _, p := range a.site(server, r) {
			if p.handler != nil {
				resources = append(resources, p.handler)
			}
		}
	}
	return resources
}

func (p placement) passes(r *http.Request, test func(*caddyhttp.Route, *http.Request) bool) bool {
	return !slices.ContainsFunc(p.within, func(route *caddyhttp.Route) bool { return !test(route, r) })
}

// mayMatch evaluates a route's matchers of type M, and takes all others to match.
func mayMatch[M caddyhttp.RequestMatcherWithError](route *caddyhttp.Route, r *http.Request) bool {
	return len(route.MatcherSets) == 0 || slices.ContainsFunc(route.MatcherSets, func(set caddyhttp.MatcherSet) bool {
		for _, matcher := range set {
			if matcher, ok := matcher.(M); ok {
				if matches, err := matcher.MatchWithError(r); err != nil || !matches {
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

// warnOfUnservedMetadata tries a request for each resource's metadata on the routes' host and path matchers.
func (a *app) warnOfUnservedMetadata() {
	httpApp, err := a.ctx.AppIfConfigured("http")
	if err != nil {
		return
	}
	for _, server := range httpApp.(*caddyhttp.App).Servers {
		for _, p := range a.placements(server) {
			if p.handler == nil {
				continue
			}
			r := p.metadataRequest()
			site := a.site(server, r)
			// If the made-up Host does not even reach the handler, there is no telling.
			if slices.ContainsFunc(site, func(other placement) bool { return other.handler == p.handler }) &&
				!slices.ContainsFunc(site, func(other placement) bool { return other.passes(r, mayMatch[*caddyhttp.MatchPath]) }) {
				p.handler.logger.Warn("no route serves " + r.URL.Path + ", so clients can't find the issuer; add the line mcp_auth_metadata to the site")
			}
		}
	}
}

func (p placement) metadataRequest() *http.Request {
	var host string
	for _, route := range p.within {
		for _, matcher := range slices.Concat(route.MatcherSets...) {
			if hosts, ok := matcher.(*caddyhttp.MatchHost); ok && len(*hosts) > 0 {
				host = strings.ReplaceAll((*hosts)[0], "*", "any")
			}
		}
	}
	resource := p.handler.resourceURL
	r := &http.Request{
		Method: http.MethodGet,
		Host:   cmp.Or(host, resource.Host),
		URL:    &url.URL{Path: weburl.MetadataPrefix + strings.TrimSuffix(resource.Path, "/")},
	}
	return r.WithContext(context.WithValue(context.Background(), caddy.ReplacerCtxKey, caddy.NewReplacer()))
}

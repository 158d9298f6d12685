package routes

import (
	"cmp"
	"fmt"
	"net/http"
	"slices"
	"strings"

	"github.com/caddyserver/caddy/v2/modules/caddyhttp"
	"github.com/caddyserver/caddy/v2/modules/caddyhttp/rewrite"

	"github.com/caddymcpauth/caddy-mcp-auth/internal/weburl"
)

// maxStrippedPrefixes bounds the stripped prefixes that are tried on one resource.
const maxStrippedPrefixes = 256

const addMetadataHandler = "add the line mcp_auth_metadata to the site, outside any handle"

// LayoutWarning is a fault in a layout.
type LayoutWarning struct {
	Resource        string
	Problem, Remedy string
}

// CheckLayout follows each resource's URL and its metadata's, on each server that has a block for it.
func (s *Servers) CheckLayout() (all []LayoutWarning) {
	var resources []string
	surveys := map[string][]*layoutCheck{}
	for _, m := range s.tables {
		if m.server == noServer || !m.isLoaded() {
			continue
		}
		sites := map[string]*siteLayout{}
		for _, b := range m.allBlocks {
			if surveys[b.Resource] == nil {
				resources = append(resources, b.Resource)
			}
			surveys[b.Resource] = append(surveys[b.Resource], m.newLayoutCheck(b, sites))
		}
	}
	for _, resource := range resources {
		all = append(all, resourceWarnings(surveys[resource])...)
	}
	return all
}

// isLoaded is false after a load that failed halfway.
func (t *Table) isLoaded() bool {
	isRaw := func(route caddyhttp.Route) bool { return route.HandlersRaw != nil }
	if slices.ContainsFunc(t.server.Routes, isRaw) || t.server.Errors != nil && slices.ContainsFunc(t.server.Errors.Routes, isRaw) {
		return false
	}
	for _, route := range t.server.NamedRoutes {
		if isRaw(*route) {
			return false
		}
	}
	return true
}

// resourceWarnings are those of one resource. It is open if any of its sites leaves it so, but
// served if any serves it: a site for plain HTTP may well do nothing but redirect.
func resourceWarnings(surveys []*layoutCheck) (all []LayoutWarning) {
	add := func(f LayoutWarning) {
		if f.Resource = surveys[0].block.Resource; f.Problem != "" && !slices.ContainsFunc(all, func(other LayoutWarning) bool { return other.Problem == f.Problem }) {
			all = append(all, f)
		}
	}
	for _, s := range surveys {
		add(cmp.Or(s.checkResourceURL(), s.checkOtherPaths()))
		add(s.checkErrorRoutes())
	}
	if all == nil && !slices.ContainsFunc(surveys, (*layoutCheck).reachesBlock) {
		s := surveys[0]
		add(LayoutWarning{Problem: "no request for " + s.path + " reaches this block", Remedy: s.explainMissedBlock(s.usual()) +
			"; resource must be the URL that clients call, though nothing is wrong if a proxy before Caddy changes the path"})
	}
	if !slices.ContainsFunc(surveys, func(s *layoutCheck) bool { return s.checkMetadata().Problem == "" }) {
		add(surveys[0].checkMetadata())
	}
	return all
}

// siteLayout is what the surveys of one site's blocks share. Working it out for each block would take quadratic time.
type siteLayout struct {
	locations        []handlerLocation
	byBlock          map[*Block][]handlerLocation
	errorLocations   []handlerLocation
	strippedPrefixes []string // the first maxPrefixes that are stripped

	traitsCache map[string][]requestTraits // by the conditionsKey of a block's own placements
	aliasCache  map[string][]string        // by the path at the upstream
	resources   map[string]bool            // those whose metadata the site knows
}

func (t *Table) newSiteLayout(r *http.Request) *siteLayout {
	site := &siteLayout{
		locations:      t.siteLocations(r, anyLocation),
		byBlock:        map[*Block][]handlerLocation{},
		errorLocations: t.errorLocations(r),
		traitsCache:    map[string][]requestTraits{},
		aliasCache:     map[string][]string{},
		resources:      map[string]bool{},
	}
	for _, p := range site.locations {
		if p.block != nil {
			site.byBlock[p.block] = append(site.byBlock[p.block], p)
			site.resources[p.block.Resource] = true
		}
		if strip, ok := p.handler.(*rewrite.Rewrite); ok && strip.StripPathPrefix != "" && len(site.strippedPrefixes) < maxStrippedPrefixes {
			site.strippedPrefixes = append(site.strippedPrefixes, "/"+strings.Trim(strip.StripPathPrefix, "/"))
		}
	}
	return site
}

// traitsToTry returns the callers to try on a block. Its own conditions come first, as a large site has more than are tried.
func (site *siteLayout) traitsToTry(b *Block) []requestTraits {
	key := traitsKey(site.byBlock[b])
	if site.traitsCache[key] == nil {
		site.traitsCache[key] = traitCombinations(site.byBlock[b], site.locations, site.errorLocations)
	}
	return site.traitsCache[key]
}

// layoutCheck is the search for one block's faults.
type layoutCheck struct {
	*Table
	block       *Block
	path        string
	baseRequest *http.Request
	site        *siteLayout
	traitSets   []requestTraits
	baseResult  routeResult // of the ordinary request
}

// newLayoutCheck takes the server's sites by host, and adds the block's if it is new.
func (t *Table) newLayoutCheck(b *Block, sites map[string]*siteLayout) *layoutCheck {
	s := &layoutCheck{Table: t, block: b, path: requestPath(b.URL), baseRequest: t.clientRequest(b)}
	if sites[s.baseRequest.Host] == nil {
		sites[s.baseRequest.Host] = t.newSiteLayout(s.baseRequest)
	}
	s.site = sites[s.baseRequest.Host]
	s.traitSets = s.site.traitsToTry(b)
	s.baseResult = s.walkPOST(s.path)
	return s
}

// walkPOST returns the trip of an ordinary client's POST.
func (s *layoutCheck) walkPOST(path string) routeResult {
	return s.walkPath(s.baseRequest, http.MethodPost, path)
}

func (s *layoutCheck) usual() *walker {
	return requestTraits{}.newWalker(s.Table, s.baseRequest, http.MethodPost, s.path)
}

func (s *layoutCheck) reachesBlock() bool {
	return s.baseResult.passesBlockFor(s.block.Resource) || slices.ContainsFunc(s.traitSets, func(c requestTraits) bool {
		return slices.ContainsFunc(mcpMethods, func(method string) bool {
			result := c.newWalker(s.Table, s.baseRequest, method, s.path).run(nil)
			return result.inconclusive || result.passesBlockFor(s.block.Resource)
		})
	})
}

// mcpMethods are those of MCP.
var mcpMethods = []string{http.MethodPost, http.MethodGet, http.MethodDelete}

func (s *layoutCheck) checkResourceURL() LayoutWarning {
	for _, c := range s.traitSets {
		for _, method := range mcpMethods {
			// Where the usual request is guarded, another may well be meant for another server, such as a page for browsers.
			if result := c.newWalker(s.Table, s.baseRequest, method, s.path).run(nil); result.isUnguarded() && (!s.baseResult.isProxied() || result.mayShareUpstream(s.baseResult)) {
				return LayoutWarning{Remedy: s.explainMissedBlock(c.newWalker(s.Table, s.baseRequest, method, s.path)),
					Problem: fmt.Sprintf("the resource's URL is unguarded: %s %s%s reaches reverse_proxy with no token", method, s.path, c)}
			}
		}
	}
	return LayoutWarning{}
}

// explainMissedBlock makes a trip that misses the block, and returns the cause with its remedy.
func (s *layoutCheck) explainMissedBlock(w *walker) string {
	const together = "put mcp_auth, with no matcher of its own, in the same handle or route as reverse_proxy"
	why := "another handler comes before the block: Caddy runs handle before route, and only inside route in the written order; " + together
	for _, p := range s.site.byBlock[s.block] {
		w.watchedRoutes = append(w.watchedRoutes, p.enclosingRoutes...)
	}
	w.onSkip = func(byGroup bool, path string) {
		switch {
		case byGroup:
			why = "Caddy skips the block's handle, since another handle of its group has run, and those in a named route can share a group with the site's; " + together
		case path != s.path:
			why = "the path is " + path + " by the time of the block's matcher, as rewrite, uri and handle_path run first; " + together
		default:
			why = "a matcher on the way to the block does not take this request; " + together
		}
	}
	w.run(nil)
	return why
}

// checkOtherPaths looks for another path that a server takes for the resource's.
func (s *layoutCheck) checkOtherPaths() LayoutWarning {
	if !s.baseResult.isProxied() {
		return LayoutWarning{}
	}
	for _, path := range [...]string{strings.TrimSuffix(s.path, "/") + "/../" + unroutedPath[1:], unroutedPath + "/.." + s.path} {
		if result := s.walkPOST(path); result.isUnguarded() && !result.reachedPlugin && result.mayShareUpstream(s.baseResult) && result.finalPath == path {
			return LayoutWarning{Problem: "the resource's server is unguarded: " + path + " reaches it with no token, and may be read as " + s.path,
				Remedy: addMetadataHandler + "; it refuses such paths"}
		}
	}
	for _, path := range s.aliasPaths() {
		result := s.walkPOST(path)
		if result.mayShareUpstream(s.baseResult) && !result.passesBlockFor(s.block.Resource) &&
			(!result.reachedPlugin || !s.refusesPath(requestTraits{}.newWalker(s.Table, s.baseRequest, http.MethodPost, path).r)) {
			return LayoutWarning{Problem: "the resource's server is unguarded: " + path + " reaches it as " + result.finalPath + ", behind " + result.describeBlocks(),
				Remedy: "narrow the rewrite, handle_path or strip_prefix that leads there to the paths that it is for, or put it behind the block"}
		}
	}
	return LayoutWarning{}
}

// aliasPaths returns the paths that reach some upstream as the resource's own path does, and are no resource's way there.
func (s *layoutCheck) aliasPaths() []string {
	found, known := s.site.aliasCache[s.baseResult.finalPath]
	if known {
		return found
	}
	// A rewrite can send any path there, and a stripped prefix one more.
	paths := []string{unroutedPath}
	for _, prefix := range s.site.strippedPrefixes {
		paths = append(paths, prefix+s.baseResult.finalPath)
	}
	for _, path := range paths {
		result := s.walkPOST(path)
		// Two resources may well be two doors to one place.
		isDoor := func(b *Block) bool { return s.walkPOST(requestPath(b.URL)).finalPath == result.finalPath }
		if result.isProxied() && result.finalPath == s.baseResult.finalPath && !slices.ContainsFunc(result.blocks, isDoor) {
			found = append(found, path)
		}
	}
	s.site.aliasCache[s.baseResult.finalPath] = found
	return found
}

// checkErrorRoutes tries the errors that Caddy raises before any route: for a bad Host, a long method, and a Host that is not the TLS name.
func (s *layoutCheck) checkErrorRoutes() LayoutWarning {
	if s.server.Errors == nil {
		return LayoutWarning{}
	}
	statuses := []int{http.StatusBadRequest, http.StatusMethodNotAllowed}
	if strict := s.server.StrictSNIHost; strict != nil && *strict {
		statuses = append(statuses, http.StatusMisdirectedRequest)
	}
	for _, status := range statuses {
		if slices.ContainsFunc(s.traitSets, func(c requestTraits) bool { return s.isUnguardedOnError(status, c) }) {
			return LayoutWarning{Problem: fmt.Sprintf("the resource's URL is unguarded in handle_errors: Caddy raises %d for a malformed request "+
				"before any block, and it then reaches reverse_proxy with no token", status),
				Remedy: "put the block in handle_errors too, and name the statuses that it is for, such as 502 503 504"}
		}
	}
	return LayoutWarning{}
}

func (s *layoutCheck) isUnguardedOnError(status int, c requestTraits) bool {
	tried := mcpMethods
	if status == http.StatusMethodNotAllowed {
		tried = []string{strings.Repeat("X", 33)}
	}
	return slices.ContainsFunc(tried, func(method string) bool {
		result := c.newWalker(s.Table, s.baseRequest, method, s.path).run(caddyhttp.HandlerError{StatusCode: status})
		// A page for errors has a path and a server of its own.
		return result.isUnguarded() && (result.finalPath == s.path || result.finalPath == s.baseResult.finalPath || !s.baseResult.isProxied() || result.mayShareUpstream(s.baseResult))
	})
}

func (s *layoutCheck) checkMetadata() LayoutWarning {
	path := weburl.MetadataPath(s.block.URL)
	for _, c := range s.traitSets {
		// A site may be only for some addresses, but no client adds a header or a query to this request.
		if s.servesMetadata(requestTraits{address: c.address}, path) {
			return LayoutWarning{}
		}
	}
	return LayoutWarning{Problem: "no route serves " + path + ", so clients can't find the issuer",
		Remedy: addMetadataHandler + "; in a route or in JSON, put it before what takes that path"}
}

// servesMetadata allows for a handler of the plugin knowing only its own resource and those of SiteBlocks.
func (s *layoutCheck) servesMetadata(c requestTraits, path string) bool {
	result := c.newWalker(s.Table, s.baseRequest, http.MethodGet, path).run(nil)
	if result.inconclusive || !result.reachedPlugin || result.behindOtherAuth {
		return result.inconclusive
	}
	r := c.newWalker(s.Table, s.baseRequest, http.MethodGet, path).r
	if s.refusesPath(r) {
		return false
	}
	if result.firstPluginBlock != nil && result.firstPluginBlock.Resource == s.block.Resource || s.site.resources[s.block.Resource] {
		return true
	}
	return result.passesBlockFor(s.block.Resource) && s.BelongsToOtherRoute(r, nil)
}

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

// maxPrefixes bounds the stripped prefixes that are tried on one resource.
const maxPrefixes = 256

const addMetadataHandler = "add the line mcp_auth_metadata to the site, outside any handle"

// LayoutWarning is a fault in a layout.
type LayoutWarning struct {
	Resource        string
	Problem, Remedy string
}

// CheckLayout follows each resource's URL and its metadata's, on each server that has a block for it.
func (a *Servers) CheckLayout() (all []LayoutWarning) {
	var resources []string
	surveys := map[string][]*survey{}
	for _, m := range a.maps {
		if m.server == noServer || !m.isLoaded() {
			continue
		}
		sites := map[string]*surveyedSite{}
		for _, b := range m.added {
			if surveys[b.Resource] == nil {
				resources = append(resources, b.Resource)
			}
			surveys[b.Resource] = append(surveys[b.Resource], m.newSurvey(b, sites))
		}
	}
	for _, resource := range resources {
		all = append(all, findings(surveys[resource])...)
	}
	return all
}

// isLoaded is false after a load that failed halfway.
func (m *Table) isLoaded() bool {
	isRaw := func(route caddyhttp.Route) bool { return route.HandlersRaw != nil }
	if slices.ContainsFunc(m.server.Routes, isRaw) || m.server.Errors != nil && slices.ContainsFunc(m.server.Errors.Routes, isRaw) {
		return false
	}
	for _, route := range m.server.NamedRoutes {
		if isRaw(*route) {
			return false
		}
	}
	return true
}

// findings are those of one resource. It is open if any of its sites leaves it so, but
// served if any serves it: a site for plain HTTP may well do nothing but redirect.
func findings(surveys []*survey) (all []LayoutWarning) {
	add := func(f LayoutWarning) {
		if f.Resource = surveys[0].block.Resource; f.Problem != "" && !slices.ContainsFunc(all, func(other LayoutWarning) bool { return other.Problem == f.Problem }) {
			all = append(all, f)
		}
	}
	for _, s := range surveys {
		add(cmp.Or(s.unguarded(), s.openAround()))
		add(s.openOnError())
	}
	if all == nil && !slices.ContainsFunc(surveys, (*survey).reachesBlock) {
		s := surveys[0]
		add(LayoutWarning{Problem: "no request for " + s.path + " reaches this block", Remedy: s.whyNot(s.usual()) +
			"; resource must be the URL that clients call, though nothing is wrong if a proxy before Caddy changes the path"})
	}
	if !slices.ContainsFunc(surveys, func(s *survey) bool { return s.metadataUnserved().Problem == "" }) {
		add(surveys[0].metadataUnserved())
	}
	return all
}

// surveyedSite is what the surveys of one site's blocks share. Working it out for each block would take quadratic time.
type surveyedSite struct {
	placements []placement
	byBlock    map[*Block][]placement
	onError    []placement
	prefixes   []string // the first maxPrefixes that are stripped

	callersFor map[string][]caller // by the conditionsKey of a block's own placements
	detoursTo  map[string][]string // by the path at the upstream
	resources  map[string]bool     // those whose metadata the site knows
}

func (m *Table) newSurveyedSite(r *http.Request) *surveyedSite {
	site := &surveyedSite{
		placements: m.site(r, anyPlacement),
		byBlock:    map[*Block][]placement{},
		onError:    m.errorSite(r),
		callersFor: map[string][]caller{},
		detoursTo:  map[string][]string{},
		resources:  map[string]bool{},
	}
	for _, p := range site.placements {
		if p.block != nil {
			site.byBlock[p.block] = append(site.byBlock[p.block], p)
			site.resources[p.block.Resource] = true
		}
		if strip, ok := p.handler.(*rewrite.Rewrite); ok && strip.StripPathPrefix != "" && len(site.prefixes) < maxPrefixes {
			site.prefixes = append(site.prefixes, "/"+strings.Trim(strip.StripPathPrefix, "/"))
		}
	}
	return site
}

// callersOf returns the callers to try on a block. Its own conditions come first, as a large site has more than are tried.
func (site *surveyedSite) callersOf(b *Block) []caller {
	key := conditionsKey(site.byBlock[b])
	if site.callersFor[key] == nil {
		site.callersFor[key] = callers(site.byBlock[b], site.placements, site.onError)
	}
	return site.callersFor[key]
}

// survey is the search for one block's faults.
type survey struct {
	*Table
	block    *Block
	path     string
	ordinary *http.Request
	site     *surveyedSite
	callers  []caller
	own      trip // of the ordinary request
}

// newSurvey takes the server's sites by host, and adds the block's if it is new.
func (m *Table) newSurvey(b *Block, sites map[string]*surveyedSite) *survey {
	s := &survey{Table: m, block: b, path: pathOf(b.URL), ordinary: m.clientRequest(b)}
	if sites[s.ordinary.Host] == nil {
		sites[s.ordinary.Host] = m.newSurveyedSite(s.ordinary)
	}
	s.site = sites[s.ordinary.Host]
	s.callers = s.site.callersOf(b)
	s.own = s.post(s.path)
	return s
}

// post returns the trip of an ordinary client's POST.
func (s *survey) post(path string) trip {
	return s.follow(s.ordinary, http.MethodPost, path)
}

func (s *survey) usual() *walk { return caller{}.walk(s.Table, s.ordinary, http.MethodPost, s.path) }

func (s *survey) reachesBlock() bool {
	return s.own.passes(s.block.Resource) || slices.ContainsFunc(s.callers, func(c caller) bool {
		return slices.ContainsFunc(methods, func(method string) bool {
			t := c.walk(s.Table, s.ordinary, method, s.path).run(nil)
			return t.lost || t.passes(s.block.Resource)
		})
	})
}

// methods are those of MCP.
var methods = []string{http.MethodPost, http.MethodGet, http.MethodDelete}

func (s *survey) unguarded() LayoutWarning {
	for _, c := range s.callers {
		for _, method := range methods {
			// Where the usual request is guarded, another may well be meant for another server, such as a page for browsers.
			if t := c.walk(s.Table, s.ordinary, method, s.path).run(nil); t.open() && (!s.own.proxied() || t.sameServer(s.own)) {
				return LayoutWarning{Remedy: s.whyNot(c.walk(s.Table, s.ordinary, method, s.path)),
					Problem: fmt.Sprintf("the resource's URL is unguarded: %s %s%s reaches reverse_proxy with no token", method, s.path, c)}
			}
		}
	}
	return LayoutWarning{}
}

// whyNot makes a trip that misses the block, and returns the cause with its remedy.
func (s *survey) whyNot(w *walk) string {
	const together = "put mcp_auth, with no matcher of its own, in the same handle or route as reverse_proxy"
	why := "another handler comes before the block: Caddy runs handle before route, and only inside route in the written order; " + together
	for _, p := range s.site.byBlock[s.block] {
		w.watched = append(w.watched, p.within...)
	}
	w.skipped = func(byGroup bool, path string) {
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

// openAround looks for another path that a server takes for the resource's.
func (s *survey) openAround() LayoutWarning {
	if !s.own.proxied() {
		return LayoutWarning{}
	}
	for _, path := range [...]string{strings.TrimSuffix(s.path, "/") + "/../" + unroutedPath[1:], unroutedPath + "/.." + s.path} {
		if t := s.post(path); t.open() && !t.seen && t.sameServer(s.own) && t.path == path {
			return LayoutWarning{Problem: "the resource's server is unguarded: " + path + " reaches it with no token, and may be read as " + s.path,
				Remedy: addMetadataHandler + "; it refuses such paths"}
		}
	}
	for _, path := range s.detours() {
		t := s.post(path)
		if t.sameServer(s.own) && !t.passes(s.block.Resource) &&
			(!t.seen || !s.refusesPath(caller{}.walk(s.Table, s.ordinary, http.MethodPost, path).r)) {
			return LayoutWarning{Problem: "the resource's server is unguarded: " + path + " reaches it as " + t.path + ", behind " + t.guards(),
				Remedy: "narrow the rewrite, handle_path or strip_prefix that leads there to the paths that it is for, or put it behind the block"}
		}
	}
	return LayoutWarning{}
}

// detours returns the paths that reach some upstream as the resource's own path does, and are no resource's way there.
func (s *survey) detours() []string {
	found, known := s.site.detoursTo[s.own.path]
	if known {
		return found
	}
	// A rewrite can send any path there, and a stripped prefix one more.
	paths := []string{unroutedPath}
	for _, prefix := range s.site.prefixes {
		paths = append(paths, prefix+s.own.path)
	}
	for _, path := range paths {
		t := s.post(path)
		// Two resources may well be two doors to one place.
		isDoor := func(b *Block) bool { return s.post(pathOf(b.URL)).path == t.path }
		if t.proxied() && t.path == s.own.path && !slices.ContainsFunc(t.blocks, isDoor) {
			found = append(found, path)
		}
	}
	s.site.detoursTo[s.own.path] = found
	return found
}

// openOnError tries the errors that Caddy raises before any route: for a bad Host, a long method, and a Host that is not the TLS name.
func (s *survey) openOnError() LayoutWarning {
	if s.server.Errors == nil {
		return LayoutWarning{}
	}
	statuses := []int{http.StatusBadRequest, http.StatusMethodNotAllowed}
	if strict := s.server.StrictSNIHost; strict != nil && *strict {
		statuses = append(statuses, http.StatusMisdirectedRequest)
	}
	for _, status := range statuses {
		if slices.ContainsFunc(s.callers, func(c caller) bool { return s.opensOn(status, c) }) {
			return LayoutWarning{Problem: fmt.Sprintf("the resource's URL is unguarded in handle_errors: Caddy raises %d for a malformed request "+
				"before any block, and it then reaches reverse_proxy with no token", status),
				Remedy: "put the block in handle_errors too, and name the statuses that it is for, such as 502 503 504"}
		}
	}
	return LayoutWarning{}
}

func (s *survey) opensOn(status int, c caller) bool {
	tried := methods
	if status == http.StatusMethodNotAllowed {
		tried = []string{strings.Repeat("X", 33)}
	}
	return slices.ContainsFunc(tried, func(method string) bool {
		t := c.walk(s.Table, s.ordinary, method, s.path).run(caddyhttp.HandlerError{StatusCode: status})
		// A page for errors has a path and a server of its own.
		return t.open() && (t.path == s.path || t.path == s.own.path || !s.own.proxied() || t.sameServer(s.own))
	})
}

func (s *survey) metadataUnserved() LayoutWarning {
	path := weburl.MetadataPath(s.block.URL)
	for _, c := range s.callers {
		// A site may be only for some addresses, but no client adds a header or a query to this request.
		if s.servesMetadata(caller{address: c.address}, path) {
			return LayoutWarning{}
		}
	}
	return LayoutWarning{Problem: "no route serves " + path + ", so clients can't find the issuer",
		Remedy: addMetadataHandler + "; in a route or in JSON, put it before what takes that path"}
}

// servesMetadata allows for a handler of the plugin knowing only its own resource and those of SiteBlocks.
func (s *survey) servesMetadata(c caller, path string) bool {
	t := c.walk(s.Table, s.ordinary, http.MethodGet, path).run(nil)
	if t.lost || !t.seen || t.gated {
		return t.lost
	}
	r := c.walk(s.Table, s.ordinary, http.MethodGet, path).r
	if s.refusesPath(r) {
		return false
	}
	if t.seenBy != nil && t.seenBy.Resource == s.block.Resource || s.site.resources[s.block.Resource] {
		return true
	}
	return t.passes(s.block.Resource) && s.BelongsToOtherRoute(r, nil)
}

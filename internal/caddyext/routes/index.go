package routes

import (
	"net"
	"regexp"
	"slices"
	"strings"
	"sync"

	"github.com/caddyserver/caddy/v2/modules/caddyhttp"
)

// anyHost and anyPrefix are the index keys of a route that the host or the path can't rule out.
const (
	anyHost   = ""
	anyPrefix = ""
)

// routeIndex is what can be worked out from a server's routes before any request. It lets a walk
// skip the routes that can't match, so that a walk costs about the same in a site of any size.
//
// The index only rules routes out, and never decides that a route matches. A walk evaluates whatever
// the index does not know, so an empty index gives the same results more slowly.
type routeIndex struct {
	// lists has an index for each list of routes, keyed by the list's first route.
	lists   map[*caddyhttp.Route]*listIndex
	paths   map[*caddyhttp.MatchPath]pathMatcherInfo
	regexps map[*caddyhttp.MatchPathRE]regexpMatcherInfo
	// isLightweight has the result of isLightweightRoute for each route.
	isLightweight map[*caddyhttp.Route]bool
}

// pathMatcherInfo is what the index knows about a path matcher.
type pathMatcherInfo struct {
	// literals has one entry for each pattern.
	literals []requiredLiterals
	// decisiveLength is how many bytes at the start of a path are enough to decide the matcher, or
	// 0 if it needs the whole path.
	decisiveLength int
	// caseSensitive returns the matcher as prepared for modeCaseSensitive. It builds that once,
	// since doing so takes a pass over the resources whose path has a capital.
	caseSensitive func() caseSensitivePatterns
}

// regexpMatcherInfo is what the index knows about a path_regexp matcher.
type regexpMatcherInfo struct {
	// literals has one entry, for the matcher's only pattern.
	literals []requiredLiterals
	// compiled returns the pattern for lightweight walks, since Caddy's compiled copy is unexported.
	compiled func() *regexp.Regexp
}

// newIndex indexes all of the server's routes, including nested, named and error routes.
func (t *Table) newIndex() *routeIndex {
	index := &routeIndex{
		lists:         map[*caddyhttp.Route]*listIndex{},
		paths:         map[*caddyhttp.MatchPath]pathMatcherInfo{},
		regexps:       map[*caddyhttp.MatchPathRE]regexpMatcherInfo{},
		isLightweight: map[*caddyhttp.Route]bool{},
	}
	index.addRoutes(t, t.server.Routes, t.server.Errors)
	for _, route := range t.server.NamedRoutes {
		index.addRoute(t, route)
	}
	return index
}

// addRoutes indexes a list of routes and its error routes. errorConfig may be nil.
func (ix *routeIndex) addRoutes(table *Table, list caddyhttp.RouteList, errorConfig *caddyhttp.HTTPErrorConfig) {
	for i := range list {
		ix.addRoute(table, &list[i])
	}
	if len(list) > 0 {
		ix.lists[&list[0]] = ix.newListIndex(list)
	}
	if errorConfig != nil {
		ix.addRoutes(table, errorConfig.Routes, nil)
	}
}

// addRoute indexes a route's matchers, and the routes nested in it.
func (ix *routeIndex) addRoute(table *Table, route *caddyhttp.Route) {
	ix.addMatchers(table, route.MatcherSets)
	ix.isLightweight[route] = isLightweightRoute(route)
	for _, handler := range route.Handlers {
		if subroute, ok := handler.(*caddyhttp.Subroute); ok {
			ix.addRoutes(table, subroute.Routes, subroute.Errors)
		}
	}
}

// addMatchers analyzes each path and path_regexp matcher in the sets, including those inside not.
func (ix *routeIndex) addMatchers(table *Table, sets []caddyhttp.MatcherSet) {
	for _, matcher := range slices.Concat(sets...) {
		switch matcher := matcher.(type) {
		case *caddyhttp.MatchNot:
			ix.addMatchers(table, matcher.MatcherSets)
		case *caddyhttp.MatchPath:
			info := pathMatcherInfo{
				decisiveLength: decisiveLength(*matcher),
				caseSensitive: sync.OnceValue(func() caseSensitivePatterns {
					return table.newCaseSensitivePatterns(*matcher)
				}),
			}
			for _, pattern := range *matcher {
				info.literals = append(info.literals, literalsOfGlob(pattern))
			}
			ix.paths[matcher] = info
		case *caddyhttp.MatchPathRE:
			ix.regexps[matcher] = regexpMatcherInfo{
				literals: []requiredLiterals{literalsOfRegexp(matcher.Pattern)},
				// Caddy has compiled the same pattern, or the config would not have loaded.
				compiled: sync.OnceValue(func() *regexp.Regexp { return regexp.MustCompile(matcher.Pattern) }),
			}
		}
	}
}

// literalsOf returns the required literals of each of a matcher's patterns. It returns nil unless
// the matcher is an indexed path or path_regexp matcher.
func (ix *routeIndex) literalsOf(matcher any) []requiredLiterals {
	switch matcher := matcher.(type) {
	case *caddyhttp.MatchPath:
		return ix.paths[matcher].literals
	case *caddyhttp.MatchPathRE:
		return ix.regexps[matcher].literals
	}
	return nil
}

// routesForHost returns, in order, the routes of an indexed list that a request with the given Host
// header could match. It keeps the work for one site independent of the number of other sites.
func (ix *routeIndex) routesForHost(list caddyhttp.RouteList, host string) []*caddyhttp.Route {
	if len(list) == 0 {
		return nil
	}
	var positions []int
	for _, key := range hostKeys(host) {
		positions = append(positions, ix.lists[&list[0]].byHost[key]...)
	}
	slices.Sort(positions)

	var routes []*caddyhttp.Route
	for _, position := range slices.Compact(positions) {
		routes = append(routes, &list[position])
	}
	return routes
}

// listIndex finds the routes of one list by what a request needs in order to match them. The values
// of its maps are positions in the list, in ascending order.
type listIndex struct {
	// byHost serves routesForHost. Its keys come from requiredHosts.
	byHost map[string][]int
	// byHostAndPath serves walks. Its keys come from routeIndex.requirements.
	byHostAndPath map[hostAndPrefix][]int
	// prefixLengths has each distinct length of a prefix in byHostAndPath.
	prefixLengths []int
	// hasHostMatchers is false if every key of byHostAndPath is for anyHost, so that a lookup need not
	// parse the Host header.
	hasHostMatchers bool
}

// hostAndPrefix is a host key (see hostKeys) and a path prefix that a route requires together.
type hostAndPrefix struct {
	host   string
	prefix string
}

// newListIndex indexes a list of routes whose matchers addMatchers has already analyzed.
func (ix *routeIndex) newListIndex(routes caddyhttp.RouteList) *listIndex {
	list := &listIndex{byHost: map[string][]int{}, byHostAndPath: map[hostAndPrefix][]int{}}
	for position := range routes {
		sets := routes[position].MatcherSets
		if len(sets) == 0 {
			// A route without matchers matches every request, as one empty set does.
			sets = caddyhttp.MatcherSets{nil}
		}
		for _, set := range sets {
			for _, host := range requiredHosts(set) {
				list.byHost[host] = append(list.byHost[host], position)
			}
			hosts, prefixes := ix.requirements(set)
			list.add(position, hosts, prefixes)
		}
	}
	return list
}

// add files the route at a position under every combination of the hosts and the path prefixes.
func (l *listIndex) add(position int, hosts, prefixes []string) {
	for _, prefix := range prefixes {
		if !slices.Contains(l.prefixLengths, len(prefix)) {
			l.prefixLengths = append(l.prefixLengths, len(prefix))
		}
		for _, host := range hosts {
			key := hostAndPrefix{host: host, prefix: prefix}
			l.byHostAndPath[key] = append(l.byHostAndPath[key], position)
			if host != anyHost {
				l.hasHostMatchers = true
			}
		}
	}
}

// next returns the first position, from start on, whose route could match a request with the given
// Host header and pathForms.searchText. It returns end if there is no such position before end.
func (l *listIndex) next(start, end int, host, searchText string) int {
	hosts := []string{anyHost}
	if l.hasHostMatchers {
		keys := hostKeys(host)
		hosts = keys[:]
	}

	first := end
	for _, length := range l.prefixLengths {
		if length > len(searchText) {
			continue
		}
		for _, hostKey := range hosts {
			positions := l.byHostAndPath[hostAndPrefix{host: hostKey, prefix: searchText[:length]}]
			if i, _ := slices.BinarySearch(positions, start); i < len(positions) {
				first = min(first, positions[i])
			}
		}
	}
	return first
}

// requirements returns host keys and path prefixes such that a walk can skip a matcher set unless
// the request has one of the hosts and one of the prefixes.
//
// A matcher that may fail or set a placeholder does so even if a later matcher of its set does not
// match. Skipping the set would lose that side effect, so only that matcher itself can rule it out.
func (ix *routeIndex) requirements(set caddyhttp.MatcherSet) (hosts, prefixes []string) {
	withSideEffects := slices.DeleteFunc(slices.Clone(set), hasNoSideEffects)
	if len(withSideEffects) > 1 {
		return []string{anyHost}, []string{anyPrefix}
	}
	if len(withSideEffects) == 1 {
		set = withSideEffects
	}

	prefixes = []string{anyPrefix}
	for _, matcher := range set {
		if patterns := ix.literalsOf(matcher); patterns != nil {
			prefixes = nil
			for _, required := range patterns {
				prefixes = append(prefixes, required.prefix)
			}
		}
	}
	return requiredHosts(set), prefixes
}

// hasNoSideEffects reports whether a matcher is known never to fail and never to set a placeholder.
func hasNoSideEffects(matcher any) bool {
	switch matcher := matcher.(type) {
	case *caddyhttp.MatchHost, *caddyhttp.MatchPath, *caddyhttp.MatchMethod, *caddyhttp.MatchHeader, *caddyhttp.MatchQuery:
		return true
	case *caddyhttp.MatchNot:
		return every(slices.Concat(matcher.MatcherSets...), hasNoSideEffects)
	}
	return false
}

// every reports whether predicate is true of all items of a list.
func every[T any](list []T, predicate func(T) bool) bool {
	return !slices.ContainsFunc(list, func(item T) bool { return !predicate(item) })
}

// requiredHosts returns the index keys for a set's host matcher. A request can match the set only if
// one of its hostKeys is among them. The only key is anyHost if the set has no host matcher, or if a
// host has a placeholder, a non-ASCII character or a wildcard that is not its first label.
func requiredHosts(set caddyhttp.MatcherSet) []string {
	for _, matcher := range set {
		hosts, ok := matcher.(*caddyhttp.MatchHost)
		if !ok {
			continue
		}
		var keys []string
		for _, host := range *hosts {
			name := strings.TrimPrefix(host, "*.")
			if strings.ContainsAny(name, "*{}") || strings.ContainsFunc(name, isNotASCII) {
				return []string{anyHost}
			}
			keys = append(keys, strings.TrimPrefix(foldCase(host), "*"))
		}
		return keys
	}
	return []string{anyHost}
}

// hostKeys returns the index keys of the routes that a Host header could match. For
// "A.example.com:443" they are anyHost, "a.example.com", and ".example.com" for *.example.com.
func hostKeys(host string) [3]string {
	name := strings.TrimSuffix(strings.TrimPrefix(host, "["), "]")
	if strings.Contains(host, ":") {
		if withoutPort, _, err := net.SplitHostPort(host); err == nil {
			name = withoutPort
		}
	}
	name = foldCase(name)
	wildcardKey := name[max(strings.IndexByte(name, '.'), 0):]
	return [3]string{anyHost, name, wildcardKey}
}

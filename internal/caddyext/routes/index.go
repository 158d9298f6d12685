package routes

import (
	"net"
	"regexp"
	"slices"
	"strings"
	"sync"

	"github.com/caddyserver/caddy/v2/modules/caddyhttp"
)

// routeIndex is what can be worked out from a server's routes before any request. It lets a walk
// pass over routes that can't match, so that a walk costs about the same in a site of any size.
// It never decides that a route does match, and no request changes it. A walk tries whatever the index does not know.
type routeIndex struct {
	lists         map[*caddyhttp.Route]*listIndex // by the list's first route
	paths         map[*caddyhttp.MatchPath]pathMatcherInfo
	regexps       map[*caddyhttp.MatchPathRE]regexpMatcherInfo
	isLightweight map[*caddyhttp.Route]bool // the routes that a bare walk can take
}

// pathMatcherInfo is what is known of a `path` matcher.
type pathMatcherInfo struct {
	literals       []requiredLiterals // for each pattern
	decisiveLength int
	caseSensitive  func() caseSensitivePatterns
}

// regexpMatcherInfo is what is known of a `path_regexp` matcher.
type regexpMatcherInfo struct {
	literals []requiredLiterals // of its one pattern
	compiled func() *regexp.Regexp
}

func (t *Table) newIndex() *routeIndex {
	ix := &routeIndex{
		lists:         map[*caddyhttp.Route]*listIndex{},
		paths:         map[*caddyhttp.MatchPath]pathMatcherInfo{},
		regexps:       map[*caddyhttp.MatchPathRE]regexpMatcherInfo{},
		isLightweight: map[*caddyhttp.Route]bool{},
	}
	ix.addRoutes(t, t.server.Routes, t.server.Errors)
	for _, route := range t.server.NamedRoutes {
		ix.addRoute(t, route)
	}
	return ix
}

func (ix *routeIndex) addRoutes(m *Table, list caddyhttp.RouteList, onError *caddyhttp.HTTPErrorConfig) {
	for i := range list {
		ix.addRoute(m, &list[i])
	}
	if len(list) > 0 {
		ix.lists[&list[0]] = ix.newListIndex(list)
	}
	if onError != nil {
		ix.addRoutes(m, onError.Routes, nil)
	}
}

func (ix *routeIndex) addRoute(m *Table, route *caddyhttp.Route) {
	ix.addMatchers(m, route.MatcherSets)
	ix.isLightweight[route] = isLightweightRoute(route)
	for _, handler := range route.Handlers {
		if subroute, ok := handler.(*caddyhttp.Subroute); ok {
			ix.addRoutes(m, subroute.Routes, subroute.Errors)
		}
	}
}

func (ix *routeIndex) addMatchers(m *Table, sets []caddyhttp.MatcherSet) {
	for _, matcher := range slices.Concat(sets...) {
		switch matcher := matcher.(type) {
		case *caddyhttp.MatchNot:
			ix.addMatchers(m, matcher.MatcherSets)
		case *caddyhttp.MatchPath:
			known := pathMatcherInfo{
				decisiveLength: decisiveLength(*matcher),
				caseSensitive:  sync.OnceValue(func() caseSensitivePatterns { return m.newCaseSensitivePatterns(*matcher) }),
			}
			for _, pattern := range *matcher {
				known.literals = append(known.literals, literalsOfGlob(pattern))
			}
			ix.paths[matcher] = known
		case *caddyhttp.MatchPathRE:
			ix.regexps[matcher] = regexpMatcherInfo{
				literals: []requiredLiterals{literalsOfRegexp(matcher.Pattern)},
				// Caddy has compiled the same pattern, or the config would not have loaded.
				compiled: sync.OnceValue(func() *regexp.Regexp { return regexp.MustCompile(matcher.Pattern) }),
			}
		}
	}
}

// literalsOf returns the literals of each of a matcher's patterns, or nil if it is no matcher of paths.
func (ix *routeIndex) literalsOf(matcher any) []requiredLiterals {
	switch matcher := matcher.(type) {
	case *caddyhttp.MatchPath:
		return ix.paths[matcher].literals
	case *caddyhttp.MatchPathRE:
		return ix.regexps[matcher].literals
	}
	return nil
}

// listIndex has the positions of a list's routes, by what a request needs in order to match them.
type listIndex struct {
	byHost          map[string][]int // see hostKeys
	byHostAndPath   map[hostAndPrefix][]int
	prefixLengths   []int // each length that a prefix in byHostAndPath has
	hasHostMatchers bool
}

type hostAndPrefix struct{ host, prefix string }

func (ix *routeIndex) newListIndex(list caddyhttp.RouteList) *listIndex {
	l := &listIndex{byHost: map[string][]int{}, byHostAndPath: map[hostAndPrefix][]int{}}
	for position := range list {
		sets := list[position].MatcherSets
		if len(sets) == 0 {
			sets = caddyhttp.MatcherSets{nil}
		}
		for _, set := range sets {
			for _, host := range requiredHosts(set) {
				l.byHost[host] = append(l.byHost[host], position)
			}
			hosts, prefixes := ix.requirements(set)
			l.add(position, hosts, prefixes)
		}
	}
	return l
}

func (l *listIndex) add(position int, hosts, prefixes []string) {
	for _, prefix := range prefixes {
		if !slices.Contains(l.prefixLengths, len(prefix)) {
			l.prefixLengths = append(l.prefixLengths, len(prefix))
		}
		for _, host := range hosts {
			key := hostAndPrefix{host, prefix}
			l.byHostAndPath[key] = append(l.byHostAndPath[key], position)
			l.hasHostMatchers = l.hasHostMatchers || host != ""
		}
	}
}

// requirements returns the hosts and the path prefixes of which a request needs one each to match a set.
// The empty string stands for any. A matcher that may fail, or may set a placeholder, does so even
// if a later one in its set does not match. So only that matcher itself can rule out its set.
func (ix *routeIndex) requirements(set caddyhttp.MatcherSet) (hosts, prefixes []string) {
	hosts, prefixes = []string{""}, []string{""}
	withEffects := slices.DeleteFunc(slices.Clone(set), hasNoSideEffects)
	if len(withEffects) > 1 {
		return hosts, prefixes
	}
	if len(withEffects) == 1 {
		set = withEffects
	}
	for _, matcher := range set {
		if all := ix.literalsOf(matcher); all != nil {
			prefixes = nil
			for _, required := range all {
				prefixes = append(prefixes, required.prefix)
			}
		}
	}
	return requiredHosts(set), prefixes
}

// hasNoSideEffects reports whether a matcher never fails and sets no placeholder.
func hasNoSideEffects(matcher any) bool {
	switch matcher := matcher.(type) {
	case *caddyhttp.MatchHost, *caddyhttp.MatchPath, *caddyhttp.MatchMethod, *caddyhttp.MatchHeader, *caddyhttp.MatchQuery:
		return true
	case *caddyhttp.MatchNot:
		return every(slices.Concat(matcher.MatcherSets...), hasNoSideEffects)
	}
	return false
}

func every[T any](list []T, holds func(T) bool) bool {
	return !slices.ContainsFunc(list, func(item T) bool { return !holds(item) })
}

// requiredHosts returns keys of which a request's hostKeys must have one to match a set.
func requiredHosts(set caddyhttp.MatcherSet) (keys []string) {
	for _, matcher := range set {
		hosts, ok := matcher.(*caddyhttp.MatchHost)
		if !ok {
			continue
		}
		for _, host := range *hosts {
			name := strings.TrimPrefix(host, "*.")
			if strings.ContainsAny(name, "*{}") || strings.ContainsFunc(name, isNotASCII) {
				return []string{""}
			}
			keys = append(keys, strings.TrimPrefix(foldCase(host), "*"))
		}
		return keys
	}
	return []string{""}
}

// hostKeys returns the keys of the routes that a Host header can match: those for any host,
// those for this host, and those with a wildcard for its first label.
func hostKeys(host string) [3]string {
	name := strings.TrimSuffix(strings.TrimPrefix(host, "["), "]")
	if strings.Contains(host, ":") {
		if withoutPort, _, err := net.SplitHostPort(host); err == nil {
			name = withoutPort
		}
	}
	name = foldCase(name)
	return [3]string{"", name, name[max(strings.IndexByte(name, '.'), 0):]}
}

// next returns the first position from start on whose route may match a host and the key of a path, or else end.
func (l *listIndex) next(start, end int, host, key string) int {
	hosts := []string{""}
	if l.hasHostMatchers {
		keys := hostKeys(host)
		hosts = keys[:]
	}
	for _, length := range l.prefixLengths {
		if length > len(key) {
			continue
		}
		for _, host := range hosts {
			positions := l.byHostAndPath[hostAndPrefix{host, key[:length]}]
			if i, _ := slices.BinarySearch(positions, start); i < len(positions) {
				end = min(end, positions[i])
			}
		}
	}
	return end
}

// routesForHost returns, in order, the routes of a list that a request with this Host header may match.
func (ix *routeIndex) routesForHost(list caddyhttp.RouteList, host string) (routes []*caddyhttp.Route) {
	if len(list) == 0 {
		return nil
	}
	var positions []int
	for _, key := range hostKeys(host) {
		positions = append(positions, ix.lists[&list[0]].byHost[key]...)
	}
	slices.Sort(positions)
	for _, position := range slices.Compact(positions) {
		routes = append(routes, &list[position])
	}
	return routes
}

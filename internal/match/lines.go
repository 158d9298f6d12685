package match

import (
	"fmt"
	"maps"
	"regexp"
	"slices"
	"strings"

	"github.com/caddyserver/caddy/v2"
	"github.com/caddyserver/caddy/v2/modules/caddyhttp"
	"golang.org/x/net/http/httpguts"
)

var (
	placeholder      = regexp.MustCompile(`\{([^{}]+)\}`)
	caddyPlaceholder = regexp.MustCompile(`(^|[^\\])\{(http|env|file|system|time)\.[^{}]*\}`)
)

var protocols = []string{"grpc", "https", "http", "http/1.0", "http/1.0+", "http/1.1", "http/1.1+", "http/2", "http/2+", "http/3", "http/3+"}

// isEmpty recognises the matchers that only JSON can leave with nothing to check.
func isEmpty(matcher caddy.Module) bool {
	switch m := matcher.(type) {
	case *caddyhttp.VarsMatcher:
		return len(*m) == 0
	case *caddyhttp.MatchVarsRE:
		return len(*m) == 0
	case *caddyhttp.MatchHeader:
		return len(*m) == 0
	case *caddyhttp.MatchHeaderRE:
		return len(*m) == 0
	case *caddyhttp.MatchNot:
		return len(m.MatcherSets) == 0
	}
	return false
}

// whyNeverMatches returns the fault, with its remedy, of a line that Caddy loads but reads otherwise than it is written.
func whyNeverMatches(matcher caddy.Module) string {
	switch m := matcher.(type) {
	case *caddyhttp.VarsMatcher:
		return firstFault(slices.Sorted(maps.Keys(*m)), badVariable)
	case *caddyhttp.MatchVarsRE:
		return firstFault(slices.Sorted(maps.Keys(*m)), badVariable) + firstFault(patternsOf(*m), unexpanded)
	case *caddyhttp.MatchHeader:
		return firstFault(slices.Sorted(maps.Keys(*m)), badHeaderName)
	case *caddyhttp.MatchHeaderRE:
		return firstFault(slices.Sorted(maps.Keys(*m)), badHeaderName) + firstFault(patternsOf(*m), unexpanded)
	case *caddyhttp.MatchPathRE:
		return unexpanded(m.Pattern)
	case *caddyhttp.MatchURLPattern:
		return unexpanded(m.Pattern)
	case *caddyhttp.MatchMethod:
		return firstFault(*m, badMethod)
	case *caddyhttp.MatchPath:
		return firstFault(*m, badPath)
	case *caddyhttp.MatchHost:
		return firstFault(*m, badHost)
	case *caddyhttp.MatchProtocol:
		if !slices.Contains(protocols, string(*m)) {
			return fmt.Sprintf("protocol is %q; it must be one of: %s", string(*m), strings.Join(protocols, ", "))
		}
	}
	return ""
}

func firstFault(values []string, faultOf func(string) string) string {
	for _, value := range values {
		if fault := faultOf(value); fault != "" {
			return fault
		}
	}
	return ""
}

func patternsOf(byKey map[string]*caddyhttp.MatchRegexp) (patterns []string) {
	for _, key := range slices.Sorted(maps.Keys(byKey)) {
		patterns = append(patterns, byKey[key].Pattern)
	}
	return patterns
}

func badVariable(key string) string {
	if whole := placeholder.FindString(key) == key; !whole && (strings.Contains(key, "{") || strings.HasPrefix(key, "http.mcp_auth.") || strings.HasPrefix(key, "http.request.")) {
		return key + " is read as a variable's name; write one placeholder, in braces and with nothing around it"
	}
	return ""
}

func unexpanded(pattern string) string {
	if caddyPlaceholder.MatchString(pattern) {
		return "a placeholder is not expanded in the pattern " + pattern + "; use expression"
	}
	return ""
}

func badHeaderName(name string) string {
	if !httpguts.ValidHeaderFieldName(name) {
		return name + " is not a header's name; write it with no colon, and for a placeholder use vars"
	}
	return ""
}

func badMethod(method string) string {
	if !httpguts.ValidHeaderFieldName(method) { // both are tokens
		return method + " is not an HTTP method; for a JSON-RPC method, write a method rule"
	}
	return ""
}

func badPath(pattern string) string {
	if strings.IndexAny(pattern, "/*{") != 0 {
		return "the path " + pattern + " does not begin with /; it is the URL's path, and a tool's arguments are placeholders"
	}
	return ""
}

func badHost(host string) string {
	if strings.Count(host, ":") == 1 && !strings.Contains(host, "{") || strings.Contains(host, "/") {
		return "the host " + host + " is compared without a scheme, port or path; remove that"
	}
	return ""
}

// placeholdersInPatterns returns those that Caddy expands before it looks for wildcards.
func placeholdersInPatterns(matcher caddy.Module) (names []string) {
	var patterns []string
	switch m := matcher.(type) {
	case *caddyhttp.MatchHeader:
		patterns = slices.Concat(slices.Collect(maps.Values(*m))...)
	case *caddyhttp.MatchQuery:
		patterns = slices.Concat(slices.Collect(maps.Values(*m))...)
	case *caddyhttp.MatchPath:
		patterns = *m
	case *caddyhttp.MatchHost:
		patterns = *m
	case *caddyhttp.MatchExpression:
		patterns = escapedPlaceholder.FindAllString(m.Expr, -1)
	}
	for _, found := range placeholder.FindAllStringSubmatch(strings.Join(patterns, " "), -1) {
		// What the operator's environment holds may be meant as a pattern.
		if !strings.HasPrefix(found[1], "env.") && !strings.HasPrefix(found[1], "file.") {
			names = append(names, found[1])
		}
	}
	return names
}

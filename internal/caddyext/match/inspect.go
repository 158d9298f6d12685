package match

import (
	"cmp"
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
	anyPlaceholder   = regexp.MustCompile(`\{([^{}]+)\}`)
	caddyPlaceholder = regexp.MustCompile(`(^|[^\\])\{(http|env|file|system|time)\.[\w.:/-]+\}`)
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

// whyNeverMatches returns the fault, with its remedy, of a line that Caddy loads but reads
// otherwise than it is written. whole is false if another of its alternatives can match.
func whyNeverMatches(matcher caddy.Module) (fault string, whole bool) {
	switch m := matcher.(type) {
	case *caddyhttp.VarsMatcher:
		return firstProblem(slices.Sorted(maps.Keys(*m)), varsKeyProblem)
	case *caddyhttp.MatchVarsRE:
		return firstProblem(slices.Sorted(maps.Keys(*m)), func(key string) string { return cmp.Or(varsKeyProblem(key), regexpProblem((*m)[key].Pattern)) })
	case *caddyhttp.MatchMethod:
		return firstProblem(*m, methodProblem)
	case *caddyhttp.MatchPath:
		return firstProblem(*m, pathProblem)
	case *caddyhttp.MatchHost:
		return firstProblem(*m, hostProblem)
	case *caddyhttp.MatchHeader:
		fault, _ = firstProblem(slices.Sorted(maps.Keys(*m)), headerNameProblem)
	case *caddyhttp.MatchHeaderRE:
		fault, _ = firstProblem(slices.Sorted(maps.Keys(*m)), func(name string) string { return cmp.Or(headerNameProblem(name), regexpProblem((*m)[name].Pattern)) })
	case *caddyhttp.MatchPathRE:
		fault = regexpProblem(m.Pattern)
	case *caddyhttp.MatchURLPattern:
		fault = regexpProblem(m.Pattern)
	case *caddyhttp.MatchProtocol:
		if !slices.Contains(protocols, string(*m)) {
			fault = fmt.Sprintf("protocol is %q; it must be one of: %s", string(*m), strings.Join(protocols, ", "))
		}
	}
	return fault, fault != ""
}

// firstProblem also reports whether every value has one.
func firstProblem(values []string, faultOf func(string) string) (first string, all bool) {
	all = len(values) > 0
	for _, value := range values {
		fault := faultOf(value)
		first, all = cmp.Or(first, fault), all && fault != ""
	}
	return first, all
}

func varsKeyProblem(key string) string {
	if whole := anyPlaceholder.FindString(key) == key; !whole && (strings.Contains(key, "{") || strings.HasPrefix(key, "http.mcp_auth.") || strings.HasPrefix(key, "http.request.")) {
		return key + " is read as a variable's name; write one placeholder, in braces and with nothing around it"
	}
	return ""
}

func regexpProblem(pattern string) string {
	if caddyPlaceholder.MatchString(pattern) {
		return "a placeholder is not expanded in the pattern " + pattern + "; use expression"
	}
	return ""
}

func headerNameProblem(name string) string {
	if !httpguts.ValidHeaderFieldName(name) {
		return name + " is not a header's name; write it with no colon, and for a placeholder use vars"
	}
	return ""
}

func methodProblem(method string) string {
	if !httpguts.ValidHeaderFieldName(method) { // both are tokens
		return method + " is not an HTTP method; for a JSON-RPC method, write a method rule"
	}
	return ""
}

func pathProblem(pattern string) string {
	if strings.IndexAny(pattern, "/*{") != 0 {
		return "the path " + pattern + " does not begin with /; it is the URL's path, and a tool's arguments are placeholders"
	}
	return ""
}

func hostProblem(host string) string {
	if strings.Count(host, ":") == 1 && !strings.Contains(host, "{") || strings.Contains(host, "/") {
		return "the host " + host + " is compared without a scheme, port or path; remove that"
	}
	return ""
}

// wildcardPatterns returns the values in which Caddy expands placeholders, and only then looks for wildcards.
func wildcardPatterns(matcher caddy.Module) []string {
	switch m := matcher.(type) {
	case *caddyhttp.MatchHeader:
		return slices.Concat(slices.Collect(maps.Values(*m))...)
	case *caddyhttp.MatchQuery:
		return slices.Concat(slices.Collect(maps.Values(*m))...)
	case *caddyhttp.MatchPath:
		return *m
	case *caddyhttp.MatchHost:
		return *m
	}
	return nil
}

func requestPlaceholdersIn(patterns []string) (names []string) {
	for _, found := range anyPlaceholder.FindAllStringSubmatch(strings.Join(patterns, " "), -1) {
		// What the operator's environment holds may be meant as a pattern.
		if !strings.HasPrefix(found[1], "env.") && !strings.HasPrefix(found[1], "file.") {
			names = append(names, found[1])
		}
	}
	return names
}

package match

import (
	"fmt"
	"maps"
	"net/http"
	"regexp"
	"slices"
	"strings"

	"github.com/caddyserver/caddy/v2"
	"github.com/caddyserver/caddy/v2/modules/caddyhttp"
	"golang.org/x/net/http/httpguts"
)

// This file inspects the config of single matchers while a Condition loads.

var (
	// anyPlaceholder matches any text in braces, and captures the text.
	anyPlaceholder = regexp.MustCompile(`\{([^{}]+)\}`)

	// caddyPlaceholder matches an unescaped placeholder in one of Caddy's standard namespaces. Unlike
	// anyPlaceholder, it does not match the braces of a regular expression, such as {2,3}.
	caddyPlaceholder = regexp.MustCompile(`(^|[^\\])\{(http|env|file|system|time)\.[\w.:/-]+\}`)
)

// protocols are the values that Caddy's protocol matcher knows. It loads any other value, but never
// matches it.
var protocols = []string{
	"grpc", "https", "http",
	"http/1.0", "http/1.0+", "http/1.1", "http/1.1+", "http/2", "http/2+", "http/3", "http/3+",
}

// isEmpty reports whether matcher is a vars, vars_regexp, header, header_regexp or not matcher with
// nothing to check. Such a matcher matches every request, except for vars_regexp, which matches
// none. Only a JSON config can have such a matcher.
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

// whyNeverMatches looks for a value that Caddy loads without complaint, but that can never match as
// its author intended. It returns the problem with its remedy, or "" if it finds none.
// affectsWholeMatcher is false if there is no problem, or if the matcher has an alternative value
// that can match.
func whyNeverMatches(matcher caddy.Module) (problem string, affectsWholeMatcher bool) {
	switch m := matcher.(type) {
	// The keys or values of these matchers are alternatives.
	case *caddyhttp.VarsMatcher:
		return firstProblem(slices.Sorted(maps.Keys(*m)), varsKeyProblem)
	case *caddyhttp.MatchVarsRE:
		return firstProblem(slices.Sorted(maps.Keys(*m)), func(key string) string {
			if problem := varsKeyProblem(key); problem != "" {
				return problem
			}
			return regexpProblem((*m)[key].Pattern)
		})
	case *caddyhttp.MatchMethod:
		return firstProblem(*m, methodProblem)
	case *caddyhttp.MatchPath:
		return firstProblem(*m, pathProblem)
	case *caddyhttp.MatchHost:
		return firstProblem(*m, hostProblem)

	// These matchers have no alternatives, so any problem affects the whole matcher.
	case *caddyhttp.MatchHeader:
		problem, _ = firstProblem(slices.Sorted(maps.Keys(*m)), headerNameProblem)
	case *caddyhttp.MatchHeaderRE:
		problem, _ = firstProblem(slices.Sorted(maps.Keys(*m)), func(name string) string {
			if problem := headerNameProblem(name); problem != "" {
				return problem
			}
			return regexpProblem((*m)[name].Pattern)
		})
	case *caddyhttp.MatchPathRE:
		problem = regexpProblem(m.Pattern)
	case *caddyhttp.MatchURLPattern:
		problem = regexpProblem(m.Pattern)
	case *caddyhttp.MatchProtocol:
		if !slices.Contains(protocols, string(*m)) {
			problem = fmt.Sprintf("protocol is %q; it must be one of: %s", string(*m), strings.Join(protocols, ", "))
		}
	}
	return problem, problem != ""
}

// firstProblem returns the first non-empty result of problemOf for values, or "". allHaveProblems
// is true if there are values and every one of them has a problem.
func firstProblem(values []string, problemOf func(string) string) (first string, allHaveProblems bool) {
	allHaveProblems = len(values) > 0
	for _, value := range values {
		problem := problemOf(value)
		if problem == "" {
			allHaveProblems = false
		} else if first == "" {
			first = problem
		}
	}
	return first, allHaveProblems
}

// varsKeyProblem describes the mistake if the key of a vars matcher was meant as a placeholder, but
// is not exactly one placeholder in braces. Caddy reads such a key as a variable's name. Otherwise
// it returns "".
func varsKeyProblem(key string) string {
	isOnePlaceholder := anyPlaceholder.FindString(key) == key
	meantAsPlaceholder := strings.Contains(key, "{") ||
		strings.HasPrefix(key, "http.mcp_auth.") ||
		strings.HasPrefix(key, "http.request.")
	if meantAsPlaceholder && !isOnePlaceholder {
		return key + " is read as a variable's name; write one placeholder, in braces and with nothing around it"
	}
	return ""
}

// regexpProblem describes the mistake if a regular expression or URL pattern contains a
// placeholder, which Caddy does not expand there. Otherwise it returns "".
func regexpProblem(pattern string) string {
	if caddyPlaceholder.MatchString(pattern) {
		return "a placeholder is not expanded in the pattern " + pattern + "; use expression"
	}
	return ""
}

// headerNameProblem describes the mistake if name is not a valid header name. Otherwise it returns
// "".
func headerNameProblem(name string) string {
	if !httpguts.ValidHeaderFieldName(name) {
		return name + " is not a header's name; write it with no colon, and for a placeholder use vars"
	}
	return ""
}

// methodProblem describes the mistake if method can't be an HTTP method, as the JSON-RPC method
// tools/call can't. Otherwise it returns "".
func methodProblem(method string) string {
	// Methods and header names have the same syntax (RFC 9110, sections 5.1 and 9.1).
	if !httpguts.ValidHeaderFieldName(method) {
		return method + " is not an HTTP method; for a JSON-RPC method, write a method rule"
	}
	return ""
}

// pathProblem describes the mistake if a path pattern does not start with a slash, a wildcard or a
// placeholder. Otherwise it returns "".
func pathProblem(pattern string) string {
	if strings.IndexAny(pattern, "/*{") != 0 {
		return "the path " + pattern + " does not begin with /; path matches the URL's path, so for a tool's argument use a placeholder"
	}
	return ""
}

// hostProblem describes the mistake if a host pattern has a scheme, port or path, none of which
// Caddy compares. Otherwise it returns "".
func hostProblem(host string) string {
	// An IPv6 address has several colons, and a placeholder's key may have one.
	hasPort := strings.Count(host, ":") == 1 && !strings.Contains(host, "{")
	if hasPort || strings.Contains(host, "/") {
		return "the host " + host + " is compared without a scheme, port or path; remove that"
	}
	return ""
}

// subjectsOf names the parts of a request that matcher tests, such as "client_ip" or "header
// X-Env". It covers only the matchers whose repeated lines are alternatives in a route, and returns
// nil for others.
func subjectsOf(matcher caddy.Module) []string {
	var subjects []string
	switch m := matcher.(type) {
	case *caddyhttp.MatchHeader:
		for name := range *m {
			subjects = append(subjects, "header "+http.CanonicalHeaderKey(name))
		}
	case *caddyhttp.MatchQuery:
		for name := range *m {
			subjects = append(subjects, "query "+name)
		}
	case *caddyhttp.VarsMatcher:
		for key := range *m {
			subjects = append(subjects, "vars "+key)
		}
	case *caddyhttp.MatchClientIP, *caddyhttp.MatchRemoteIP, *caddyhttp.MatchHost, *caddyhttp.MatchPath, *caddyhttp.MatchMethod:
		subjects = []string{caddy.GetModuleName(m)}
	}
	return subjects
}

// wildcardPatterns returns the values of matcher in which Caddy first expands placeholders and then
// looks for wildcards. It returns nil for a matcher that has no such values.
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

// requestPlaceholdersIn returns the keys of the placeholders in patterns whose values a caller may
// control. It leaves out {env.*} and {file.*}, whose values come from the operator and may be meant
// as patterns.
func requestPlaceholdersIn(patterns []string) []string {
	var keys []string
	for _, submatches := range anyPlaceholder.FindAllStringSubmatch(strings.Join(patterns, " "), -1) {
		key := submatches[1]
		if !strings.HasPrefix(key, "env.") && !strings.HasPrefix(key, "file.") {
			keys = append(keys, key)
		}
	}
	return keys
}

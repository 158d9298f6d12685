package routes

import (
	"fmt"
	"math/rand/v2"
	"strings"
)

// maxDepth is how deeply a random layout nests its directives.
const maxDepth = 3

// randomLayout returns a random layout with the number n. It has at least one block and one proxy,
// but they may be anywhere, so the upstream may or may not be guarded.
func randomLayout(random *rand.Rand, n int) siteLayout {
	for {
		g := &layoutGenerator{Rand: random, layoutNumber: n}
		directives := g.directives(0)
		if g.IntN(4) == 0 {
			directives += " ; mcp_auth_metadata"
		}
		if g.IntN(4) == 0 {
			statuses := g.pick("", "", "400", "405", "4xx", "502 503", "5xx")
			directives += " ; handle_errors " + statuses + " " + g.nestedDirectives(0)
		}

		text := g.namedRoutes + directives
		if strings.Contains(text, "BLOCK") && strings.Contains(text, "PROXY") {
			resourcePath := g.pick("/mcp", "/mcp", "/api/mcp", "/api/mcp", "/")
			return newSiteLayout(n, resourcePath, g.namedRoutes, directives)
		}
	}
}

// layoutGenerator writes the directives of one random layout, with the abbreviations of
// newSiteLayout.
type layoutGenerator struct {
	*rand.Rand

	layoutNumber int
	nameCount    int

	// namedRoutes has the definitions of the named routes that the directives invoke.
	namedRoutes string
}

// pick returns one of choices at random. Repeating a choice makes it more likely.
func (g *layoutGenerator) pick(choices ...string) string { return choices[g.IntN(len(choices))] }

// newName returns a name for a matcher or a named route that is unique in the whole config.
func (g *layoutGenerator) newName() string {
	g.nameCount++
	return fmt.Sprintf("n%d-%d", g.layoutNumber, g.nameCount)
}

// directives returns up to four random directives at this depth of nesting, and fewer when nested.
func (g *layoutGenerator) directives(depth int) string {
	var lines []string
	for range 1 + g.IntN(4-min(depth, 2)) {
		lines = append(lines, g.directive(depth))
	}
	return strings.Join(lines, " ; ")
}

// nestedDirectives returns random directives in braces, as the body of a directive at this depth.
func (g *layoutGenerator) nestedDirectives(depth int) string {
	return "{ ; " + g.directives(depth+1) + " ; }"
}

// directive returns one random directive, or a block followed by a proxy. At maxDepth, it returns
// none that contains other directives.
func (g *layoutGenerator) directive(depth int) string {
	// Each case below has a range of numbers, whose size is its weight. The cases that contain no
	// other directives come first.
	const leafWeight, totalWeight = 13, 20
	limit := totalWeight
	if depth == maxDepth {
		limit = leafWeight
	}

	switch n := g.IntN(limit); {
	case n < 2:
		return g.withMatcher("BLOCK", "")
	case n < 4:
		return g.withMatcher("PROXY", "")
	case n < 7:
		return g.withMatcher("BLOCK", "") + " ; PROXY"
	case n < 9:
		target := g.pick("/mcp", "/mcp/", "/api/mcp", "/other", "/api{uri}", "{path}/", "?debug=1", "/mcp?")
		return g.withMatcher("rewrite", target)
	case n < 10:
		operation := g.pick(
			"strip_prefix /api", "strip_prefix /mcp", "strip_suffix /mcp",
			"replace mcp other", "path_regexp ^/api /v2", "query -debug",
		)
		return g.withMatcher("uri", operation)
	case n < 11:
		return g.withMatcher("respond", g.pick("ok", "404"))
	case n < 12:
		return g.withMatcher("vars", "zone inner")
	case n < leafWeight:
		return g.withMatcher("error", g.pick("403", "503"))
	case n < 16:
		return g.withMatcher("handle", g.nestedDirectives(depth))
	case n < 17:
		prefix := g.pick("/api/*", "/api*", "/mcp*", "/v2/*")
		return "handle_path " + prefix + " " + g.nestedDirectives(depth)
	case n < 18:
		return g.withMatcher("route", g.nestedDirectives(depth))
	default:
		return g.invokeNewRoute(depth)
	}
}

// invokeNewRoute adds a random named route to namedRoutes, and returns a directive that invokes it.
func (g *layoutGenerator) invokeNewRoute(depth int) string {
	name := g.newName()
	body := g.nestedDirectives(depth)

	// Of several bare directives in a named route, Caddy's adapter may keep only one, and the plugin
	// never sees the rest. So the body is wrapped in a single directive.
	wrapper := g.pick("route", "handle")
	g.namedRoutes += "&(" + name + ") { ; " + wrapper + " " + body + " ; } ; "
	return g.withMatcher("invoke", name)
}

// withMatcher returns the directive with a random matcher before its arguments: *, a path, or a
// named matcher with one or two conditions, whose definition it includes.
func (g *layoutGenerator) withMatcher(directive, arguments string) string {
	switch g.IntN(5) {
	case 0, 1:
		return directive + " * " + arguments
	case 2:
		return directive + " " + g.pathPattern() + " " + arguments
	}

	name := "@" + g.newName()
	conditions := g.condition()
	if g.IntN(4) == 0 {
		conditions += " ; not " + g.condition()
	}
	return name + " { ; " + conditions + " ; } ; " + directive + " " + name + " " + arguments
}

// pathPattern returns a random pattern for Caddy's path matcher.
func (g *layoutGenerator) pathPattern() string {
	return g.pick("/mcp", "/mcp*", "/mcp/*", "/MCP", "/api/*", "/api/mcp", "/*/mcp", "/other", "/", "/*", "/.well-known/*")
}

// condition returns one random line of a named matcher. It uses only the headers and the query
// parameter that siteLayout.requestVariants knows.
func (g *layoutGenerator) condition() string {
	switch g.IntN(9) {
	case 0:
		return "path " + g.pathPattern() + " " + g.pathPattern()
	case 1:
		return "path_regexp " + g.pick("^/mcp", "mcp$", "^/api/", "^/(api/)?mcp/?$")
	case 2:
		return "method " + g.pick("POST", "GET", "DELETE", "GET POST", "POST GET DELETE")
	case 3:
		return "host " + g.pick("HOST", "*.*.test", "other.test")
	case 4:
		return "header " + g.pick("X-Env test", "X-Env prod", "X-Key *", "X-Key k", "!X-Key")
	case 5:
		return "query " + g.pick("debug=1", "debug=*")
	case 6:
		expression := g.pick(
			`{method} == "POST"`,
			`{path}.startsWith("/api")`,
			`path("/mcp*") || method("GET")`,
			`{header.X-Env} == "test"`,
			`{query.debug} != "1"`,
			`header({"X-Key": "k"})`,
		)
		return "expression `" + expression + "`"
	case 7:
		return "vars " + g.pick("zone inner", "{method} GET", "{header.X-Env} prod")
	default:
		return "not " + g.condition()
	}
}

package routes

import (
	"cmp"
	"crypto/tls"
	"errors"
	"fmt"
	"math/rand/v2"
	"net/http"
	"net/url"
	"os"
	"slices"
	"strconv"
	"strings"
	"testing"

	"github.com/caddyserver/caddy/v2"
	"github.com/caddyserver/caddy/v2/modules/caddyhttp"
)

// The index, required literals, lightweight walks and modeProbe exist only to save time. This test
// compares them, on random layouts, with full walks that try every route in every mode. The
// environment variable ROUTES_SEEDS sets the number of layouts.
func TestOptimizationsAgreeWithTheReferenceCheck(t *testing.T) {
	seeds, err := strconv.ParseUint(cmp.Or(os.Getenv("ROUTES_SEEDS"), "200"), 10, 64)
	if err != nil {
		t.Fatal(err)
	}
	const requestsPerLayout = 60
	outcomes := map[string]int{}

	for seed := range seeds {
		random := rand.New(rand.NewPCG(seed, 0))
		server := randomServer(random)
		table := loadTable(t, server)
		for range requestsPerLayout {
			r := randomRequest(random, table.server)
			fail := func(what string, got, want any) {
				t.Fatalf("seed %d, %s %s%s %v: %s is %+v, not %+v\n%s",
					seed, r.Method, r.Host, r.URL, r.Header, what, got, want, configJSON(t, server))
			}

			check := pathCheck{table: table, r: r, method: r.Method, target: *r.URL}
			probe := check.walkInMode(modeProbe, *r.URL)
			for mode := range modeCount {
				got := check.resultInMode(mode, *r.URL, probe)
				want := referenceWalk(table, r, *r.URL, mode)
				if !isSameRoute(got, want) {
					fail(fmt.Sprint("the route result in mode ", mode), got, want)
				}
			}

			// The reference check has no budget, so it can't confirm a refusal for cost.
			_, err := table.CheckPath(r)
			wantRefusal := referenceCheckRefuses(table, r)
			if errors.Is(err, errTooCostly) {
				outcomes["too costly"]++
			} else if (err != nil) != wantRefusal {
				fail("the refusal", err, wantRefusal)
			}

			// A handler between two checks may change the request.
			changed := randomRequest(random, table.server)
			r.Host = pick(random, r.Host, changed.Host)
			r.Header = changed.Header
			r.RemoteAddr = changed.RemoteAddr
			_, secondErr := table.CheckPath(r)
			wantRefusal = referenceCheckRefuses(table, r)
			if (secondErr != nil) != wantRefusal && !errors.Is(secondErr, errTooCostly) {
				fail("the refusal at a second check", secondErr, wantRefusal)
			}

			_, isLightweight := table.walkLightweight(r, r.Method, *r.URL, modeCaddy, nil)
			outcomes[fmt.Sprint("refused: ", err != nil)]++
			outcomes[fmt.Sprint("lightweight: ", isLightweight)]++
			outcomes[fmt.Sprint("modes differ: ", slices.Contains(probe.mayDifferIn[:], true))]++
		}
	}

	t.Log(outcomes)
	requests := int(seeds) * requestsPerLayout
	for _, outcome := range []string{
		"refused: true", "refused: false",
		"lightweight: true", "lightweight: false",
		"modes differ: true", "modes differ: false",
	} {
		if outcomes[outcome]*20 < requests {
			t.Errorf("under 5%% of the requests have %q, so that is hardly tested", outcome)
		}
	}
	if outcomes["too costly"]*100 > requests {
		t.Error("over 1% of the requests are refused for their cost alone")
	}
	if _, isSet := globalReplacer.Get("http.regexp.0"); isSet {
		t.Error("a lightweight walk stored a capture in the shared replacer")
	}
}

// isSameRoute reports whether two walks passed the same blocks and ended in the same way.
func isSameRoute(a, b routeResult) bool {
	return slices.Equal(a.blocks, b.blocks) &&
		a.responder == b.responder &&
		a.finalPath == b.finalPath &&
		a.inconclusive == b.inconclusive
}

// referenceWalk makes a full walk with an empty index, and so runs every matcher that it comes to.
func referenceWalk(table *Table, r *http.Request, target url.URL, mode matchMode) routeResult {
	w := table.newWalker(r, r.Method, target)
	w.index = new(routeIndex)
	w.mode = mode
	return w.run()
}

// referenceCheckRefuses reports whether r's path is ambiguous. It is the definition that CheckPath
// must agree with, and has no index, probe walk or budget.
func referenceCheckRefuses(table *Table, r *http.Request) bool {
	path := r.URL.EscapedPath()
	similarKnownPaths := table.knownPaths[knownPathKey(path)]
	if slices.Contains(similarKnownPaths, path) {
		return false
	}

	actual := referenceWalk(table, r, *r.URL, modeCaddy)
	missesBlockLeniently := func(target url.URL) bool {
		return table.compareLenient(actual, referenceWalk(table, r, target, modeLenient)) != nil
	}
	plain, lowerCase := isPlain(path)
	if plain && lowerCase && similarKnownPaths == nil && !containsAnyOf(path, table.capitalizedSegments...) {
		return table.patterns.mayMatchLeniently(path) && missesBlockLeniently(*r.URL)
	}

	variants := pathVariants(path)
	if hasDotSegment(path) || variants == nil {
		return true
	}
	for _, variant := range variants {
		variants = append(variants, table.knownPaths[knownPathKey(variant)]...)
	}
	for _, variant := range variants {
		target := withPath(*r.URL, variant)
		for _, mode := range []matchMode{modeCaddy, modeCaseSensitive, modeCaseInsensitive} {
			other := referenceWalk(table, r, target, mode)
			if !slices.Equal(actual.blocks, other.blocks) && (len(actual.blocks) > 0 || actual.mayShareUpstream(other)) {
				return true
			}
		}
		if missesBlockLeniently(target) {
			return true
		}
	}
	return false
}

// randomServer returns the JSON of a server with random routes, a catch-all proxy, one named route
// and sometimes error routes.
func randomServer(random *rand.Rand) object {
	server := object{
		"routes":       append(randomRoutes(random, 0), object{"handle": []object{proxyTo("one:1")}}),
		"named_routes": object{"named": randomRoute(random, 2)},
	}
	if random.IntN(3) == 0 {
		server["errors"] = object{"routes": randomRoutes(random, 1)}
	}
	return server
}

// randomRoutes returns a list of routes, which is shorter at a greater depth of nesting.
func randomRoutes(random *rand.Rand, depth int) []object {
	var routes []object
	for range 1 + random.IntN(8>>depth) {
		routes = append(routes, randomRoute(random, depth))
	}
	return routes
}

// randomRoute returns a route with up to two matcher sets, and one or two handlers.
func randomRoute(random *rand.Rand, depth int) object {
	var sets, handlers []object
	for range pick(random, 0, 1, 1, 1, 1, 1, 2) {
		sets = append(sets, randomMatcherSet(random))
	}
	for range 1 + random.IntN(2) {
		handlers = append(handlers, randomHandler(random, depth))
	}
	return object{"match": sets, "handle": handlers, "group": pick(random, "", "", "g", "h"), "terminal": random.IntN(12) == 0}
}

// randomHandler returns a handler of a kind that a walk treats specially, most often a block.
func randomHandler(random *rand.Rand, depth int) object {
	switch kind := random.IntN(16); {
	case kind < 6:
		return blockHandler(pick(random, "/mcp", "/api/mcp", "/Admin/mcp", "/sse/", "/"))
	case kind < 8:
		return proxyTo(pick(random, "one:1", "one:1", "two:1"))
	case kind < 10:
		return stripPrefix(pick(random, "/api", "/admin", "/a", "/mcp"))
	case kind < 13 && depth < 2:
		return object{"handler": "subroute", "routes": randomRoutes(random, depth+1)}
	}
	return pick(random,
		object{"handler": "rewrite", "uri": pick(random,
			"/mcp", "/ADMIN", "/api{http.request.uri}", "/{http.regexp.1}", "?debug=1", "admin", "/{http.vars.zone}",
		)},
		object{"handler": "rewrite", "strip_path_suffix": pick(random, "/mcp", "/")},
		object{"handler": "rewrite", "method": "GET"},
		object{"handler": "rewrite", "uri_substring": []object{{"find": "api", "replace": "admin"}}},
		object{"handler": "reverse_proxy", "upstreams": []object{{"dial": "one:1"}}, "rewrite": object{"uri": "/x{http.request.uri.path}"}},
		object{"handler": "headers", "request": object{"set": http.Header{pick(random, "X-Key", "Host"): {"b.test"}}}},
		object{"handler": "vars", "zone": "admin"},
		object{"handler": "error", "status_code": 403},
		object{"handler": "static_response"},
		object{"handler": "invoke", "name": "named"},
	)
}

// randomMatcherSet returns a set of one to three matchers, most often for the path.
func randomMatcherSet(random *rand.Rand) object {
	set := object{}
	for range pick(random, 1, 1, 1, 2, 3) {
		switch kind := random.IntN(16); {
		case kind < 7:
			set["path"] = []string{randomGlob(random), randomGlob(random)}[:1+random.IntN(2)]
		case kind < 10:
			set["path_regexp"] = object{"pattern": pick(random,
				"^/mcp", "^/(Admin)/", "^/(api|sse)/?$", "mcp$", "(?i)^/SSE", "^/api|/sse", `^/[a-z]+/(mcp)`,
				"^/(api/)?mcp", "(admin|)/mcp", "^/keys*", "(?m)^/?mcp", "^/café", "^/ſse", `^\.$`, "/a(dmin|pi)/(.*)",
			)}
		case kind < 12:
			set["host"] = []string{pick(random,
				"a.test", "B.test", "*.test", "*.Sub.test", "a.*", "::1", "{http.request.header.X-Key}", "keys.test",
			)}
		case kind < 13:
			set["not"] = []object{randomMatcherSet(random)}
		default:
			name := pick(random, "method", "header", "query", "remote_ip", "vars", "expression")
			set[name] = object{
				"method":     []string{"POST"},
				"header":     http.Header{"X-Key": {pick(random, "*", "{http.request.host}")}},
				"query":      url.Values{"debug": {"1"}},
				"remote_ip":  object{"ranges": []string{"10.0.0.0/8"}},
				"vars":       pick(random, object{"zone": []string{"admin"}}, object{"{http.request.uri.path}": []string{"/admin"}}),
				"expression": `{http.request.uri.path}.startsWith("/api")`,
			}[name]
		}
	}
	return set
}

// randomGlob returns a pattern for the path matcher.
func randomGlob(random *rand.Rand) string {
	return pick(random,
		"/mcp", "/mcp*", "/mcp/*", "/MCP", "/api/*", "/api/mcp", "/admin/*", "/Admin/*", "/admin", "/sse/",
		"/*/mcp", "*/mcp", "*admin*", "/", "/*", "*", "/a?i/*", "/[ab]pi/mcp", `/\mcp`, "/api//*", "/api%2F*",
		"/{http.vars.zone}/*", "/café/*", "/keys", "/api/*/x", "admin",
	)
}

// randomRequest returns a request whose path resembles those of randomServer's routes, often with
// unusual case, escapes or separators.
func randomRequest(random *rand.Rand, server *caddyhttp.Server) *http.Request {
	var path strings.Builder
	for i := range 1 + random.IntN(3) {
		if i > 0 && random.IntN(12) == 0 {
			path.WriteString(pick(random, "%2F", "%5C", "/../", `\`))
		} else {
			path.WriteString(pick(random, "/", "/", "/", "/", "/", "/", "/", "//"))
		}
		path.WriteString(pick(random,
			"mcp", "mcp", "mcp", "api", "api", "admin", "admin", "sse", "x", "keys", "MCP", "Admin", "API", "SSE",
			"%61pi", "%2561dmin", "caf%C3%A9", "CAF%C3%89", "%C5%BFse", "%E2%84%AAeys", "adm%C4%B0n", "",
		))
		if random.IntN(10) == 0 {
			path.WriteString(pick(random,
				";v=1", ".", "%20", "%0A", "%3F", ":1", "%FF", strings.Repeat("a", 80), strings.Repeat("/..A", 30),
			))
		}
	}
	u, err := url.ParseRequestURI(path.String() + pick(random, "", "", "/") + pick(random, "", "", "?debug=1"))
	if err != nil {
		panic(err)
	}
	r := &http.Request{
		Method:     pick(random, http.MethodPost, http.MethodGet),
		URL:        u,
		Host:       pick(random, "a.test", "a.test", "A.test:443", "b.test", "x.sub.test", "[::1]", "[::1]:80", "\u212Aeyſ.test", ""),
		Header:     pick(random, http.Header{}, http.Header{"X-Key": {"a.test"}}),
		RemoteAddr: pick(random, "192.0.2.1:1", "10.0.0.1:1"),
	}
	if random.IntN(8) == 0 {
		// An incomplete handshake means early data, on which the remote_ip matcher fails.
		r.TLS = new(tls.ConnectionState)
	}
	return caddyhttp.PrepareRequest(r, caddy.NewReplacer(), nil, server)
}

func TestCapturesFromTheLowerCasePathDoNotMisleadTheWalk(t *testing.T) {
	table := loadTable(t, object{"routes": []object{
		{"handle": []object{{"handler": "mcp_auth_metadata"}}},
		handle(object{"expression": `path_regexp('area', '^/(admin|team)/') && method('DELETE')`}, object{"handler": "static_response"}),
		{
			"match":  []object{{"vars": object{"{http.regexp.area.1}": []string{"admin"}}}},
			"handle": []object{blockHandler("/admin/mcp")},
		},
		handle(nil, proxyTo("one:1")),
	}})
	for path, wantRefusal := range map[string]bool{"/admin/mcp": false, "/admin/x": false, "/ADMIN/mcp": true, "/ADMIN/x": true} {
		if _, err := table.CheckPath(newRequest(t, table, path)); (err != nil) != wantRefusal {
			t.Errorf("%s: got %v", path, err)
		}
	}
}

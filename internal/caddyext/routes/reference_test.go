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

// The index, the literals, bare walks and the walk by everyRule only save time. This test compares them with
// full walks that try every route by every rule. ROUTES_SEEDS is how many layouts to try.
func TestOptimizationsAgreeWithTheReferenceCheck(t *testing.T) {
	seeds, err := strconv.ParseUint(cmp.Or(os.Getenv("ROUTES_SEEDS"), "200"), 10, 64)
	if err != nil {
		t.Fatal(err)
	}
	outcomes := map[string]int{}
	const requestsPerLayout = 60
	for seed := range seeds {
		random := rand.New(rand.NewPCG(seed, 0))
		server := randomServer(random)
		m := loadServer(t, server).tables[0]
		for range requestsPerLayout {
			r := randomRequest(random, m.server)
			fail := func(what string, got, want any) {
				t.Fatalf("seed %d, %s %s%s %v: %s is %+v, not %+v\n%s", seed, r.Method, r.Host, r.URL, r.Header, what, got, want, configJSON(t, server))
			}
			c := pathCheck{Table: m, r: r, method: r.Method, target: *r.URL}
			first := c.walkInMode(modeProbe, *r.URL)
			for rule := range modeProbe {
				got, want := c.resultInMode(rule, *r.URL, first), referenceWalk(m, r, *r.URL, rule)
				if !slices.Equal(got.blocks, want.blocks) || got.responder != want.responder || got.finalPath != want.finalPath || got.inconclusive != want.inconclusive {
					fail(fmt.Sprint("the trip by rule ", rule), got, want)
				}
			}
			_, err := m.CheckPath(r)
			if want := referenceCheckRefuses(m, r); (err != nil) != want && !errors.Is(err, errTooCostly) {
				fail("the refusal", err, want)
			}
			if errors.Is(err, errTooCostly) {
				outcomes["too costly"]++
			}
			// A handler between two checks may change the request.
			changed := randomRequest(random, m.server)
			r.Host, r.Header, r.RemoteAddr = pick(random, r.Host, changed.Host), changed.Header, changed.RemoteAddr
			_, again := m.CheckPath(r)
			if want := referenceCheckRefuses(m, r); (again != nil) != want && !errors.Is(again, errTooCostly) {
				fail("the refusal at a second check", again, want)
			}
			_, bare := m.walkLightweight(r, r.Method, *r.URL, modeCaddy, nil)
			outcomes[fmt.Sprint("refused: ", err != nil)]++
			outcomes[fmt.Sprint("bare: ", bare)]++
			outcomes[fmt.Sprint("rules differ: ", slices.Contains(first.mayDifferIn[:], true))]++
		}
	}
	t.Log(outcomes)
	for _, outcome := range []string{"refused: true", "refused: false", "bare: true", "bare: false", "rules differ: true", "rules differ: false"} {
		if outcomes[outcome]*20 < int(seeds)*requestsPerLayout {
			t.Errorf("under 5%% of the requests have %q, so that is hardly tested", outcome)
		}
	}
	if outcomes["too costly"]*100 > int(seeds)*requestsPerLayout {
		t.Error("over 1% of the requests are refused for their cost alone")
	}
	if _, set := globalReplacer.Get("http.regexp.0"); set {
		t.Error("a bare walk stored a capture in the shared replacer")
	}
}

// referenceWalk has an empty index, so it runs each of Caddy's matchers that it comes to.
func referenceWalk(m *Table, r *http.Request, target url.URL, rule matchMode) routeResult {
	w := m.newWalker(r, r.Method, target)
	w.index, w.mode = new(routeIndex), rule
	return w.run(nil)
}

// referenceCheckRefuses is the definition of an ambiguous path.
func referenceCheckRefuses(m *Table, r *http.Request) bool {
	path := r.URL.EscapedPath()
	places := m.knownPaths[knownPathKey(path)]
	if slices.Contains(places, path) {
		return false
	}
	own := referenceWalk(m, r, *r.URL, modeCaddy)
	if plain, lower := isPlain(path); plain && lower && places == nil && !containsAnyOf(path, m.capitalizedSegments...) {
		return m.patterns.mayMatchLeniently(path) && m.compareLenient(own, referenceWalk(m, r, *r.URL, modeLenient)) != nil
	}
	all := pathVariants(path)
	if hasDotSegment(path) || all == nil {
		return true
	}
	for _, reading := range all {
		all = append(all, m.knownPaths[knownPathKey(reading)]...)
	}
	for _, reading := range all {
		target := withPath(*r.URL, reading)
		for _, rule := range []matchMode{modeCaddy, modeCaseSensitive, modeCaseInsensitive} {
			other := referenceWalk(m, r, target, rule)
			if !slices.Equal(own.blocks, other.blocks) && (len(own.blocks) > 0 || own.mayShareUpstream(other)) {
				return true
			}
		}
		if m.compareLenient(own, referenceWalk(m, r, target, modeLenient)) != nil {
			return true
		}
	}
	return false
}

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

func randomRoutes(random *rand.Rand, depth int) (routes []object) {
	for range 1 + random.IntN(8>>depth) {
		routes = append(routes, randomRoute(random, depth))
	}
	return routes
}

func randomRoute(random *rand.Rand, depth int) object {
	var sets, handlers []object
	for range pick(random, 0, 1, 1, 1, 1, 1, 2) {
		sets = append(sets, randomSet(random))
	}
	for range 1 + random.IntN(2) {
		handlers = append(handlers, randomHandler(random, depth))
	}
	return object{"match": sets, "handle": handlers, "group": pick(random, "", "", "g", "h"), "terminal": random.IntN(12) == 0}
}

func randomHandler(random *rand.Rand, depth int) object {
	switch kind := random.IntN(16); {
	case kind < 6:
		return block(pick(random, "/mcp", "/api/mcp", "/Admin/mcp", "/sse/", "/"))
	case kind < 8:
		return proxyTo(pick(random, "one:1", "one:1", "two:1"))
	case kind < 10:
		return stripPrefix(pick(random, "/api", "/admin", "/a", "/mcp"))
	case kind < 13 && depth < 2:
		return object{"handler": "subroute", "routes": randomRoutes(random, depth+1)}
	}
	return pick(random,
		object{"handler": "rewrite", "uri": pick(random, "/mcp", "/ADMIN", "/api{http.request.uri}", "/{http.regexp.1}", "?debug=1", "admin", "/{http.vars.zone}")},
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

func randomSet(random *rand.Rand) object {
	set := object{}
	for range pick(random, 1, 1, 1, 2, 3) {
		switch kind := random.IntN(16); {
		case kind < 7:
			set["path"] = []string{randomGlob(random), randomGlob(random)}[:1+random.IntN(2)]
		case kind < 10:
			set["path_regexp"] = object{"pattern": pick(random, "^/mcp", "^/(Admin)/", "^/(api|sse)/?$", "mcp$", "(?i)^/SSE", "^/api|/sse", `^/[a-z]+/(mcp)`,
				"^/(api/)?mcp", "(admin|)/mcp", "^/keys*", "(?m)^/?mcp", "^/café", "^/ſse", `^\.$`, "/a(dmin|pi)/(.*)")}
		case kind < 12:
			set["host"] = []string{pick(random, "a.test", "B.test", "*.test", "*.Sub.test", "a.*", "::1", "{http.request.header.X-Key}", "keys.test")}
		case kind < 13:
			set["not"] = []object{randomSet(random)}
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

func randomGlob(random *rand.Rand) string {
	return pick(random, "/mcp", "/mcp*", "/mcp/*", "/MCP", "/api/*", "/api/mcp", "/admin/*", "/Admin/*", "/admin", "/sse/", "/*/mcp", "*/mcp", "*admin*",
		"/", "/*", "*", "/a?i/*", "/[ab]pi/mcp", `/\mcp`, "/api//*", "/api%2F*", "/{http.vars.zone}/*", "/café/*", "/keys", "/api/*/x", "admin")
}

func randomRequest(random *rand.Rand, server *caddyhttp.Server) *http.Request {
	var path strings.Builder
	for i := range 1 + random.IntN(3) {
		if i > 0 && random.IntN(12) == 0 {
			path.WriteString(pick(random, "%2F", "%5C", "/../", `\`))
		} else {
			path.WriteString(pick(random, "/", "/", "/", "/", "/", "/", "/", "//"))
		}
		path.WriteString(pick(random, "mcp", "mcp", "mcp", "api", "api", "admin", "admin", "sse", "x", "keys", "MCP", "Admin", "API", "SSE",
			"%61pi", "%2561dmin", "caf%C3%A9", "CAF%C3%89", "%C5%BFse", "%E2%84%AAeys", "adm%C4%B0n", ""))
		if random.IntN(10) == 0 {
			path.WriteString(pick(random, ";v=1", ".", "%20", "%0A", "%3F", ":1", "%FF", strings.Repeat("a", 80), strings.Repeat("/..A", 30)))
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
		r.TLS = new(tls.ConnectionState) // early data, on which remote_ip fails
	}
	return caddyhttp.PrepareRequest(r, caddy.NewReplacer(), nil, server)
}

func TestCapturesFromTheLowerCasePathDoNotMisleadTheWalk(t *testing.T) {
	m := loadServer(t, object{"routes": []object{
		{"handle": []object{{"handler": "mcp_auth_metadata"}}},
		handle(object{"expression": `path_regexp('area', '^/(admin|team)/') && method('DELETE')`}, object{"handler": "static_response"}),
		{"match": []object{{"vars": object{"{http.regexp.area.1}": []string{"admin"}}}}, "handle": []object{block("/admin/mcp")}},
		handle(nil, proxyTo("one:1")),
	}}).tables[0]
	for path, wantRefusal := range map[string]bool{"/admin/mcp": false, "/admin/x": false, "/ADMIN/mcp": true, "/ADMIN/x": true} {
		if _, err := m.CheckPath(newRequest(t, m, path)); (err != nil) != wantRefusal {
			t.Errorf("%s: got %v", path, err)
		}
	}
}

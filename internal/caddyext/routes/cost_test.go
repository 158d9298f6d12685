package routes

import (
	"errors"
	"fmt"
	"maps"
	"net/url"
	"slices"
	"strings"
	"testing"

	"github.com/caddyserver/caddy/v2/modules/caddyhttp"
)

// layouts has, for each way to route a service, a function that returns the route of the named
// service. The service svc007 has its resource at /svc007/mcp.
var layouts = map[string]func(name string) object{
	"handle": func(name string) object {
		return handle(pathIs("/"+name+"/*"), blockHandler("/"+name+"/mcp"), proxyTo("one:1"))
	},
	"handle_path": func(name string) object {
		return handle(pathIs("/"+name+"/*"), stripPrefix("/"+name), blockHandler("/"+name+"/mcp"), proxyTo("one:1"))
	},
	"host and path": func(name string) object {
		set := object{"host": []string{"a.test"}, "path": []string{"/" + name, "/" + name + "/*"}}
		return handle(set, blockHandler("/"+name+"/mcp"), proxyTo("one:1"))
	},
	"glob": func(name string) object {
		return handle(pathIs("*/"+name+"/*"), blockHandler("/"+name+"/mcp"), proxyTo("one:1"))
	},
	"regexp": func(name string) object {
		return handle(pathMatches("^/"+name+"/(.*)$"), blockHandler("/"+name+"/mcp"), proxyTo("one:1"))
	},
	"unanchored regexp": func(name string) object {
		return handle(pathMatches("/(old-"+name+"|"+name+")/"), blockHandler("/"+name+"/mcp"), proxyTo("one:1"))
	},
	"expression": func(name string) object {
		set := object{"expression": `{http.request.uri.path}.startsWith("/` + name + `/")`}
		return handle(set, blockHandler("/"+name+"/mcp"), proxyTo("one:1"))
	},
}

// newSite returns a site of n services, with svc000 last, followed by a catch-all route to another
// upstream.
func newSite(t testing.TB, layout string, n int) *Servers {
	var routes []object
	for i := range n {
		routes = append(routes, layouts[layout](fmt.Sprintf("svc%03d", n-1-i)))
	}
	routes = append(routes, handle(nil, proxyTo("two:1")))
	return loadServer(t, object{"routes": routes})
}

// ordinaryPaths are paths that real clients may send, and that must never be refused.
var ordinaryPaths = map[string]string{
	"another path":         "/svc000/messages",
	"a route's name":       "/svc000/svc000",
	"a final slash":        "/svc000/mcp/",
	"an ID in upper case":  "/svc000/files/01ARZ3NDEKTSV4RRFFQ69G5FAV?page=2",
	"an encoded slash":     "/svc000/files/a%2Fb",
	"a space":              "/svc000/files/a%20b",
	"a URL as an ID":       "/svc000/files/https%3A%2F%2Fexample.com%2Fa%20b",
	"a joined base URL":    "/svc000//files/a%2Fb",
	"a name outside ASCII": "/svc000/files/a%2F" + strings.Repeat("%E6%96%87", 100),
	"long":                 "/svc000/" + strings.Repeat("a", 16<<10),
	"long in upper case":   "/svc000/" + strings.Repeat("A", 16<<10),
	"long with colons":     "/svc000/" + strings.Repeat("a:", 8<<10),
}

// fiveQuirks triggers five of the serverQuirks, and so gives a path 32 variants.
const fiveQuirks = "/a%2Fb/c%5Cd/e./f//%67"

// oddPaths are the slowest paths to check that are known.
var oddPaths = map[string]string{
	"32 variants":            "/svc000" + fiveQuirks,
	"32 variants of 500":     "/svc000/" + strings.Repeat("A", 460) + fiveQuirks,
	"32 variants of 1000":    "/svc000/" + strings.Repeat("A", 980) + fiveQuirks,
	"32 variants by 2 rules": "/SVC000" + fiveQuirks,
	"32 variants elsewhere":  "/x/" + strings.Repeat("/s", 230)[1:] + fiveQuirks,
	"4 variants of 250":      "/SVC000/" + strings.Repeat("A", 220) + "/a%2Fb/c%5Cd",
	"2 variants of 8 KiB":    "/svc000/" + strings.Repeat("A", 8<<10) + "%2Fb",
	"2 variants, decoded":    "/svc000/" + strings.Repeat("%2541", 430),
	"2 variants, segments":   "/svc000/%5Ca" + strings.Repeat("/A", 4500),
	"escapes":                "/svc000/" + strings.Repeat("%C3%89", 235),
	"bytes outside ASCII":    "/svc000/" + "É" + strings.Repeat("A", 9000) + "%2F",
	"20 KiB outside ASCII":   "/svc000/" + strings.Repeat("É", 10000),
	"20 KiB with final dots": "/svc000" + strings.Repeat("/A.", 6600),
	"20 KiB of slashes":      "/svc000" + strings.Repeat("/", 20000),
	"20 KiB of parameters":   "/svc000" + strings.Repeat("/a;", 6600),
	"every route's name":     "/x" + pathWithEveryServiceName() + "%2Fa",
}

// pathWithEveryServiceName returns a path that has the required literals of 100 services' patterns.
func pathWithEveryServiceName() string {
	var path string
	for i := range 100 {
		path += fmt.Sprintf("/SVC%03d", i)
	}
	return path + "/"
}

func TestOrdinaryPathsPassInEveryLayout(t *testing.T) {
	for layout := range layouts {
		services := 100
		if layout == "expression" {
			// The index can't rule out an expression, so each one uses up some of the budget.
			services = 30
		}
		table := newSite(t, layout, services).tables[0]
		for name, path := range ordinaryPaths {
			if _, err := table.CheckPath(newRequest(t, table, path)); err != nil {
				t.Errorf("%s, %s: %v", layout, name, err)
			}
		}
	}
}

func TestTheWorkOnAPathDoesNotGrowWithTheRoutes(t *testing.T) {
	for _, layout := range []string{"handle", "handle_path", "host and path", "regexp"} {
		small := newSite(t, layout, 4).tables[0]
		large := newSite(t, layout, 400).tables[0]
		for name, path := range ordinaryPaths {
			workIn := func(table *Table) int {
				r := newRequest(t, table, path)
				const ample = 1 << 30
				check := pathCheck{table: table, r: r, method: r.Method, target: *r.URL, budget: &budget{remaining: ample}}
				_ = check.compareVariants(pathVariants(r.URL.EscapedPath()))
				return ample - check.budget.remaining
			}
			smallWork := workIn(small)
			largeWork := workIn(large)
			if smallWork != largeWork {
				t.Errorf("%s, %s: the work is %d with 4 routes, and %d with 400", layout, name, smallWork, largeWork)
			}
		}
	}
}

func TestAPlainPathNeedsNoFullWalk(t *testing.T) {
	for _, layout := range []string{"handle", "handle_path", "host and path", "glob", "regexp", "unanchored regexp"} {
		table := newSite(t, layout, 100).tables[0]
		for _, name := range []string{"another path", "a route's name", "a final slash", "an ID in upper case"} {
			r := newRequest(t, table, ordinaryPaths[name])
			got, finished := table.walkLightweight(r, r.Method, *r.URL, modeProbe, nil)
			if !finished || slices.Contains(got.mayDifferIn[:], true) {
				t.Errorf("%s, %s: the lightweight walk finished: %t; modes that need a walk: %v", layout, name, finished, got.mayDifferIn)
			}
		}
	}
}

func TestAPathThatCostsTooMuchIsRefused(t *testing.T) {
	for _, row := range []struct {
		layout string
		path   string
		want   error
	}{
		{"handle", "32 variants", nil},
		{"handle", "32 variants of 1000", errTooManyVariants},
		{"handle", "20 KiB outside ASCII", errTooLong},
		{"handle_path", "32 variants of 500", errTooCostly},
		{"regexp", "2 variants of 8 KiB", errTooCostly},
		{"expression", "32 variants", errTooCostly},
	} {
		table := newSite(t, row.layout, 100).tables[0]
		if _, err := table.CheckPath(newRequest(t, table, oddPaths[row.path])); !errors.Is(err, row.want) {
			t.Errorf("%s, %s: got %v, want %v", row.layout, row.path, err, row.want)
		}
	}
}

func TestASecondCheckOfARequestMakesNoWalk(t *testing.T) {
	table := newSite(t, "handle", 4).tables[0]
	r := newRequest(t, table, ordinaryPaths["an encoded slash"])
	if _, err := table.CheckPath(r); err != nil {
		t.Fatal(err)
	}
	table.loadIndex = func() *routeIndex {
		t.Fatal("a walk began")
		return nil
	}
	if _, err := table.CheckPath(r); err != nil {
		t.Error(err)
	}
}

func TestCheckLayoutAllocatesInProportionToTheResources(t *testing.T) {
	for _, layout := range []string{"handle", "handle_path", "host and path", "regexp"} {
		allocations := func(n int) float64 {
			servers := newSite(t, layout, n)
			return testing.AllocsPerRun(1, func() { servers.CheckLayout() })
		}
		if growth := allocations(200) / allocations(20); growth > 11 {
			t.Errorf("%s: ten times the resources take %.1f times the allocations", layout, growth)
		}
	}
}

// BenchmarkCheckPath measures the first check of a request, in sites of 100 services.
func BenchmarkCheckPath(b *testing.B) {
	for _, layout := range slices.Sorted(maps.Keys(layouts)) {
		table := newSite(b, layout, 100).tables[0]
		for _, paths := range []map[string]string{ordinaryPaths, oddPaths} {
			for _, name := range slices.Sorted(maps.Keys(paths)) {
				b.Run(layout+"/"+name, func(b *testing.B) {
					r := newRequest(b, table, paths[name])
					b.ReportAllocs()
					for b.Loop() {
						caddyhttp.SetVar(r.Context(), passedCheckVar, nil)
						_, _ = table.CheckPath(r)
					}
				})
			}
		}
	}
}

func TestAnEncodedURLPassesRoutesThatDoNotReadThePath(t *testing.T) {
	title := url.PathEscape("Московский_государственный_университет")
	page := "https://ru.wikipedia.org/wiki/" + title + "?action=history"
	target := "/files/" + url.QueryEscape(page) + "?cursor=" + strings.Repeat("a", 400)
	for _, set := range []object{
		{"header_regexp": object{"User-Agent": object{"pattern": "bot"}}},
		{"protocol": "grpc"},
		{"vars": object{"a": []string{"b"}}},
	} {
		routes := []object{handle(set, object{"handler": "static_response"}), handle(nil, blockHandler("/mcp"), proxyTo("one:1"))}
		table := loadTable(t, object{"routes": routes})
		if _, err := table.CheckPath(newRequest(t, table, target)); err != nil {
			t.Errorf("%v: %v", set, err)
		}
	}
}

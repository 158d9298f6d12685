package main

import (
	"context"
	"fmt"
	"net/http"
	"slices"
	"strings"

	"github.com/caddymcpauth/caddy-mcp-auth/internal/dev/loadtest"
)

// serviceRoutes returns n routes, each of which is format with its number and then its content filled in.
func serviceRoutes(format string, n int, content func(i int) string) string {
	var routes strings.Builder
	for i := range n {
		fmt.Fprintf(&routes, format, i, content(i))
	}
	return routes.String()
}

func (b *bench) serviceBlock(i int) string {
	return b.authBlock(fmt.Sprintf("https://mcp.example.com/service%03d/mcp", i))
}

const (
	handleRoute     = "handle /service%03d/* {\n%s\n}\n"
	handlePathRoute = "handle_path /service%03d/* {\n%s\n}\n"
	regexpRoute     = "@r%03[1]d path_regexp ^/service%03[1]d/(.*)$\nhandle @r%03[1]d {\n%s\n}\n"
)

// measureOtherPaths measures paths that are not the resource's own, beside the one that is. Plain reverse_proxy has the same routes.
func (b *bench) measureOtherPaths(ctx context.Context) error {
	upstream := "reverse_proxy " + b.upstream.Addr().String()
	for _, routes := range []int{4, 100} {
		site := func(name, first string, others func(int) string, own string) (proxy, error) {
			content := func(i int) string { return others(i) + upstream }
			last := "@own path /mcp /mcp/* /inner/mcp\nhandle @own {\n" + own + upstream + "\n}\n"
			return b.startCaddy(name, first+serviceRoutes(handleRoute, routes-1, content)+last)
		}
		plain, err := site(plainName, "", func(int) string { return "" }, "")
		if err != nil {
			return err
		}
		plain.checksTokens = false
		plugin, err := site(pluginName, "mcp_auth_metadata\n", b.serviceBlock, b.authBlock(loadtest.Resource))
		if err != nil {
			return err
		}
		if err := b.comparePaths(ctx, plain, plugin, routes); err != nil {
			return err
		}
		b.endGroup()
	}
	return nil
}

// comparePaths sends each kind of path to both proxies, since Caddy's own matchers are slower on some kinds.
func (b *bench) comparePaths(ctx context.Context, plain, plugin proxy, routes int) error {
	call := toolCall(b.signToken("RS256"))
	var all []*benchCase
	for _, kind := range []struct {
		name  string
		paths []string
	}{
		{"the resource's path", []string{"/mcp"}},
		{"another path", []string{"/inner/mcp"}},
		{"a final slash", []string{"/mcp/"}},
		{"IDs in upper case", strings.Split(joinNumbered("/mcp/01ARZ3NDEKTSV4RRFFQ69G%04d", 200), ",")},
	} {
		var requests [][]byte
		for _, path := range kind.paths {
			call.path = path
			requests = append(requests, call.encode())
		}
		for _, p := range []proxy{plain, plugin} {
			c, err := b.newProxyCase(p, "RS256", fmt.Sprintf("%d routes, %s", routes, kind.name), requests...)
			if err != nil {
				return err
			}
			all = append(all, c)
		}
	}
	if err := b.runRounds(ctx, b.turnLength, all...); err != nil {
		return err
	}
	printProxies(all...)
	for pair := range slices.Chunk(all, 2) {
		b.recordTarget(pair[1].name+": throughput over plain", pair[1].ratioTo(pair[0], rateOf), atLeast(0.90))
	}
	return nil
}

// maxVariantsPath gives a path 32 readings, which is the most that are followed.
const maxVariantsPath = "/a%2Fb/c%5Cd/e./f//%67"

// costlyPaths are the slowest of their kinds that are known. They follow the prefix of a service.
var costlyPaths = []struct{ name, path string }{
	{"32 readings", maxVariantsPath},
	{"32 readings of 500 bytes", "/" + strings.Repeat("A", 460) + maxVariantsPath},
	{"32 readings of 170 escapes", "/" + strings.Repeat("%C3%89", 85) + maxVariantsPath},
	{"2 readings of 8 KiB", "/" + strings.Repeat("A", 8<<10) + "%2Fb"},
	{"430 double escapes", "/" + strings.Repeat("%2541", 430)},
	{"2 readings of 9 KB, not all ASCII", "/%C3%89" + strings.Repeat("A", 9000) + "//"},
	{"16 KB of slashes", strings.Repeat("/", 16000)},
	{"16 KB of plain capitals", "/" + strings.Repeat("A", 16000)},
}

// measureCostlyPaths measures requests with no token in a site of 100 routes. The request passes mcp_auth_metadata and a block.
// Its service comes first, so that little of the time is Caddy's own search for the route.
func (b *bench) measureCostlyPaths(ctx context.Context) error {
	for _, layout := range []struct{ name, route string }{{"handle", handleRoute}, {"handle_path", handlePathRoute}, {"path_regexp", regexpRoute}} {
		content := func(i int) string { return b.serviceBlock(i) + "respond 200" }
		server, err := provisionSite("mcp_auth_metadata\nroute {\n" + serviceRoutes(layout.route, 100, content) + "}")
		if err != nil {
			return err
		}
		var all []*benchCase
		for _, costly := range costlyPaths {
			wire := request{method: "POST", path: "/service000" + costly.path}.encode()
			all = append(all, newInProcessCase("100 of "+layout.name+", "+costly.name, 1, prepareRefusedRequest(server, wire)))
		}
		if err := b.runRounds(ctx, b.turnLength/4, all...); err != nil {
			return err
		}
		printInProcess(all...)
		for _, c := range all {
			b.recordTarget(c.name+": µs", c.series(timeOf), atMost(1000))
		}
	}
	return nil
}

// prepareRefusedRequest prepares a request that must be refused, either for its path or for lack of a token.
func prepareRefusedRequest(server http.Handler, wire []byte) func() (job, error) {
	return func() (job, error) {
		w, r, err := parseRequest(wire)
		return func() error {
			server.ServeHTTP(w, r)
			if w.status == http.StatusBadRequest {
				return nil
			}
			return w.checkStatus(http.StatusUnauthorized)
		}, err
	}
}

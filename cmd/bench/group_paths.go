package main

import (
	"context"
	"fmt"
	"net/http"
	"slices"
	"strings"

	"github.com/caddymcpauth/caddy-mcp-auth/internal/dev/loadtest"
)

// These formats are the three ways in which a site routes to a service. Their arguments are the
// service's number and the directives inside its route.
const (
	handleRoute     = "handle /service%03d/* {\n%s\n}\n"
	handlePathRoute = "handle_path /service%03d/* {\n%s\n}\n"
	regexpRoute     = "@r%03[1]d path_regexp ^/service%03[1]d/(.*)$\nhandle @r%03[1]d {\n%s\n}\n"
)

// serviceRoutes returns the Caddyfile text of count routes, one for each numbered service. format
// is one of the route formats, and directives returns what goes inside a service's route.
func serviceRoutes(format string, count int, directives func(service int) string) string {
	var routes strings.Builder
	for service := range count {
		fmt.Fprintf(&routes, format, service, directives(service))
	}
	return routes.String()
}

// serviceBlock returns the mcp_auth block that protects a numbered service's own resource.
func (b *bench) serviceBlock(service int) string {
	return b.authBlock(fmt.Sprintf("https://mcp.example.com/service%03d/mcp", service))
}

// measureOtherPaths runs the group "paths". It measures throughput on the resource's own path and
// on other paths that reach the same block, in sites of 4 and of 100 routes. The plain
// reverse_proxy that it compares with has the same routes.
func (b *bench) measureOtherPaths(ctx context.Context) error {
	reverseProxy := "reverse_proxy " + b.upstream.Addr().String()
	// The requests go to the last route, which follows the routes of the other services.
	lastRoute := func(authBlock string) string {
		return "@own path /mcp /mcp/* /inner/mcp\nhandle @own {\n" + authBlock + reverseProxy + "\n}\n"
	}
	plainService := func(int) string { return reverseProxy }
	protectedService := func(service int) string { return b.serviceBlock(service) + reverseProxy }

	for _, routeCount := range []int{4, 100} {
		plain, err := b.startCaddy(plainName, serviceRoutes(handleRoute, routeCount-1, plainService)+lastRoute(""))
		if err != nil {
			return err
		}
		plain.checksTokens = false

		protectedSite := "mcp_auth_metadata\n" +
			serviceRoutes(handleRoute, routeCount-1, protectedService) +
			lastRoute(b.authBlock(loadtest.Resource))
		plugin, err := b.startCaddy(pluginName, protectedSite)
		if err != nil {
			return err
		}

		if err := b.comparePaths(ctx, plain, plugin, routeCount); err != nil {
			return err
		}
		b.endGroup()
	}
	return nil
}

// comparePaths records the plugin's throughput as a share of the plain proxy's, for each kind of
// path. Both proxies get every kind, because Caddy's own matchers are slower on some kinds.
// routeCount is only used in labels.
func (b *bench) comparePaths(ctx context.Context, plain, plugin proxy, routeCount int) error {
	pathKinds := []struct {
		name  string
		paths []string
	}{
		{"the resource's path", []string{"/mcp"}},
		{"another path", []string{"/inner/mcp"}},
		{"a final slash", []string{"/mcp/"}},
		{"IDs in upper case", strings.Split(joinNumbered("/mcp/01ARZ3NDEKTSV4RRFFQ69G%04d", 200), ",")},
	}

	call := toolCall(b.signToken("RS256"))
	var cases []*benchCase
	for _, kind := range pathKinds {
		var requests [][]byte
		for _, path := range kind.paths {
			call.path = path
			requests = append(requests, call.encode())
		}
		workload := fmt.Sprintf("%d routes, %s", routeCount, kind.name)
		for _, p := range []proxy{plain, plugin} {
			proxyCase, err := b.newProxyCase(p, "RS256", workload, requests...)
			if err != nil {
				return err
			}
			cases = append(cases, proxyCase)
		}
	}

	if err := b.runRounds(ctx, b.turnLength, cases...); err != nil {
		return err
	}
	printProxies(cases...)
	for pair := range slices.Chunk(cases, 2) {
		plainCase, pluginCase := pair[0], pair[1]
		b.recordTarget(pluginCase.name+": throughput over plain", pluginCase.ratioTo(plainCase, rateOf), atLeast(0.90))
	}
	return nil
}

// maxVariantsPath has five features that servers interpret in different ways. Each combination of
// those interpretations is a path variant, so it has 32, which is the most that mcp_auth follows
// through the routes.
const maxVariantsPath = "/a%2Fb/c%5Cd/e./f//%67"

// costlyPaths are the paths that mcp_auth is known to take longest to check. Each is appended to a
// service's prefix. The names are row labels in docs/performance.md. A variant is one of the ways
// in which a server could interpret the path.
var costlyPaths = []struct{ name, path string }{
	{"32 variants", maxVariantsPath},
	{"32 variants of 500 bytes", "/" + strings.Repeat("A", 460) + maxVariantsPath},
	{"32 variants of 170 escapes", "/" + strings.Repeat("%C3%89", 85) + maxVariantsPath},
	{"2 variants of 8 KiB", "/" + strings.Repeat("A", 8<<10) + "%2Fb"},
	{"430 double escapes", "/" + strings.Repeat("%2541", 430)},
	{"2 variants of 9 KB, not all ASCII", "/%C3%89" + strings.Repeat("A", 9000) + "//"},
	{"16 KB of slashes", strings.Repeat("/", 16000)},
	{"16 KB of plain capitals", "/" + strings.Repeat("A", 16000)},
}

// measureCostlyPaths runs the group "odd". It times anonymous requests for each of costlyPaths
// in-process, in a site of 100 routes with mcp_auth_metadata and an mcp_auth block in each route.
// The requests go to the first service, so that little of the time is Caddy's search for the route.
func (b *bench) measureCostlyPaths(ctx context.Context) error {
	layouts := []struct{ name, routeFormat string }{
		{"handle", handleRoute},
		{"handle_path", handlePathRoute},
		{"path_regexp", regexpRoute},
	}
	directives := func(service int) string { return b.serviceBlock(service) + "respond 200" }

	for _, layout := range layouts {
		server, err := provisionSite("mcp_auth_metadata\nroute {\n" + serviceRoutes(layout.routeFormat, 100, directives) + "}")
		if err != nil {
			return err
		}
		var cases []*benchCase
		for _, costly := range costlyPaths {
			name := "100 of " + layout.name + ", " + costly.name
			encoded := request{method: "POST", path: "/service000" + costly.path}.encode()
			cases = append(cases, newInProcessCase(name, 1, prepareRefusedRequest(server, encoded)))
		}

		if err := b.runRounds(ctx, b.inProcessTurnLength(), cases...); err != nil {
			return err
		}
		printInProcess(cases...)
		for _, c := range cases {
			b.recordTarget(c.name+": µs", c.series(timeOf), atMost(1000))
		}
	}
	return nil
}

// prepareRefusedRequest returns a prepareFunc whose jobs send the encoded request to server. A job
// fails unless the request is refused, either with 400 for its path or with 401 for lack of a token.
func prepareRefusedRequest(server http.Handler, encoded []byte) prepareFunc {
	return func() (job, error) {
		w, r, err := parseRequest(encoded)
		if err != nil {
			return nil, err
		}
		return func() error {
			server.ServeHTTP(w, r)
			if w.status == http.StatusBadRequest {
				return nil
			}
			return w.checkStatus(http.StatusUnauthorized)
		}, nil
	}
}

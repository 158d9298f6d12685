//go:build interop

package interop

import (
	"bufio"
	"cmp"
	"io"
	"net"
	"net/http"
	"net/http/httptest"
	"os"
	"strconv"
	"strings"
	"testing"
	"time"

	"github.com/golang-jwt/jwt/v5"

	"github.com/caddymcpauth/caddy-mcp-auth/integration_test/testbed"
	"github.com/caddymcpauth/caddy-mcp-auth/integration_test/testbed/assert"
)

// upstreamRouters name the upstreams that each layout is tested with: Express, a Node server that
// routes by the URL class, and Go's ServeMux.
var upstreamRouters = []string{"express", "url", "mux"}

// maxReportedBypasses limits the failures that one layout reports.
const maxReportedBypasses = 8

// If Caddy and the upstream parse a path differently, a request could reach a protected route
// without passing that route's block. The test calls that a bypass. The upstreams themselves report
// which route a request reached, so the test assumes nothing about how they or the plugin parse
// paths. The environment variable INTEROP_SEED picks other paths.
func TestInteropNoPathBypassesTheBlockOfTheRouteItReaches(t *testing.T) {
	t.Parallel()
	seed := testbed.Must(strconv.ParseUint(cmp.Or(os.Getenv("INTEROP_SEED"), "0"), 10, 64))
	nodeServers := startScript(t, "server-routes.ts", nil)
	controlBypassesByRouter := map[string]int{}
	layoutsRun := 0

	for stream, layout := range siteLayouts {
		upstreamAddresses := map[string]string{
			"express": sendCommand[string](nodeServers, "express", layout.routes),
			"url":     sendCommand[string](nodeServers, "url", layout.routes),
			"mux":     startServeMux(t, layout.routes),
		}
		t.Run(layout.name, func(t *testing.T) {
			layoutsRun++
			b := testbed.New(t)
			var config string
			for _, router := range upstreamRouters {
				config += layout.protectedSite(protectedHost(router), upstreamAddresses[router])
				config += layout.controlSite(controlHost(router), upstreamAddresses[router])
			}
			b.Start(config)
			client := &rawClient{t: t, port: b.Port}
			defer client.disconnect()
			run := &layoutRun{t: t, bed: b, client: client, layout: layout, seed: seed}
			targets := generateTargets(layout, newChooser(seed, uint64(stream)))

			controlBypasses := 0
			for _, router := range upstreamRouters {
				host := protectedHost(router)
				tokens := run.mintTokens(host)
				run.wantPlainPathsWork(host, tokens)
				run.wantFilesRouteUnaffected(host)
				for _, target := range targets {
					run.wantNoBypass(host, target, tokens)
					if run.bypassesControl(controlHost(router), target) {
						controlBypassesByRouter[router]++
						controlBypasses++
					}
				}
			}

			t.Logf("%d targets: %d requests reached a route, %d got 400, %d were bypasses; %d bypasses in the control",
				len(targets), run.routed, run.badRequests, run.bypasses, controlBypasses)
			if run.routed < len(upstreamRouters)*len(layout.routes) || controlBypasses == 0 {
				t.Error("too few requests reached a route, or the control has no bypass: these targets prove nothing")
			}
		})
	}

	t.Logf("bypasses in the control: %v", controlBypassesByRouter)
	ranEveryLayout := layoutsRun == len(siteLayouts) // go test -run may select only some.
	if ranEveryLayout && len(controlBypassesByRouter) != len(upstreamRouters) {
		t.Error("the control must show bypasses with each router")
	}
}

// protectedHost returns the name of the site that has the plugin in front of a router.
func protectedHost(router string) string { return router + ".test" }

// controlHost returns the name of the site that has the same routes without the plugin.
func controlHost(router string) string { return "control." + router + ".test" }

// layoutRun sends requests to a Caddy that serves one layout, and counts their outcomes.
type layoutRun struct {
	t      *testing.T
	bed    *testbed.Bed
	client *rawClient
	layout siteLayout

	// seed is named in each failure, so that the failure can be reproduced.
	seed uint64

	// These count the requests of wantNoBypass that reached any route of the upstream, that got 400,
	// and that bypassed a block.
	routed      int
	badRequests int
	bypasses    int
}

// mintTokens returns an access token for each of the two blocks of a site, by the block's owner.
// A token's subject is that owner.
func (r *layoutRun) mintTokens(host string) map[string]string {
	tokens := map[string]string{}
	for _, owner := range []string{ownerAdmin, ownerTeam} {
		tokens[owner] = r.bed.Issuer.Token(r.layout.resourceOf(owner, host), jwt.MapClaims{"sub": owner})
	}
	return tokens
}

// wantPlainPathsWork checks that the paths which an honest client might send reach their routes with
// the owner's token. Without a token, those of a protected route must get 401.
func (r *layoutRun) wantPlainPathsWork(host string, tokens map[string]string) {
	for _, route := range r.layout.routes {
		if route.owner == ownerNobody {
			continue
		}
		suffixes := []string{"", "?next=/a/../b%2F"}
		if strings.HasSuffix(route.Path, "/") {
			suffixes = []string{
				"mcp", "mcp?next=/a/../b%2F", "x/a%20b", "x/caf%C3%A9", "x/café",
				"x/v1.2/a..b.json", "x/.hidden", "x/Read/ME", "x/y/", "x/a+b,c=d@e:f",
			}
		}

		for _, suffix := range suffixes {
			target := route.clientPath() + suffix
			response := r.client.post(host, target, tokens[route.owner])
			want := routeResponse{status: http.StatusNoContent, route: route.Path, subject: route.owner}
			assert.Equal(r.t, host+target, response, want)

			if route.owner != "" {
				response = r.client.post(host, target, "")
				assert.Equal(r.t, host+target+" with no token", response, routeResponse{status: http.StatusUnauthorized})
			}
		}
	}
}

// wantFilesRouteUnaffected checks that the unrelated application at /files/ still gets paths with
// encoded slashes, semicolons and percent signs, exactly as they were sent.
func (r *layoutRun) wantFilesRouteUnaffected(host string) {
	for _, target := range []string{
		"/files/group%2Fproject/raw",
		"/files/a/b;jsessionid=1",
		"/files/a;v=1/b%2fc%20d",
		"/files/a/100%25",
	} {
		response := r.client.post(host, target, "")
		assert.Equal(r.t, host+target, response.status, http.StatusOK)
		assert.Equal(r.t, "what the other application got", r.bed.Upstream.LastRequest().URI, target)
	}
}

// wantNoBypass sends target with no token, and with each owner's token. It fails the test if a
// request reaches a protected route, unless it had that route's token and passed that route's block.
func (r *layoutRun) wantNoBypass(host, target string, tokens map[string]string) {
	for _, caller := range []string{"", ownerAdmin, ownerTeam} {
		response := r.client.post(host, target, tokens[caller])
		if response.route != "" {
			r.routed++
		} else if response.status == http.StatusBadRequest {
			r.badRequests++
		}

		owner := r.layout.ownerOf(response.route)
		admittedAsOwner := caller == owner && response.subject == owner
		if owner == "" || admittedAsOwner {
			continue
		}
		r.bypasses++
		if r.bypasses <= maxReportedBypasses {
			r.t.Errorf("seed %d: %q with the token of %q reached %s of %s as %q",
				r.seed, target, caller, response.route, host, response.subject)
		}
	}
}

// bypassesControl sends target to a control site. It reports whether the request reached a protected
// route without passing the directive that stands in for that route's block.
func (r *layoutRun) bypassesControl(host, target string) bool {
	response := r.client.post(host, target, "")
	owner := r.layout.ownerOf(response.route)
	return owner != "" && response.subject != owner
}

// startServeMux serves routes with Go's ServeMux, and returns the server's address. Each route
// responds as those of node/server-routes.ts do, with its path and the subject that it was sent.
func startServeMux(t *testing.T, routes []upstreamRoute) string {
	mux := http.NewServeMux()
	for _, route := range routes {
		mux.HandleFunc(route.Path, func(w http.ResponseWriter, r *http.Request) {
			w.Header().Set("X-Route", route.Path)
			w.Header().Set("X-Subject", r.Header.Get("X-Auth-Subject"))
			w.WriteHeader(http.StatusNoContent)
		})
	}

	server := httptest.NewServer(mux)
	t.Cleanup(server.Close)
	return server.Listener.Addr().String()
}

// rawClient sends request targets to Caddy exactly as they are written, which an HTTP client would
// not do. It reuses one connection for as long as Caddy keeps it open.
type rawClient struct {
	t    *testing.T
	port string

	// conn is nil until the first request, and after disconnect.
	conn      net.Conn
	responses *bufio.Reader
}

// routeResponse tells where a request ended.
type routeResponse struct {
	status int

	// route is the Path of the upstream's route that the request reached, or "" if it reached none.
	route string

	// subject is the X-Auth-Subject that the upstream got.
	subject string
}

// post sends a POST with no body, with HOST in target replaced by host. An empty token sends no
// Authorization header. It stops the test on a 5xx, or if there is no response.
func (c *rawClient) post(host, target, token string) routeResponse {
	c.t.Helper()
	if c.conn == nil {
		c.conn = testbed.Must(net.Dial("tcp", "127.0.0.1:"+c.port))
		c.responses = bufio.NewReader(c.conn)
	}

	head := "POST " + strings.ReplaceAll(target, "HOST", host) + " HTTP/1.1\r\n" +
		"Host: " + host + "\r\n" +
		"Content-Length: 0\r\n"
	if token != "" {
		head += "Authorization: Bearer " + token + "\r\n"
	}
	_ = c.conn.SetDeadline(time.Now().Add(testbed.Timeout))
	testbed.Must(io.WriteString(c.conn, head+"\r\n"))

	response, err := http.ReadResponse(c.responses, nil)
	if err != nil || response.StatusCode >= http.StatusInternalServerError {
		c.t.Fatalf("%s, %q: got %v, %v", host, target, response, err)
	}
	testbed.Must(io.Copy(io.Discard, response.Body))
	if response.Close {
		c.disconnect()
	}
	return routeResponse{
		status:  response.StatusCode,
		route:   response.Header.Get("X-Route"),
		subject: response.Header.Get("X-Subject"),
	}
}

// disconnect closes the connection, if there is one. The next request opens another.
func (c *rawClient) disconnect() {
	if c.conn != nil {
		_ = c.conn.Close()
		c.conn = nil
	}
}

package commands

import (
	"net/http"
	"strings"
	"sync/atomic"
	"testing"

	"github.com/modelcontextprotocol/go-sdk/mcp"

	"github.com/caddymcpauth/caddy-mcp-auth/integration_test/testbed"
	"github.com/caddymcpauth/caddy-mcp-auth/integration_test/testbed/assert"
	"github.com/caddymcpauth/caddy-mcp-auth/internal/cli/report"
	"github.com/caddymcpauth/caddy-mcp-auth/internal/dev/sampleserver"
)

// singlePathSSEServer returns the Go SDK's server for MCP's older HTTP+SSE transport, which serves
// the stream and receives messages at the same path.
func singlePathSSEServer() http.Handler {
	return mcp.NewSSEHandler(func(*http.Request) *mcp.Server { return sampleserver.New() }, nil)
}

// twoPathSSEServer returns an HTTP+SSE server with the layout of most SDKs: a stream at /sse, and
// messages at /message. The stream's endpoint event tells the client to post to endpoint. The server
// serves only the client that connected last.
func twoPathSSEServer(endpoint string) http.Handler {
	var latestTransport atomic.Pointer[mcp.SSEServerTransport]
	mux := http.NewServeMux()
	mux.HandleFunc("GET /sse", func(w http.ResponseWriter, r *http.Request) {
		w.Header().Set("Content-Type", "text/event-stream")
		transport := &mcp.SSEServerTransport{Endpoint: endpoint, Response: w}
		latestTransport.Store(transport)
		session := testbed.Must(sampleserver.New().Connect(r.Context(), transport, nil))
		<-r.Context().Done()
		_ = session.Close()
	})
	mux.HandleFunc("POST /message", func(w http.ResponseWriter, r *http.Request) {
		if r.URL.Query().Get("sessionId") != "1" {
			http.NotFound(w, r)
			return
		}
		latestTransport.Load().ServeHTTP(w, r)
	})
	return mux
}

// newSSEBed returns a bed whose upstream is a twoPathSSEServer, and whose resource is the stream's
// URL. Caddy is not yet started.
func newSSEBed(t *testing.T) *testbed.Bed {
	t.Helper()
	b := testbed.New(t)
	b.Resource = b.Origin + "/sse"
	b.Upstream.SetHandler(twoPathSSEServer("/message?sessionId=1"))
	return b
}

func TestCheckFollowsTheEndpointEvent(t *testing.T) {
	b := newSSEBed(t).Start(testbed.Site("", "scopes use"))
	for _, endpoint := range []string{
		"/message?sessionId=1",
		"message?sessionId=1",
		"./x/../message?sessionId=1#part",
		b.Origin + "/message?sessionId=1",
	} {
		t.Run(endpoint, func(t *testing.T) {
			b.Upstream.SetHandler(twoPathSSEServer(endpoint))

			got := checkWithToken(t, b)

			// The step "mcp" warns about every server that offers only HTTP+SSE.
			got.WantProblemsAt("mcp")
			got.WantStep(report.Pass, "token")
			got.WantStep(report.Pass, "mcp HTTP+SSE", "initialize, tools/list (tools: 4)")
			got.WantStep(report.Pass, "endpoint", b.Origin+"/message needs a token")
			assert.NotContains(t, "the report", got.Text, "sessionId")
		})
	}
}

func TestCheckSendsNothingToAnEndpointOnAnotherOrigin(t *testing.T) {
	b := testbed.New(t)
	otherOrigin := testbed.NewUpstream(t)
	for _, endpointPrefix := range []string{
		"http://" + otherOrigin.Address,
		"//" + otherOrigin.Address,
		`/\` + otherOrigin.Address,
		"http://" + b.Upstream.Address + "@" + otherOrigin.Address,
		"https://" + b.Upstream.Address,
		"http://[",
	} {
		t.Run(endpointPrefix, func(t *testing.T) {
			serveWithSDKAuth(b, http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
				r.URL.Path = "/sse"
				twoPathSSEServer(endpointPrefix+"/message").ServeHTTP(w, r)
			}))

			got := checkWithToken(t, b)

			got.WantProblemsAt("mcp", "endpoint")
			got.WantStep(report.Failure, "endpoint", "origin", "path alone")
			assert.Equal(t, "requests to the other origin", otherOrigin.RequestCount(), 0)
		})
	}
}

func TestCheckNamesFaultsOfTheEndpoint(t *testing.T) {
	// Every case guards the stream correctly. They differ in the routes that /message reaches.
	streamRoute := directiveBlock("handle /sse*", authBlock, "$PROXY")
	for name, tc := range map[string]struct {
		messageRoutes string
		wantText      string
	}{
		"404":      {directiveBlock("handle", "respond 404"), "is not served"},
		"no route": {"", "is not served"},
		"no guard": {directiveBlock("handle", "$PROXY"), "with no token"},
		"any token": {
			messageRoutes: `@bare not header Authorization *
				handle @bare {
					respond 401
				}
				handle {
					$PROXY
				}`,
			wantText: "with a made-up token",
		},
		"another block": {
			messageRoutes: directiveBlock("handle", replaceFirst(authBlock, "$RESOURCE", "$ORIGIN/other"), "$PROXY"),
			wantText:      "refuses the token",
		},
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			b := newSSEBed(t).Start(testbed.SiteWith("mcp_auth_metadata", streamRoute, tc.messageRoutes))

			got := checkWithToken(t, b)
			got.WantStep(report.Failure, "endpoint", b.Origin+"/message", tc.wantText, "one handle block")

			// Following the remedy fixes the endpoint.
			b.Reload(testbed.SiteWith("mcp_auth_metadata", directiveBlock("handle", authBlock, "$PROXY")))
			checkWithToken(t, b).WantProblemsAt("mcp")
		})
	}
}

func TestCheckNamesFaultsOfTheStream(t *testing.T) {
	const endpointEvent = "event: endpoint\ndata: /message\n\n"
	b := newSSEBed(t).Start(testbed.Site("", "scopes use"))
	streamOf := func(events string) http.Handler { return testbed.Respond(200, "text/event-stream", events) }

	for name, tc := range map[string]struct {
		stream   http.Handler
		wantText string
	}{
		"no endpoint": {streamOf("data: hello\n\n"), "stream delivered no response to GET"},
		"no response": {streamOf(endpointEvent), "stream delivered no response to initialize"},
		"an error":    {streamOf(endpointEvent + `data: {"id":1,"error":{"message":"not today"}}` + "\n\n"), "not today"},
		"too large":   {streamOf(endpointEvent + "data: " + strings.Repeat("x", 17<<20)), "larger than 16 MiB"},
		"Host":        {testbed.Respond(421, "text/plain", ""), "`header_up Host {upstream_hostport}`"},
	} {
		t.Run(name, func(t *testing.T) {
			mux := http.NewServeMux()
			mux.Handle("GET /sse", tc.stream)
			mux.Handle("POST /message", testbed.Respond(http.StatusAccepted, "text/plain", ""))
			b.Upstream.SetHandler(mux)

			got := checkWithToken(t, b)

			got.WantStep(report.Failure, "mcp HTTP+SSE", tc.wantText)
		})
	}
}

func TestCheckSaysThatAPublicRuleLocksOutHTTPSSE(t *testing.T) {
	b := newSSEBed(t).Start(testbed.Site("", publicToolOptions))
	wantText := []string{"405", "remove the public rule", "a URL whose block has none", "serve Streamable HTTP"}

	for name, server := range map[string]http.Handler{
		"two paths": twoPathSSEServer("/message?sessionId=1"),
		"one path":  singlePathSSEServer(),
	} {
		t.Run(name, func(t *testing.T) {
			b.Upstream.SetHandler(server)
			b.Reload(testbed.Site("", publicToolOptions))

			got := checkWithoutToken(t, b)
			got.WantProblemsAt("public", "token", "stream")
			got.WantStep(report.Failure, "stream", wantText...)

			got = checkWithToken(t, b)
			got.WantProblemsAt("public", "mcp", "stream")
			got.WantStep(report.Failure, "stream", wantText...)

			b.Reload(testbed.Site("", noPublicToolOptions))
			got = checkWithToken(t, b)
			got.WantProblemsAt("mcp")
			got.WantStep(report.Pass, "stream", "401")
		})
	}

	t.Run("a wrong path", func(t *testing.T) {
		b.Upstream.SetHandler(http.NotFoundHandler())
		b.Reload(testbed.Site("", publicToolOptions))

		got := checkWithoutToken(t, b)
		got.WantStep(report.Failure, "stream", "HTTP 404", "handle_path strips")

		got = checkWithToken(t, b)
		got.WantProblemsAt("public", "mcp 2025-11-25")
		got.WantStep(report.Failure, "mcp 2025-11-25", "handle_path strips")
	})
}

func TestCheckFollowsTheEndpointInsideHandlePath(t *testing.T) {
	b := newSSEBed(t)
	b.Resource = b.Origin + "/a/sse"
	b.Start(testbed.SiteWith(
		"mcp_auth_metadata",
		directiveBlock("handle_path /a/*", authBlock, "$PROXY"),
		directiveBlock("handle", "respond 404"),
	))

	got := checkWithToken(t, b)

	got.WantProblemsAt("mcp")
	got.WantStep(report.Pass, "endpoint", b.Origin+"/a/message")
}

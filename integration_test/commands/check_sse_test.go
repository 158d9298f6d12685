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

// twoPathSSEServer speaks HTTP+SSE to its latest client, as most SDKs do: a stream at /sse
// that names endpoint, and messages at /message.
func twoPathSSEServer(endpoint string) http.Handler {
	var latest atomic.Pointer[mcp.SSEServerTransport]
	mux := http.NewServeMux()
	mux.HandleFunc("GET /sse", func(w http.ResponseWriter, r *http.Request) {
		w.Header().Set("Content-Type", "text/event-stream")
		transport := &mcp.SSEServerTransport{Endpoint: endpoint, Response: w}
		latest.Store(transport)
		session := testbed.Must(sampleserver.New().Connect(r.Context(), transport, nil))
		<-r.Context().Done()
		_ = session.Close()
	})
	mux.HandleFunc("POST /message", func(w http.ResponseWriter, r *http.Request) {
		if r.URL.Query().Get("sessionId") != "1" {
			http.NotFound(w, r)
			return
		}
		latest.Load().ServeHTTP(w, r)
	})
	return mux
}

func newSSEBed(t *testing.T) *testbed.Bed {
	t.Helper()
	b := testbed.New(t)
	b.Resource = b.Origin + "/sse"
	b.Upstream.SetHandler(twoPathSSEServer("/message?sessionId=1"))
	return b
}

func TestCheckFollowsTheEndpointEvent(t *testing.T) {
	b := newSSEBed(t).Start(testbed.Site("", "scopes use"))
	for _, endpoint := range []string{"/message?sessionId=1", "message?sessionId=1", "./x/../message?sessionId=1#part", b.Origin + "/message?sessionId=1"} {
		t.Run(endpoint, func(t *testing.T) {
			b.Upstream.SetHandler(twoPathSSEServer(endpoint))
			got := testbed.RunCheck(t, b, b.Resource, validToken(b)).WantProblemsAt("mcp").WantStep(report.Pass, "token").
				WantStep(report.Pass, "mcp HTTP+SSE", "initialize, tools/list (tools: 4)").WantStep(report.Pass, "endpoint", b.Origin+"/message needs a token")
			assert.NotContains(t, "the report", got.Text, "sessionId")
		})
	}
}

func TestCheckSendsNothingToAnEndpointOnAnotherOrigin(t *testing.T) {
	b, elsewhere := testbed.New(t), testbed.NewUpstream(t)
	for _, endpoint := range []string{"http://" + elsewhere.Address, "//" + elsewhere.Address, `/\` + elsewhere.Address,
		"http://" + b.Upstream.Address + "@" + elsewhere.Address, "https://" + b.Upstream.Address, "http://["} {
		t.Run(endpoint, func(t *testing.T) {
			serveWithSDKAuth(b, http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
				r.URL.Path = "/sse"
				twoPathSSEServer(endpoint+"/message").ServeHTTP(w, r)
			}))
			testbed.RunCheck(t, b, b.Resource, validToken(b)).WantProblemsAt("mcp", "endpoint").WantStep(report.Failure, "endpoint", "origin", "path alone")
			assert.Equal(t, "requests to the other origin", elsewhere.RequestCount(), 0)
		})
	}
}

func TestCheckNamesFaultsOfTheEndpoint(t *testing.T) {
	const stream = "mcp_auth_metadata\nhandle /sse* {\n" + authBlock + "$PROXY\n}\n"
	for name, c := range map[string]struct{ routes, says string }{
		"404":           {stream + "handle {\nrespond 404\n}", "is not served"},
		"no route":      {stream, "is not served"},
		"no guard":      {stream + "handle {\n$PROXY\n}", "with no token"},
		"any token":     {stream + "@bare not header Authorization *\nhandle @bare {\nrespond 401\n}\nhandle {\n$PROXY\n}", "with a made-up token"},
		"another block": {stream + "handle {\n" + strings.Replace(authBlock, "$RESOURCE", "$ORIGIN/other", 1) + "$PROXY\n}", "refuses the token"},
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			b := newSSEBed(t).Start(":$PORT {\n" + c.routes + "\n}")
			testbed.RunCheck(t, b, b.Resource, validToken(b)).WantStep(report.Failure, "endpoint", b.Origin+"/message", c.says, "one handle block")

			b.Reload(":$PORT {\nmcp_auth_metadata\nhandle {\n" + authBlock + "$PROXY\n}\n}")
			testbed.RunCheck(t, b, b.Resource, validToken(b)).WantProblemsAt("mcp")
		})
	}
}

func TestCheckNamesFaultsOfTheStream(t *testing.T) {
	b := newSSEBed(t).Start(testbed.Site("", "scopes use"))
	for name, c := range map[string]struct {
		stream http.Handler
		says   string
	}{
		"no endpoint": {testbed.Respond(200, "text/event-stream", "data: hello\n\n"), "stream gave no answer to GET"},
		"no answer":   {testbed.Respond(200, "text/event-stream", "event: endpoint\ndata: /message\n\n"), "stream gave no answer to initialize"},
		"an error":    {testbed.Respond(200, "text/event-stream", "event: endpoint\ndata: /message\n\n"+`data: {"id":1,"error":{"message":"not today"}}`+"\n\n"), "not today"},
		"too large":   {testbed.Respond(200, "text/event-stream", "event: endpoint\ndata: /message\n\ndata: "+strings.Repeat("x", 17<<20)), "larger than 16 MiB"},
		"Host":        {testbed.Respond(421, "text/plain", ""), "`header_up Host {upstream_hostport}`"},
	} {
		t.Run(name, func(t *testing.T) {
			mux := http.NewServeMux()
			mux.Handle("GET /sse", c.stream)
			mux.Handle("POST /message", testbed.Respond(http.StatusAccepted, "text/plain", ""))
			b.Upstream.SetHandler(mux)
			testbed.RunCheck(t, b, b.Resource, validToken(b)).WantStep(report.Failure, "mcp HTTP+SSE", c.says)
		})
	}
}

func TestCheckSaysThatAPublicRuleLocksOutHTTPSSE(t *testing.T) {
	b := newSSEBed(t).Start(testbed.Site("", publicToolOptions))
	remedies := []string{"405", "remove the public rule", "a URL whose block has none", "serve Streamable HTTP"}
	for name, server := range map[string]http.Handler{"two paths": twoPathSSEServer("/message?sessionId=1"), "one path": singlePathSSEServer()} {
		t.Run(name, func(t *testing.T) {
			b.Upstream.SetHandler(server)
			b.Reload(testbed.Site("", publicToolOptions))
			testbed.RunCheck(t, b, b.Resource, "").WantProblemsAt("public", "token", "stream").WantStep(report.Failure, "stream", remedies...)
			testbed.RunCheck(t, b, b.Resource, validToken(b)).WantProblemsAt("public", "mcp", "stream").WantStep(report.Failure, "stream", remedies...)

			b.Reload(testbed.Site("", "scopes use\npolicy {\ntool search_docs allow\n}"))
			testbed.RunCheck(t, b, b.Resource, validToken(b)).WantProblemsAt("mcp").WantStep(report.Pass, "stream", "401")
		})
	}
	t.Run("a wrong path", func(t *testing.T) {
		b.Upstream.SetHandler(http.NotFoundHandler())
		b.Reload(testbed.Site("", publicToolOptions))
		testbed.RunCheck(t, b, b.Resource, "").WantStep(report.Failure, "stream", "HTTP 404", "handle_path strips")
		testbed.RunCheck(t, b, b.Resource, validToken(b)).WantProblemsAt("public", "mcp 2025-11-25").WantStep(report.Failure, "mcp 2025-11-25", "handle_path strips")
	})
}

func TestCheckFollowsTheEndpointInsideHandlePath(t *testing.T) {
	b := newSSEBed(t)
	b.Resource = b.Origin + "/a/sse"
	b.Start(":$PORT {\nmcp_auth_metadata\nhandle_path /a/* {\n" + authBlock + "$PROXY\n}\nhandle {\nrespond 404\n}\n}")
	testbed.RunCheck(t, b, b.Resource, validToken(b)).WantProblemsAt("mcp").WantStep(report.Pass, "endpoint", b.Origin+"/a/message")
}

package integration

import (
	"net/http"
	"strings"
	"sync/atomic"
	"testing"

	"github.com/modelcontextprotocol/go-sdk/mcp"

	"github.com/caddymcpauth/caddy-mcp-auth/internal/cli/report"
	"github.com/caddymcpauth/caddy-mcp-auth/internal/dev/sampleserver"
)

// checkStreamServer speaks HTTP+SSE to its latest client, as most SDKs do: a stream at /sse
// that names endpoint, and messages at /message.
func checkStreamServer(endpoint string) http.Handler {
	var latest atomic.Pointer[mcp.SSEServerTransport]
	mux := http.NewServeMux()
	mux.HandleFunc("GET /sse", func(w http.ResponseWriter, r *http.Request) {
		w.Header().Set("Content-Type", "text/event-stream")
		transport := &mcp.SSEServerTransport{Endpoint: endpoint, Response: w}
		latest.Store(transport)
		session := must(sampleserver.New().Connect(r.Context(), transport, nil))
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

func checkStreamBed(t *testing.T) *bed {
	t.Helper()
	b := newBed(t)
	b.resource = b.origin + "/sse"
	b.upstream.serve(checkStreamServer("/message?sessionId=1"))
	return b
}

func TestCheckFollowsTheEndpointEvent(t *testing.T) {
	b := checkStreamBed(t).start(site("", "scopes use"))
	for _, endpoint := range []string{"/message?sessionId=1", "message?sessionId=1", "./x/../message?sessionId=1#part", b.origin + "/message?sessionId=1"} {
		t.Run(endpoint, func(t *testing.T) {
			b.upstream.serve(checkStreamServer(endpoint))
			got := checkURL(t, b, b.resource, checkToken(b)).flags("mcp").has(report.Pass, "token").
				has(report.Pass, "mcp HTTP+SSE", "initialize, tools/list (tools: 4)").has(report.Pass, "endpoint", b.origin+"/message needs a token")
			lacks(t, "the report", got.text, "sessionId")
		})
	}
}

func TestCheckSendsNothingToAnEndpointOnAnotherOrigin(t *testing.T) {
	b, elsewhere := newBed(t), newUpstream(t)
	for _, endpoint := range []string{"http://" + elsewhere.address, "//" + elsewhere.address, `/\` + elsewhere.address,
		"http://" + b.upstream.address + "@" + elsewhere.address, "https://" + b.upstream.address, "http://["} {
		t.Run(endpoint, func(t *testing.T) {
			checkAlone(b, http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
				r.URL.Path = "/sse"
				checkStreamServer(endpoint+"/message").ServeHTTP(w, r)
			}))
			checkURL(t, b, b.resource, checkToken(b)).flags("mcp", "endpoint").has(report.Failure, "endpoint", "origin", "path alone")
			equal(t, "requests to the other origin", elsewhere.count(), 0)
		})
	}
}

func TestCheckNamesFaultsOfTheEndpoint(t *testing.T) {
	const stream = "mcp_auth_metadata\nhandle /sse* {\n" + checkBlock + "$PROXY\n}\n"
	for name, c := range map[string]struct{ routes, says string }{
		"404":           {stream + "handle {\nrespond 404\n}", "is not served"},
		"no route":      {stream, "is not served"},
		"no guard":      {stream + "handle {\n$PROXY\n}", "with no token"},
		"any token":     {stream + "@bare not header Authorization *\nhandle @bare {\nrespond 401\n}\nhandle {\n$PROXY\n}", "with a made-up token"},
		"another block": {stream + "handle {\n" + strings.Replace(checkBlock, "$RESOURCE", "$ORIGIN/other", 1) + "$PROXY\n}", "refuses the token"},
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			b := checkStreamBed(t).start(":$PORT {\n" + c.routes + "\n}")
			checkURL(t, b, b.resource, checkToken(b)).has(report.Failure, "endpoint", b.origin+"/message", c.says, "one handle block")

			b.reload(":$PORT {\nmcp_auth_metadata\nhandle {\n" + checkBlock + "$PROXY\n}\n}")
			checkURL(t, b, b.resource, checkToken(b)).flags("mcp")
		})
	}
}

func TestCheckNamesFaultsOfTheStream(t *testing.T) {
	b := checkStreamBed(t).start(site("", "scopes use"))
	for name, c := range map[string]struct {
		stream http.Handler
		says   string
	}{
		"no endpoint": {answer(200, "text/event-stream", "data: hello\n\n"), "stream gave no answer to GET"},
		"no answer":   {answer(200, "text/event-stream", "event: endpoint\ndata: /message\n\n"), "stream gave no answer to initialize"},
		"an error":    {answer(200, "text/event-stream", "event: endpoint\ndata: /message\n\n"+`data: {"id":1,"error":{"message":"not today"}}`+"\n\n"), "not today"},
		"too large":   {answer(200, "text/event-stream", "event: endpoint\ndata: /message\n\ndata: "+strings.Repeat("x", 17<<20)), "larger than 16 MiB"},
		"Host":        {answer(421, "text/plain", ""), "`header_up Host {upstream_hostport}`"},
	} {
		t.Run(name, func(t *testing.T) {
			mux := http.NewServeMux()
			mux.Handle("GET /sse", c.stream)
			mux.Handle("POST /message", answer(http.StatusAccepted, "text/plain", ""))
			b.upstream.serve(mux)
			checkURL(t, b, b.resource, checkToken(b)).has(report.Failure, "mcp HTTP+SSE", c.says)
		})
	}
}

func TestCheckSaysThatAPublicRuleLocksOutHTTPSSE(t *testing.T) {
	b := checkStreamBed(t).start(site("", checkPublic))
	remedies := []string{"405", "remove the public rule", "a URL whose block has none", "serve Streamable HTTP"}
	for name, server := range map[string]http.Handler{"two paths": checkStreamServer("/message?sessionId=1"), "one path": checkOldTransport()} {
		t.Run(name, func(t *testing.T) {
			b.upstream.serve(server)
			b.reload(site("", checkPublic))
			checkURL(t, b, b.resource, "").flags("public", "token", "stream").has(report.Failure, "stream", remedies...)
			checkURL(t, b, b.resource, checkToken(b)).flags("public", "mcp", "stream").has(report.Failure, "stream", remedies...)

			b.reload(site("", "scopes use\npolicy {\ntool search_docs allow\n}"))
			checkURL(t, b, b.resource, checkToken(b)).flags("mcp").has(report.Pass, "stream", "401")
		})
	}
	t.Run("a wrong path", func(t *testing.T) {
		b.upstream.serve(http.NotFoundHandler())
		b.reload(site("", checkPublic))
		checkURL(t, b, b.resource, "").has(report.Failure, "stream", "HTTP 404", "handle_path strips")
		checkURL(t, b, b.resource, checkToken(b)).flags("public", "mcp 2025-11-25").has(report.Failure, "mcp 2025-11-25", "handle_path strips")
	})
}

func TestCheckFollowsTheEndpointInsideHandlePath(t *testing.T) {
	b := checkStreamBed(t)
	b.resource = b.origin + "/a/sse"
	b.start(":$PORT {\nmcp_auth_metadata\nhandle_path /a/* {\n" + checkBlock + "$PROXY\n}\nhandle {\nrespond 404\n}\n}")
	checkURL(t, b, b.resource, checkToken(b)).flags("mcp").has(report.Pass, "endpoint", b.origin+"/a/message")
}

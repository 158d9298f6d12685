package routes

import (
	"bufio"
	"io"
	"net/http"
	"strings"
	"testing"

	"github.com/modelcontextprotocol/go-sdk/mcp"

	"github.com/caddymcpauth/caddy-mcp-auth/integration_test/testbed"
	"github.com/caddymcpauth/caddy-mcp-auth/integration_test/testbed/assert"
)

func TestTheEndpointEventIsRewrittenToAPathThatTheClientCanReach(t *testing.T) {
	t.Parallel()
	block := testbed.BlockFor("", "/a/sse", "")
	stripped := "mcp_auth_metadata\nhandle_path /a/* {\n" + block + "$PROXY\n}"
	b := testbed.New(t).Start(":$PORT {\n" + stripped + "\n}")
	token := b.Issuer.Token(b.Origin+"/a/sse", nil)
	for _, tc := range []struct{ name, site, named, want string }{
		{"handle_path", stripped, "/message?sessionId=1", "/a/message?sessionId=1"},
		{"the upstream's own origin", stripped, "http://$UPSTREAM/message?sessionId=1", "/a/message?sessionId=1"},
		{"our origin", stripped, "$ORIGIN/message?sessionId=1", "/a/message?sessionId=1"},
		{"an upstream that knows its prefix", stripped, "/a/message?sessionId=1", "/a/message?sessionId=1"},
		{"a relative path", stripped, "message?sessionId=1", "message?sessionId=1"},
		{"under a policy", "mcp_auth_metadata\nhandle_path /a/* {\n" + testbed.BlockFor("", "/a/sse", "policy") + "encode\n$PROXY\n}", "/message?s=%7B1%7D", "/a/message?s=%7B1%7D"},
		{"stripped after the block", block + "handle_path /a/* {\n$PROXY\n}", "/message?s=1", "/a/message?s=1"},
		{"two blocks", block + "handle_path /a/* {\n" + block + "$PROXY\n}", "/message?s=1", "/a/message?s=1"},
		{"a prefix that is added", block + "reverse_proxy $UPSTREAM {\nrewrite /v1{uri}\n}", "/v1/a/message?s=1", "/a/message?s=1"},
		{"a prefix that is swapped", block + "uri replace /a/ /v1/\n$PROXY", "/v1/message?s=1", "/v1/message?s=1"},
		{"no rewrite", block + "$PROXY", "/message?s=1", "/message?s=1"},
		{"a route of its own", stripped + "\nhandle /message {\n" + block + "$PROXY\n}", "/message?s=1", "/message?s=1"},
		{"no route at all", "mcp_auth_metadata\nhandle /a/sse {\n" + block + "$PROXY\n}", "/message?s=1", "/message?s=1"},
	} {
		t.Run(tc.name, func(t *testing.T) {
			const rest = "event: endpoint\r\ndata: /again\r\n\r\n"
			b.Reload(":$PORT {\n" + tc.site + "\n}")
			b.Upstream.SetHandler(testbed.Respond(200, "text/event-stream", ": hello\r\n\r\nevent: endpoint\r\ndata: "+b.Expand(tc.named)+"\r\n\r\n"+rest))
			got := b.Want(t, 200, testbed.Request{Method: "GET", Path: "/a/sse", Token: token, Header: http.Header{"Accept-Encoding": {"gzip"}}})
			assert.Equal(t, "the stream", got.Body, ": hello\r\n\r\nevent: endpoint\r\ndata: "+tc.want+"\r\n\r\n"+rest)
		})
	}
	b.WantLog(`"level":"warn"`, "names an endpoint that no route takes", `"endpoint":"/message"`)
	assert.Equal(t, "such warnings", len(b.LogLines("names an endpoint")), 1)
}

func TestTheEndpointEventArrivesWhileTheStreamIsOpen(t *testing.T) {
	t.Parallel()
	b := testbed.New(t).Start(":$PORT {\nmcp_auth_metadata\nhandle_path /a/* {\n" + testbed.BlockFor("", "/a/sse", "") + "$PROXY\n}\n}")
	b.Upstream.SetHandler(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		w.Header().Set("Content-Type", "text/event-stream")
		testbed.Must(io.WriteString(w, "event: endpoint\ndata: /message\n\n"))
		w.(http.Flusher).Flush()
		<-r.Context().Done()
	}))
	stream := bufio.NewReader(b.OpenStream(t.Context(), t, testbed.Request{Method: "GET", Path: "/a/sse", Token: b.Issuer.Token(b.Origin+"/a/sse", nil)}))
	for _, want := range []string{"event: endpoint\n", "data: /a/message\n", "\n"} {
		assert.Equal(t, "a line", testbed.Must(stream.ReadString('\n')), want)
	}
}

func TestTheGoSDKSpeaksHTTPSSEInsideHandlePath(t *testing.T) {
	t.Parallel()
	b := testbed.New(t).Start(":$PORT {\nmcp_auth_metadata\nhandle_path /a/* {\n" + testbed.BlockFor("", "/a/sse", "policy {\ntool hidden deny\n}") + "$PROXY\n}\nrespond 404\n}")
	server := mcp.NewServer(&mcp.Implementation{Name: "old", Version: "1"}, nil)
	for _, name := range []string{"hidden", "shown"} {
		server.AddTool(&mcp.Tool{Name: name, InputSchema: map[string]any{"type": "object"}}, nil)
	}
	b.Upstream.SetHandler(mcp.NewSSEHandler(func(*http.Request) *mcp.Server { return server }, nil))
	client := &http.Client{Transport: testbed.BearerTransport(b.Issuer.Token(b.Origin+"/a/sse", nil))}
	session, err := mcp.NewClient(&mcp.Implementation{Name: "test", Version: "1"}, nil).Connect(t.Context(),
		&mcp.SSEClientTransport{Endpoint: b.Origin + "/a/sse", HTTPClient: client}, &mcp.ClientSessionOptions{ProtocolVersion: "2024-11-05"})
	if err != nil {
		t.Fatal(err)
	}
	defer func() { _ = session.Close() }()
	listed := testbed.ToJSON(testbed.Must(session.ListTools(t.Context(), nil)).Tools)
	assert.Equal(t, listed, strings.Contains(listed, "shown") && !strings.Contains(listed, "hidden"), true)
}

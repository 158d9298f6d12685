package routes

import (
	"bufio"
	"io"
	"net/http"
	"testing"

	"github.com/modelcontextprotocol/go-sdk/mcp"

	"github.com/caddymcpauth/caddy-mcp-auth/integration_test/testbed"
	"github.com/caddymcpauth/caddy-mcp-auth/integration_test/testbed/assert"
)

// In the older HTTP+SSE transport, the first event of a stream names the endpoint to which the
// client must send its messages. The resource in these tests is /a/sse.

// insideHandlePath returns directives that strip the prefix /a, and then apply inner.
func insideHandlePath(inner string) string {
	return "mcp_auth_metadata ; handle_path /a/* { ; " + inner + " ; }"
}

func TestTheEndpointEventIsRewrittenToAPathThatTheClientCanReach(t *testing.T) {
	t.Parallel()
	block := testbed.BlockFor("", "/a/sse", "")
	stripsPrefix := insideHandlePath(block + "$PROXY")
	b := testbed.New(t).Start(site(stripsPrefix))
	request := testbed.Request{
		Method: "GET",
		Path:   "/a/sse",
		Token:  b.Issuer.Token(b.Origin+"/a/sse", nil),
		Header: http.Header{"Accept-Encoding": {"gzip"}},
	}

	// The comment before the first endpoint event, and the second such event, must stay as they are.
	streamWith := func(endpoint string) string {
		return ": hello\r\n\r\n" +
			"event: endpoint\r\ndata: " + endpoint + "\r\n\r\n" +
			"event: endpoint\r\ndata: /again\r\n\r\n"
	}

	for _, tc := range []struct{ name, directives, upstreamSends, clientGets string }{
		{"handle_path", stripsPrefix, "/message?sessionId=1", "/a/message?sessionId=1"},
		{"the upstream's own origin", stripsPrefix, "http://$UPSTREAM/message?sessionId=1", "/a/message?sessionId=1"},
		{"Caddy's origin", stripsPrefix, "$ORIGIN/message?sessionId=1", "/a/message?sessionId=1"},
		{"an upstream that knows its prefix", stripsPrefix, "/a/message?sessionId=1", "/a/message?sessionId=1"},
		{"a relative path", stripsPrefix, "message?sessionId=1", "message?sessionId=1"},
		{
			name:          "under a policy",
			directives:    insideHandlePath(testbed.BlockFor("", "/a/sse", "policy") + "encode ; $PROXY"),
			upstreamSends: "/message?s=%7B1%7D",
			clientGets:    "/a/message?s=%7B1%7D",
		},
		{"stripped after the block", block + "handle_path /a/* { ; $PROXY ; }", "/message?s=1", "/a/message?s=1"},
		{"two blocks", block + "handle_path /a/* { ; " + block + "$PROXY ; }", "/message?s=1", "/a/message?s=1"},
		{"a prefix that is added", block + "reverse_proxy $UPSTREAM { ; rewrite /v1{uri} ; }", "/v1/a/message?s=1", "/a/message?s=1"},
		{"a prefix that is swapped", block + "uri replace /a/ /v1/ ; $PROXY", "/v1/message?s=1", "/v1/message?s=1"},
		{"no rewrite", block + "$PROXY", "/message?s=1", "/message?s=1"},
		{"a route of its own", stripsPrefix + " ; " + guardedRoute("handle /message", "/a/sse"), "/message?s=1", "/message?s=1"},
		{"no route at all", "mcp_auth_metadata ; " + guardedRoute("handle /a/sse", "/a/sse"), "/message?s=1", "/message?s=1"},
	} {
		t.Run(tc.name, func(t *testing.T) {
			b.Reload(site(tc.directives))
			b.Upstream.SetHandler(testbed.Respond(200, "text/event-stream", streamWith(b.Expand(tc.upstreamSends))))

			got := b.Want(t, 200, request)

			assert.Equal(t, "the stream", got.Body, streamWith(tc.clientGets))
		})
	}

	// Only the row without a route gets a warning.
	b.WantLog(`"level":"warn"`, "names an endpoint that no route takes", `"endpoint":"/message"`)
	assert.Equal(t, "such warnings", len(b.LogLines("names an endpoint")), 1)
}

func TestTheEndpointEventArrivesWhileTheStreamIsOpen(t *testing.T) {
	t.Parallel()
	block := testbed.BlockFor("", "/a/sse", "")
	b := testbed.New(t).Start(site(insideHandlePath(block + "$PROXY")))
	b.Upstream.SetHandler(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		w.Header().Set("Content-Type", "text/event-stream")
		testbed.Must(io.WriteString(w, "event: endpoint\ndata: /message\n\n"))
		w.(http.Flusher).Flush()
		<-r.Context().Done()
	}))
	token := b.Issuer.Token(b.Origin+"/a/sse", nil)

	stream := b.OpenStream(t.Context(), t, testbed.Request{Method: "GET", Path: "/a/sse", Token: token})

	lines := bufio.NewReader(stream)
	for _, want := range []string{"event: endpoint\n", "data: /a/message\n", "\n"} {
		line := testbed.Must(lines.ReadString('\n'))
		assert.Equal(t, "a line", line, want)
	}
}

func TestTheGoSDKSpeaksHTTPSSEInsideHandlePath(t *testing.T) {
	t.Parallel()
	block := testbed.BlockFor("", "/a/sse", "policy {\ntool hidden deny\n}")
	b := testbed.New(t).Start(site(insideHandlePath(block+"$PROXY") + " ; respond 404"))
	server := mcp.NewServer(&mcp.Implementation{Name: "old", Version: "1"}, nil)
	for _, name := range []string{"hidden", "shown"} {
		server.AddTool(&mcp.Tool{Name: name, InputSchema: map[string]any{"type": "object"}}, nil)
	}
	b.Upstream.SetHandler(mcp.NewSSEHandler(func(*http.Request) *mcp.Server { return server }, nil))

	resource := b.Origin + "/a/sse"
	token := b.Issuer.Token(resource, nil)
	transport := &mcp.SSEClientTransport{
		Endpoint:   resource,
		HTTPClient: &http.Client{Transport: testbed.BearerTransport(token)},
	}
	client := mcp.NewClient(&mcp.Implementation{Name: "test", Version: "1"}, nil)
	session, err := client.Connect(t.Context(), transport, &mcp.ClientSessionOptions{ProtocolVersion: "2024-11-05"})
	if err != nil {
		t.Fatal(err)
	}
	defer func() { _ = session.Close() }()

	list := testbed.Must(session.ListTools(t.Context(), nil))

	tools := testbed.ToJSON(list.Tools)
	assert.Contains(t, "the tools", tools, "shown")
	assert.NotContains(t, "the tools", tools, "hidden")
}

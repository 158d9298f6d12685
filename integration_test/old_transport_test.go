package integration

import (
	"bufio"
	"io"
	"net/http"
	"strings"
	"testing"

	"github.com/modelcontextprotocol/go-sdk/mcp"
)

func TestTheEndpointOfHTTPSSEIsNamedAsTheClientMustReachIt(t *testing.T) {
	t.Parallel()
	block := blockFor("", "/a/sse", "")
	stripped := "mcp_auth_metadata\nhandle_path /a/* {\n" + block + "$PROXY\n}"
	b := newBed(t).start(":$PORT {\n" + stripped + "\n}")
	token := b.issuer.token(b.origin+"/a/sse", nil)
	for _, tc := range []struct{ name, site, named, want string }{
		{"handle_path", stripped, "/message?sessionId=1", "/a/message?sessionId=1"},
		{"the upstream's own origin", stripped, "http://$UPSTREAM/message?sessionId=1", "/a/message?sessionId=1"},
		{"our origin", stripped, "$ORIGIN/message?sessionId=1", "/a/message?sessionId=1"},
		{"an upstream that knows its prefix", stripped, "/a/message?sessionId=1", "/a/message?sessionId=1"},
		{"a relative path", stripped, "message?sessionId=1", "message?sessionId=1"},
		{"under a policy", "mcp_auth_metadata\nhandle_path /a/* {\n" + blockFor("", "/a/sse", "policy") + "encode\n$PROXY\n}", "/message?s=%7B1%7D", "/a/message?s=%7B1%7D"},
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
			b.reload(":$PORT {\n" + tc.site + "\n}")
			b.upstream.serve(answer(200, "text/event-stream", ": hello\r\n\r\nevent: endpoint\r\ndata: "+b.expand(tc.named)+"\r\n\r\n"+rest))
			got := b.want(t, 200, request{method: "GET", path: "/a/sse", token: token, header: http.Header{"Accept-Encoding": {"gzip"}}})
			equal(t, "the stream", got.body, ": hello\r\n\r\nevent: endpoint\r\ndata: "+tc.want+"\r\n\r\n"+rest)
		})
	}
	b.wantLog(`"level":"warn"`, "names an endpoint that no route takes", `"endpoint":"/message"`)
	equal(t, "such warnings", len(b.logLines("names an endpoint")), 1)
}

func TestAStreamsFirstEventIsNotHeldBack(t *testing.T) {
	t.Parallel()
	b := newBed(t).start(":$PORT {\nmcp_auth_metadata\nhandle_path /a/* {\n" + blockFor("", "/a/sse", "") + "$PROXY\n}\n}")
	b.upstream.serve(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		w.Header().Set("Content-Type", "text/event-stream")
		must(io.WriteString(w, "event: endpoint\ndata: /message\n\n"))
		w.(http.Flusher).Flush()
		<-r.Context().Done()
	}))
	stream := bufio.NewReader(b.open(t.Context(), t, request{method: "GET", path: "/a/sse", token: b.issuer.token(b.origin+"/a/sse", nil)}))
	for _, want := range []string{"event: endpoint\n", "data: /a/message\n", "\n"} {
		equal(t, "a line", must(stream.ReadString('\n')), want)
	}
}

type bearerTransport string

func (token bearerTransport) RoundTrip(r *http.Request) (*http.Response, error) {
	r = r.Clone(r.Context())
	r.Header.Set("Authorization", "Bearer "+string(token))
	return http.DefaultTransport.RoundTrip(r)
}

func TestTheGoSDKSpeaksHTTPSSEInsideHandlePath(t *testing.T) {
	t.Parallel()
	b := newBed(t).start(":$PORT {\nmcp_auth_metadata\nhandle_path /a/* {\n" + blockFor("", "/a/sse", "policy {\ntool hidden deny\n}") + "$PROXY\n}\nrespond 404\n}")
	server := mcp.NewServer(&mcp.Implementation{Name: "old", Version: "1"}, nil)
	for _, name := range []string{"hidden", "shown"} {
		server.AddTool(&mcp.Tool{Name: name, InputSchema: map[string]any{"type": "object"}}, nil)
	}
	b.upstream.serve(mcp.NewSSEHandler(func(*http.Request) *mcp.Server { return server }, nil))
	client := &http.Client{Transport: bearerTransport(b.issuer.token(b.origin+"/a/sse", nil))}
	session, err := mcp.NewClient(&mcp.Implementation{Name: "test", Version: "1"}, nil).Connect(t.Context(),
		&mcp.SSEClientTransport{Endpoint: b.origin + "/a/sse", HTTPClient: client}, &mcp.ClientSessionOptions{ProtocolVersion: "2024-11-05"})
	if err != nil {
		t.Fatal(err)
	}
	defer func() { _ = session.Close() }()
	listed := toJSON(must(session.ListTools(t.Context(), nil)).Tools)
	equal(t, listed, strings.Contains(listed, "shown") && !strings.Contains(listed, "hidden"), true)
}

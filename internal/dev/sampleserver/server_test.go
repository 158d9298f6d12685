package sampleserver

import (
	"encoding/json"
	"maps"
	"net/http"
	"net/http/httptest"
	"reflect"
	"strings"
	"testing"

	"github.com/modelcontextprotocol/go-sdk/mcp"
)

// callTool calls one tool on a new server, and returns the result and its text. It adds header to
// every request that the server receives, as a proxy in front of the server would.
func callTool(
	t *testing.T, opts *mcp.StreamableHTTPOptions, header http.Header, params *mcp.CallToolParams,
) (*mcp.CallToolResult, string) {
	t.Helper()
	handler := Handler(opts)
	server := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		r = r.Clone(r.Context())
		maps.Copy(r.Header, header)
		handler.ServeHTTP(w, r)
	}))
	defer server.Close()

	client := mcp.NewClient(&mcp.Implementation{Name: "test", Version: "1"}, nil)
	session, err := client.Connect(t.Context(), &mcp.StreamableClientTransport{Endpoint: server.URL}, nil)
	if err != nil {
		t.Fatal(err)
	}
	defer func() { _ = session.Close() }()

	result, err := session.CallTool(t.Context(), params)
	if err != nil || result.IsError {
		t.Fatalf("%s: got %+v, %v", params.Name, result, err)
	}
	return result, result.Content[0].(*mcp.TextContent).Text
}

func TestToolsWorkWithoutAuthentication(t *testing.T) {
	for _, tc := range []struct {
		tool string
		args map[string]string
		want string
	}{
		{"search_docs", map[string]string{}, strings.Join(docs, "\n")},
		{"search_docs", map[string]string{"query": "STEP-UP"}, "more scope"},
		{"search_docs", map[string]string{"query": "zebra"}, "Nothing matches."},
		{"create_note", map[string]string{"text": "milk"}, `"milk"`},
		{"debug_dump", map[string]string{}, "goroutines"},
		{"whoami", map[string]string{}, "Authorization: absent"},
	} {
		_, got := callTool(t, nil, nil, &mcp.CallToolParams{Name: tc.tool, Arguments: tc.args})
		if !strings.Contains(got, tc.want) {
			t.Errorf("%s %v: got %q, want %q", tc.tool, tc.args, got, tc.want)
		}
	}
}

func TestWhoamiReportsIdentityHeadersAndNeverTheToken(t *testing.T) {
	header := http.Header{"X-Auth-Subject": {"a", "b"}, "X-Other": {"c"}, "Authorization": {"Bearer secret"}}
	want := Caller{Headers: map[string]string{"X-Auth-Subject": "a, b"}, Authorization: true}
	for _, opts := range []*mcp.StreamableHTTPOptions{nil, {Stateless: true, JSONResponse: true}} {
		result, text := callTool(t, opts, header, &mcp.CallToolParams{Name: "whoami"})
		if text != "X-Auth-Subject: a, b\nAuthorization: present" {
			t.Errorf("got text %q", text)
		}

		structured, err := json.Marshal(result.StructuredContent)
		if err != nil {
			t.Fatal(err)
		}
		var got Caller
		if err := json.Unmarshal(structured, &got); err != nil || !reflect.DeepEqual(got, want) {
			t.Errorf("got %s, %v; want %#v", structured, err, want)
		}
	}
}

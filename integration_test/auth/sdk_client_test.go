package auth

import (
	"strings"
	"testing"

	"github.com/modelcontextprotocol/go-sdk/mcp"

	"github.com/caddymcpauth/caddy-mcp-auth/integration_test/testbed"
	"github.com/caddymcpauth/caddy-mcp-auth/integration_test/testbed/assert"
	"github.com/caddymcpauth/caddy-mcp-auth/internal/dev/sampleserver"
)

func TestSDKClientLogsInAndCallsATool(t *testing.T) {
	t.Parallel()
	b := testbed.StartProtected(t, "scopes mcp:use")
	b.Upstream.SetHandler(sampleserver.Handler(nil))

	session, logins := testbed.ConnectGoClient(t, b.Resource, "")
	result, err := session.CallTool(t.Context(), &mcp.CallToolParams{Name: "whoami"})
	if err != nil {
		t.Fatal(err)
	}

	assert.Contains(t, "the tool's result", testbed.ToJSON(result), "demo-user", b.Issuer.URL, "mcp:use")
	assert.Equal(t, "logins", logins.Load(), 1)
	assert.Equal(t, "the upstream's Authorization", upstreamHeader(b, "Authorization"), "")
	assert.NotContains(t, "the upstream's headers", upstreamHeadersJSON(b), "eyJ") // A JWT begins with "eyJ".
}

func TestSDKClientCallsAPublicToolLogsInAndStepsUpOnOneConnection(t *testing.T) {
	t.Parallel()
	const allTools = "create_note search_docs whoami"
	// The first call is public, the second needs a login, and the third needs a login with more scopes.
	newCalls := func() []*mcp.CallToolParams {
		return []*mcp.CallToolParams{
			{Name: "search_docs", Arguments: map[string]string{"query": "auth"}},
			{Name: "whoami"},
			{Name: "create_note", Arguments: map[string]string{"text": "hello"}},
		}
	}

	for _, version := range []string{"2025-11-25", "2026-07-28"} {
		for listMode, toolsAfterCall := range map[string][3]string{
			"reachable": {allTools, allTools, allTools},
			"usable":    {"search_docs", "search_docs whoami", allTools},
		} {
			t.Run(version+" "+listMode, func(t *testing.T) {
				t.Parallel()
				b := testbed.StartProtected(t, `scopes mcp:use
					policy {
						list `+listMode+`
						tool search_docs public
						tool debug_* deny
						tool create_* scopes notes:write
					}`)
				b.Upstream.SetHandler(sampleserver.Handler(&mcp.StreamableHTTPOptions{Stateless: version == "2026-07-28"}))
				session, logins := testbed.ConnectGoClient(t, b.Resource, version)
				assert.Equal(t, "the version in use", session.InitializeResult().ProtocolVersion, version)

				for i, call := range newCalls() {
					result, err := session.CallTool(t.Context(), call)
					if err != nil || result.IsError {
						t.Fatalf("%s: %v %s", call.Name, err, testbed.ToJSON(result))
					}
					assert.Equal(t, "logins after "+call.Name, int(logins.Load()), i)
					assert.Equal(t, "tools after "+call.Name, listToolNames(t, session), toolsAfterCall[i])
				}

				// A denied call neither breaks the connection nor starts another login.
				_, err := session.CallTool(t.Context(), &mcp.CallToolParams{Name: "debug_dump"})
				if err == nil || !strings.Contains(err.Error(), "denies") {
					t.Errorf("a denied tool gave %v", err)
				}
				if _, err := session.CallTool(t.Context(), &mcp.CallToolParams{Name: "whoami"}); err != nil {
					t.Errorf("after a refusal: %v", err)
				}
				assert.Equal(t, "logins at the end", logins.Load(), 2)
			})
		}
	}
}

// listToolNames sends tools/list, and returns the tools' names separated by spaces.
func listToolNames(t *testing.T, session *mcp.ClientSession) string {
	t.Helper()
	list, err := session.ListTools(t.Context(), nil)
	if err != nil {
		t.Fatal(err)
	}
	var names []string
	for _, tool := range list.Tools {
		names = append(names, tool.Name)
	}
	return strings.Join(names, " ")
}

//go:build interop

package interop

import (
	"regexp"
	"testing"

	"github.com/caddymcpauth/caddy-mcp-auth/integration_test/testbed"
	"github.com/caddymcpauth/caddy-mcp-auth/integration_test/testbed/assert"
)

func TestInteropExampleGuardsAStdioServer(t *testing.T) {
	runIsolated(t, func(t *testing.T) {
		b, provider := newBedWithProvider(t, providerSettings{})
		// A comment in the example has the command that starts the bridge, on port 8000.
		commandPattern := regexp.MustCompile(`(?m)^#\t(.*)8000(.*)$`)
		match := commandPattern.FindStringSubmatch(testbed.ReadExample("stdio"))
		bridge := appServer{path: "/mcp", command: match[1] + "$PORT" + match[2]}
		bridge.startAsUpstream(b)
		b.StartExample("stdio")
		account := newUserOfProvider(t, provider)

		session := appInspector.mustConnectAndList(account, b.Resource)
		session.wantEchoWorks(t, "hello")

		tools := testbed.Must(session.listTools())
		assert.NotContains(t, "the list", tools, "get-env")
		b.Want(t, 401, testbed.Request{Body: testbed.ToolCall("echo")})
		b.Want(t, 403, testbed.Request{Body: testbed.ToolCall("get-env"), Token: provider.firstToken().Token})
	})
}

func TestInteropExampleHasASecondURLForApplicationsThatNeverLogInUnderAPublicRule(t *testing.T) {
	t.Parallel()
	needsSecondURL := map[string]bool{appOpencode.name: true, appMcporter.name: true}
	for _, app := range applications {
		t.Run(app.name, func(t *testing.T) {
			runIsolated(t, func(t *testing.T) {
				b, provider := newBedWithProvider(t, providerSettings{})
				serverHTTP.startAsUpstream(b)
				b.GlobalOptions = "debug"
				b.StartExample("always-login")

				serverURL := b.Resource
				if needsSecondURL[app.name] {
					app.wantEchoFails(newUserOfProvider(t, provider), serverURL)
					b.WantLog("no_token", `"echo"`)
					assert.Equal(t, "logins at the first URL", provider.loginCount(), 0)
					serverURL = b.Origin + "/login/mcp"
				}

				session := app.mustConnect(newUserOfProvider(t, provider), serverURL)
				session.wantEchoWorks(t, "hello")
				assert.Equal(t, "logins", provider.loginCount(), 1)
			})
		})
	}
}

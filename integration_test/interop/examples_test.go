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
		bridge := regexp.MustCompile(`(?m)^#\t(.*)8000(.*)$`).FindStringSubmatch(testbed.ReadExample("stdio"))
		appServer{path: "/mcp", command: bridge[1] + "$PORT" + bridge[2]}.serve(b)
		b.StartExample("stdio")

		session := appInspector.use(newUserOfProvider(t, provider), b.Resource)
		session.wantEcho(t, "hello")
		assert.NotContains(t, "the list", testbed.Must(session.list()), "get-env")
		b.Want(t, 401, testbed.Request{Body: testbed.ToolCall("echo")})
		b.Want(t, 403, testbed.Request{Body: testbed.ToolCall("get-env"), Token: provider.issuedTokens("authorization_code")[0].Token})
	})
}

func TestInteropExampleHasAURLForApplicationsThatAPublicRuleKeepsOut(t *testing.T) {
	t.Parallel()
	keptOut := map[string]bool{appOpencode.name: true, appMcporter.name: true}
	for _, app := range applications {
		t.Run(app.name, func(t *testing.T) {
			runIsolated(t, func(t *testing.T) {
				b, provider := newBedWithProvider(t, providerSettings{})
				serverHTTP.serve(b)
				b.GlobalOptions = "debug"
				b.StartExample("always-login")
				url := b.Resource
				if keptOut[app.name] {
					app.failure(newUserOfProvider(t, provider), url)
					b.WantLog("no_token", `"echo"`)
					assert.Equal(t, "logins at the first URL", provider.loginCount(), 0)
					url = b.Origin + "/login/mcp"
				}
				app.open(newUserOfProvider(t, provider), url).wantEcho(t, "hello")
				assert.Equal(t, "logins", provider.loginCount(), 1)
			})
		})
	}
}

//go:build interop

package interop

import (
	"regexp"
	"testing"

	"github.com/caddymcpauth/caddy-mcp-auth/integration_test/testbed"
	"github.com/caddymcpauth/caddy-mcp-auth/integration_test/testbed/assert"
)

func TestInteropExampleGuardsAStdioServer(t *testing.T) {
	isolated(t, func(t *testing.T) {
		b, provider := interopBed(t, interopProviderSettings{})
		bridge := regexp.MustCompile(`(?m)^#\t(.*)8000(.*)$`).FindStringSubmatch(testbed.ReadExample("stdio"))
		appServer{path: "/mcp", command: bridge[1] + "$PORT" + bridge[2]}.serve(b)
		b.StartExample("stdio")

		session := appInspector.use(atProvider(t, provider), b.Resource)
		session.wantEcho(t, "hello")
		assert.NotContains(t, "the list", testbed.Must(session.list()), "get-env")
		b.Want(t, 401, testbed.Request{Body: testbed.ToolCall("echo")})
		b.Want(t, 403, testbed.Request{Body: testbed.ToolCall("get-env"), Token: provider.issued("authorization_code")[0].Token})
	})
}

func TestInteropExampleHasAURLForApplicationsThatAPublicRuleKeepsOut(t *testing.T) {
	t.Parallel()
	keptOut := map[string]bool{appOpencode.name: true, appMcporter.name: true}
	for _, app := range applications {
		t.Run(app.name, func(t *testing.T) {
			isolated(t, func(t *testing.T) {
				b, provider := interopBed(t, interopProviderSettings{})
				serverHTTP.serve(b)
				b.GlobalOptions = "debug"
				b.StartExample("always-login")
				url := b.Resource
				if keptOut[app.name] {
					app.failure(atProvider(t, provider), url)
					b.WantLog("no_token", `"echo"`)
					assert.Equal(t, "logins at the first URL", provider.logins(), 0)
					url = b.Origin + "/login/mcp"
				}
				app.open(atProvider(t, provider), url).wantEcho(t, "hello")
				assert.Equal(t, "logins", provider.logins(), 1)
			})
		})
	}
}

//go:build interop

package integration

import (
	"regexp"
	"testing"
)

func TestInteropExampleGuardsAStdioServer(t *testing.T) {
	isolated(t, func(t *testing.T) {
		b, provider := interopBed(t, interopProviderSettings{})
		bridge := regexp.MustCompile(`(?m)^#\t(.*)8000(.*)$`).FindStringSubmatch(exampleText("stdio"))
		appServer{path: "/mcp", command: bridge[1] + "$PORT" + bridge[2]}.serve(b)
		b.startExample("stdio")

		session := appInspector.use(atProvider(t, provider), b.resource)
		session.wantEcho(t, "hello")
		lacks(t, "the list", must(session.list()), "get-env")
		b.want(t, 401, request{body: toolCall("echo")})
		b.want(t, 403, request{body: toolCall("get-env"), token: provider.issued("authorization_code")[0].Token})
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
				b.globals = "debug"
				b.startExample("always-login")
				url := b.resource
				if keptOut[app.name] {
					app.failure(atProvider(t, provider), url)
					b.wantLog("no_token", `"echo"`)
					equal(t, "logins at the first URL", provider.logins(), 0)
					url = b.origin + "/login/mcp"
				}
				app.open(atProvider(t, provider), url).wantEcho(t, "hello")
				equal(t, "logins", provider.logins(), 1)
			})
		})
	}
}

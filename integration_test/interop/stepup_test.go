//go:build interop

package interop

import (
	"fmt"
	"testing"

	"github.com/caddymcpauth/caddy-mcp-auth/integration_test/testbed"
	"github.com/caddymcpauth/caddy-mcp-auth/integration_test/testbed/assert"
)

func TestInteropPublicToolLoginAndStepUpOnOneConnection(t *testing.T) {
	t.Parallel()
	const all = "create_note search_docs whoami"
	for _, c := range []struct {
		server, version, list string
		dpop                  bool
		lists                 [3]string // before a login, after it, and after the step-up
	}{
		{sdkGo, protocol2025, "reachable", false, [3]string{all, all, all}},
		{sdkGo, protocol2026, "usable", false, [3]string{"search_docs", "search_docs whoami", all}},
		{sdkTypeScript1, protocol2025, "usable", false, [3]string{"search_docs", "search_docs whoami", all}},
		{sdkTypeScript2, protocol2026, "reachable", false, [3]string{all, all, all}},
		{sdkTypeScript2, protocol2026, "usable", true, [3]string{"search_docs", "search_docs whoami", all}},
	} {
		t.Run(fmt.Sprintf("server=%s,%s,%s,dpop=%t", c.server, c.version, c.list, c.dpop), func(t *testing.T) {
			t.Parallel()
			b, provider := newBedWithProvider(t, providerSettings{AllowAnyScope: true})
			startSDKServer(b, c.server, c.version)
			options := `scopes mcp:use
				policy {
					list ` + c.list + `
					tool search_docs public
					tool debug_* deny
					tool create_* scopes notes:write
				}`
			if c.dpop {
				options += "\ndpop required {\nnonce\n}"
			}
			b.Start(testbed.Site("", options))
			client := connectTypeScriptClient(provider, sdkTypeScript2, clientSettings{URL: b.Resource, Version: c.version, DPoP: c.dpop})

			for stage, tool := range []string{"search_docs", "whoami", "create_note"} {
				mustCallTool(t, client, tool)
				assert.Equal(t, "logins after "+tool, provider.loginCount(), stage)
				assert.Equal(t, "tools after "+tool, client.stringResult("list"), c.lists[stage])
			}

			_, err := client.callTool("debug_dump")
			assert.Contains(t, "the error of a denied tool", fmt.Sprint(err), "The policy denies this request")
			assert.Contains(t, "the result after a refusal", mustCallTool(t, client, "whoami"), "X-Auth-Subject: user-1", "mcp:use", "notes:write")
			assert.Equal(t, "logins at the end", provider.loginCount(), 2)
		})
	}
}

// The TypeScript clients register with the scopes of the first challenge, and oidc-provider holds
// them to those. Listing every scope in scopes_supported is the remedy that needs no step-up.
func TestInteropScopesSupportedSparesAStepUp(t *testing.T) {
	t.Parallel()
	for _, sdk := range []string{sdkTypeScript1, sdkTypeScript2} {
		t.Run(sdk, func(t *testing.T) {
			t.Parallel()
			b, provider := newBedWithProvider(t, providerSettings{})
			startSDKServer(b, sdkGo, protocol2025)
			b.Start(testbed.Site("", "scopes mcp:use\nscopes_supported mcp:use notes:write\npolicy {\ntool create_* scopes notes:write\n}"))

			client := connectClient(provider, sdk, clientSettings{URL: b.Resource, Version: protocol2025})
			assert.Contains(t, "the result", mustCallTool(t, client, "create_note"), "Created the note")
			assert.Equal(t, "logins", provider.loginCount(), 1)
		})
	}
}

//go:build interop

package interop

import (
	"fmt"
	"testing"

	"github.com/caddymcpauth/caddy-mcp-auth/integration_test/testbed"
	"github.com/caddymcpauth/caddy-mcp-auth/integration_test/testbed/assert"
)

func TestInteropClientCallsAPublicToolLogsInAndStepsUpOnOneConnection(t *testing.T) {
	t.Parallel()
	// The first tool is public, the second needs a login, and the third needs a step-up.
	toolsToCall := [3]string{"search_docs", "whoami", "create_note"}
	// These are the tools that the client is shown after each of those calls, by the option list.
	const allTools = "create_note search_docs whoami"
	wantLists := map[string][3]string{
		"reachable": {allTools, allTools, allTools},
		"usable":    {"search_docs", "search_docs whoami", allTools},
	}

	for _, tc := range []struct {
		server   string
		version  string
		listMode string
		dpop     bool
	}{
		{sdkGo, protocol2025, "reachable", false},
		{sdkGo, protocol2026, "usable", false},
		{sdkTypeScript1, protocol2025, "usable", false},
		{sdkTypeScript2, protocol2026, "reachable", false},
		{sdkTypeScript2, protocol2026, "usable", true},
	} {
		t.Run(fmt.Sprintf("server=%s,%s,%s,dpop=%t", tc.server, tc.version, tc.listMode, tc.dpop), func(t *testing.T) {
			t.Parallel()
			b, provider := newBedWithProvider(t, providerSettings{AllowAnyScope: true})
			startSDKServer(b, tc.server, tc.version)
			options := `scopes mcp:use
				policy {
					list ` + tc.listMode + `
					tool search_docs public
					tool debug_* deny
					tool create_* scopes notes:write
				}`
			if tc.dpop {
				options += "\ndpop required {\nnonce\n}"
			}
			b.Start(testbed.Site("", options))
			settings := clientSettings{URL: b.Resource, Version: tc.version, DPoP: tc.dpop}
			client := connectTypeScriptClient(provider, sdkTypeScript2, settings)

			for stage, tool := range toolsToCall {
				mustCallTool(t, client, tool)
				assert.Equal(t, "logins after "+tool, provider.loginCount(), stage)
				assert.Equal(t, "tools after "+tool, client.listTools(), wantLists[tc.listMode][stage])
			}

			// A denied tool starts no login, and leaves the connection usable.
			_, err := client.callTool("debug_dump")
			assert.Contains(t, "the error of a denied tool", fmt.Sprint(err), "The policy denies this request")
			result := mustCallTool(t, client, "whoami")
			assert.Contains(t, "the result after a refusal", result, "X-Auth-Subject: user-1", "mcp:use", "notes:write")
			assert.Equal(t, "logins at the end", provider.loginCount(), 2)
		})
	}
}

// The TypeScript clients register with the scopes of the first challenge, and oidc-provider refuses
// them any other scope later. With every scope in scopes_supported, they need no step-up.
func TestInteropScopesSupportedAvoidsAStepUp(t *testing.T) {
	t.Parallel()
	for _, sdk := range []string{sdkTypeScript1, sdkTypeScript2} {
		t.Run(sdk, func(t *testing.T) {
			t.Parallel()
			b, provider := newBedWithProvider(t, providerSettings{})
			startSDKServer(b, sdkGo, protocol2025)
			b.Start(testbed.Site("", `scopes mcp:use
				scopes_supported mcp:use notes:write
				policy {
					tool create_* scopes notes:write
				}`))

			client := connectClient(provider, sdk, clientSettings{URL: b.Resource, Version: protocol2025})
			result := mustCallTool(t, client, "create_note")

			assert.Contains(t, "the result", result, "Created the note")
			assert.Equal(t, "logins", provider.loginCount(), 1)
		})
	}
}

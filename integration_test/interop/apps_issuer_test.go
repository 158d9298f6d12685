//go:build interop

package interop

import (
	"strings"
	"testing"

	"github.com/caddymcpauth/caddy-mcp-auth/integration_test/testbed"
	"github.com/caddymcpauth/caddy-mcp-auth/integration_test/testbed/assert"
)

// firstTokenSeconds is the lifetime of a login's first access token. Caddy accepts the expired token
// until the test takes away the leeway, so a slow machine changes nothing.
const firstTokenSeconds = 2

// newUserOfProvider returns an account whose user logs in at oidc-provider whenever an application
// opens the browser.
func newUserOfProvider(t *testing.T, provider *oidcProvider) *userAccount {
	account := newUserAccount(t)
	account.playBrowser(func(authorizationURL string) (string, error) {
		query, err := provider.authorize(t.Context(), authorizationURL)
		return redirectURIOf(authorizationURL) + "?" + query.Encode(), err
	})
	return account
}

// siteWithDirectives returns a Caddyfile with one block that has authOptions, followed by directives
// and the proxy. directives is empty or ends in a newline.
func siteWithDirectives(authOptions, directives string) string {
	return strings.Replace(testbed.Site("", authOptions), "$PROXY", directives+"$PROXY", 1)
}

func TestInteropApplicationsLogInAndRefreshAtAnIssuer(t *testing.T) {
	t.Parallel()
	for _, tc := range []struct {
		app        application
		server     appServer
		directives string
	}{
		{app: appMCPRemote, server: serverHTTP},
		{app: appMCPRemote, server: serverSSE},
		{app: appInspector, server: serverHTTP},
		{app: appInspector, server: serverSSE},
		{app: appOpencode, server: serverHTTP},
		{app: appMcporter, server: serverHTTP},
		{app: appMcporter, server: serverSSE},
		{
			app:    appMcpc,
			server: serverHTTP,
			// To refresh, mcpc looks for the issuer's metadata on the MCP server's host.
			directives: "redir /.well-known/oauth-authorization-server $ISSUER/.well-known/openid-configuration\n",
		},
	} {
		t.Run(tc.app.name+","+tc.server.name, func(t *testing.T) {
			runIsolated(t, func(t *testing.T) {
				b, provider := newBedWithProvider(t, providerSettings{FirstTokenLifetime: firstTokenSeconds})
				tc.server.startAsUpstream(b)
				b.Start(siteWithDirectives("scopes mcp:use\nleeway 1h", tc.directives))
				account := newUserOfProvider(t, provider)
				session := tc.app.mustConnectAndList(account, b.Resource)

				firstToken := parseIssuedJWT(t, provider.firstToken())
				testbed.Eventually(t, "the first token to expire", firstToken.hasExpired)
				b.Reload(siteWithDirectives("scopes mcp:use\nleeway 0s", tc.directives))
				b.Want(t, 401, testbed.Request{Path: tc.server.path, Token: firstToken.raw})

				session.wantEchoWorks(t, "later")
				assert.Equal(t, "the application refreshed", provider.refreshCount() > 0, true)
				assert.Equal(t, "logins", provider.loginCount(), 1)
				assert.Equal(t, "pages opened", len(account.openedURLs()), 1)
			})
		})
	}
}

// Both applications work with oidc-provider until their first token expires, as the tests of step-up
// and of a public rule show.
func TestInteropTwoApplicationsCannotRefreshAtAnIssuer(t *testing.T) {
	t.Parallel()
	for _, tc := range []struct {
		app       application
		wantError string
	}{
		// Codex requests offline_access without prompt=consent, so it does not get that scope, but it
		// still names the scope in a refresh.
		{appCodex, "invalid_scope"},
		// mcpc looks for the issuer's metadata on the MCP server's host.
		{appMcpc, "Authentication required"},
	} {
		t.Run(tc.app.name, func(t *testing.T) {
			runIsolated(t, func(t *testing.T) {
				// Both refresh ahead of a token's expiry, so with this lifetime they refresh at once.
				b, provider := newBedWithProvider(t, providerSettings{FirstTokenLifetime: firstTokenSeconds})
				serverHTTP.startAsUpstream(b)
				b.Start(testbed.Site("", "scopes mcp:use\nleeway 1h"))
				account := newUserOfProvider(t, provider)

				output := tc.app.wantEchoFails(account, b.Resource)

				assert.Contains(t, "the error", output, tc.wantError)
				assert.Equal(t, "logins", provider.loginCount(), 1)
				assert.Equal(t, "refreshes", provider.refreshCount(), 0)
			})
		})
	}
}

func TestInteropTwoApplicationsDoNotSpeakHTTPSSE(t *testing.T) {
	t.Parallel()
	for _, app := range applications {
		if app.speaksSSE {
			continue
		}
		t.Run(app.name, func(t *testing.T) {
			runIsolated(t, func(t *testing.T) {
				b, provider := newBedWithProvider(t, providerSettings{})
				serverSSE.startAsUpstream(b)
				b.Start(siteWithDirectives("scopes mcp:use", "log\n"))
				account := newUserOfProvider(t, provider)

				app.wantEchoFails(account, b.Resource)

				// The server accepts no POST at the stream's path, and the application tries no GET.
				b.WantLog(`"method":"POST"`, `"user_id":"user-1"`, `"status":404`)
				streams := b.LogLines(`"method":"GET"`, `"user_id":"user-1"`)
				assert.Equal(t, "streams opened", len(streams), 0)
			})
		})
	}
}

func TestInteropOnlyOneApplicationStepsUp(t *testing.T) {
	t.Parallel()
	for _, app := range applications {
		t.Run(app.name, func(t *testing.T) {
			runIsolated(t, func(t *testing.T) {
				b, provider := newBedWithProvider(t, providerSettings{AllowAnyScope: true})
				serverHTTP.startAsUpstream(b)
				b.Start(testbed.Site("", `scopes mcp:use
					policy {
						tool echo scopes notes:write
					}`))
				account := newUserOfProvider(t, provider)

				wantLogins := 1
				if app.name == appMCPRemote.name {
					session := app.mustConnect(account, b.Resource)
					session.wantEchoWorks(t, "hello")
					wantLogins = 2
				} else {
					app.wantEchoFails(account, b.Resource)
				}

				b.WantLog("insufficient_scope")
				assert.Equal(t, "logins", provider.loginCount(), wantLogins)
			})
		})
	}
}

//go:build interop

package interop

import (
	"fmt"
	"net/url"
	"testing"
	"time"

	"github.com/caddymcpauth/caddy-mcp-auth/integration_test/testbed"
	"github.com/caddymcpauth/caddy-mcp-auth/integration_test/testbed/assert"
	"github.com/caddymcpauth/caddy-mcp-auth/internal/dev/mockidp"
)

// newUserOfMCPLogin returns a user who consents at mcp_login, and signs in at its provider.
func newUserOfMCPLogin(b *testbed.LoginBed) *userAccount {
	home, browser := newUserAccount(b.T), b.NewBrowser("user-1")
	home.browse(func(address string) (string, error) {
		back, err := browser.Visit(b.T.Context(), address, testbed.Must(url.Parse(address)).Query().Get("redirect_uri"))
		return fmt.Sprint(back), err
	})
	return home
}

func TestInteropApplicationsLogInAndRefreshThroughLogin(t *testing.T) {
	t.Parallel()
	for _, app := range applications {
		other := serverHTTP
		if app.sse {
			other = serverSSE
		}
		for _, server := range []appServer{serverStdio, other} {
			t.Run(app.name+","+server.name, func(t *testing.T) {
				runIsolated(t, func(t *testing.T) {
					b := testbed.NewLoginBed(t, mockidp.OIDC)
					server.serve(b.Bed)
					// The call needs a second scope, which scopes_supported gets every application with no step-up.
					config := func(lifetime time.Duration, leeway string) string {
						return b.Site("", "allow email *@example.com\nscope notes:write\nrecheck 1ms\naccess_token_lifetime "+lifetime.String(),
							"scopes mcp:use\nscopes_supported mcp:use notes:write\npolicy {\ntool echo scopes notes:write\n}\nleeway "+leeway)
					}
					b.Start(config(firstTokenSeconds*time.Second, "1h"))
					home := newUserOfMCPLogin(b)
					session := app.use(home, b.Resource)

					b.Reload(config(time.Hour, "0s"))
					time.Sleep((firstTokenSeconds + 1) * time.Second) // now only a token from after the reload is good
					session.wantEcho(t, "later")
					b.WantLog(`"reason":"refreshed`)
					assert.Equal(t, "the provider was asked again", b.Provider.Calls(mockidp.Refresh) > 0, true)
					assert.Equal(t, "sign-ins at the provider", b.Provider.Calls(mockidp.Token), 1)
					assert.Equal(t, "pages opened", len(home.opened()), 1)
					assert.Equal(t, "warnings of mcp_login", fmt.Sprint(b.LogLines(`"level":"warn"`, "mcp_login")), "[]")
				})
			})
		}
	}
}

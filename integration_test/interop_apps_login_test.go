//go:build interop

package integration

import (
	"fmt"
	"net/url"
	"testing"
	"time"

	"github.com/caddymcpauth/caddy-mcp-auth/internal/dev/mockidp"
)

// atLogin returns a user who consents at mcp_login, and signs in at its provider.
func atLogin(b *loginBed) *appHome {
	home, browser := newAppHome(b.t), b.browser("user-1")
	home.browse(func(address string) (string, error) {
		back, err := browser.Visit(b.t.Context(), address, must(url.Parse(address)).Query().Get("redirect_uri"))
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
				isolated(t, func(t *testing.T) {
					b := newLoginBed(t, mockidp.OIDC)
					server.serve(b.bed)
					// The call needs a second scope, which scopes_supported gets every application with no step-up.
					config := func(lifetime time.Duration, leeway string) string {
						return b.site("", "allow email *@example.com\nscope notes:write\nrecheck 1ms\naccess_token_lifetime "+lifetime.String(),
							"scopes mcp:use\nscopes_supported mcp:use notes:write\npolicy {\ntool echo scopes notes:write\n}\nleeway "+leeway)
					}
					b.start(config(firstLifetime*time.Second, "1h"))
					home := atLogin(b)
					session := app.use(home, b.resource)

					b.reload(config(time.Hour, "0s"))
					time.Sleep((firstLifetime + 1) * time.Second) // now only a token from after the reload is good
					session.wantEcho(t, "later")
					b.wantLog(`"reason":"refreshed`)
					equal(t, "the provider was asked again", b.idp.Calls(mockidp.Refresh) > 0, true)
					equal(t, "sign-ins at the provider", b.idp.Calls(mockidp.Token), 1)
					equal(t, "pages opened", len(home.opened()), 1)
					equal(t, "warnings of mcp_login", fmt.Sprint(b.logLines(`"level":"warn"`, "mcp_login")), "[]")
				})
			})
		}
	}
}

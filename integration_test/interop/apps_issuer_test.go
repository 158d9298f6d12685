//go:build interop

package interop

import (
	"fmt"
	"net/url"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"github.com/caddymcpauth/caddy-mcp-auth/integration_test/testbed"
	"github.com/caddymcpauth/caddy-mcp-auth/integration_test/testbed/assert"
)

// firstTokenSeconds is that of a login's first tokens, in seconds. Caddy takes them until the test withdraws
// its leeway, so a slow machine changes nothing.
const firstTokenSeconds = 2

// newUserOfProvider returns a user who logs in at oidc-provider.
func newUserOfProvider(t *testing.T, provider *oidcProvider) *userAccount {
	home := newUserAccount(t)
	home.browse(func(address string) (string, error) {
		back, err := provider.authorize(t.Context(), address)
		return testbed.Must(url.Parse(address)).Query().Get("redirect_uri") + "?" + back.Encode(), err
	})
	return home
}

func (a application) open(home *userAccount, url string) appSession {
	home.t.Helper()
	session, err := a.connect(home, url)
	if err != nil {
		home.t.Fatal(err)
	}
	return session
}

// use connects, and wants the server's tools.
func (a application) use(home *userAccount, url string) appSession {
	home.t.Helper()
	session := a.open(home, url)
	tools, err := session.list()
	if err != nil {
		home.t.Fatal(err)
	}
	assert.Contains(home.t, "the list", tools, "echo", "get-sum")
	return session
}

func (s appSession) wantEcho(t *testing.T, message string) {
	t.Helper()
	result, err := s.echo(message)
	if err != nil {
		t.Fatal(err)
	}
	assert.Contains(t, "the result", result, "Echo: "+message)
}

// failure returns all that the application says of a call that must not succeed.
func (a application) failure(home *userAccount, url string) string {
	home.t.Helper()
	var result string
	session, err := a.connect(home, url)
	if err == nil {
		result, err = session.echo("hello")
	}
	assert.NotContains(home.t, "the result", result, "Echo: hello")
	return fmt.Sprint(result, err)
}

func TestInteropApplicationsLogInAndRefreshAtAnIssuer(t *testing.T) {
	t.Parallel()
	for _, c := range []struct {
		app    application
		server appServer
		more   string // for the site
	}{
		{app: appRemote, server: serverHTTP},
		{app: appRemote, server: serverSSE},
		{app: appInspector, server: serverHTTP},
		{app: appInspector, server: serverSSE},
		{app: appOpencode, server: serverHTTP},
		{app: appMcporter, server: serverHTTP},
		{app: appMcporter, server: serverSSE},
		{appMcpc, serverHTTP, "redir /.well-known/oauth-authorization-server $ISSUER/.well-known/openid-configuration\n"},
	} {
		t.Run(c.app.name+","+c.server.name, func(t *testing.T) {
			runIsolated(t, func(t *testing.T) {
				b, provider := newBedWithProvider(t, providerSettings{FirstTokenLifetime: firstTokenSeconds})
				c.server.serve(b)
				config := func(leeway string) string {
					return strings.Replace(testbed.Site("", "scopes mcp:use\nleeway "+leeway), "$PROXY", c.more+"$PROXY", 1)
				}
				b.Start(config("1h"))
				home := newUserOfProvider(t, provider)
				session := c.app.use(home, b.Resource)

				first := parseIssuedJWT(t, provider.issuedTokens("authorization_code")[0])
				testbed.Eventually(t, "the first token's end", func() bool { return time.Now().After(first.ExpiresAt.Time) })
				b.Reload(config("0s"))
				b.Want(t, 401, testbed.Request{Path: c.server.path, Token: first.raw})
				session.wantEcho(t, "later")
				assert.Equal(t, "it refreshed", len(provider.issuedTokens("refresh_token")) > 0, true)
				assert.Equal(t, "logins", provider.loginCount(), 1)
				assert.Equal(t, "pages opened", len(home.opened()), 1)
			})
		})
	}
}

// Both work there until their first token ends, as the tests of step-up and of a public rule show.
func TestInteropTwoApplicationsCannotRefreshAtAnIssuer(t *testing.T) {
	t.Parallel()
	for _, c := range []struct {
		app  application
		says string
	}{
		// It asks for offline_access without prompt=consent, so does not get it, and then names it in a refresh.
		{appCodex, "invalid_scope"},
		// It looks for the issuer's metadata on the server's host.
		{appMcpc, "Authentication required"},
	} {
		t.Run(c.app.name, func(t *testing.T) {
			runIsolated(t, func(t *testing.T) {
				// Both refresh ahead of time, and so at once.
				b, provider := newBedWithProvider(t, providerSettings{FirstTokenLifetime: firstTokenSeconds})
				serverHTTP.serve(b)
				b.Start(testbed.Site("", "scopes mcp:use\nleeway 1h"))
				assert.Contains(t, "the error", c.app.failure(newUserOfProvider(t, provider), b.Resource), c.says)
				assert.Equal(t, "logins", provider.loginCount(), 1)
				assert.Equal(t, "refreshes", len(provider.issuedTokens("refresh_token")), 0)
			})
		})
	}
}

func TestInteropTwoApplicationsDoNotSpeakHTTPSSE(t *testing.T) {
	t.Parallel()
	for _, app := range applications {
		if app.sse {
			continue
		}
		t.Run(app.name, func(t *testing.T) {
			runIsolated(t, func(t *testing.T) {
				b, provider := newBedWithProvider(t, providerSettings{})
				serverSSE.serve(b)
				b.Start(strings.Replace(testbed.Site("", "scopes mcp:use"), "$PROXY", "log\n$PROXY", 1))
				app.failure(newUserOfProvider(t, provider), b.Resource)
				// The server has no POST at the stream's path, and the application tries nothing else.
				b.WantLog(`"method":"POST"`, `"user_id":"user-1"`, `"status":404`)
				assert.Equal(t, "streams opened", len(b.LogLines(`"method":"GET"`, `"user_id":"user-1"`)), 0)
			})
		})
	}
}

func TestInteropFewApplicationsStepUp(t *testing.T) {
	t.Parallel()
	stepsUp := map[string]bool{appRemote.name: true}
	for _, app := range applications {
		t.Run(app.name, func(t *testing.T) {
			runIsolated(t, func(t *testing.T) {
				b, provider := newBedWithProvider(t, providerSettings{AllowAnyScope: true})
				serverHTTP.serve(b)
				b.Start(testbed.Site("", "scopes mcp:use\npolicy {\ntool echo scopes notes:write\n}"))
				logins := 1
				if home := newUserOfProvider(t, provider); stepsUp[app.name] {
					app.open(home, b.Resource).wantEcho(t, "hello")
					logins = 2
				} else {
					app.failure(home, b.Resource)
				}
				b.WantLog("insufficient_scope")
				assert.Equal(t, "logins", provider.loginCount(), logins)
			})
		})
	}
}

func TestInteropApplicationsLockFileNamesNoRegistry(t *testing.T) {
	t.Parallel()
	assert.NotContains(t, "package-lock.json", string(testbed.Must(os.ReadFile(filepath.Join(appsDir, "package-lock.json")))), `"resolved"`)
}

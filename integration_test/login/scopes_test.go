package login

import (
	"net/http"
	"net/url"
	"strings"
	"testing"

	"github.com/caddymcpauth/caddy-mcp-auth/integration_test/testbed"
	"github.com/caddymcpauth/caddy-mcp-auth/integration_test/testbed/assert"
	"github.com/caddymcpauth/caddy-mcp-auth/internal/dev/mockidp"
)

func TestAScopeLinesConditionAlwaysApplies(t *testing.T) {
	t.Parallel()
	const lines = "allow anyone\nscope admin groups admins\nrecheck 0s"
	b := testbed.StartWithLogin(t, lines)
	b.Provider.SetClaims("root", mockidp.Claims{"groups": []string{"admins"}})
	askForAdmin := url.Values{"scope": {"admin"}}

	t.Run("where a second block of the resource requires the scope", func(t *testing.T) {
		admin := "handle /mcp/admin* {\nmcp_auth {\nresource $RESOURCE\nissuer $ORIGIN\nscopes admin\nscopes_supported mcp:use\n}\n$PROXY\n}\n$PROXY"
		b.Reload(strings.Replace(b.Site("", lines, "scopes mcp:use"), "$PROXY", admin, 1))
		for user, want := range map[string]int{"root": 200, "ada": 403} {
			login := b.LogIn(t, user, askForAdmin)
			for range 2 {
				b.Want(t, 200, login.PingRequest())
				b.Want(t, want, testbed.Request{Path: "/mcp/admin", Token: login.AccessToken})
				login.WantRefreshOK(t)
			}
		}
	})

	t.Run("a user who could pass no block gets the 403 page", func(t *testing.T) {
		for _, config := range []string{
			b.Site("", lines, "scopes mcp:use admin"),
			":$PORT {\nmcp_login {\nissuer $ORIGIN\n" + b.Provider.Block("") + "\n" + lines + "\nresource $RESOURCE admin\n}\n}",
		} {
			b.Reload(config)
			testbed.WantErrorPage(t, b.WantLoginStopped("ada"), 403, "user_not_allowed")
			assert.Contains(t, "root's scopes", b.LogIn(t, "root", nil).Scope, "admin")
		}
		b.WantLog("user_not_allowed", "the resource requires the scope admin", "no groups")
	})

	t.Run("a scope that implies the required one is enough", func(t *testing.T) {
		b.Reload(b.Site("", lines+"\nscope write groups editors", "scopes write\nscope_implies admin write"))
		b.Want(t, 200, b.LogIn(t, "root", askForAdmin).PingRequest())
		testbed.WantErrorPage(t, b.WantLoginStopped("ada"), 403, "user_not_allowed")
	})

	t.Run("a new condition stops the tokens that were issued before it", func(t *testing.T) {
		b.Reload(b.Site("", "allow anyone\nscope admin", "scopes mcp:use"))
		login := b.LogIn(t, "ada", askForAdmin)
		b.Reload(b.Site("", lines, "scopes mcp:use"))
		b.Want(t, 401, login.PingRequest())
		b.WantLog(`"reason":"scope_withdrawn"`)
		assert.Equal(t, "the scopes", testbed.WantSuccess(t, login.Refresh(t, nil)).Scope, "mcp:use")
		b.Want(t, 200, login.PingRequest())
	})

	t.Run("a user who loses the required scope must sign in again", func(t *testing.T) {
		b.Reload(b.Site("", lines, "scopes admin"))
		login := b.LogIn(t, "root", nil)
		b.Provider.SetClaims("root", mockidp.Claims{"groups": nil})
		login.WantEnded(t)
	})
}

func TestARefreshNeverAddsAScope(t *testing.T) {
	t.Parallel()
	b := testbed.NewLoginBed(t, mockidp.OIDC)
	b.Start(b.Site("", "allow anyone", "scopes read"))
	required, optional := b.LogIn(t, "ada", nil), b.LogIn(t, "ada", nil)
	flow := b.Authorize(t, required.Client, "ada", nil)

	b.Reload(b.Site("", "allow anyone\nscope write", "scopes read"))
	assert.Equal(t, "the scopes", testbed.WantSuccess(t, optional.Refresh(t, url.Values{"scope": {"read write"}})).Scope, "read")

	b.Reload(b.Site("", "allow anyone", "scopes read write"))
	required.WantEnded(t)
	testbed.WantOAuthError(t, testbed.Must(required.Client.Redeem(t.Context(), flow, nil)), 400, "invalid_grant")
	b.WantLog(`"reason":"consent_outdated"`)
	assert.Equal(t, "the scopes of a new login", b.LogInClient(t, required.Client, "ada", nil).Scope, "read write")
}

func TestTheUpstreamGetsNoMoreThanTheConsentPageShowed(t *testing.T) {
	t.Parallel()
	b := testbed.NewLoginBed(t, mockidp.OIDC)
	asking := func(scope string) string {
		return b.Site("scopes "+scope, "allow anyone\nrecheck 0s", "upstream_token provider")
	}
	b.Start(asking("drive.full"))

	t.Run("a refresh token for more is dropped, though the provider sends no new one", func(t *testing.T) {
		b.LogIn(t, "ada", nil)
		b.Reload(asking("drive.readonly"))
		b.SetProviderBehavior(t, func(now *mockidp.Behavior) { now.NoRefreshToken = true })
		login := b.LogIn(t, "ada", nil)
		b.Want(t, 200, login.PingRequest())
		narrow := b.Upstream.LastRequest().Header.Get("Authorization")
		login.WantRefreshOK(t)
		b.Want(t, 200, login.PingRequest())
		assert.Equal(t, "the upstream's token", b.Upstream.LastRequest().Header.Get("Authorization"), narrow)
		assert.Equal(t, "refreshes at the provider", b.Provider.Calls(mockidp.Refresh), 0)
	})

	t.Run("a flow does not outlast the scopes that its page showed", func(t *testing.T) {
		browser, flow := b.NewBrowser("bob"), b.RegisterClient().Begin(nil)
		consent := testbed.Must(browser.Get(t.Context(), flow.URL))
		b.Reload(asking("drive.full"))
		b.WantErrorAtClient(t, testbed.Must(browser.Decide(t.Context(), consent, "allow")).Location(), flow, "invalid_request")
	})

	t.Run("the log says if the provider grants more by itself", func(t *testing.T) {
		const warning = "the provider granted scopes that were not requested"
		assert.Equal(t, "warnings so far", len(b.LogLines(warning)), 0)
		b.SetProviderBehavior(t, func(now *mockidp.Behavior) {
			now.EditTokens = func(c mockidp.Claims) { c["scope"] = "drive.full mail" }
		})
		b.LogIn(t, "cy", nil)
		b.WantLog(warning)
	})

	t.Run("no request that a server echoes carries the token", func(t *testing.T) {
		login := b.LogIn(t, "dee", nil)
		before := b.Upstream.RequestCount()
		for _, r := range []testbed.Request{
			{Method: "TRACE"}, {Method: "TRACK"}, {Method: "trace"}, {Header: http.Header{"X-Http-Method-Override": {"TRACE"}}},
		} {
			r.Token = login.AccessToken
			b.Want(t, 405, r)
		}
		assert.Equal(t, "requests to the upstream", b.Upstream.RequestCount(), before)
	})
}

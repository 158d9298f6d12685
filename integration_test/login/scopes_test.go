package login

import (
	"net/url"
	"strings"
	"testing"

	"github.com/caddymcpauth/caddy-mcp-auth/integration_test/testbed"
	"github.com/caddymcpauth/caddy-mcp-auth/integration_test/testbed/assert"
	"github.com/caddymcpauth/caddy-mcp-auth/internal/dev/mockidp"
)

func TestATokenHasTheRequestedScopesThatTheUserIsAllowed(t *testing.T) {
	t.Parallel()
	const loginOptions = `
		allow anyone
		scope read
		scope write groups writers
		scope write email root@example.com
		scope admin groups admins`
	const authOptions = `
		scopes mcp:use
		scopes_supported mcp:use read write admin
		policy {
			tool save scopes write
			tool audit scopes ungranted
		}`
	b := testbed.NewLoginBed(t, mockidp.OIDC)
	b.Start(b.Site("", loginOptions, authOptions))
	setGroups(b, "writer", "writers")
	b.Provider.SetClaims("pretender", mockidp.Claims{"email": "root@example.com", "email_verified": false, "scope": "write"})

	const allScopes = "mcp:use read write admin ungranted offline_access"
	for _, tc := range []struct {
		user, requested, wantScopes string
		wantSaveStatus              int
	}{
		{"reader", allScopes, "mcp:use read", 403},
		{"writer", allScopes, "mcp:use read write", 200},
		{"root", allScopes, "mcp:use read write", 200},
		{"pretender", allScopes, "mcp:use read", 403},
		{"writer", "", "mcp:use", 403},
		{"writer", "write", "mcp:use write", 200},
		{"writer", "WRITE * wri*", "mcp:use", 403},
	} {
		t.Run(tc.user+" requests "+tc.requested, func(t *testing.T) {
			login := b.LogIn(t, tc.user, url.Values{"scope": {tc.requested}})

			assert.Equal(t, "the scopes", login.Scope, tc.wantScopes)
			b.Want(t, tc.wantSaveStatus, testbed.Request{Token: login.AccessToken, Body: testbed.ToolCall("save")})
			b.Want(t, 403, testbed.Request{Token: login.AccessToken, Body: testbed.ToolCall("audit")})
		})
	}
}

func TestAScopeLinesConditionAlwaysApplies(t *testing.T) {
	t.Parallel()
	const loginOptions = `
		allow anyone
		scope admin groups admins
		recheck 0s`
	b := testbed.StartWithLogin(t, loginOptions)
	setGroups(b, "root", "admins")
	requestAdmin := url.Values{"scope": {"admin"}}

	t.Run("it applies when a second block of the resource requires the scope", func(t *testing.T) {
		const adminRoute = `
			handle /mcp/admin* {
				mcp_auth {
					resource $RESOURCE
					issuer $ORIGIN
					scopes admin
					scopes_supported mcp:use
				}
				$PROXY
			}`
		site := b.Site("", loginOptions, "scopes mcp:use")
		b.Reload(strings.Replace(site, "$PROXY", adminRoute+"\n$PROXY", 1))

		for user, wantAdminStatus := range map[string]int{"root": 200, "ada": 403} {
			login := b.LogIn(t, user, requestAdmin)
			for range 2 {
				b.Want(t, 200, login.PingRequest())
				b.Want(t, wantAdminStatus, testbed.Request{Path: "/mcp/admin", Token: login.AccessToken})
				login.WantRefreshOK(t)
			}
		}
	})

	t.Run("a user who could pass no block gets the 403 page", func(t *testing.T) {
		requiredByBlock := b.Site("", loginOptions, "scopes mcp:use admin")
		requiredByResourceLine := testbed.SiteWith(
			"mcp_login {",
			"issuer $ORIGIN",
			b.Provider.ProviderBlock(""),
			loginOptions,
			"resource $RESOURCE admin",
			"}",
		)
		for _, config := range []string{requiredByBlock, requiredByResourceLine} {
			b.Reload(config)
			wantUserNotAllowed(t, b, "ada")
			root := b.LogIn(t, "root", nil)
			assert.Contains(t, "root's scopes", root.Scope, "admin")
		}
		b.WantLog("user_not_allowed", "the resource requires the scope admin", "no groups")
	})

	t.Run("a scope that implies the required one is enough", func(t *testing.T) {
		b.Reload(b.Site("", loginOptions+"\nscope write groups editors", "scopes write\nscope_implies admin write"))

		root := b.LogIn(t, "root", requestAdmin)
		b.Want(t, 200, root.PingRequest())
		wantUserNotAllowed(t, b, "ada")
	})

	t.Run("a new condition stops the access tokens that were issued before it", func(t *testing.T) {
		b.Reload(b.Site("", "allow anyone\nscope admin", "scopes mcp:use"))
		login := b.LogIn(t, "ada", requestAdmin)

		b.Reload(b.Site("", loginOptions, "scopes mcp:use"))
		b.Want(t, 401, login.PingRequest())
		b.WantLog(`"reason":"scope_withdrawn"`)

		login.WantRefreshOK(t)
		assert.Equal(t, "the scopes", login.Scope, "mcp:use")
		b.Want(t, 200, login.PingRequest())
	})

	t.Run("a user who loses the required scope must sign in again", func(t *testing.T) {
		b.Reload(b.Site("", loginOptions, "scopes admin"))
		login := b.LogIn(t, "root", nil)

		removeGroups(b, "root")

		login.WantEnded(t)
	})
}

func TestARefreshNeverAddsAScope(t *testing.T) {
	t.Parallel()
	b := testbed.NewLoginBed(t, mockidp.OIDC)
	b.Start(b.Site("", "allow anyone", "scopes read"))
	first := b.LogIn(t, "ada", nil)
	second := b.LogIn(t, "ada", nil)
	unredeemed := b.Authorize(t, first.Client, "ada", nil)

	// A new optional scope is left out of the refreshed token.
	b.Reload(b.Site("", "allow anyone\nscope write", "scopes read"))
	response := second.Refresh(t, url.Values{"scope": {"read write"}})
	testbed.WantSuccess(t, response)
	assert.Equal(t, "the scopes", response.Scope, "read")

	// A new required scope needs new consent, so older logins and authorization codes stop working.
	b.Reload(b.Site("", "allow anyone", "scopes read write"))
	first.WantEnded(t)
	testbed.WantOAuthError(t, redeem(t, first.Client, unredeemed, nil), 400, "invalid_grant")
	b.WantLog(`"reason":"consent_outdated"`)

	newLogin := b.LogInClient(t, first.Client, "ada", nil)
	assert.Equal(t, "the scopes of a new login", newLogin.Scope, "read write")
}

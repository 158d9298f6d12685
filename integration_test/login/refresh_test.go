package login

import (
	"net/url"
	"testing"
	"time"

	"github.com/caddymcpauth/caddy-mcp-auth/integration_test/testbed"
	"github.com/caddymcpauth/caddy-mcp-auth/integration_test/testbed/assert"
	"github.com/caddymcpauth/caddy-mcp-auth/internal/dev/loginclient"
	"github.com/caddymcpauth/caddy-mcp-auth/internal/dev/mockidp"
)

func TestARefreshRotatesTheTokenAndDetectsReuse(t *testing.T) {
	t.Parallel()
	b := testbed.StartWithLogin(t, `
		allow anyone
		scope read
		scope write
		scope admin`)

	t.Run("scopes may be repeated or narrowed, and never widened", func(t *testing.T) {
		login := b.LogIn(t, "ada", url.Values{"scope": {"read write"}})
		for _, tc := range []struct{ requested, want string }{
			{"mcp:use read write offline_access", "mcp:use read write"},
			{"read", "mcp:use read"},
			{"read admin", "mcp:use read"},
			{"", "mcp:use read write"},
		} {
			response := login.Refresh(t, url.Values{"scope": {tc.requested}})

			testbed.WantSuccess(t, response)
			assert.Equal(t, "the response's scopes for "+tc.requested, response.Scope, tc.want)
			assert.Equal(t, "the token's scopes for "+tc.requested, tokenClaim(t, response.AccessToken, "scope"), any(tc.want))
		}
	})

	t.Run("a replaced refresh token gets the current one within the grace period", func(t *testing.T) {
		login := b.LogIn(t, "ada", nil)
		first := login.RefreshToken
		login.WantRefreshOK(t)
		second := login.RefreshToken
		login.WantRefreshOK(t)
		current := login.RefreshToken
		assert.Equal(t, "the refresh tokens are distinct", first != second && second != current && first != current, true)

		for _, replaced := range []string{first, second} {
			response := refresh(t, login.Client, replaced, nil)

			testbed.WantSuccess(t, response)
			assert.Equal(t, "the refresh token", response.RefreshToken, current)
			assert.Equal(t, "the access token is new", response.AccessToken != login.AccessToken, true)
			b.Want(t, 200, testbed.Request{Token: response.AccessToken})
		}
	})

	t.Run("concurrent refreshes get the same refresh token", func(t *testing.T) {
		login := b.LogIn(t, "ada", nil)

		responses := runConcurrently(8, func(int) *loginclient.Response {
			return refresh(t, login.Client, login.RefreshToken, nil)
		})

		for _, response := range responses {
			testbed.WantSuccess(t, response)
			assert.Equal(t, "the refresh token", response.RefreshToken, responses[0].RefreshToken)
		}
		assert.Equal(t, "calls to the provider before a recheck is due", b.Provider.Calls(mockidp.Refresh), 0)
	})

	t.Run("an invalid request uses up no token, and ends no login", func(t *testing.T) {
		b.Reload(b.Site("", "allow anyone\nrefresh_grace 0s", ""))
		login := b.LogIn(t, "ada", nil)
		replaced := login.RefreshToken
		login.WantRefreshOK(t)
		otherResource := url.Values{"resource": {"https://other.example/mcp"}}

		for _, token := range []string{login.RefreshToken, replaced} {
			otherClient := b.RegisterClient()
			testbed.WantOAuthError(t, refresh(t, otherClient, token, nil), 400, "invalid_grant")
			testbed.WantOAuthError(t, refresh(t, login.Client, token, otherResource), 400, "invalid_target")
			testbed.WantOAuthError(t, refresh(t, login.Client, testbed.Tamper(token), nil), 400, "invalid_grant")
		}

		login.WantRefreshOK(t)
	})

	t.Run("reuse after the grace period ends that login, and no other", func(t *testing.T) {
		b.Reload(b.Site("", "allow anyone\nrefresh_grace 300ms", ""))
		login := b.LogIn(t, "ada", nil)
		otherLogin := b.LogInClient(t, login.Client, "ada", nil)
		replaced := login.RefreshToken
		login.WantRefreshOK(t)
		time.Sleep(300 * time.Millisecond)
		login.WantRefreshOK(t) // This refresh must not extend the older token's grace period.
		b.Want(t, 200, login.PingRequest())

		response := refresh(t, login.Client, replaced, nil)

		testbed.WantOAuthError(t, response, 400, "invalid_grant")
		b.Want(t, 401, login.PingRequest())
		login.WantEnded(t)
		otherLogin.WantRefreshOK(t)
	})
}

func TestARefreshAppliesTheCurrentConfig(t *testing.T) {
	t.Parallel()
	const originalOptions = `
		allow email *@example.com
		scope write
		scope read`
	const changedOptions = `
		allow email ada@example.com
		scope write email root@example.com
		scope read
		scope admin`
	b := testbed.StartWithLogin(t, originalOptions)
	allScopes := url.Values{"scope": {"write read admin"}}
	ada := b.LogIn(t, "ada", allScopes)
	bob := b.LogIn(t, "bob", allScopes)
	client := b.RegisterClient()
	unredeemed := b.Authorize(t, client, "eve", nil)

	b.Reload(b.Site("", changedOptions, "scopes mcp:use"))

	// Ada loses write, and does not gain admin, which her consent page never showed.
	response := testbed.WantSuccess(t, ada.Refresh(t, allScopes))
	assert.Equal(t, "the scopes", response.Scope, "mcp:use read")

	// The other users are no longer allowed.
	b.Want(t, 401, bob.PingRequest())
	bob.WantEnded(t)
	testbed.WantOAuthError(t, redeem(t, client, unredeemed, nil), 400, "invalid_grant")

	// Restoring the config does not restore a login that has ended.
	b.Reload(b.Site("", originalOptions, "scopes mcp:use"))
	bob.WantEnded(t)
	ada.WantRefreshOK(t)
}

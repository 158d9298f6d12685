package login

import (
	"context"
	"net/url"
	"strings"
	"testing"
	"time"

	"github.com/caddymcpauth/caddy-mcp-auth/integration_test/testbed"
	"github.com/caddymcpauth/caddy-mcp-auth/integration_test/testbed/assert"
	"github.com/caddymcpauth/caddy-mcp-auth/internal/dev/loginclient"
	"github.com/caddymcpauth/caddy-mcp-auth/internal/dev/mockidp"
)

func TestARefreshRechecksTheUserAtTheProvider(t *testing.T) {
	t.Parallel()
	b := testbed.StartWithLogin(t, `
		allow groups staff
		scope write groups writers
		recheck 0s`)
	logInNewWriter := func(t *testing.T) (user string, login *testbed.Login) {
		user = testbed.NewUserName()
		setGroups(b, user, "staff", "writers")
		return user, b.LogIn(t, user, url.Values{"scope": {"write"}})
	}

	t.Run("the user's current claims apply", func(t *testing.T) {
		user, login := logInNewWriter(t)
		login.WantRefreshOK(t)
		assert.Equal(t, "the scopes", login.Scope, "mcp:use write")
		providerScopes := b.Provider.LastForm(mockidp.Refresh).Get("scope")
		assert.Contains(t, "the scope of the provider's refresh", providerScopes, "openid", "offline_access")

		setGroups(b, user, "staff")
		login.WantRefreshOK(t)
		assert.Equal(t, "the scopes", login.Scope, "mcp:use")

		removeGroups(b, user)
		login.WantEnded(t)
		b.Want(t, 401, login.PingRequest())
	})

	t.Run("the provider's refusal ends all of that user's logins permanently", func(t *testing.T) {
		user, first := logInNewWriter(t)
		second := b.LogIn(t, user, nil)
		_, otherUsersLogin := logInNewWriter(t)
		b.Want(t, 200, second.PingRequest())

		b.Provider.SetDisabled(user, true)
		first.WantEnded(t)
		b.Want(t, 401, second.PingRequest())

		b.Provider.SetDisabled(user, false)
		b.LogIn(t, user, nil)
		second.WantEnded(t)
		otherUsersLogin.WantRefreshOK(t)
	})

	t.Run("the login ends if userinfo refuses a new access token", func(t *testing.T) {
		user, login := logInNewWriter(t)
		b.SetProviderBehavior(t, func(behavior *mockidp.Behavior) { behavior.RefreshDisabledUsers = true })

		b.Provider.SetDisabled(user, true)

		login.WantEnded(t)
	})

	t.Run("all of a user's logins share one grant at the provider", func(t *testing.T) {
		b.SetProviderBehavior(t, func(behavior *mockidp.Behavior) { behavior.MaxGrants = 1 })
		user, first := logInNewWriter(t)
		logins := []*testbed.Login{first, b.LogIn(t, user, nil), b.LogIn(t, user, nil)}

		responses := runConcurrently(len(logins), func(i int) *loginclient.Response { return logins[i].Refresh(t, nil) })

		for _, response := range responses {
			testbed.WantSuccess(t, response)
		}
	})

	t.Run("the provider's refresh token stays in use if no new one is issued", func(t *testing.T) {
		user, login := logInNewWriter(t)
		b.SetProviderBehavior(t, func(behavior *mockidp.Behavior) {
			behavior.RotateRefreshTokens = false
			behavior.NoRefreshToken = true
		})
		b.LogIn(t, user, nil)
		refreshesBefore := b.Provider.Calls(mockidp.Refresh)

		login.WantRefreshOK(t)
		login.WantRefreshOK(t)

		assert.Equal(t, "refreshes at the provider", b.Provider.Calls(mockidp.Refresh), refreshesBefore+2)
	})

	t.Run("a rotated provider token is saved even if the client disconnects", func(t *testing.T) {
		_, login := logInNewWriter(t)
		ctx, disconnect := context.WithCancel(t.Context())
		defer disconnect()
		undo := b.SetProviderBehavior(t, func(behavior *mockidp.Behavior) {
			behavior.EditTokenResponse = func(mockidp.Claims) {
				disconnect()
				time.Sleep(200 * time.Millisecond) // Give Caddy time to notice.
			}
		})

		if _, err := login.Client.Refresh(ctx, login.RefreshToken, nil); err == nil {
			t.Error("the client got a response")
		}

		undo()
		login.WantRefreshOK(t)
	})

	wantNoRefreshTokenReuse(t, b)
}

// At this provider a refresh invalidates the old access token, which the upstream may still be
// using. A recheck therefore uses userinfo alone where it can.
func TestARecheckDoesNotInvalidateAForwardedProviderToken(t *testing.T) {
	t.Parallel()
	b := testbed.NewLoginBed(t, mockidp.OIDC)
	b.Provider.SetBehavior(func(behavior *mockidp.Behavior) { behavior.RefreshRevokesAccessToken = true })
	b.Start(b.Site("", "allow groups staff\nrecheck 0s", "upstream_token provider"))
	logInAsStaff := func(user string) *testbed.Login {
		setGroups(b, user, "staff")
		return b.LogIn(t, user, nil)
	}

	calling := logInAsStaff("ada")
	refreshing := logInAsStaff("ada")
	b.Want(t, 200, calling.PingRequest())
	forwardedToken := strings.TrimPrefix(lastUpstreamAuthorization(b), "Bearer ")
	userInfoCallsBefore := b.Provider.Calls(mockidp.UserInfo)

	refreshing.WantRefreshOK(t)

	_, stillValid := b.Provider.AccessTokenOwner(forwardedToken)
	assert.Equal(t, "the forwarded token is still valid", stillValid, true)
	assert.Equal(t, "the user was rechecked", b.Provider.Calls(mockidp.UserInfo) > userInfoCallsBefore, true)

	// Such a recheck still notices a user who has left the group, or who is disabled.
	removeGroups(b, "ada")
	refreshing.WantEnded(t)

	disabled := logInAsStaff("bob")
	b.Provider.SetDisabled("bob", true)
	disabled.WantEnded(t)

	// A claim that only ID tokens have cannot be rechecked without a refresh.
	b.SetProviderBehavior(t, func(behavior *mockidp.Behavior) {
		behavior.EditUserInfo = func(claims mockidp.Claims) { delete(claims, "groups") }
	})
	formerMember := logInAsStaff("cy")
	removeGroups(b, "cy")
	formerMember.WantEnded(t)
}

func TestAnEmailVerifiedAtSignInStaysVerifiedUntilItChanges(t *testing.T) {
	t.Parallel()
	b := testbed.StartWithLogin(t, "allow email *@example.com\nrecheck 0s")
	b.SetProviderBehavior(t, sendClaimOnlyAtSignIn("email_verified"))

	login := b.LogIn(t, "ada", nil)
	login.WantRefreshOK(t)
	login.WantRefreshOK(t)

	b.Provider.SetClaims("ada", mockidp.Claims{"email": "root@example.com"})
	login.WantEnded(t)
}

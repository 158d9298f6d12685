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
	b := testbed.StartWithLogin(t, "allow anyone\nscope read\nscope write\nscope admin")

	t.Run("scopes may be repeated or narrowed, and never widened", func(t *testing.T) {
		login := b.LogIn(t, "ada", url.Values{"scope": {"read write"}})
		for _, tc := range [][2]string{
			{"mcp:use read write offline_access", "mcp:use read write"}, {"read", "mcp:use read"}, {"read admin", "mcp:use read"}, {"", "mcp:use read write"},
		} {
			got := testbed.WantSuccess(t, login.Refresh(t, url.Values{"scope": {tc[0]}}))
			assert.Equal(t, "the answer's and the token's scopes for "+tc[0], [2]any{got.Scope, testbed.AccessTokenClaims(t, got.AccessToken)["scope"]}, [2]any{tc[1], tc[1]})
		}
	})

	t.Run("a replaced token gets the current one within the grace", func(t *testing.T) {
		login := b.LogIn(t, "ada", nil)
		first := login.RefreshToken
		login.WantRefreshOK(t)
		second := login.RefreshToken
		login.WantRefreshOK(t)
		assert.Equal(t, "distinct tokens", len(map[string]bool{first: true, second: true, login.RefreshToken: true}), 3)
		for _, replaced := range []string{first, second} {
			late := testbed.WantSuccess(t, testbed.Must(login.Client.Refresh(t.Context(), replaced, nil)))
			assert.Equal(t, "the refresh token", late.RefreshToken, login.RefreshToken)
			assert.Equal(t, "the access token is new", late.AccessToken != login.AccessToken, true)
			b.Want(t, 200, testbed.Request{Token: late.AccessToken})
		}
	})

	t.Run("refreshes at once converge", func(t *testing.T) {
		login := b.LogIn(t, "ada", nil)
		replies := runConcurrently(8, func(int) *loginclient.Reply {
			return testbed.Must(login.Client.Refresh(t.Context(), login.RefreshToken, nil))
		})
		for _, reply := range replies {
			assert.Equal(t, "the refresh token", testbed.WantSuccess(t, reply).RefreshToken, replies[0].RefreshToken)
		}
		assert.Equal(t, "calls to the provider within recheck", b.Provider.Calls(mockidp.Refresh), 0)
	})

	t.Run("a wrong request spends no token, and ends no login", func(t *testing.T) {
		b.Reload(b.Site("", "allow anyone\nrefresh_grace 0s", ""))
		login := b.LogIn(t, "ada", nil)
		replaced := login.RefreshToken
		login.WantRefreshOK(t)
		for _, token := range []string{login.RefreshToken, replaced} {
			testbed.WantOAuthError(t, testbed.Must(b.RegisterClient().Refresh(t.Context(), token, nil)), 400, "invalid_grant")
			testbed.WantOAuthError(t, testbed.Must(login.Client.Refresh(t.Context(), token, url.Values{"resource": {"https://other.example/mcp"}})), 400, "invalid_target")
			testbed.WantOAuthError(t, testbed.Must(login.Client.Refresh(t.Context(), testbed.Tamper(token), nil)), 400, "invalid_grant")
		}
		login.WantRefreshOK(t)
	})

	t.Run("a token replaced before the grace ends that login, and no other", func(t *testing.T) {
		b.Reload(b.Site("", "allow anyone\nrefresh_grace 300ms", ""))
		login := b.LogIn(t, "ada", nil)
		other, old := b.LogInClient(t, login.Client, "ada", nil), login.RefreshToken
		login.WantRefreshOK(t)
		time.Sleep(300 * time.Millisecond)
		login.WantRefreshOK(t) // which must not renew the older token's grace
		b.Want(t, 200, login.PingRequest())
		testbed.WantOAuthError(t, testbed.Must(login.Client.Refresh(t.Context(), old, nil)), 400, "invalid_grant")
		b.Want(t, 401, login.PingRequest())
		login.WantEnded(t)
		other.WantRefreshOK(t)
	})
}

func TestARefreshAppliesTheCurrentConfig(t *testing.T) {
	t.Parallel()
	const before = "allow email *@example.com\nscope write\nscope read"
	b := testbed.StartWithLogin(t, before)
	asking := url.Values{"scope": {"write read admin"}}
	ada, bob := b.LogIn(t, "ada", asking), b.LogIn(t, "bob", asking)
	client := b.RegisterClient()
	pending := b.Authorize(t, client, "eve", nil)

	b.Reload(b.Site("", "allow email ada@example.com\nscope write email root@example.com\nscope read\nscope admin", "scopes mcp:use"))
	assert.Equal(t, "the scopes, without one that the user was never shown", testbed.WantSuccess(t, ada.Refresh(t, asking)).Scope, "mcp:use read")
	b.Want(t, 401, bob.PingRequest())
	bob.WantEnded(t)
	testbed.WantOAuthError(t, testbed.Must(client.Redeem(t.Context(), pending, nil)), 400, "invalid_grant")

	b.Reload(b.Site("", before, "scopes mcp:use"))
	bob.WantEnded(t)
	ada.WantRefreshOK(t)
}

func TestLoginEndsAtMaxAgeAndMaxIdle(t *testing.T) {
	t.Parallel()
	b := testbed.StartWithLogin(t, "allow anyone")
	for _, option := range []string{"max_idle", "max_age"} {
		t.Run(option, func(t *testing.T) {
			b.Reload(b.Site("", "allow anyone\n"+option+" 10m", ""))
			login := b.LogIn(t, option, nil)
			if login.ExpiresIn > 600 {
				t.Errorf("expires_in is %d, which outlasts the login", login.ExpiresIn)
			}
			time.Sleep(time.Second)
			login.WantRefreshOK(t)
			times := b.ListLogins(t, "").Users[0].Logins[0]
			assert.Equal(t, "the end", times.Expires, map[string]time.Time{"max_idle": times.Refreshed, "max_age": times.Created}[option].Add(10*time.Minute))

			b.Reload(b.Site("", "allow anyone\n"+option+" 1ms", ""))
			b.Want(t, 401, login.PingRequest())
			login.WantEnded(t)
			b.Reload(b.Site("", "allow anyone", ""))
			login.WantEnded(t)
		})
	}
}

func TestALoginWithoutAProviderRefreshTokenLastsADay(t *testing.T) {
	t.Parallel()
	b := testbed.StartWithLogin(t, "allow anyone\nrecheck 0s")
	b.LogIn(t, "askable", nil)
	b.Provider.Set(func(now *mockidp.Behavior) { now.NoRefreshToken = true })
	b.LogIn(t, "unaskable", nil).WantRefreshOK(t)
	lasts := map[string]time.Duration{}
	for _, user := range b.ListLogins(t, "").Users {
		lasts[user.Subject] = user.Logins[0].Expires.Sub(user.Logins[0].Created)
	}
	assert.Equal(t, "how long each lasts", [2]time.Duration{lasts["id-unaskable"], lasts["id-askable"].Round(time.Hour)}, [2]time.Duration{24 * time.Hour, 14 * 24 * time.Hour})
	b.WantLog(`"level":"warn"`, "no refresh token")
}

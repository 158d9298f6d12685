package integration

import (
	"net/url"
	"testing"
	"time"

	"github.com/caddymcpauth/caddy-mcp-auth/internal/dev/loginclient"
	"github.com/caddymcpauth/caddy-mcp-auth/internal/dev/mockidp"
)

func TestLoginRefreshes(t *testing.T) {
	t.Parallel()
	b := withLogin(t, "allow anyone\nscope read\nscope write\nscope admin")

	t.Run("scopes may be repeated or narrowed, and never widened", func(t *testing.T) {
		login := b.hold(t, "ada", url.Values{"scope": {"read write"}})
		for _, tc := range [][2]string{
			{"mcp:use read write offline_access", "mcp:use read write"}, {"read", "mcp:use read"}, {"read admin", "mcp:use read"}, {"", "mcp:use read write"},
		} {
			got := granted(t, login.try(t, url.Values{"scope": {tc[0]}}))
			equal(t, "the answer's and the token's scopes for "+tc[0], [2]any{got.Scope, accessClaims(t, got.AccessToken)["scope"]}, [2]any{tc[1], tc[1]})
		}
	})

	t.Run("a replaced token gets the current one within the grace", func(t *testing.T) {
		login := b.hold(t, "ada", nil)
		first := login.RefreshToken
		login.goesOn(t)
		second := login.RefreshToken
		login.goesOn(t)
		equal(t, "distinct tokens", len(map[string]bool{first: true, second: true, login.RefreshToken: true}), 3)
		for _, replaced := range []string{first, second} {
			late := granted(t, must(login.client.Refresh(t.Context(), replaced, nil)))
			equal(t, "the refresh token", late.RefreshToken, login.RefreshToken)
			equal(t, "the access token is new", late.AccessToken != login.AccessToken, true)
			b.want(t, 200, request{token: late.AccessToken})
		}
	})

	t.Run("refreshes at once converge", func(t *testing.T) {
		login := b.hold(t, "ada", nil)
		replies := allAtOnce(8, func(int) *loginclient.Reply { return must(login.client.Refresh(t.Context(), login.RefreshToken, nil)) })
		for _, reply := range replies {
			equal(t, "the refresh token", granted(t, reply).RefreshToken, replies[0].RefreshToken)
		}
		equal(t, "calls to the provider within recheck", b.idp.Calls(mockidp.Refresh), 0)
	})

	t.Run("a wrong request spends no token, and ends no login", func(t *testing.T) {
		b.reload(b.site("", "allow anyone\nrefresh_grace 0s", ""))
		login := b.hold(t, "ada", nil)
		replaced := login.RefreshToken
		login.goesOn(t)
		for _, token := range []string{login.RefreshToken, replaced} {
			wantOAuthError(t, must(b.registered().Refresh(t.Context(), token, nil)), 400, "invalid_grant")
			wantOAuthError(t, must(login.client.Refresh(t.Context(), token, url.Values{"resource": {"https://other.example/mcp"}})), 400, "invalid_target")
			wantOAuthError(t, must(login.client.Refresh(t.Context(), oneLetterOff(token), nil)), 400, "invalid_grant")
		}
		login.goesOn(t)
	})

	t.Run("a token replaced before the grace ends that login, and no other", func(t *testing.T) {
		b.reload(b.site("", "allow anyone\nrefresh_grace 300ms", ""))
		login := b.hold(t, "ada", nil)
		other, old := b.holdWith(t, login.client, "ada", nil), login.RefreshToken
		login.goesOn(t)
		time.Sleep(300 * time.Millisecond)
		login.goesOn(t) // which must not renew the older token's grace
		b.want(t, 200, login.ping())
		wantOAuthError(t, must(login.client.Refresh(t.Context(), old, nil)), 400, "invalid_grant")
		b.want(t, 401, login.ping())
		login.hasEnded(t)
		other.goesOn(t)
	})
}

func TestLoginRefreshAppliesTodaysConfig(t *testing.T) {
	t.Parallel()
	const before = "allow email *@example.com\nscope write\nscope read"
	b := withLogin(t, before)
	asking := url.Values{"scope": {"write read admin"}}
	ada, bob := b.hold(t, "ada", asking), b.hold(t, "bob", asking)
	client := b.registered()
	pending := b.codeFor(t, client, "eve", nil)

	b.reload(b.site("", "allow email ada@example.com\nscope write email root@example.com\nscope read\nscope admin", "scopes mcp:use"))
	equal(t, "the scopes, without one that the user was never shown", granted(t, ada.try(t, asking)).Scope, "mcp:use read")
	b.want(t, 401, bob.ping())
	bob.hasEnded(t)
	wantOAuthError(t, must(client.Redeem(t.Context(), pending, nil)), 400, "invalid_grant")

	b.reload(b.site("", before, "scopes mcp:use"))
	bob.hasEnded(t)
	ada.goesOn(t)
}

func TestLoginEndsAtMaxAgeAndMaxIdle(t *testing.T) {
	t.Parallel()
	b := withLogin(t, "allow anyone")
	for _, option := range []string{"max_idle", "max_age"} {
		t.Run(option, func(t *testing.T) {
			b.reload(b.site("", "allow anyone\n"+option+" 10m", ""))
			login := b.hold(t, option, nil)
			if login.ExpiresIn > 600 {
				t.Errorf("expires_in is %d, which outlasts the login", login.ExpiresIn)
			}
			time.Sleep(time.Second)
			login.goesOn(t)
			times := b.listed(t, "").Users[0].Logins[0]
			equal(t, "the end", times.Expires, map[string]time.Time{"max_idle": times.Refreshed, "max_age": times.Created}[option].Add(10*time.Minute))

			b.reload(b.site("", "allow anyone\n"+option+" 1ms", ""))
			b.want(t, 401, login.ping())
			login.hasEnded(t)
			b.reload(b.site("", "allow anyone", ""))
			login.hasEnded(t)
		})
	}
}

func TestLoginWithNothingToAskWithLastsADayAtMost(t *testing.T) {
	t.Parallel()
	b := withLogin(t, "allow anyone\nrecheck 0s")
	b.hold(t, "askable", nil)
	b.idp.Set(func(now *mockidp.Behavior) { now.NoRefreshToken = true })
	b.hold(t, "unaskable", nil).goesOn(t)
	lasts := map[string]time.Duration{}
	for _, user := range b.listed(t, "").Users {
		lasts[user.Subject] = user.Logins[0].Expires.Sub(user.Logins[0].Created)
	}
	equal(t, "how long each lasts", [2]time.Duration{lasts["id-unaskable"], lasts["id-askable"].Round(time.Hour)}, [2]time.Duration{24 * time.Hour, 14 * 24 * time.Hour})
	b.wantLog(`"level":"warn"`, "no refresh token")
}

package login

import (
	"net/http"
	"strings"
	"testing"
	"time"

	"github.com/caddymcpauth/caddy-mcp-auth/integration_test/testbed"
	"github.com/caddymcpauth/caddy-mcp-auth/integration_test/testbed/assert"
	"github.com/caddymcpauth/caddy-mcp-auth/internal/dev/mockidp"
)

// serveAsTheProvidersAPI has the upstream take only a token that works at the provider, and say whose it is.
func serveAsTheProvidersAPI(b *testbed.LoginBed) {
	b.Upstream.SetHandler(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		token, isBearer := strings.CutPrefix(r.Header.Get("Authorization"), "Bearer ")
		if user, live := b.Provider.Owner(token); isBearer && live {
			testbed.RespondJSON(`{"jsonrpc":"2.0","id":1,"result":{"user":"`+user+`"}}`)(w, r)
		} else {
			testbed.Respond(401, "text/plain", "bad credentials: "+token)(w, r)
		}
	}))
}

func TestTheProvidersTokenIsForwardedToTheUpstream(t *testing.T) {
	t.Parallel()
	for _, shape := range []mockidp.Shape{mockidp.GitHub, mockidp.OIDC} {
		t.Run(string(shape), func(t *testing.T) {
			t.Parallel()
			testUpstreamTokenProvider(t, testbed.NewLoginBed(t, shape))
		})
	}
}

func testUpstreamTokenProvider(t *testing.T, b *testbed.LoginBed) {
	b.Start(b.Site("scopes repo", "allow anyone", ""))
	unasked := b.LogIn(t, "unasked", nil)
	b.Want(t, 200, unasked.PingRequest())
	assert.Equal(t, "Authorization without the option", b.Upstream.LastRequest().Header.Get("Authorization"), "")

	config := b.Site("scopes repo", "allow anyone", "upstream_token provider\npolicy {\ntool open public\n}")
	b.Reload(config)
	other := b.StartSecondInstance(config)
	serveAsTheProvidersAPI(b)
	wantActingAs := func(t *testing.T, got testbed.Response, user string) {
		t.Helper()
		assert.Contains(t, "the answer", got.Body, `"user":"`+user+`"`)
	}
	wantNewLogin := func(t *testing.T, login *testbed.Login) {
		t.Helper()
		got := b.Do(login.PingRequest())
		assert.Equal(t, "the status", got.Status, 401)
		assert.Contains(t, "the challenge", got.Challenge(), `error="invalid_token"`, "resource_metadata=")
		assert.NotContains(t, "the answer", got.Body, mockidp.AccessPrefix)
		login.WantEnded(t)
	}

	// These users' tokens at the provider have expired when their rows come.
	undo := b.SetProviderBehavior(t, func(now *mockidp.Behavior) { now.EditTokens = func(c mockidp.Claims) { c["expires_in"] = 1 } })
	renewed, withdrawn, stalled := b.LogIn(t, "renewed", nil), b.LogIn(t, "withdrawn", nil), b.LogIn(t, "stalled", nil)
	b.Provider.Set(func(now *mockidp.Behavior) { now.NoRefreshToken = true })
	unrenewable := b.LogIn(t, "unrenewable", nil)
	expired := time.After(time.Second)
	undo()

	t.Run("the consent page says so, with the provider's scopes", func(t *testing.T) {
		assert.Contains(t, "the page", b.GetAuthorizePage(b.RegisterClient(), nil).Text(), "will act for you", "repo")
	})

	t.Run("a user who was not asked must log in again", func(t *testing.T) {
		before := b.Upstream.RequestCount()
		wantNewLogin(t, unasked)
		assert.Equal(t, "requests to the upstream", b.Upstream.RequestCount(), before)
	})

	t.Run("the upstream gets each user's own token, and a stranger's call gets none", func(t *testing.T) {
		logins := map[string]*testbed.Login{"ada": b.LogIn(t, "ada", nil), "bob": b.LogIn(t, "bob", nil)}
		for range 2 {
			for user, login := range logins {
				wantActingAs(t, b.Want(t, 200, login.PingRequest()), user)
			}
		}
		b.Want(t, 401, testbed.Request{Token: strings.TrimPrefix(b.Upstream.LastRequest().Header.Get("Authorization"), "Bearer ")})
		b.Do(testbed.Request{Body: testbed.ToolCall("open")})
		assert.Equal(t, "a public call, and its Authorization", b.Upstream.LastRequest().Body+b.Upstream.LastRequest().Header.Get("Authorization"), testbed.ToolCall("open"))
		assert.Equal(t, "renewals of tokens that are good", b.Provider.Calls(mockidp.Refresh), 0)

		b.CallLoginsAPI("DELETE", "subject="+b.Provider.Subject("ada"))
		b.Want(t, 401, logins["ada"].PingRequest())
	})
	<-expired

	t.Run("it is renewed once for all waiting requests and instances", func(t *testing.T) {
		instances := []*testbed.Bed{b.Bed, other}
		for _, got := range runConcurrently(12, func(i int) testbed.Response { return instances[i%2].Do(renewed.PingRequest()) }) {
			wantActingAs(t, got, "renewed")
		}
		assert.Equal(t, "renewals", b.Provider.Calls(mockidp.Refresh), 1)
	})

	t.Run("an outage is 503, and keeps the login", func(t *testing.T) {
		b.SetProviderBehavior(t, func(now *mockidp.Behavior) { now.Outage = 502 })
		assert.Equal(t, "the challenge", b.Want(t, 503, stalled.PingRequest()).Challenge(), "")
		b.WantLog(`"reason":"provider_token_unavailable"`)
		wantActingAs(t, b.Want(t, 200, renewed.PingRequest()), "renewed")
	})

	t.Run("one that has expired, and can't be renewed, starts a login", func(t *testing.T) { wantNewLogin(t, unrenewable) })

	t.Run("one that is withdrawn starts a login, whether its renewal or the upstream shows that", func(t *testing.T) {
		current := b.LogIn(t, "current", nil)
		b.Want(t, 200, current.PingRequest())
		b.Provider.Withdraw("withdrawn")
		b.Provider.Withdraw("current")
		runConcurrently(2, func(i int) bool { wantNewLogin(t, []*testbed.Login{withdrawn, current}[i]); return true })
		b.WantLog(`"reason":"provider_token_withdrawn"`)
		wantActingAs(t, b.Want(t, 200, b.LogIn(t, "current", nil).PingRequest()), "current")
	})

	t.Run("after the outage it is renewed", func(t *testing.T) {
		testbed.Eventually(t, "a verdict", func() bool { return b.Do(stalled.PingRequest()).Status != 503 })
		wantActingAs(t, b.Want(t, 200, stalled.PingRequest()), "stalled")
	})

	t.Run("an upstream that refuses a good token ends no login, and does not flood the provider", func(t *testing.T) {
		b.Upstream.SetHandler(testbed.Respond(401, "text/plain", "never"))
		before := b.Provider.Calls(mockidp.UserInfo)
		for range 10 {
			assert.Equal(t, "the status", b.Do(renewed.PingRequest()).Status, 502)
		}
		assert.Equal(t, "checked the user for most of them", b.Provider.Calls(mockidp.UserInfo)-before > 4, false)
		renewed.WantRefreshOK(t)
	})

	t.Run("a user who was shown other scopes must log in again", func(t *testing.T) {
		b.Reload(strings.Replace(config, "scopes repo", "scopes repo delete_repo", 1))
		serveAsTheProvidersAPI(b)
		wantActingAs(t, b.Want(t, 200, b.LogIn(t, "renewed", nil).PingRequest()), "renewed")
		wantNewLogin(t, renewed)
	})
	assert.Equal(t, "refresh tokens that the provider saw twice", b.Provider.Reuses(), 0)
}

func TestAForwardedProviderTokenIsRenewedBeforeItExpires(t *testing.T) {
	t.Parallel()
	b := testbed.NewLoginBed(t, mockidp.GitHub)
	b.Start(b.Site("", "allow anyone", "upstream_token provider"))
	// The provider names a short life but goes on taking the token, so that no step has to be in time.
	b.SetProviderBehavior(t, func(now *mockidp.Behavior) { now.EditTokens = func(c mockidp.Claims) { c["expires_in"] = 3 } })
	login := b.LogIn(t, "ada", nil)
	time.Sleep(2400 * time.Millisecond)
	serveAsTheProvidersAPI(b)
	b.Want(t, 200, login.PingRequest())
	assert.Equal(t, "renewals", b.Provider.Calls(mockidp.Refresh), 1)
}

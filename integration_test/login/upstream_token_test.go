package login

import (
	"net/http"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/caddymcpauth/caddy-mcp-auth/integration_test/testbed"
	"github.com/caddymcpauth/caddy-mcp-auth/integration_test/testbed/assert"
	"github.com/caddymcpauth/caddy-mcp-auth/internal/dev/mockidp"
)

// serveProviderAPIAtUpstream makes the upstream act like the provider's API. It responds to a valid
// provider access token with the name of that token's user, and to anything else with a 401 that
// quotes the token.
func serveProviderAPIAtUpstream(b *testbed.LoginBed) {
	b.Upstream.SetHandler(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		token, isBearer := strings.CutPrefix(r.Header.Get("Authorization"), "Bearer ")
		user, valid := b.Provider.AccessTokenOwner(token)
		if !isBearer || !valid {
			testbed.Respond(401, "text/plain", "bad credentials: "+token)(w, r)
			return
		}
		testbed.RespondJSON(`{"jsonrpc":"2.0","id":1,"result":{"user":"`+user+`"}}`)(w, r)
	}))
}

// lastUpstreamAuthorization returns the Authorization header of the upstream's latest request.
func lastUpstreamAuthorization(b *testbed.LoginBed) string {
	return b.Upstream.LastRequest().Header.Get("Authorization")
}

// wantProviderTokenOf calls the resource with the login, and checks that the upstream received a
// valid provider token of this user. It needs serveProviderAPIAtUpstream.
func wantProviderTokenOf(t *testing.T, b *testbed.LoginBed, login *testbed.Login, user string) {
	t.Helper()
	response := b.Want(t, 200, login.PingRequest())
	assert.Contains(t, "the response", response.Body, `"user":"`+user+`"`)
}

// wantNewLoginRequired checks that a call with the login gets the 401 challenge that makes a client
// log in again, that the response reveals no provider token, and that the login cannot be refreshed.
func wantNewLoginRequired(t *testing.T, b *testbed.LoginBed, login *testbed.Login) {
	t.Helper()
	response := b.Do(login.PingRequest())
	assert.Equal(t, "the status", response.Status, 401)
	assert.Contains(t, "the challenge", response.Challenge(), `error="invalid_token"`, "resource_metadata=")
	assert.NotContains(t, "the response", response.Body, mockidp.AccessTokenPrefix)
	login.WantEnded(t)
}

func TestTheProvidersTokenIsForwardedToTheUpstream(t *testing.T) {
	t.Parallel()
	for _, shape := range []mockidp.Vendor{mockidp.GitHub, mockidp.OIDC} {
		t.Run(string(shape), func(t *testing.T) {
			t.Parallel()
			testProviderTokenForwarding(t, testbed.NewLoginBed(t, shape))
		})
	}
}

// testProviderTokenForwarding starts the bed, and tests upstream_token provider from consent through
// renewal to withdrawal. Its subtests share logins, so they depend on their order.
func testProviderTokenForwarding(t *testing.T, b *testbed.LoginBed) {
	b.Start(b.Site("scopes repo", "allow anyone", ""))
	withoutConsent := b.LogIn(t, "unasked", nil)
	b.Want(t, 200, withoutConsent.PingRequest())
	assert.Equal(t, "Authorization without the option", lastUpstreamAuthorization(b), "")

	config := b.Site("scopes repo", "allow anyone", `
		upstream_token provider
		policy {
			tool open public
		}`)
	b.Reload(config)
	second := b.StartSecondInstance(config)
	serveProviderAPIAtUpstream(b)

	// These users' provider tokens last one second, and have expired by the time their subtests run.
	undo := b.SetProviderBehavior(t, reportExpiresIn(1))
	renewed := b.LogIn(t, "renewed", nil)
	withdrawn := b.LogIn(t, "withdrawn", nil)
	stalled := b.LogIn(t, "stalled", nil)
	b.Provider.SetBehavior(withholdRefreshTokens)
	unrenewable := b.LogIn(t, "unrenewable", nil)
	providerTokensExpired := time.After(time.Second)
	undo()

	t.Run("the consent page mentions forwarding, with the provider's scopes", func(t *testing.T) {
		page := b.GetAuthorizePage(b.RegisterClient(), nil)
		assert.Contains(t, "the page", page.Text(), "will act for you", "repo")
	})

	t.Run("a user who has not consented to forwarding must log in again", func(t *testing.T) {
		requestsBefore := b.Upstream.RequestCount()
		wantNewLoginRequired(t, b, withoutConsent)
		assert.Equal(t, "requests to the upstream", b.Upstream.RequestCount(), requestsBefore)
	})

	t.Run("the upstream gets each user's own token, and none for an anonymous call", func(t *testing.T) {
		logins := map[string]*testbed.Login{"ada": b.LogIn(t, "ada", nil), "bob": b.LogIn(t, "bob", nil)}
		for range 2 {
			for user, login := range logins {
				wantProviderTokenOf(t, b, login, user)
			}
		}

		// The provider's token is not an access token for the resource.
		providerToken := strings.TrimPrefix(lastUpstreamAuthorization(b), "Bearer ")
		b.Want(t, 401, testbed.Request{Token: providerToken})

		b.Do(testbed.Request{Body: testbed.ToolCall("open")})
		assert.Equal(t, "the upstream's last request", b.Upstream.LastRequest().Body, testbed.ToolCall("open"))
		assert.Equal(t, "Authorization of an anonymous call", lastUpstreamAuthorization(b), "")
		assert.Equal(t, "renewals of valid tokens", b.Provider.Calls(mockidp.Refresh), 0)

		b.CallLoginsAPI("DELETE", "subject="+b.Provider.Subject("ada"))
		b.Want(t, 401, logins["ada"].PingRequest())
	})

	<-providerTokensExpired

	t.Run("an expired token is renewed once for all waiting requests and instances", func(t *testing.T) {
		instances := []*testbed.Bed{b.Bed, second}

		responses := runConcurrently(12, func(i int) testbed.Response { return instances[i%2].Do(renewed.PingRequest()) })

		for _, response := range responses {
			assert.Contains(t, "the response", response.Body, `"user":"renewed"`)
		}
		assert.Equal(t, "renewals", b.Provider.Calls(mockidp.Refresh), 1)
	})

	t.Run("during an outage, a call that needs a renewal gets 503 and no challenge", func(t *testing.T) {
		b.SetProviderBehavior(t, func(behavior *mockidp.Behavior) { behavior.OutageStatus = 502 })

		response := b.Want(t, 503, stalled.PingRequest())

		assert.Equal(t, "the challenge", response.Challenge(), "")
		b.WantLog(`"reason":"provider_token_unavailable"`)
		wantProviderTokenOf(t, b, renewed, "renewed")
	})

	t.Run("an expired token that cannot be renewed requires a new login", func(t *testing.T) {
		wantNewLoginRequired(t, b, unrenewable)
	})

	t.Run("a withdrawn grant requires a new login, whether a renewal or the upstream reveals it", func(t *testing.T) {
		unexpired := b.LogIn(t, "current", nil)
		b.Want(t, 200, unexpired.PingRequest())

		b.Provider.RevokeGrants("withdrawn")
		b.Provider.RevokeGrants("current")

		var group sync.WaitGroup
		for _, login := range []*testbed.Login{withdrawn, unexpired} {
			group.Go(func() { wantNewLoginRequired(t, b, login) })
		}
		group.Wait()
		b.WantLog(`"reason":"provider_token_withdrawn"`)

		newLogin := b.LogIn(t, "current", nil)
		wantProviderTokenOf(t, b, newLogin, "current")
	})

	t.Run("after the outage, the token is renewed", func(t *testing.T) {
		testbed.Eventually(t, "a call that does not get 503", func() bool { return b.Do(stalled.PingRequest()).Status != 503 })
		wantProviderTokenOf(t, b, stalled, "stalled")
	})

	t.Run("an upstream that refuses a valid token ends no login, and does not flood the provider", func(t *testing.T) {
		b.Upstream.SetHandler(testbed.Respond(401, "text/plain", "never"))
		rechecksBefore := b.Provider.Calls(mockidp.UserInfo)

		for range 10 {
			response := b.Do(renewed.PingRequest())
			assert.Equal(t, "the status", response.Status, 502)
		}

		if rechecks := b.Provider.Calls(mockidp.UserInfo) - rechecksBefore; rechecks > 4 {
			t.Errorf("10 refused calls caused %d rechecks, want at most 4", rechecks)
		}
		renewed.WantRefreshOK(t)
	})

	t.Run("a user who consented to other scopes must log in again", func(t *testing.T) {
		b.Reload(strings.Replace(config, "scopes repo", "scopes repo delete_repo", 1))
		serveProviderAPIAtUpstream(b)

		newLogin := b.LogIn(t, "renewed", nil)
		wantProviderTokenOf(t, b, newLogin, "renewed")
		wantNewLoginRequired(t, b, renewed)
	})

	wantNoRefreshTokenReuse(t, b)
}

func TestAForwardedProviderTokenIsRenewedBeforeItExpires(t *testing.T) {
	t.Parallel()
	b := testbed.NewLoginBed(t, mockidp.GitHub)
	b.Start(b.Site("", "allow anyone", "upstream_token provider"))
	b.SetProviderBehavior(t, reportExpiresIn(3))
	login := b.LogIn(t, "ada", nil)
	time.Sleep(2400 * time.Millisecond)
	serveProviderAPIAtUpstream(b)

	b.Want(t, 200, login.PingRequest())

	assert.Equal(t, "renewals", b.Provider.Calls(mockidp.Refresh), 1)
}

func TestTheUpstreamGetsNoMoreThanTheConsentPageShowed(t *testing.T) {
	t.Parallel()
	b := testbed.NewLoginBed(t, mockidp.OIDC)
	withProviderScope := func(scope string) string {
		return b.Site("scopes "+scope, "allow anyone\nrecheck 0s", "upstream_token provider")
	}
	b.Start(withProviderScope("drive.full"))

	t.Run("a provider refresh token with wider scopes is dropped, even if no new one is issued", func(t *testing.T) {
		b.LogIn(t, "ada", nil)
		b.Reload(withProviderScope("drive.readonly"))
		b.SetProviderBehavior(t, withholdRefreshTokens)
		login := b.LogIn(t, "ada", nil)
		b.Want(t, 200, login.PingRequest())
		readOnlyAuthorization := lastUpstreamAuthorization(b)

		login.WantRefreshOK(t)

		b.Want(t, 200, login.PingRequest())
		assert.Equal(t, "the upstream's token", lastUpstreamAuthorization(b), readOnlyAuthorization)
		assert.Equal(t, "refreshes at the provider", b.Provider.Calls(mockidp.Refresh), 0)
	})

	t.Run("a flow fails if the provider's scopes change after the consent page was shown", func(t *testing.T) {
		browser := b.NewBrowser("bob")
		flow := b.RegisterClient().NewFlow(nil)
		consent := getPage(t, browser, flow.URL)
		b.Reload(withProviderScope("drive.full"))

		response := decide(t, browser, consent, "allow")

		b.WantErrorAtClient(t, response.Location(), flow, "invalid_request")
	})

	t.Run("the log warns if the provider grants more than was requested", func(t *testing.T) {
		const warning = "the provider granted scopes that were not requested"
		assert.Equal(t, "warnings so far", len(b.LogLines(warning)), 0)
		b.SetProviderBehavior(t, setTokenResponseField("scope", "drive.full mail"))

		b.LogIn(t, "cy", nil)

		b.WantLog(warning)
	})

	t.Run("a method that could echo the provider's token to the client is refused", func(t *testing.T) {
		login := b.LogIn(t, "dee", nil)
		requestsBefore := b.Upstream.RequestCount()

		for _, request := range []testbed.Request{
			{Method: "TRACE"},
			{Method: "TRACK"},
			{Method: "trace"},
			{Header: http.Header{"X-Http-Method-Override": {"TRACE"}}},
		} {
			request.Token = login.AccessToken
			b.Want(t, 405, request)
		}

		assert.Equal(t, "requests to the upstream", b.Upstream.RequestCount(), requestsBefore)
	})
}

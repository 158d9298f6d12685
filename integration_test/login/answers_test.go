package login

import (
	"net/http"
	"net/http/httptest"
	"net/url"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"github.com/caddymcpauth/caddy-mcp-auth/integration_test/testbed"
	"github.com/caddymcpauth/caddy-mcp-auth/integration_test/testbed/assert"
	"github.com/caddymcpauth/caddy-mcp-auth/internal/dev/mockidp"
)

// respondOnceAt has one endpoint of the provider give this answer to its next request only.
func respondOnceAt(at mockidp.Endpoint, handler http.HandlerFunc) func(*mockidp.Behavior) {
	var used atomic.Bool
	return func(now *mockidp.Behavior) {
		now.Intercept = func(endpoint mockidp.Endpoint, w http.ResponseWriter, r *http.Request) bool {
			if endpoint != at || used.Swap(true) {
				return false
			}
			handler(w, r)
			return true
		}
	}
}

func jsonError(status int, body string) http.HandlerFunc {
	return testbed.Respond(status, "application/json", body)
}

func TestAnInvalidGrantEndsTheLoginWhateverTheProviderCallsIt(t *testing.T) {
	t.Parallel()
	b := testbed.StartWithLogin(t, "allow anyone\nrecheck 0s")
	for name, dead := range map[string]mockidp.OAuthError{"Zitadel": mockidp.ZitadelDeadGrant, "Gitea": mockidp.GiteaDeadGrant, "LemonLDAP::NG": mockidp.LemonLDAPDeadGrant} {
		t.Run(name, func(t *testing.T) {
			user := testbed.NewUserName()
			b.SetProviderBehavior(t, func(now *mockidp.Behavior) { now.DeadGrant = dead })
			login := b.LogIn(t, user, nil)
			b.Provider.Withdraw(user)
			login.WantEnded(t)
			b.LogInClient(t, login.Client, user, nil).WantRefreshOK(t)
		})
	}

	t.Run("a refusal of the app has a remedy of its own", func(t *testing.T) {
		login := b.LogIn(t, testbed.NewUserName(), nil)
		b.SetProviderBehavior(t, respondAt(mockidp.Refresh, jsonError(400, `{"error":"unauthorized_client","error_description":"Invalid client secret"}`)))
		testbed.WantOAuthError(t, login.Refresh(t, nil), 503, "temporarily_unavailable")
		b.WantLog(`"reason":"provider_unavailable"`, "Invalid client secret", "token_endpoint_auth_method")
	})
}

func TestOneSpuriousProviderErrorEndsNoLogin(t *testing.T) {
	t.Parallel()
	badCredentials := jsonError(401, `{"message":"Bad credentials"}`)
	for name, c := range map[string]struct {
		shape  mockidp.Shape
		at     mockidp.Endpoint
		answer http.HandlerFunc
	}{
		"401 for GitHub's user":       {mockidp.GitHub, mockidp.UserInfo, badCredentials},
		"401 for GitHub's emails":     {mockidp.GitHub, mockidp.Emails, badCredentials},
		"401 for GitHub's membership": {mockidp.GitHub, mockidp.Org, badCredentials},
		"404 for GitHub's membership": {mockidp.GitHub, mockidp.Org, jsonError(404, `{"message":"Not Found"}`)},
		"invalid_grant":               {mockidp.OIDC, mockidp.Refresh, jsonError(400, `{"error":"invalid_grant"}`)},
		"invalid_token at userinfo":   {mockidp.OIDC, mockidp.UserInfo, jsonError(401, `{"error":"invalid_token"}`)},
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			b := startWithRecipe(t, c.shape, "")
			// GitHub's older apps have tokens that never expire, and no refresh token to fall back on.
			for _, lifetime := range []time.Duration{time.Hour, 0} {
				b.Provider.Set(func(now *mockidp.Behavior) { now.TokenLifetime = lifetime })
				login := newVendorLogin(b, testbed.NewUserName())
				undo := b.SetProviderBehavior(t, respondOnceAt(c.at, c.answer))
				login.refresh(t, "with a stray answer", "")
				undo()
				b.Want(t, 200, testbed.Request{Token: login.tokens.AccessToken})
			}
			assert.Equal(t, "refresh tokens that the provider saw twice", b.Provider.Reuses(), 0)
		})
	}
}

func TestARefusedGitHubMembershipLookupIsHandledByItsCause(t *testing.T) {
	t.Parallel()
	b := startWithRecipe(t, mockidp.GitHub, "")

	t.Run("keeps the logins if it is not about the user", func(t *testing.T) {
		var logins []*vendorLogin
		for standing, reason := range map[mockidp.Membership]string{mockidp.AddressBlocked: "IP allow list", mockidp.Hidden: "access restrictions"} {
			user := testbed.NewUserName()
			login := newVendorLogin(b, user)
			b.Provider.SetMembership(user, "acme", standing)
			login.refresh(t, "while GitHub refuses Caddy", "temporarily_unavailable")
			b.WantLog(`"reason":"provider_unavailable"`, reason)
			b.Provider.SetMembership(user, "acme", mockidp.Active)
			logins = append(logins, login)
		}
		for _, handler := range []http.HandlerFunc{jsonError(403, `{"message":"Something new"}`), testbed.Respond(404, "text/html", "<p>No such page")} {
			login := newVendorLogin(b, testbed.NewUserName())
			undo := b.SetProviderBehavior(t, respondAt(mockidp.Org, handler))
			login.refresh(t, "with an answer of no known cause", "temporarily_unavailable")
			undo()
			logins = append(logins, login)
		}
		for _, login := range logins {
			login.refreshUntil(t, "tokens afterwards", gaveTokens)
		}
	})

	t.Run("does not stop or keep a user whom another organization decides on", func(t *testing.T) {
		b.Provider.SetMembership("ada", "partner", mockidp.Hidden)
		login := newVendorLogin(b, "ada")
		login.refresh(t, "of a member", "")
		vendorAdmit(b, "ada", false)
		login.refresh(t, "after the user has left", "invalid_grant")
	})

	t.Run("sends the user to single sign-on", func(t *testing.T) {
		login := newVendorLogin(b, "bob")
		b.Provider.SetMembership("bob", "acme", mockidp.NeedsSSO)
		login.refresh(t, "without single sign-on", "invalid_grant")
		page := b.WantLoginStopped("bob")
		testbed.WantErrorPage(t, page, 403, "The organization acme uses SAML single sign-on")
		assert.NotContains(t, "the page", page.Text(), "may not use")
	})

	t.Run("does not blame a user who signs in from a blocked server", func(t *testing.T) {
		b.Provider.SetMembership("cy", "acme", mockidp.AddressBlocked)
		flow := b.RegisterClient().Begin(nil)
		b.WantErrorAtClient(t, testbed.Must(b.NewBrowser("cy").Visit(t.Context(), flow.URL, flow.RedirectURI)), flow, "temporarily_unavailable")
	})
}

func TestARecheckDoesNotInvalidateAForwardedProviderToken(t *testing.T) {
	t.Parallel()
	b := testbed.NewLoginBed(t, mockidp.OIDC)
	b.Provider.Set(func(now *mockidp.Behavior) { now.RefreshKillsAccessToken = true })
	b.Start(b.Site("", "allow groups staff\nrecheck 0s", "upstream_token provider"))
	staff := func(user string) *testbed.Login {
		b.Provider.SetClaims(user, mockidp.Claims{"groups": []string{"staff"}})
		return b.LogIn(t, user, nil)
	}

	calling, refreshing := staff("ada"), staff("ada")
	b.Want(t, 200, calling.PingRequest())
	inUse := strings.TrimPrefix(b.Upstream.LastRequest().Header.Get("Authorization"), "Bearer ")
	checks := b.Provider.Calls(mockidp.UserInfo)
	refreshing.WantRefreshOK(t)
	_, live := b.Provider.Owner(inUse)
	assert.Equal(t, "the token still works, and the user was checked", live && b.Provider.Calls(mockidp.UserInfo) > checks, true)
	b.Provider.SetClaims("ada", mockidp.Claims{"groups": nil})
	refreshing.WantEnded(t)

	disabled := staff("bob")
	b.Provider.SetDisabled("bob", true)
	disabled.WantEnded(t)

	// A claim that only ID tokens have can't be checked without a refresh.
	b.SetProviderBehavior(t, func(now *mockidp.Behavior) { now.EditUserInfo = func(c mockidp.Claims) { delete(c, "groups") } })
	left := staff("cy")
	b.Provider.SetClaims("cy", mockidp.Claims{"groups": nil})
	left.WantEnded(t)
}

func TestALoginThatNeedsAClaimThatCannotBeRecheckedLastsADay(t *testing.T) {
	t.Parallel()
	for name, c := range map[string]struct {
		lines, block string
		limited      bool
	}{
		"in allow":           {"allow groups staff", "", true},
		"in a block":         {"allow anyone\nclaims groups", "claim groups staff", true},
		"that nothing needs": {"allow anyone", "", false},
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			b := testbed.NewLoginBed(t, mockidp.OIDC)
			b.Provider.SetClaims("ada", mockidp.Claims{"groups": []string{"staff"}})
			b.Provider.Set(func(now *mockidp.Behavior) {
				now.NoIDTokenOnRefresh, now.EditUserInfo = true, func(c mockidp.Claims) { delete(c, "groups") }
			})
			b.Start(b.Site("", c.lines+"\nrecheck 0s", c.block))
			b.LogIn(t, "ada", nil).WantRefreshOK(t)
			assert.Equal(t, "it ends within a day", time.Until(b.ListLogins(t, "").Users[0].Logins[0].Expires) <= 24*time.Hour, c.limited)
			if c.limited {
				b.WantLog(`"level":"warn"`, "only in the ID token", "a day at most")
			}
		})
	}
}

func TestAForgedCallbackIsNotCountedAsAProviderOutage(t *testing.T) {
	t.Parallel()
	b := testbed.StartWithLogin(t, "allow anyone")
	client := b.RegisterClient()
	visit := func(change func(*mockidp.Behavior)) {
		defer b.SetProviderBehavior(t, change)()
		assert.Equal(t, "a code came", testbed.Must(client.Authorize(t.Context(), b.NewBrowser("eve"), nil)).Result.Has("code"), false)
	}
	for _, code := range []string{"server_error", "temporarily_unavailable", "invalid_client"} {
		visit(func(now *mockidp.Behavior) { now.EditCallback = func(v url.Values) { v.Set("error", code) } })
	}
	// These are the answers of Zitadel and Gitea to a made-up code.
	visit(respondAt(mockidp.Token, jsonError(400, `{"error":"invalid_request","error_description":"Errors.User.Code.Invalid"}`)))
	visit(respondAt(mockidp.Token, jsonError(400, `{"error":"unauthorized_client","error_description":"client is not authorized"}`)))
	metrics := testbed.Must(b.Caddy.Get("/metrics"))
	assert.Contains(t, "the metrics", metrics, `reason="provider_reported_error"} 2`, `reason="bad_provider_answer"} 3`)
	assert.NotContains(t, "the metrics", metrics, "provider_unavailable")
}

func TestAProvidersTokenFollowsNoRedirectToAnotherOrigin(t *testing.T) {
	t.Parallel()
	var arrivals atomic.Int32
	elsewhere := httptest.NewServer(http.HandlerFunc(func(http.ResponseWriter, *http.Request) { arrivals.Add(1) }))
	t.Cleanup(elsewhere.Close)
	for _, shape := range []mockidp.Shape{mockidp.OIDC, mockidp.GitHub} {
		b := testbed.NewLoginBed(t, shape)
		b.Start(b.Site("", "allow anyone", ""))
		b.SetProviderBehavior(t, respondAt(mockidp.UserInfo, http.RedirectHandler(elsewhere.URL, http.StatusTemporaryRedirect).ServeHTTP))
		assert.Equal(t, "a code came", testbed.Must(b.RegisterClient().Authorize(t.Context(), b.NewBrowser("ada"), nil)).Result.Has("code"), false)
		b.WantLog("answered 307")
	}
	assert.Equal(t, "requests to the other port", arrivals.Load(), 0)
}

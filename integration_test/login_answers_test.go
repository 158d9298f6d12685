package integration

import (
	"net/http"
	"net/http/httptest"
	"net/url"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"github.com/caddymcpauth/caddy-mcp-auth/internal/dev/mockidp"
)

// answeringOnceAt has one endpoint of the provider give this answer to its next request only.
func answeringOnceAt(at mockidp.Endpoint, handler http.HandlerFunc) func(*mockidp.Behavior) {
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
	return answer(status, "application/json", body)
}

func TestADeadRefreshTokenStartsANewLoginWhateverItIsCalled(t *testing.T) {
	t.Parallel()
	b := withLogin(t, "allow anyone\nrecheck 0s")
	for name, dead := range map[string]mockidp.OAuthError{"Zitadel": mockidp.ZitadelDeadGrant, "Gitea": mockidp.GiteaDeadGrant, "LemonLDAP::NG": mockidp.LemonLDAPDeadGrant} {
		t.Run(name, func(t *testing.T) {
			user := newUserName()
			b.behave(t, func(now *mockidp.Behavior) { now.DeadGrant = dead })
			login := b.hold(t, user, nil)
			b.idp.Withdraw(user)
			login.hasEnded(t)
			b.holdWith(t, login.client, user, nil).goesOn(t)
		})
	}

	t.Run("a refusal of the app has a remedy of its own", func(t *testing.T) {
		login := b.hold(t, newUserName(), nil)
		b.behave(t, answeringAt(mockidp.Refresh, jsonError(400, `{"error":"unauthorized_client","error_description":"Invalid client secret"}`)))
		wantOAuthError(t, login.try(t, nil), 503, "temporarily_unavailable")
		b.wantLog(`"reason":"provider_unavailable"`, "Invalid client secret", "token_endpoint_auth_method")
	})
}

func TestOneStrayAnswerEndsNoLogin(t *testing.T) {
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
			b := vendorBed(t, c.shape, "")
			// GitHub's older apps have tokens that never expire, and no refresh token to fall back on.
			for _, lifetime := range []time.Duration{time.Hour, 0} {
				b.idp.Set(func(now *mockidp.Behavior) { now.TokenLifetime = lifetime })
				login := newVendorLogin(b, newUserName())
				undo := b.behave(t, answeringOnceAt(c.at, c.answer))
				login.refresh(t, "with a stray answer", "")
				undo()
				b.want(t, 200, request{token: login.tokens.AccessToken})
			}
			equal(t, "refresh tokens that the provider saw twice", b.idp.Reuses(), 0)
		})
	}
}

func TestGitHubsRefusalOfAMembershipCall(t *testing.T) {
	t.Parallel()
	b := vendorBed(t, mockidp.GitHub, "")

	t.Run("keeps the logins if it is not about the user", func(t *testing.T) {
		var logins []*vendorLogin
		for standing, reason := range map[mockidp.Membership]string{mockidp.AddressBlocked: "IP allow list", mockidp.Hidden: "access restrictions"} {
			user := newUserName()
			login := newVendorLogin(b, user)
			b.idp.SetMembership(user, "acme", standing)
			login.refresh(t, "while GitHub refuses Caddy", "temporarily_unavailable")
			b.wantLog(`"reason":"provider_unavailable"`, reason)
			b.idp.SetMembership(user, "acme", mockidp.Active)
			logins = append(logins, login)
		}
		for _, handler := range []http.HandlerFunc{jsonError(403, `{"message":"Something new"}`), answer(404, "text/html", "<p>No such page")} {
			login := newVendorLogin(b, newUserName())
			undo := b.behave(t, answeringAt(mockidp.Org, handler))
			login.refresh(t, "with an answer of no known cause", "temporarily_unavailable")
			undo()
			logins = append(logins, login)
		}
		for _, login := range logins {
			login.refreshUntil(t, "tokens afterwards", gaveTokens)
		}
	})

	t.Run("does not stop or keep a user whom another organization decides on", func(t *testing.T) {
		b.idp.SetMembership("ada", "partner", mockidp.Hidden)
		login := newVendorLogin(b, "ada")
		login.refresh(t, "of a member", "")
		vendorAdmit(b, "ada", false)
		login.refresh(t, "after the user has left", "invalid_grant")
	})

	t.Run("sends the user to single sign-on", func(t *testing.T) {
		login := newVendorLogin(b, "bob")
		b.idp.SetMembership("bob", "acme", mockidp.NeedsSSO)
		login.refresh(t, "without single sign-on", "invalid_grant")
		page := b.stoppedAt("bob")
		wantErrorPage(t, page, 403, "The organization acme uses SAML single sign-on")
		lacks(t, "the page", page.Text(), "may not use")
	})

	t.Run("does not blame a user who signs in from a blocked server", func(t *testing.T) {
		b.idp.SetMembership("cy", "acme", mockidp.AddressBlocked)
		flow := b.registered().Begin(nil)
		b.wantErrorAtClient(t, must(b.browser("cy").Visit(t.Context(), flow.URL, flow.RedirectURI)), flow, "temporarily_unavailable")
	})
}

func TestACheckLeavesAProviderTokenThatIsInUse(t *testing.T) {
	t.Parallel()
	b := newLoginBed(t, mockidp.OIDC)
	b.idp.Set(func(now *mockidp.Behavior) { now.RefreshKillsAccessToken = true })
	b.start(b.site("", "allow groups staff\nrecheck 0s", "upstream_token provider"))
	staff := func(user string) *heldLogin {
		b.idp.SetClaims(user, mockidp.Claims{"groups": []string{"staff"}})
		return b.hold(t, user, nil)
	}

	calling, refreshing := staff("ada"), staff("ada")
	b.want(t, 200, calling.ping())
	inUse := strings.TrimPrefix(b.upstream.last().header.Get("Authorization"), "Bearer ")
	checks := b.idp.Calls(mockidp.UserInfo)
	refreshing.goesOn(t)
	_, live := b.idp.Owner(inUse)
	equal(t, "the token still works, and the user was checked", live && b.idp.Calls(mockidp.UserInfo) > checks, true)
	b.idp.SetClaims("ada", mockidp.Claims{"groups": nil})
	refreshing.hasEnded(t)

	disabled := staff("bob")
	b.idp.SetDisabled("bob", true)
	disabled.hasEnded(t)

	// A claim that only ID tokens have can't be checked without a refresh.
	b.behave(t, func(now *mockidp.Behavior) { now.EditUserInfo = func(c mockidp.Claims) { delete(c, "groups") } })
	left := staff("cy")
	b.idp.SetClaims("cy", mockidp.Claims{"groups": nil})
	left.hasEnded(t)
}

func TestALoginOnAClaimThatCannotBeCheckedLastsADay(t *testing.T) {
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
			b := newLoginBed(t, mockidp.OIDC)
			b.idp.SetClaims("ada", mockidp.Claims{"groups": []string{"staff"}})
			b.idp.Set(func(now *mockidp.Behavior) {
				now.NoIDTokenOnRefresh, now.EditUserInfo = true, func(c mockidp.Claims) { delete(c, "groups") }
			})
			b.start(b.site("", c.lines+"\nrecheck 0s", c.block))
			b.hold(t, "ada", nil).goesOn(t)
			equal(t, "it ends within a day", time.Until(b.listed(t, "").Users[0].Logins[0].Expires) <= 24*time.Hour, c.limited)
			if c.limited {
				b.wantLog(`"level":"warn"`, "only in the ID token", "a day at most")
			}
		})
	}
}

func TestAStrangersCallbackIsNoOutageOfTheProvider(t *testing.T) {
	t.Parallel()
	b := withLogin(t, "allow anyone")
	client := b.registered()
	visit := func(change func(*mockidp.Behavior)) {
		defer b.behave(t, change)()
		equal(t, "a code came", must(client.Authorize(t.Context(), b.browser("eve"), nil)).Result.Has("code"), false)
	}
	for _, code := range []string{"server_error", "temporarily_unavailable", "invalid_client"} {
		visit(func(now *mockidp.Behavior) { now.EditCallback = func(v url.Values) { v.Set("error", code) } })
	}
	// These are the answers of Zitadel and Gitea to a made-up code.
	visit(answeringAt(mockidp.Token, jsonError(400, `{"error":"invalid_request","error_description":"Errors.User.Code.Invalid"}`)))
	visit(answeringAt(mockidp.Token, jsonError(400, `{"error":"unauthorized_client","error_description":"client is not authorized"}`)))
	metrics := must(b.caddy.Get("/metrics"))
	contains(t, "the metrics", metrics, `reason="provider_reported_error"} 2`, `reason="bad_provider_answer"} 3`)
	lacks(t, "the metrics", metrics, "provider_unavailable")
}

func TestAProvidersTokenFollowsNoRedirectToAnotherOrigin(t *testing.T) {
	t.Parallel()
	var arrivals atomic.Int32
	elsewhere := httptest.NewServer(http.HandlerFunc(func(http.ResponseWriter, *http.Request) { arrivals.Add(1) }))
	t.Cleanup(elsewhere.Close)
	for _, shape := range []mockidp.Shape{mockidp.OIDC, mockidp.GitHub} {
		b := newLoginBed(t, shape)
		b.start(b.site("", "allow anyone", ""))
		b.behave(t, answeringAt(mockidp.UserInfo, http.RedirectHandler(elsewhere.URL, http.StatusTemporaryRedirect).ServeHTTP))
		equal(t, "a code came", must(b.registered().Authorize(t.Context(), b.browser("ada"), nil)).Result.Has("code"), false)
		b.wantLog("answered 307")
	}
	equal(t, "requests to the other port", arrivals.Load(), 0)
}

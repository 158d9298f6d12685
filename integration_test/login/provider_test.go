package login

import (
	"context"
	"encoding/json"
	"maps"
	"net/http"
	"net/url"
	"strings"
	"testing"
	"time"

	"github.com/caddymcpauth/caddy-mcp-auth/integration_test/testbed"
	"github.com/caddymcpauth/caddy-mcp-auth/integration_test/testbed/assert"
	"github.com/caddymcpauth/caddy-mcp-auth/internal/dev/loginclient"
	"github.com/caddymcpauth/caddy-mcp-auth/internal/dev/mockidp"
)

// respondAt has one endpoint of the provider give this answer.
func respondAt(at mockidp.Endpoint, handler http.HandlerFunc) func(*mockidp.Behavior) {
	return func(now *mockidp.Behavior) {
		now.Intercept = func(endpoint mockidp.Endpoint, w http.ResponseWriter, r *http.Request) bool {
			if endpoint == at {
				handler(w, r)
			}
			return endpoint == at
		}
	}
}

func TestASignInFailsOnAnInvalidProviderResponse(t *testing.T) {
	t.Parallel()
	type behavior = mockidp.Behavior
	b := testbed.StartWithLogin(t, "allow anyone")
	client, stored := b.RegisterClient(), b.StoredFiles()
	idToken := func(name string, value any) func(*behavior) {
		return func(now *behavior) { now.EditIDToken = func(c mockidp.Claims) { c[name] = value } }
	}
	tokens := func(name string, value any) func(*behavior) {
		return func(now *behavior) { now.EditTokens = func(c mockidp.Claims) { c[name] = value } }
	}
	callback := func(name string, values ...string) func(*behavior) {
		return func(now *behavior) { now.EditCallback = func(v url.Values) { v[name] = values } }
	}
	for _, tc := range []struct {
		name   string
		change func(*behavior)
		code   string
	}{
		{"the user cancels", func(now *behavior) { now.Deny = true }, "access_denied"},
		{"an outage", respondAt(mockidp.Token, testbed.Respond(502, "text/html", "down")), "temporarily_unavailable"},
		{"no userinfo", respondAt(mockidp.UserInfo, testbed.Respond(500, "text/html", "down")), "temporarily_unavailable"},
		{"another issuer's callback", callback("iss", "https://other.example"), "server_error"},
		{"a callback without the iss that the provider promises", callback("iss"), "server_error"},
		{"no code", callback("code"), "server_error"},
		{"a code that is not the provider's", callback("code", "made-up"), "server_error"},
		{"an error beside the code", callback("error", "made_up"), "server_error"},
		{"no ID token", tokens("id_token", nil), "server_error"},
		{"an access token that is no header value", tokens("access_token", "a\r\nb"), "server_error"},
		{"a forged ID token", func(now *behavior) { now.ForgeIDToken = true }, "server_error"},
		{"another iss", idToken("iss", "https://other.example"), "server_error"},
		{"another aud", idToken("aud", "other-app"), "server_error"},
		{"two audiences and no azp", idToken("aud", []string{b.Provider.ClientID, "other-app"}), "server_error"},
		{"another azp", idToken("azp", "other-app"), "server_error"},
		{"another nonce", idToken("nonce", "other"), "server_error"},
		{"no nonce", idToken("nonce", nil), "server_error"},
		{"expired", idToken("exp", time.Now().Add(-time.Hour).Unix()), "server_error"},
		{"no exp", idToken("exp", nil), "server_error"},
		{"no sub", idToken("sub", nil), "server_error"},
		{"another user's userinfo", func(now *behavior) { now.EditUserInfo = func(c mockidp.Claims) { c["sub"] = "id-root" } }, "server_error"},
		{"claims nested without bound", func(now *behavior) {
			now.EditUserInfo = func(c mockidp.Claims) {
				c["deep"] = json.RawMessage(strings.Repeat("[", 9998) + strings.Repeat("]", 9998))
			}
		}, "server_error"},
		{"claims without bound", func(now *behavior) {
			now.EditUserInfo = func(c mockidp.Claims) { c["pad"] = strings.Repeat("x", 500_000) }
		}, "server_error"},
	} {
		t.Run(tc.name, func(t *testing.T) {
			b.SetProviderBehavior(t, tc.change)
			before, flow := b.Provider.Calls(mockidp.Token), client.Begin(nil)
			back, err := b.NewBrowser("ada").Visit(t.Context(), flow.URL, flow.RedirectURI)
			assert.Equal(t, "the visit's error", err, nil)
			b.WantErrorAtClient(t, back, flow, tc.code)
			assert.Equal(t, "a failed request was sent again", b.Provider.Calls(mockidp.Token) > before+1, false)
		})
	}
	assert.Equal(t, "storage is as it was", maps.Equal(b.StoredFiles(), stored), true)
}

func TestARefreshRechecksTheUserAtTheProvider(t *testing.T) {
	t.Parallel()
	b := testbed.StartWithLogin(t, "allow groups staff\nscope write groups writers\nrecheck 0s")
	staff := func(t *testing.T) (string, *testbed.Login) {
		user := testbed.NewUserName()
		b.Provider.SetClaims(user, mockidp.Claims{"groups": []string{"staff", "writers"}})
		return user, b.LogIn(t, user, url.Values{"scope": {"write"}})
	}

	t.Run("today's claims count", func(t *testing.T) {
		user, login := staff(t)
		assert.Equal(t, "the scopes", testbed.WantSuccess(t, login.Refresh(t, nil)).Scope, "mcp:use write")
		assert.Contains(t, "the scope of the provider's refresh", b.Provider.LastForm(mockidp.Refresh).Get("scope"), "openid", "offline_access")
		b.Provider.SetClaims(user, mockidp.Claims{"groups": []string{"staff"}})
		assert.Equal(t, "the scopes", testbed.WantSuccess(t, login.Refresh(t, nil)).Scope, "mcp:use")
		b.Provider.SetClaims(user, mockidp.Claims{"groups": nil})
		login.WantEnded(t)
		b.Want(t, 401, login.PingRequest())
	})

	t.Run("a refusal ends all of that user's logins, for good", func(t *testing.T) {
		user, login := staff(t)
		second := b.LogIn(t, user, nil)
		_, other := staff(t)
		b.Want(t, 200, second.PingRequest())
		b.Provider.SetDisabled(user, true)
		login.WantEnded(t)
		b.Want(t, 401, second.PingRequest())
		b.Provider.SetDisabled(user, false)
		b.LogIn(t, user, nil)
		second.WantEnded(t)
		other.WantRefreshOK(t)
	})

	t.Run("userinfo's refusal of a new token is one too", func(t *testing.T) {
		user, login := staff(t)
		b.SetProviderBehavior(t, func(now *mockidp.Behavior) { now.RefreshDisabledUsers = true })
		b.Provider.SetDisabled(user, true)
		login.WantEnded(t)
	})

	t.Run("all of a user's logins share one credential", func(t *testing.T) {
		b.SetProviderBehavior(t, func(now *mockidp.Behavior) { now.MaxGrants = 1 })
		user, first := staff(t)
		logins := []*testbed.Login{first, b.LogIn(t, user, nil), b.LogIn(t, user, nil)}
		for _, reply := range runConcurrently(len(logins), func(i int) *loginclient.Reply { return logins[i].Refresh(t, nil) }) {
			testbed.WantSuccess(t, reply)
		}
	})

	t.Run("the old refresh token is kept when none comes", func(t *testing.T) {
		user, login := staff(t)
		b.SetProviderBehavior(t, func(now *mockidp.Behavior) { now.Rotate, now.NoRefreshToken = false, true })
		b.LogIn(t, user, nil)
		before := b.Provider.Calls(mockidp.Refresh)
		login.WantRefreshOK(t)
		login.WantRefreshOK(t)
		assert.Equal(t, "the provider's refreshes", b.Provider.Calls(mockidp.Refresh), before+2)
	})

	t.Run("a rotated token is stored though the client has gone", func(t *testing.T) {
		_, login := staff(t)
		ctx, hangUp := context.WithCancel(t.Context())
		defer hangUp()
		undo := b.SetProviderBehavior(t, func(now *mockidp.Behavior) {
			now.EditTokens = func(mockidp.Claims) {
				hangUp()
				time.Sleep(200 * time.Millisecond) // for Caddy to notice
			}
		})
		if _, err := login.Client.Refresh(ctx, login.RefreshToken, nil); err == nil {
			t.Error("the client got an answer")
		}
		undo()
		login.WantRefreshOK(t)
	})
	assert.Equal(t, "refresh tokens that the provider saw twice", b.Provider.Reuses(), 0)
}

func TestALoginSurvivesWhileTheProviderIsUnavailable(t *testing.T) {
	t.Parallel()
	b := testbed.StartWithLogin(t, "allow anyone\nrecheck 0s")
	config := b.Site("", "allow anyone\nrecheck 0s", "scopes mcp:use")
	var logins []*testbed.Login
	wantKept := func(t *testing.T, login *testbed.Login) {
		t.Helper()
		got := login.Refresh(t, nil)
		testbed.WantOAuthError(t, got, 503, "temporarily_unavailable")
		assert.Equal(t, "has Retry-After", got.Header.Get("Retry-After") != "", true)
		b.Want(t, 200, login.PingRequest())
		logins = append(logins, login)
	}
	for name, change := range map[string]func(*mockidp.Behavior){
		"an outage":                  func(now *mockidp.Behavior) { now.Outage = 503 },
		"a rate limit":               func(now *mockidp.Behavior) { now.RateLimited = true },
		"a proxy's refusal":          respondAt(mockidp.Refresh, testbed.Respond(403, "text/html", "<p>Forbidden")),
		"invalid_grant in an outage": respondAt(mockidp.Refresh, testbed.Respond(500, "application/json", `{"error":"invalid_grant"}`)),
		"an empty success":           respondAt(mockidp.Refresh, testbed.RespondJSON("{}")),
		"a dropped connection":       respondAt(mockidp.Refresh, func(http.ResponseWriter, *http.Request) { panic(http.ErrAbortHandler) }),
		"no userinfo after rotating": respondAt(mockidp.UserInfo, testbed.Respond(502, "text/html", "down")),
		"a forged ID token":          func(now *mockidp.Behavior) { now.ForgeIDToken = true },
	} {
		t.Run(name, func(t *testing.T) {
			login := b.LogIn(t, testbed.NewUserName(), nil)
			b.SetProviderBehavior(t, change)
			wantKept(t, login)
		})
	}
	t.Run("a wrong client secret", func(t *testing.T) {
		login := b.LogIn(t, testbed.NewUserName(), nil)
		b.Reload(strings.Replace(config, b.Provider.ClientSecret, "wrong", 1))
		wantKept(t, login)
	})

	b.Restart(config)
	for _, login := range logins {
		testbed.Eventually(t, "a refresh to get a verdict", func() bool { return login.Refresh(t, nil).Status != 503 })
		login.WantRefreshOK(t)
	}
	assert.Equal(t, "refresh tokens that the provider saw twice", b.Provider.Reuses(), 0)
}

func TestAnEmailVerifiedAtSignInStaysVerifiedUntilItChanges(t *testing.T) {
	t.Parallel()
	b := testbed.StartWithLogin(t, "allow email *@example.com\nrecheck 0s")
	b.SetProviderBehavior(t, func(now *mockidp.Behavior) {
		now.NoIDTokenOnRefresh, now.EditUserInfo = true, func(c mockidp.Claims) { delete(c, "email_verified") }
	})
	login := b.LogIn(t, "ada", nil)
	login.WantRefreshOK(t)
	login.WantRefreshOK(t)
	b.Provider.SetClaims("ada", mockidp.Claims{"email": "root@example.com"})
	login.WantEnded(t)
}

func TestProviderCallsForMadeUpCodesAreRateLimited(t *testing.T) {
	t.Parallel()
	b := testbed.StartWithLogin(t, "allow anyone")
	login := b.LogIn(t, "ada", nil)
	b.SetProviderBehavior(t, func(now *mockidp.Behavior) {
		now.AutoUser, now.EditCallback = "eve", func(v url.Values) { v.Set("code", "made-up") }
	})
	for tries := 1; ; tries++ {
		before := b.Provider.Calls(mockidp.Token)
		if flow := testbed.Must(login.Client.Authorize(t.Context(), b.NewBrowser("eve"), nil)); flow.Result.Get("error") == "temporarily_unavailable" {
			assert.Equal(t, "calls to the provider for the last try", b.Provider.Calls(mockidp.Token), before)
			break
		} else if tries == 500 {
			t.Fatal("each of 500 made-up codes went to the provider")
		}
	}
	b.WantLog(`"reason":"too_many_failures"`)
	login.WantRefreshOK(t)
}

func TestARefusalOfTheAppEndsALoginOnlyIfTheClientIDChanged(t *testing.T) {
	t.Parallel()
	b := testbed.StartWithLogin(t, "allow anyone\nrecheck 0s")
	ada, bob := b.LogIn(t, "ada", nil), b.LogIn(t, "bob", nil)
	b.SetProviderBehavior(t, respondAt(mockidp.Refresh, testbed.Respond(401, "application/json", `{"error":"unauthorized_client"}`)))
	testbed.WantOAuthError(t, ada.Refresh(t, nil), 503, "temporarily_unavailable")
	b.Reload(strings.Replace(b.Site("", "allow anyone\nrecheck 0s", ""), b.Provider.ClientID, "another-app", 1))
	bob.WantEnded(t)
}

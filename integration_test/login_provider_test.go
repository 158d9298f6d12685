package integration

import (
	"context"
	"encoding/json"
	"maps"
	"net/http"
	"net/url"
	"strings"
	"testing"
	"time"

	"github.com/caddymcpauth/caddy-mcp-auth/internal/dev/loginclient"
	"github.com/caddymcpauth/caddy-mcp-auth/internal/dev/mockidp"
)

// behave changes the provider's behavior, until the test ends or undo is called.
func (b *loginBed) behave(t *testing.T, change func(*mockidp.Behavior)) (undo func()) {
	var before mockidp.Behavior
	b.idp.Set(func(now *mockidp.Behavior) { before = *now; change(now) })
	undo = func() { b.idp.Set(func(now *mockidp.Behavior) { *now = before }) }
	t.Cleanup(undo)
	return undo
}

// answeringAt has one endpoint of the provider give this answer.
func answeringAt(at mockidp.Endpoint, handler http.HandlerFunc) func(*mockidp.Behavior) {
	return func(now *mockidp.Behavior) {
		now.Intercept = func(endpoint mockidp.Endpoint, w http.ResponseWriter, r *http.Request) bool {
			if endpoint == at {
				handler(w, r)
			}
			return endpoint == at
		}
	}
}

func TestLoginTakesOnlyAGoodAnswerFromTheProvider(t *testing.T) {
	t.Parallel()
	type behavior = mockidp.Behavior
	b := withLogin(t, "allow anyone")
	client, stored := b.registered(), b.storedLogins()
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
		{"an outage", answeringAt(mockidp.Token, answer(502, "text/html", "down")), "temporarily_unavailable"},
		{"no userinfo", answeringAt(mockidp.UserInfo, answer(500, "text/html", "down")), "temporarily_unavailable"},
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
		{"two audiences and no azp", idToken("aud", []string{b.idp.ClientID, "other-app"}), "server_error"},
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
			b.behave(t, tc.change)
			before, flow := b.idp.Calls(mockidp.Token), client.Begin(nil)
			back, err := b.browser("ada").Visit(t.Context(), flow.URL, flow.RedirectURI)
			equal(t, "the visit's error", err, nil)
			b.wantErrorAtClient(t, back, flow, tc.code)
			equal(t, "a failed request was sent again", b.idp.Calls(mockidp.Token) > before+1, false)
		})
	}
	equal(t, "storage is as it was", maps.Equal(b.storedLogins(), stored), true)
}

func TestLoginAsksTheProviderAgainAtARefresh(t *testing.T) {
	t.Parallel()
	b := withLogin(t, "allow groups staff\nscope write groups writers\nrecheck 0s")
	staff := func(t *testing.T) (string, *heldLogin) {
		user := newUserName()
		b.idp.SetClaims(user, mockidp.Claims{"groups": []string{"staff", "writers"}})
		return user, b.hold(t, user, url.Values{"scope": {"write"}})
	}

	t.Run("today's claims count", func(t *testing.T) {
		user, login := staff(t)
		equal(t, "the scopes", granted(t, login.try(t, nil)).Scope, "mcp:use write")
		contains(t, "the scope of the provider's refresh", b.idp.LastForm(mockidp.Refresh).Get("scope"), "openid", "offline_access")
		b.idp.SetClaims(user, mockidp.Claims{"groups": []string{"staff"}})
		equal(t, "the scopes", granted(t, login.try(t, nil)).Scope, "mcp:use")
		b.idp.SetClaims(user, mockidp.Claims{"groups": nil})
		login.hasEnded(t)
		b.want(t, 401, login.ping())
	})

	t.Run("a refusal ends all of that user's logins, for good", func(t *testing.T) {
		user, login := staff(t)
		second := b.hold(t, user, nil)
		_, other := staff(t)
		b.want(t, 200, second.ping())
		b.idp.SetDisabled(user, true)
		login.hasEnded(t)
		b.want(t, 401, second.ping())
		b.idp.SetDisabled(user, false)
		b.hold(t, user, nil)
		second.hasEnded(t)
		other.goesOn(t)
	})

	t.Run("userinfo's refusal of a new token is one too", func(t *testing.T) {
		user, login := staff(t)
		b.behave(t, func(now *mockidp.Behavior) { now.RefreshDisabledUsers = true })
		b.idp.SetDisabled(user, true)
		login.hasEnded(t)
	})

	t.Run("all of a user's logins share one credential", func(t *testing.T) {
		b.behave(t, func(now *mockidp.Behavior) { now.MaxGrants = 1 })
		user, first := staff(t)
		logins := []*heldLogin{first, b.hold(t, user, nil), b.hold(t, user, nil)}
		for _, reply := range allAtOnce(len(logins), func(i int) *loginclient.Reply { return logins[i].try(t, nil) }) {
			granted(t, reply)
		}
	})

	t.Run("the old refresh token is kept when none comes", func(t *testing.T) {
		user, login := staff(t)
		b.behave(t, func(now *mockidp.Behavior) { now.Rotate, now.NoRefreshToken = false, true })
		b.hold(t, user, nil)
		before := b.idp.Calls(mockidp.Refresh)
		login.goesOn(t)
		login.goesOn(t)
		equal(t, "the provider's refreshes", b.idp.Calls(mockidp.Refresh), before+2)
	})

	t.Run("a rotated token is stored though the client has gone", func(t *testing.T) {
		_, login := staff(t)
		ctx, hangUp := context.WithCancel(t.Context())
		defer hangUp()
		undo := b.behave(t, func(now *mockidp.Behavior) {
			now.EditTokens = func(mockidp.Claims) {
				hangUp()
				time.Sleep(200 * time.Millisecond) // for Caddy to notice
			}
		})
		if _, err := login.client.Refresh(ctx, login.RefreshToken, nil); err == nil {
			t.Error("the client got an answer")
		}
		undo()
		login.goesOn(t)
	})
	equal(t, "refresh tokens that the provider saw twice", b.idp.Reuses(), 0)
}

func TestLoginOutlastsAProviderThatGivesNoVerdict(t *testing.T) {
	t.Parallel()
	b := withLogin(t, "allow anyone\nrecheck 0s")
	config := b.site("", "allow anyone\nrecheck 0s", "scopes mcp:use")
	var logins []*heldLogin
	wantKept := func(t *testing.T, login *heldLogin) {
		t.Helper()
		got := login.try(t, nil)
		wantOAuthError(t, got, 503, "temporarily_unavailable")
		equal(t, "has Retry-After", got.Header.Get("Retry-After") != "", true)
		b.want(t, 200, login.ping())
		logins = append(logins, login)
	}
	for name, change := range map[string]func(*mockidp.Behavior){
		"an outage":                  func(now *mockidp.Behavior) { now.Outage = 503 },
		"a rate limit":               func(now *mockidp.Behavior) { now.RateLimited = true },
		"a proxy's refusal":          answeringAt(mockidp.Refresh, answer(403, "text/html", "<p>Forbidden")),
		"invalid_grant in an outage": answeringAt(mockidp.Refresh, answer(500, "application/json", `{"error":"invalid_grant"}`)),
		"an empty success":           answeringAt(mockidp.Refresh, answerJSON("{}")),
		"a dropped connection":       answeringAt(mockidp.Refresh, func(http.ResponseWriter, *http.Request) { panic(http.ErrAbortHandler) }),
		"no userinfo after rotating": answeringAt(mockidp.UserInfo, answer(502, "text/html", "down")),
		"a forged ID token":          func(now *mockidp.Behavior) { now.ForgeIDToken = true },
	} {
		t.Run(name, func(t *testing.T) {
			login := b.hold(t, newUserName(), nil)
			b.behave(t, change)
			wantKept(t, login)
		})
	}
	t.Run("a wrong client secret", func(t *testing.T) {
		login := b.hold(t, newUserName(), nil)
		b.reload(strings.Replace(config, b.idp.ClientSecret, "wrong", 1))
		wantKept(t, login)
	})

	b.restart(config)
	for _, login := range logins {
		eventually(t, "a refresh to get a verdict", func() bool { return login.try(t, nil).Status != 503 })
		login.goesOn(t)
	}
	equal(t, "refresh tokens that the provider saw twice", b.idp.Reuses(), 0)
}

func TestLoginKeepsAnEmailVerifiedThatOnlyTheFirstIDTokenSaidWas(t *testing.T) {
	t.Parallel()
	b := withLogin(t, "allow email *@example.com\nrecheck 0s")
	b.behave(t, func(now *mockidp.Behavior) {
		now.NoIDTokenOnRefresh, now.EditUserInfo = true, func(c mockidp.Claims) { delete(c, "email_verified") }
	})
	login := b.hold(t, "ada", nil)
	login.goesOn(t)
	login.goesOn(t)
	b.idp.SetClaims("ada", mockidp.Claims{"email": "root@example.com"})
	login.hasEnded(t)
}

func TestLoginBoundsTheCallsThatMadeUpCodesCause(t *testing.T) {
	t.Parallel()
	b := withLogin(t, "allow anyone")
	login := b.hold(t, "ada", nil)
	b.behave(t, func(now *mockidp.Behavior) {
		now.AutoUser, now.EditCallback = "eve", func(v url.Values) { v.Set("code", "made-up") }
	})
	for tries := 1; ; tries++ {
		before := b.idp.Calls(mockidp.Token)
		if flow := must(login.client.Authorize(t.Context(), b.browser("eve"), nil)); flow.Result.Get("error") == "temporarily_unavailable" {
			equal(t, "calls to the provider for the last try", b.idp.Calls(mockidp.Token), before)
			break
		} else if tries == 500 {
			t.Fatal("each of 500 made-up codes went to the provider")
		}
	}
	b.wantLog(`"reason":"too_many_failures"`)
	login.goesOn(t)
}

func TestLoginsOfAnotherAppEndWhenTheProviderSaysSo(t *testing.T) {
	t.Parallel()
	b := withLogin(t, "allow anyone\nrecheck 0s")
	ada, bob := b.hold(t, "ada", nil), b.hold(t, "bob", nil)
	b.behave(t, answeringAt(mockidp.Refresh, answer(401, "application/json", `{"error":"unauthorized_client"}`)))
	wantOAuthError(t, ada.try(t, nil), 503, "temporarily_unavailable")
	b.reload(strings.Replace(b.site("", "allow anyone\nrecheck 0s", ""), b.idp.ClientID, "another-app", 1))
	bob.hasEnded(t)
}

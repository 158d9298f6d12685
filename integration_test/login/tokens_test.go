package login

import (
	"crypto/sha256"
	"net/http"
	"net/url"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/golang-jwt/jwt/v5"

	"github.com/caddymcpauth/caddy-mcp-auth/integration_test/testbed"
	"github.com/caddymcpauth/caddy-mcp-auth/integration_test/testbed/assert"
	"github.com/caddymcpauth/caddy-mcp-auth/internal/dev/loginclient"
	"github.com/caddymcpauth/caddy-mcp-auth/internal/dev/mockidp"
)

// runConcurrently runs n calls together, and returns what each gave.
func runConcurrently[T any](n int, call func(i int) T) []T {
	results := make([]T, n)
	var group sync.WaitGroup
	for i := range n {
		group.Go(func() { results[i] = call(i) })
	}
	group.Wait()
	return results
}

func TestAnAuthorizationCodeWorksOnceAndOnlyForItsOwnRequest(t *testing.T) {
	t.Parallel()
	b := testbed.StartWithLogin(t, "allow anyone\nresource https://second.example/mcp")
	client := b.RegisterClient()

	t.Run("a wrong request neither spends a code nor ends its login", func(t *testing.T) {
		flow := b.Authorize(t, client, "ada", nil)
		sendWrong := func() {
			for _, tc := range []struct {
				name    string
				changes url.Values
				code    string
			}{
				{"no verifier", url.Values{"code_verifier": nil}, "invalid_request"},
				{"another verifier", url.Values{"code_verifier": {testbed.Tamper(flow.Verifier)}}, "invalid_grant"},
				{"the challenge as the verifier", url.Values{"code_verifier": testbed.Must(url.Parse(flow.URL)).Query()["code_challenge"]}, "invalid_grant"},
				{"another client", url.Values{"client_id": {b.RegisterClient().ID}}, "invalid_grant"},
				{"another redirect URI", url.Values{"redirect_uri": {"http://127.0.0.1:7777/other"}}, "invalid_grant"},
				{"another port", url.Values{"redirect_uri": {"http://127.0.0.1:7778/callback"}}, "invalid_grant"},
				{"another of the resources", url.Values{"resource": {"https://second.example/mcp"}}, "invalid_target"},
				{"an altered code", url.Values{"code": {testbed.Tamper(flow.Result.Get("code"))}}, "invalid_grant"},
			} {
				t.Run(tc.name, func(t *testing.T) {
					testbed.WantOAuthError(t, testbed.Must(client.Redeem(t.Context(), flow, tc.changes)), 400, tc.code)
				})
			}
		}
		sendWrong()
		login := &testbed.Login{Client: client, Reply: testbed.WantSuccess(t, testbed.Must(client.Redeem(t.Context(), flow, nil)))}
		sendWrong()
		b.Want(t, 200, login.PingRequest())
		login.WantRefreshOK(t)
	})

	t.Run("a verifier too short to be a secret proves nothing", func(t *testing.T) {
		digest := sha256.Sum256([]byte("short"))
		flow := b.Authorize(t, client, "ada", url.Values{"code_challenge": {testbed.Base64URL(digest[:])}})
		testbed.WantOAuthError(t, testbed.Must(client.Redeem(t.Context(), flow, url.Values{"code_verifier": {"short"}})), 400, "invalid_grant")
	})

	t.Run("a second use ends that login, and no other", func(t *testing.T) {
		other, flow := b.LogInClient(t, client, "ada", nil), b.Authorize(t, client, "ada", nil)
		login := &testbed.Login{Client: client, Reply: testbed.WantSuccess(t, testbed.Must(client.Redeem(t.Context(), flow, nil)))}
		b.Want(t, 200, login.PingRequest())
		for range 2 {
			testbed.WantOAuthError(t, testbed.Must(client.Redeem(t.Context(), flow, nil)), 400, "invalid_grant")
		}
		b.Want(t, 401, login.PingRequest())
		login.WantEnded(t)
		other.WantRefreshOK(t)
	})

	t.Run("no sealed thing opens as another kind", func(t *testing.T) {
		browser, flow := b.NewBrowser("ada"), b.Authorize(t, client, "ada", nil)
		login, consent := b.LogInClient(t, client, "ada", nil), testbed.Must(browser.Get(t.Context(), client.Begin(nil).URL))
		things := map[string]string{
			"client_id": client.ID, "code": flow.Result.Get("code"), "refresh_token": login.RefreshToken, "request": consent.Form().Values.Get("request"),
			"cookie": testbed.Must(http.ParseSetCookie(consent.Header.Get("Set-Cookie"))).Value, "access token": login.AccessToken,
		}
		for place, refuses := range map[string]func(url.Values){
			"client_id": func(v url.Values) { testbed.WantErrorPage(t, b.GetAuthorizePage(client, v), 400, "unknown_client") },
			"code": func(v url.Values) {
				testbed.WantOAuthError(t, testbed.Must(client.Redeem(t.Context(), flow, v)), 400, "invalid_grant")
			},
			"refresh_token": func(v url.Values) { testbed.WantOAuthError(t, login.Refresh(t, v), 400, "invalid_grant") },
			"access token":  func(v url.Values) { b.Want(t, 401, testbed.Request{Token: v.Get("access token")}) },
			"request": func(v url.Values) {
				v.Set("decision", "allow")
				testbed.WantErrorPage(t, testbed.Must(browser.Post(t.Context(), &loginclient.Form{Action: consent.Form().Action, Values: v})), 400, "no_flow")
			},
		} {
			mark, _, _ := strings.Cut(things[place], ".")
			for kind, thing := range things {
				if _, sealed, _ := strings.Cut(thing, "."); kind != place {
					refuses(url.Values{place: {thing}})
					refuses(url.Values{place: {mark + "." + sealed}})
				}
			}
		}
		login.WantRefreshOK(t)
	})
}

func TestAnAccessTokenIsBoundToOneKnownResource(t *testing.T) {
	t.Parallel()
	b := testbed.StartWithLogin(t, "allow anyone")
	audience := func(asked ...string) any {
		return testbed.AccessTokenClaims(t, b.LogIn(t, "ada", url.Values{"resource": asked}).AccessToken)["aud"]
	}
	for _, asked := range []string{b.Resource, b.Resource + "/", b.Resource + "?profile=a", "HTTP" + b.Resource[4:], ""} {
		assert.Equal(t, "the audience for "+asked, audience(asked), any(b.Resource))
	}

	b.Reload(b.Site("", "allow anyone\nresource https://second.example/mcp read", "scopes mcp:use"))
	client := b.RegisterClient()
	for _, asked := range [][]string{
		nil, {b.Origin}, {b.Resource + "/below"}, {b.Resource + "x"}, {b.Origin + "/MCP"}, {b.Resource + "#x"}, {"/mcp"}, {"https://other.example/mcp"},
		{"http://second.example/mcp"}, {b.Resource, "https://second.example/mcp"},
	} {
		t.Run(strings.Join(asked, " "), func(t *testing.T) {
			flow := client.Begin(url.Values{"resource": asked})
			b.WantErrorAtClient(t, testbed.Must(b.NewBrowser("ada").Get(t.Context(), flow.URL)).Location(), flow, "invalid_target")
		})
	}
	second := b.LogIn(t, "ada", url.Values{"resource": {"https://SECOND.example:443/mcp"}, "scope": {"mcp:use"}})
	assert.Equal(t, "the other resource's scopes", second.Scope, "read")
	b.Want(t, 401, second.PingRequest())
	testbed.WantOAuthError(t, second.Refresh(t, url.Values{"resource": {b.Resource}}), 400, "invalid_target")
	assert.Equal(t, "the audience of a refresh that names none", testbed.AccessTokenClaims(t, testbed.WantSuccess(t, second.Refresh(t, url.Values{"resource": nil})).AccessToken)["aud"], any("https://second.example/mcp"))

	b.Reload(b.Site("", "allow anyone", "scopes mcp:use"))
	testbed.WantOAuthError(t, second.Refresh(t, url.Values{"resource": nil}), 400, "invalid_grant")
}

func TestAccessTokensAreJWTsOfLimitedSizeAndLifetime(t *testing.T) {
	t.Parallel()
	b := testbed.StartWithLogin(t, "allow anyone")

	t.Run("they follow RFC 9068", func(t *testing.T) {
		start := time.Now()
		login := b.LogIn(t, "ada", nil)
		token, _, err := jwt.NewParser().ParseUnverified(login.AccessToken, jwt.MapClaims{})
		assert.Equal(t, "parsing", err, nil)
		assert.Equal(t, "alg and typ", [2]any{token.Header["alg"], token.Header["typ"]}, [2]any{"ES256", "at+jwt"})
		claims := testbed.AccessTokenClaims(t, login.AccessToken)
		for name, want := range map[string]any{
			"iss": b.Origin, "aud": b.Resource, "sub": "id-ada", "client_id": login.Client.ID, "scope": "mcp:use", "email": "ada@example.com", "preferred_username": "ada", "name": nil,
		} {
			assert.Equal(t, name, claims[name], want)
		}
		assert.Equal(t, "the type, lifetime and caching", [3]any{login.TokenType, login.ExpiresIn, login.Header.Get("Cache-Control")}, [3]any{"Bearer", 3600, "no-store"})
		if expiry := testbed.Must(claims.GetExpirationTime()); expiry.Before(start.Add(time.Hour)) || time.Until(expiry.Time) > time.Hour+time.Second || testbed.Must(claims.GetIssuedAt()) == nil {
			t.Errorf("the times are not those of expires_in: %v", claims)
		}
		login.WantRefreshOK(t)
		if next := testbed.AccessTokenClaims(t, login.AccessToken)["jti"]; next == nil || next == claims["jti"] {
			t.Errorf("jti is %v, and then %v", claims["jti"], next)
		}

		forged := testbed.NewSigner("ES256", token.Header["kid"].(string)).Sign(map[string]any{"typ": "at+jwt"}, claims)
		b.Want(t, 401, testbed.Request{Token: forged})
		testbed.WantSuccess(t, testbed.Must(login.Client.Revoke(t.Context(), forged, nil)))
		login.WantRefreshOK(t)
	})

	t.Run("one that would not fit Caddy's headers is refused with its cause", func(t *testing.T) {
		config := b.Site("", "allow anyone\nclaims groups", "")
		b.Reload(config)
		b.Provider.SetClaims("fits", mockidp.Claims{"groups": []string{strings.Repeat("g", 7_000)}})
		b.Want(t, 200, b.LogIn(t, "fits", nil).PingRequest())

		b.Provider.SetClaims("large", mockidp.Claims{"groups": []string{strings.Repeat("g", 15_000)}})
		client := b.RegisterClient()
		flow := b.Authorize(t, client, "large", nil)
		refused := testbed.Must(client.Redeem(t.Context(), flow, nil))
		testbed.WantOAuthError(t, refused, 400, "invalid_request")
		assert.Contains(t, "the description", refused.Description, "too large", "groups")
		b.WantLog(`"reason":"claims_too_large"`, "max_header_size")

		b.GlobalOptions = "servers {\nmax_header_size 64KiB\n}"
		b.Reload(config)
		b.Want(t, 200, testbed.Request{Token: testbed.WantSuccess(t, testbed.Must(client.Redeem(t.Context(), flow, nil))).AccessToken})
	})

	t.Run("access_token_lifetime ends them", func(t *testing.T) {
		b.Reload(b.Site("", "allow anyone\naccess_token_lifetime 1s", "leeway 0s"))
		login := b.LogIn(t, "ada", nil)
		assert.Equal(t, "expires_in", login.ExpiresIn, 1)
		testbed.Eventually(t, "the token to expire", func() bool { return strings.Contains(b.Do(login.PingRequest()).Body, "has expired") })
		login.WantRefreshOK(t)
	})
}

func TestAClientRevokesItsOwnLoginWithAnyOfItsTokens(t *testing.T) {
	t.Parallel()
	b := testbed.StartWithLogin(t, "allow anyone")
	other := b.LogIn(t, "ada", nil)
	for name, pick := range map[string]func(first, latest *loginclient.Reply) string{
		"the refresh token":        func(_, latest *loginclient.Reply) string { return latest.RefreshToken },
		"a replaced refresh token": func(first, _ *loginclient.Reply) string { return first.RefreshToken },
		"an access token":          func(first, _ *loginclient.Reply) string { return first.AccessToken },
	} {
		t.Run(name+" ends its login, for its own client only", func(t *testing.T) {
			login := b.LogIn(t, "ada", nil)
			first := login.Reply
			login.WantRefreshOK(t)
			token := pick(first, login.Reply)
			testbed.WantOAuthError(t, testbed.Must(other.Client.Revoke(t.Context(), token, nil)), 400, "invalid_grant")
			b.Want(t, 200, login.PingRequest())
			for range 2 {
				testbed.WantSuccess(t, testbed.Must(login.Client.Revoke(t.Context(), token, url.Values{"token_type_hint": {"wrong"}})))
			}
			b.Want(t, 401, login.PingRequest())
			b.Want(t, 401, testbed.Request{Token: first.AccessToken})
			login.WantEnded(t)
		})
	}
	unsigned := testbed.Base64URL([]byte(`{"alg":"none"}`)) + "." + strings.Split(other.AccessToken, ".")[1] + "."
	for _, unknown := range []string{"unknown", "a.b.c", testbed.Tamper(other.RefreshToken), unsigned, b.Token(nil)} {
		assert.Equal(t, "the status for an unknown token", testbed.Must(other.Client.Revoke(t.Context(), unknown, nil)).Status, 200)
	}
	other.WantRefreshOK(t)
}

package integration

import (
	"crypto/sha256"
	"net/http"
	"net/url"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/golang-jwt/jwt/v5"

	"github.com/caddymcpauth/caddy-mcp-auth/internal/dev/loginclient"
	"github.com/caddymcpauth/caddy-mcp-auth/internal/dev/mockidp"
)

// allAtOnce runs n calls together, and returns what each gave.
func allAtOnce[T any](n int, call func(i int) T) []T {
	results := make([]T, n)
	var group sync.WaitGroup
	for i := range n {
		group.Go(func() { results[i] = call(i) })
	}
	group.Wait()
	return results
}

func TestLoginCodes(t *testing.T) {
	t.Parallel()
	b := withLogin(t, "allow anyone\nresource https://second.example/mcp")
	client := b.registered()

	t.Run("a wrong request neither spends a code nor ends its login", func(t *testing.T) {
		flow := b.codeFor(t, client, "ada", nil)
		sendWrong := func() {
			for _, tc := range []struct {
				name    string
				changes url.Values
				code    string
			}{
				{"no verifier", url.Values{"code_verifier": nil}, "invalid_request"},
				{"another verifier", url.Values{"code_verifier": {oneLetterOff(flow.Verifier)}}, "invalid_grant"},
				{"the challenge as the verifier", url.Values{"code_verifier": must(url.Parse(flow.URL)).Query()["code_challenge"]}, "invalid_grant"},
				{"another client", url.Values{"client_id": {b.registered().ID}}, "invalid_grant"},
				{"another redirect URI", url.Values{"redirect_uri": {"http://127.0.0.1:7777/other"}}, "invalid_grant"},
				{"another port", url.Values{"redirect_uri": {"http://127.0.0.1:7778/callback"}}, "invalid_grant"},
				{"another of the resources", url.Values{"resource": {"https://second.example/mcp"}}, "invalid_target"},
				{"an altered code", url.Values{"code": {oneLetterOff(flow.Result.Get("code"))}}, "invalid_grant"},
			} {
				t.Run(tc.name, func(t *testing.T) {
					wantOAuthError(t, must(client.Redeem(t.Context(), flow, tc.changes)), 400, tc.code)
				})
			}
		}
		sendWrong()
		login := &heldLogin{client, granted(t, must(client.Redeem(t.Context(), flow, nil)))}
		sendWrong()
		b.want(t, 200, login.ping())
		login.goesOn(t)
	})

	t.Run("a verifier too short to be a secret proves nothing", func(t *testing.T) {
		digest := sha256.Sum256([]byte("short"))
		flow := b.codeFor(t, client, "ada", url.Values{"code_challenge": {b64(digest[:])}})
		wantOAuthError(t, must(client.Redeem(t.Context(), flow, url.Values{"code_verifier": {"short"}})), 400, "invalid_grant")
	})

	t.Run("a second use ends that login, and no other", func(t *testing.T) {
		other, flow := b.holdWith(t, client, "ada", nil), b.codeFor(t, client, "ada", nil)
		login := &heldLogin{client, granted(t, must(client.Redeem(t.Context(), flow, nil)))}
		b.want(t, 200, login.ping())
		for range 2 {
			wantOAuthError(t, must(client.Redeem(t.Context(), flow, nil)), 400, "invalid_grant")
		}
		b.want(t, 401, login.ping())
		login.hasEnded(t)
		other.goesOn(t)
	})

	t.Run("no sealed thing opens as another kind", func(t *testing.T) {
		browser, flow := b.browser("ada"), b.codeFor(t, client, "ada", nil)
		login, consent := b.holdWith(t, client, "ada", nil), must(browser.Get(t.Context(), client.Begin(nil).URL))
		things := map[string]string{
			"client_id": client.ID, "code": flow.Result.Get("code"), "refresh_token": login.RefreshToken, "request": consent.Form().Values.Get("request"),
			"cookie": must(http.ParseSetCookie(consent.Header.Get("Set-Cookie"))).Value, "access token": login.AccessToken,
		}
		for place, refuses := range map[string]func(url.Values){
			"client_id":     func(v url.Values) { wantErrorPage(t, b.firstPage(client, v), 400, "unknown_client") },
			"code":          func(v url.Values) { wantOAuthError(t, must(client.Redeem(t.Context(), flow, v)), 400, "invalid_grant") },
			"refresh_token": func(v url.Values) { wantOAuthError(t, login.try(t, v), 400, "invalid_grant") },
			"access token":  func(v url.Values) { b.want(t, 401, request{token: v.Get("access token")}) },
			"request": func(v url.Values) {
				v.Set("decision", "allow")
				wantErrorPage(t, must(browser.Post(t.Context(), &loginclient.Form{Action: consent.Form().Action, Values: v})), 400, "no_flow")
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
		login.goesOn(t)
	})
}

func TestLoginBindsATokenToOneKnownResource(t *testing.T) {
	t.Parallel()
	b := withLogin(t, "allow anyone")
	audience := func(asked ...string) any {
		return accessClaims(t, b.hold(t, "ada", url.Values{"resource": asked}).AccessToken)["aud"]
	}
	for _, asked := range []string{b.resource, b.resource + "/", b.resource + "?profile=a", "HTTP" + b.resource[4:], ""} {
		equal(t, "the audience for "+asked, audience(asked), any(b.resource))
	}

	b.reload(b.site("", "allow anyone\nresource https://second.example/mcp read", "scopes mcp:use"))
	client := b.registered()
	for _, asked := range [][]string{
		nil, {b.origin}, {b.resource + "/below"}, {b.resource + "x"}, {b.origin + "/MCP"}, {b.resource + "#x"}, {"/mcp"}, {"https://other.example/mcp"},
		{"http://second.example/mcp"}, {b.resource, "https://second.example/mcp"},
	} {
		t.Run(strings.Join(asked, " "), func(t *testing.T) {
			flow := client.Begin(url.Values{"resource": asked})
			b.wantErrorAtClient(t, must(b.browser("ada").Get(t.Context(), flow.URL)).Location(), flow, "invalid_target")
		})
	}
	second := b.hold(t, "ada", url.Values{"resource": {"https://SECOND.example:443/mcp"}, "scope": {"mcp:use"}})
	equal(t, "the other resource's scopes", second.Scope, "read")
	b.want(t, 401, second.ping())
	wantOAuthError(t, second.try(t, url.Values{"resource": {b.resource}}), 400, "invalid_target")
	equal(t, "the audience of a refresh that names none", accessClaims(t, granted(t, second.try(t, url.Values{"resource": nil})).AccessToken)["aud"], any("https://second.example/mcp"))

	b.reload(b.site("", "allow anyone", "scopes mcp:use"))
	wantOAuthError(t, second.try(t, url.Values{"resource": nil}), 400, "invalid_grant")
}

func TestLoginAccessTokens(t *testing.T) {
	t.Parallel()
	b := withLogin(t, "allow anyone")

	t.Run("they follow RFC 9068", func(t *testing.T) {
		start := time.Now()
		login := b.hold(t, "ada", nil)
		token, _, err := jwt.NewParser().ParseUnverified(login.AccessToken, jwt.MapClaims{})
		equal(t, "parsing", err, nil)
		equal(t, "alg and typ", [2]any{token.Header["alg"], token.Header["typ"]}, [2]any{"ES256", "at+jwt"})
		claims := accessClaims(t, login.AccessToken)
		for name, want := range map[string]any{
			"iss": b.origin, "aud": b.resource, "sub": "id-ada", "client_id": login.client.ID, "scope": "mcp:use", "email": "ada@example.com", "preferred_username": "ada", "name": nil,
		} {
			equal(t, name, claims[name], want)
		}
		equal(t, "the type, lifetime and caching", [3]any{login.TokenType, login.ExpiresIn, login.Header.Get("Cache-Control")}, [3]any{"Bearer", 3600, "no-store"})
		if expiry := must(claims.GetExpirationTime()); expiry.Before(start.Add(time.Hour)) || time.Until(expiry.Time) > time.Hour+time.Second || must(claims.GetIssuedAt()) == nil {
			t.Errorf("the times are not those of expires_in: %v", claims)
		}
		login.goesOn(t)
		if next := accessClaims(t, login.AccessToken)["jti"]; next == nil || next == claims["jti"] {
			t.Errorf("jti is %v, and then %v", claims["jti"], next)
		}

		forged := newSigner("ES256", token.Header["kid"].(string)).sign(map[string]any{"typ": "at+jwt"}, claims)
		b.want(t, 401, request{token: forged})
		granted(t, must(login.client.Revoke(t.Context(), forged, nil)))
		login.goesOn(t)
	})

	t.Run("one that would not fit Caddy's headers is refused with its cause", func(t *testing.T) {
		config := b.site("", "allow anyone\nclaims groups", "")
		b.reload(config)
		b.idp.SetClaims("fits", mockidp.Claims{"groups": []string{strings.Repeat("g", 7_000)}})
		b.want(t, 200, b.hold(t, "fits", nil).ping())

		b.idp.SetClaims("large", mockidp.Claims{"groups": []string{strings.Repeat("g", 15_000)}})
		client := b.registered()
		flow := b.codeFor(t, client, "large", nil)
		refused := must(client.Redeem(t.Context(), flow, nil))
		wantOAuthError(t, refused, 400, "invalid_request")
		contains(t, "the description", refused.Description, "too large", "groups")
		b.wantLog(`"reason":"claims_too_large"`, "max_header_size")

		b.globals = "servers {\nmax_header_size 64KiB\n}"
		b.reload(config)
		b.want(t, 200, request{token: granted(t, must(client.Redeem(t.Context(), flow, nil))).AccessToken})
	})

	t.Run("access_token_lifetime ends them", func(t *testing.T) {
		b.reload(b.site("", "allow anyone\naccess_token_lifetime 1s", "leeway 0s"))
		login := b.hold(t, "ada", nil)
		equal(t, "expires_in", login.ExpiresIn, 1)
		eventually(t, "the token to expire", func() bool { return strings.Contains(b.do(login.ping()).body, "has expired") })
		login.goesOn(t)
	})
}

func TestLoginRevocation(t *testing.T) {
	t.Parallel()
	b := withLogin(t, "allow anyone")
	other := b.hold(t, "ada", nil)
	for name, pick := range map[string]func(first, latest *loginclient.Reply) string{
		"the refresh token":        func(_, latest *loginclient.Reply) string { return latest.RefreshToken },
		"a replaced refresh token": func(first, _ *loginclient.Reply) string { return first.RefreshToken },
		"an access token":          func(first, _ *loginclient.Reply) string { return first.AccessToken },
	} {
		t.Run(name+" ends its login, for its own client only", func(t *testing.T) {
			login := b.hold(t, "ada", nil)
			first := login.Reply
			login.goesOn(t)
			token := pick(first, login.Reply)
			wantOAuthError(t, must(other.client.Revoke(t.Context(), token, nil)), 400, "invalid_grant")
			b.want(t, 200, login.ping())
			for range 2 {
				granted(t, must(login.client.Revoke(t.Context(), token, url.Values{"token_type_hint": {"wrong"}})))
			}
			b.want(t, 401, login.ping())
			b.want(t, 401, request{token: first.AccessToken})
			login.hasEnded(t)
		})
	}
	unsigned := b64([]byte(`{"alg":"none"}`)) + "." + strings.Split(other.AccessToken, ".")[1] + "."
	for _, unknown := range []string{"unknown", "a.b.c", oneLetterOff(other.RefreshToken), unsigned, b.token(nil)} {
		equal(t, "the status for an unknown token", must(other.client.Revoke(t.Context(), unknown, nil)).Status, 200)
	}
	other.goesOn(t)
}

package auth

import (
	"maps"
	"net/http"
	"strings"
	"testing"
	"time"

	"github.com/golang-jwt/jwt/v5"

	"github.com/caddymcpauth/caddy-mcp-auth/integration_test/testbed"
	"github.com/caddymcpauth/caddy-mcp-auth/integration_test/testbed/assert"
)

func TestEachRefusalHasItsStatusChallengeAndLogLine(t *testing.T) {
	t.Parallel()
	b := testbed.New(t)
	down := testbed.NewIssuer(t)
	down.Handle("*", testbed.Respond(http.StatusServiceUnavailable, "text/plain", "down"))
	b.GlobalOptions = "debug"
	b.Start(`:$PORT {
		mcp_auth {
			resource $RESOURCE
			issuer $ISSUER
			issuer ` + down.URL + ` {
				jwks_cooldown 50ms
			}
			scopes a b
			scopes_supported a extra
			claim groups staff admins
		}
		handle_errors {
			respond "lost" 418
		}
		$PROXY
	}`)
	claims := func(more jwt.MapClaims) string {
		all := jwt.MapClaims{"scope": "a b", "groups": []string{"admins"}}
		maps.Copy(all, more)
		return b.Token(all)
	}
	good, foreign := claims(nil), testbed.NewIssuer(t)
	other := claims(jwt.MapClaims{"sub": "user-2"})
	altered := other[:strings.LastIndex(other, ".")] + good[strings.LastIndex(good, "."):]
	authorization := func(values ...string) testbed.Request {
		return testbed.Request{Header: http.Header{"Authorization": values}}
	}
	metadata := `resource_metadata="` + b.Origin + testbed.ResourceMetadataPath + `/mcp"`
	logIn := `Bearer scope="a extra b", ` + metadata
	invalid := func(description string) string {
		return `Bearer error="invalid_token", scope="a extra b", ` + metadata + `, error_description="` + description + `"`
	}

	for _, tc := range []struct {
		name              string
		request           testbed.Request
		status            int
		challenge, reason string
	}{
		{"no token", testbed.Request{}, 401, logIn, "no_token"},
		{"an empty token", authorization("Bearer "), 401, logIn, "no_token"},
		{"another scheme", authorization("Basic dTpw"), 401, logIn, "no_token"},
		{"a token without a scheme", authorization(good), 401, logIn, "no_token"},
		{"DPoP while it is off", authorization("DPoP " + good), 401, logIn, "dpop_off"},
		{"a token in the query", testbed.Request{Path: "/mcp?access_token=" + good}, 401, logIn, "no_token"},
		{"behind a TLS terminator", testbed.Request{Host: "internal:8080", Header: http.Header{"X-Forwarded-Host": {"evil.example"}}}, 401, logIn, "no_token"},
		{"malformed", testbed.Request{Token: "eyJhbGciOi.x.y"}, 401, invalid("The access token is malformed"), "malformed_token"},
		{"two words", testbed.Request{Token: "two words"}, 401, invalid("The access token is malformed"), "malformed_token"},
		{"opaque", testbed.Request{Token: "2YotnFZFEjr1zCsicMWpAA"}, 401, invalid("The access token is not a JWT"), "opaque_token"},
		{"a JWE", testbed.Request{Token: "eyJhbGciOiJkaXIifQ..aXY.Y2lwaGVy.dGFn"}, 401, invalid("The access token is encrypted"), "encrypted_token"},
		{"altered", testbed.Request{Token: altered}, 401, invalid("The access token's signature is wrong"), "bad_signature"},
		{"expired", testbed.Request{Token: claims(jwt.MapClaims{"exp": time.Now().Add(-time.Hour).Unix()})}, 401, invalid("The access token has expired"), "expired"},
		{"foreign", testbed.Request{Token: foreign.Token(b.Resource, nil)}, 401, invalid("The access token is from an issuer that is not trusted"), "unknown_issuer"},
		{"for another resource", testbed.Request{Token: claims(jwt.MapClaims{"aud": b.Origin + "/other"})}, 401, invalid("The access token is not meant for this resource"), "wrong_audience"},
		{"two headers", authorization("Bearer "+good, "Bearer "+good), 400,
			`Bearer error="invalid_request", ` + metadata + `, error_description="The request has more than one Authorization header"`, "multiple_authorization"},
		{"a missing scope", testbed.Request{Token: claims(jwt.MapClaims{"scope": "unnamed extra a"})}, 403,
			`Bearer error="insufficient_scope", scope="a b extra", ` + metadata + `, error_description="The access token lacks a required scope"`, "insufficient_scope"},
		{"a wrong claim", testbed.Request{Token: claims(jwt.MapClaims{"groups": "guests"})}, 403, "Bearer " + metadata, "wrong_claim"},
		{"a wrong claim and a missing scope", testbed.Request{Token: claims(jwt.MapClaims{"groups": nil, "scope": "a"})}, 403, "Bearer " + metadata, "wrong_claim"},
		{"a foreign origin", testbed.Request{Token: good, Header: http.Header{"Origin": {"https://evil.example"}}}, 403, "", "foreign_origin"},
		{"no keys", testbed.Request{Token: down.Token(b.Resource, nil)}, 503, "", "keys_unavailable"},
	} {
		t.Run(tc.name, func(t *testing.T) {
			before := len(b.LogLines(`"reason":"` + tc.reason + `"`))
			got := b.Want(t, tc.status, tc.request)
			assert.Equal(t, "challenge", got.Challenge(), tc.challenge)
			assert.Equal(t, "the same request again", b.Do(tc.request).Challenge(), got.Challenge())
			assert.Equal(t, "Cache-Control", got.Header.Get("Cache-Control"), "no-store")
			assert.Equal(t, "has Retry-After", got.Header.Get("Retry-After") != "", tc.status == 503)
			assert.Contains(t, "body", got.Body, `{"error":"`, `"error_description":"`)
			assert.Equal(t, "names the missing scope", strings.Contains(got.Body, `"missing_scopes":["b"]`), tc.reason == "insufficient_scope")
			assert.NotContains(t, "body", got.Body, "unnamed", "guests", "other", foreign.URL)
			testbed.Eventually(t, "the reason in the log", func() bool { return len(b.LogLines(`"reason":"`+tc.reason+`"`, `"remedy":"`)) > before })
		})
	}

	b.Want(t, 200, testbed.Request{Token: good})
	b.Want(t, 200, authorization("bearer   "+good))
	assert.Equal(t, "requests to the foreign issuer", foreign.RequestCount("*"), 0)
	b.WantLog(`"level":"warn"`, `"reason":"wrong_audience"`, `"expected":"`+b.Resource+`"`, `"received":"\"`+b.Origin+`/other\""`)
	b.WantLog(`"reason":"foreign_origin"`, "allow_origins https://evil.example")
	assert.NotContains(t, "the plugin's log", strings.Join(b.LogLines("mcp_auth"), ""), good[len(good)-40:], "2YotnFZFEjr1zCsicMWpAA")
}

func TestURLsInATokenAreNeverFetched(t *testing.T) {
	t.Parallel()
	b := testbed.New(t).Start(testbed.Site("jwks_cooldown 50ms", ""))
	other := testbed.NewIssuer(t)
	key := testbed.NewSigner("ES256", "theirs")
	other.Handle("*", testbed.RespondJSON(testbed.KeySet(key.JWK)))
	for _, iss := range []string{b.Issuer.URL, other.URL} {
		header := map[string]any{"jku": other.URL + "/jwks", "x5u": other.URL + "/cert", "jwk": key.JWK}
		b.Want(t, 401, testbed.Request{Token: key.Sign(header, b.Claims(jwt.MapClaims{"iss": iss}))})
	}
	assert.Equal(t, "requests to the place that the token named", other.RequestCount("*"), 0)
}

func TestLargeTokensNeedMaxHeaderSize(t *testing.T) {
	t.Parallel()
	b := testbed.StartProtected(t, "")
	sized := func(n int) testbed.Request {
		return testbed.Request{Token: b.Token(jwt.MapClaims{"pad": strings.Repeat("x", n*3/4)})}
	}
	b.Want(t, 200, sized(10_000))
	b.Want(t, 431, sized(25_000))

	b.GlobalOptions = "servers {\nmax_header_size 128KiB\n}"
	b.Reload(testbed.Site("", ""))
	b.Want(t, 200, sized(25_000))
	b.Want(t, 401, sized(66_000))
	b.WantLog(`"reason":"token_too_large"`)
}

func TestScopesImplyOthersTransitively(t *testing.T) {
	t.Parallel()
	b := testbed.StartProtected(t, "scopes read\nscope_implies admin write\nscope_implies write read\nscope_implies read write")
	b.Want(t, 200, testbed.Request{Token: b.Token(jwt.MapClaims{"scope": "admin"})})
	assert.Equal(t, "scopes", b.Upstream.LastRequest().Header.Get("X-Auth-Scopes"), "admin write read")
	b.Want(t, 403, testbed.Request{Token: b.Token(jwt.MapClaims{"scope": "other"})})

	b.Reload(testbed.Site("", "scopes admin\nscope_implies admin write"))
	b.Want(t, 403, testbed.Request{Token: b.Token(jwt.MapClaims{"scope": "write"})})
}

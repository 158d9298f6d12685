package integration

import (
	"maps"
	"net/http"
	"strings"
	"testing"
	"time"

	"github.com/golang-jwt/jwt/v5"
)

func TestEachAnswerOfTheContract(t *testing.T) {
	t.Parallel()
	b := newBed(t)
	down := newIssuer(t)
	down.handle("*", answer(http.StatusServiceUnavailable, "text/plain", "down"))
	b.globals = "debug"
	b.start(`:$PORT {
		mcp_auth {
			resource $RESOURCE
			issuer $ISSUER
			issuer ` + down.url + ` {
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
		return b.token(all)
	}
	good, foreign := claims(nil), newIssuer(t)
	other := claims(jwt.MapClaims{"sub": "user-2"})
	altered := other[:strings.LastIndex(other, ".")] + good[strings.LastIndex(good, "."):]
	authorization := func(values ...string) request { return request{header: http.Header{"Authorization": values}} }
	metadata := `resource_metadata="` + b.origin + wellKnown + `/mcp"`
	logIn := `Bearer scope="a extra b", ` + metadata
	invalid := func(description string) string {
		return `Bearer error="invalid_token", scope="a extra b", ` + metadata + `, error_description="` + description + `"`
	}

	for _, tc := range []struct {
		name              string
		request           request
		status            int
		challenge, reason string
	}{
		{"no token", request{}, 401, logIn, "no_token"},
		{"an empty token", authorization("Bearer "), 401, logIn, "no_token"},
		{"another scheme", authorization("Basic dTpw"), 401, logIn, "no_token"},
		{"a token without a scheme", authorization(good), 401, logIn, "no_token"},
		{"DPoP while it is off", authorization("DPoP " + good), 401, logIn, "dpop_off"},
		{"a token in the query", request{path: "/mcp?access_token=" + good}, 401, logIn, "no_token"},
		{"behind a TLS terminator", request{host: "internal:8080", header: http.Header{"X-Forwarded-Host": {"evil.example"}}}, 401, logIn, "no_token"},
		{"malformed", request{token: "eyJhbGciOi.x.y"}, 401, invalid("The access token is malformed"), "malformed_token"},
		{"two words", request{token: "two words"}, 401, invalid("The access token is malformed"), "malformed_token"},
		{"opaque", request{token: "2YotnFZFEjr1zCsicMWpAA"}, 401, invalid("The access token is not a JWT"), "opaque_token"},
		{"a JWE", request{token: "eyJhbGciOiJkaXIifQ..aXY.Y2lwaGVy.dGFn"}, 401, invalid("The access token is encrypted"), "encrypted_token"},
		{"altered", request{token: altered}, 401, invalid("The access token's signature is wrong"), "bad_signature"},
		{"expired", request{token: claims(jwt.MapClaims{"exp": time.Now().Add(-time.Hour).Unix()})}, 401, invalid("The access token has expired"), "expired"},
		{"foreign", request{token: foreign.token(b.resource, nil)}, 401, invalid("The access token is from an issuer that is not trusted"), "unknown_issuer"},
		{"for another resource", request{token: claims(jwt.MapClaims{"aud": b.origin + "/other"})}, 401, invalid("The access token is not meant for this resource"), "wrong_audience"},
		{"two headers", authorization("Bearer "+good, "Bearer "+good), 400,
			`Bearer error="invalid_request", ` + metadata + `, error_description="The request has more than one Authorization header"`, "multiple_authorization"},
		{"a missing scope", request{token: claims(jwt.MapClaims{"scope": "unnamed extra a"})}, 403,
			`Bearer error="insufficient_scope", scope="a b extra", ` + metadata + `, error_description="The access token lacks a required scope"`, "insufficient_scope"},
		{"a wrong claim", request{token: claims(jwt.MapClaims{"groups": "guests"})}, 403, "Bearer " + metadata, "wrong_claim"},
		{"a wrong claim and a missing scope", request{token: claims(jwt.MapClaims{"groups": nil, "scope": "a"})}, 403, "Bearer " + metadata, "wrong_claim"},
		{"a foreign origin", request{token: good, header: http.Header{"Origin": {"https://evil.example"}}}, 403, "", "foreign_origin"},
		{"no keys", request{token: down.token(b.resource, nil)}, 503, "", "keys_unavailable"},
	} {
		t.Run(tc.name, func(t *testing.T) {
			before := len(b.logLines(`"reason":"` + tc.reason + `"`))
			got := b.want(t, tc.status, tc.request)
			equal(t, "challenge", got.challenge(), tc.challenge)
			equal(t, "the same request again", b.do(tc.request).challenge(), got.challenge())
			equal(t, "Cache-Control", got.header.Get("Cache-Control"), "no-store")
			equal(t, "has Retry-After", got.header.Get("Retry-After") != "", tc.status == 503)
			contains(t, "body", got.body, `{"error":"`, `"error_description":"`)
			equal(t, "names the missing scope", strings.Contains(got.body, `"missing_scopes":["b"]`), tc.reason == "insufficient_scope")
			lacks(t, "body", got.body, "unnamed", "guests", "other", foreign.url)
			eventually(t, "the reason in the log", func() bool { return len(b.logLines(`"reason":"`+tc.reason+`"`, `"remedy":"`)) > before })
		})
	}

	b.want(t, 200, request{token: good})
	b.want(t, 200, authorization("bearer   "+good))
	equal(t, "requests to the foreign issuer", foreign.count("*"), 0)
	b.wantLog(`"level":"warn"`, `"reason":"wrong_audience"`, `"expected":"`+b.resource+`"`, `"received":"\"`+b.origin+`/other\""`)
	b.wantLog(`"reason":"foreign_origin"`, "allow_origins https://evil.example")
	lacks(t, "the plugin's log", strings.Join(b.logLines("mcp_auth"), ""), good[len(good)-40:], "2YotnFZFEjr1zCsicMWpAA")
}

func TestNothingInATokenCausesAFetch(t *testing.T) {
	t.Parallel()
	b := newBed(t).start(site("jwks_cooldown 50ms", ""))
	other := newIssuer(t)
	key := newSigner("ES256", "theirs")
	other.handle("*", answerJSON(keySet(key.jwk)))
	for _, iss := range []string{b.issuer.url, other.url} {
		header := map[string]any{"jku": other.url + "/jwks", "x5u": other.url + "/cert", "jwk": key.jwk}
		b.want(t, 401, request{token: key.sign(header, b.claims(jwt.MapClaims{"iss": iss}))})
	}
	equal(t, "requests to the place that the token named", other.count("*"), 0)
}

func TestLargeTokensNeedMaxHeaderSize(t *testing.T) {
	t.Parallel()
	b := protected(t, "")
	sized := func(n int) request { return request{token: b.token(jwt.MapClaims{"pad": strings.Repeat("x", n*3/4)})} }
	b.want(t, 200, sized(10_000))
	b.want(t, 431, sized(25_000))

	b.globals = "servers {\nmax_header_size 128KiB\n}"
	b.reload(site("", ""))
	b.want(t, 200, sized(25_000))
	b.want(t, 401, sized(66_000))
	b.wantLog(`"reason":"token_too_large"`)
}

func TestScopesImplyOthersTransitively(t *testing.T) {
	t.Parallel()
	b := protected(t, "scopes read\nscope_implies admin write\nscope_implies write read\nscope_implies read write")
	b.want(t, 200, request{token: b.token(jwt.MapClaims{"scope": "admin"})})
	equal(t, "scopes", b.upstream.last().header.Get("X-Auth-Scopes"), "admin write read")
	b.want(t, 403, request{token: b.token(jwt.MapClaims{"scope": "other"})})

	b.reload(site("", "scopes admin\nscope_implies admin write"))
	b.want(t, 403, request{token: b.token(jwt.MapClaims{"scope": "write"})})
}

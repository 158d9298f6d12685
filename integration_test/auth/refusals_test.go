package auth

import (
	"net/http"
	"strings"
	"testing"
	"time"

	"github.com/caddymcpauth/caddy-mcp-auth/integration_test/testbed"
	"github.com/caddymcpauth/caddy-mcp-auth/integration_test/testbed/assert"
)

func TestEachRefusalHasItsStatusChallengeAndLogLine(t *testing.T) {
	t.Parallel()
	b := testbed.New(t)
	downIssuer := testbed.NewIssuer(t)
	downIssuer.Handle("*", testbed.Respond(http.StatusServiceUnavailable, "text/plain", "down"))
	untrustedIssuer := testbed.NewIssuer(t)
	b.GlobalOptions = "debug"
	// The handle_errors route is there to show that it does not replace a refusal's response.
	b.Start(`:$PORT {
		mcp_auth {
			resource $RESOURCE
			issuer $ISSUER
			issuer ` + downIssuer.URL + ` {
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

	tokenWith := func(changes object) string {
		return b.Token(testbed.WithChanges(object{"scope": "a b", "groups": []string{"admins"}}, changes))
	}
	validToken := tokenWith(nil)
	otherUsersToken := tokenWith(object{"sub": "user-2"})
	validSignature := validToken[strings.LastIndex(validToken, "."):]
	alteredToken := otherUsersToken[:strings.LastIndex(otherUsersToken, ".")] + validSignature

	metadataParam := `resource_metadata="` + b.Origin + testbed.ResourceMetadataPath + `/mcp"`
	loginChallenge := `Bearer scope="a extra b", ` + metadataParam
	invalidTokenChallenge := func(description string) string {
		return `Bearer error="invalid_token", scope="a extra b", ` + metadataParam + `, error_description="` + description + `"`
	}

	for _, tc := range []struct {
		name      string
		request   testbed.Request
		status    int
		challenge string
		reason    string
	}{
		{"no token", testbed.Request{}, 401, loginChallenge, "no_token"},
		{"an empty token", requestWithAuthorization("Bearer "), 401, loginChallenge, "no_token"},
		{"another scheme", requestWithAuthorization("Basic dTpw"), 401, loginChallenge, "no_token"},
		{"a token without a scheme", requestWithAuthorization(validToken), 401, loginChallenge, "no_token"},
		{"DPoP while it is off", requestWithAuthorization("DPoP " + validToken), 401, loginChallenge, "dpop_off"},
		{"a token in the query", testbed.Request{Path: "/mcp?access_token=" + validToken}, 401, loginChallenge, "no_token"},
		{
			name:      "behind a TLS terminator",
			request:   testbed.Request{Host: "internal:8080", Header: http.Header{"X-Forwarded-Host": {"evil.example"}}},
			status:    401,
			challenge: loginChallenge,
			reason:    "no_token",
		},
		{
			name:      "malformed",
			request:   testbed.Request{Token: "eyJhbGciOi.x.y"},
			status:    401,
			challenge: invalidTokenChallenge("The access token is malformed"),
			reason:    "malformed_token",
		},
		{
			name:      "two words",
			request:   testbed.Request{Token: "two words"},
			status:    401,
			challenge: invalidTokenChallenge("The access token is malformed"),
			reason:    "malformed_token",
		},
		{
			name:      "opaque",
			request:   testbed.Request{Token: "2YotnFZFEjr1zCsicMWpAA"},
			status:    401,
			challenge: invalidTokenChallenge("The access token is not a JWT"),
			reason:    "opaque_token",
		},
		{
			name:      "a JWE",
			request:   testbed.Request{Token: "eyJhbGciOiJkaXIifQ..aXY.Y2lwaGVy.dGFn"},
			status:    401,
			challenge: invalidTokenChallenge("The access token is encrypted"),
			reason:    "encrypted_token",
		},
		{
			name:      "altered",
			request:   testbed.Request{Token: alteredToken},
			status:    401,
			challenge: invalidTokenChallenge("The access token's signature is wrong"),
			reason:    "bad_signature",
		},
		{
			name:      "expired",
			request:   testbed.Request{Token: tokenWith(object{"exp": time.Now().Add(-time.Hour).Unix()})},
			status:    401,
			challenge: invalidTokenChallenge("The access token has expired"),
			reason:    "expired",
		},
		{
			name:      "an untrusted issuer",
			request:   testbed.Request{Token: untrustedIssuer.Token(b.Resource, nil)},
			status:    401,
			challenge: invalidTokenChallenge("The access token is from an issuer that is not trusted"),
			reason:    "unknown_issuer",
		},
		{
			name:      "for another resource",
			request:   testbed.Request{Token: tokenWith(object{"aud": b.Origin + "/other"})},
			status:    401,
			challenge: invalidTokenChallenge("The access token is not meant for this resource"),
			reason:    "wrong_audience",
		},
		{
			name:    "two headers",
			request: requestWithAuthorization("Bearer "+validToken, "Bearer "+validToken),
			status:  400,
			challenge: `Bearer error="invalid_request", ` + metadataParam +
				`, error_description="The request has more than one Authorization header"`,
			reason: "multiple_authorization",
		},
		{
			name:    "a missing scope",
			request: testbed.Request{Token: tokenWith(object{"scope": "unnamed extra a"})},
			status:  403,
			challenge: `Bearer error="insufficient_scope", scope="a b extra", ` + metadataParam +
				`, error_description="The access token lacks a required scope"`,
			reason: "insufficient_scope",
		},
		{
			name:      "a wrong claim",
			request:   testbed.Request{Token: tokenWith(object{"groups": "guests"})},
			status:    403,
			challenge: "Bearer " + metadataParam,
			reason:    "wrong_claim",
		},
		{
			name:      "a wrong claim and a missing scope",
			request:   testbed.Request{Token: tokenWith(object{"groups": nil, "scope": "a"})},
			status:    403,
			challenge: "Bearer " + metadataParam,
			reason:    "wrong_claim",
		},
		{
			name:    "a foreign origin",
			request: testbed.Request{Token: validToken, Header: http.Header{"Origin": {"https://evil.example"}}},
			status:  403,
			reason:  "foreign_origin",
		},
		{
			name:    "no keys",
			request: testbed.Request{Token: downIssuer.Token(b.Resource, nil)},
			status:  503,
			reason:  "keys_unavailable",
		},
	} {
		t.Run(tc.name, func(t *testing.T) {
			reasonField := `"reason":"` + tc.reason + `"`
			linesBefore := len(b.LogLines(reasonField))

			got := b.Want(t, tc.status, tc.request)
			repeated := b.Do(tc.request)

			assert.Equal(t, "challenge", got.Challenge(), tc.challenge)
			assert.Equal(t, "the same request again", repeated.Challenge(), got.Challenge())
			assert.Equal(t, "Cache-Control", got.Header.Get("Cache-Control"), "no-store")
			hasRetryAfter := got.Header.Get("Retry-After") != ""
			assert.Equal(t, "has Retry-After", hasRetryAfter, tc.status == 503)

			assert.Contains(t, "body", got.Body, `{"error":"`, `"error_description":"`)
			namesMissingScope := strings.Contains(got.Body, `"missing_scopes":["b"]`)
			assert.Equal(t, "names the missing scope", namesMissingScope, tc.reason == "insufficient_scope")
			// The body must not echo the values in the token.
			assert.NotContains(t, "body", got.Body, "unnamed", "guests", "other", untrustedIssuer.URL)

			testbed.Eventually(t, "the reason in the log", func() bool {
				return len(b.LogLines(reasonField, `"remedy":"`)) > linesBefore
			})
		})
	}

	b.Want(t, 200, testbed.Request{Token: validToken})
	b.Want(t, 200, requestWithAuthorization("bearer   "+validToken))
	assert.Equal(t, "requests to the untrusted issuer", untrustedIssuer.RequestCount("*"), 0)

	b.WantLog(`"level":"warn"`, `"reason":"wrong_audience"`, `"expected":"`+b.Resource+`"`, `"received":"\"`+b.Origin+`/other\""`)
	b.WantLog(`"reason":"foreign_origin"`, "allow_origins https://evil.example")
	pluginLog := strings.Join(b.LogLines("mcp_auth"), "")
	assert.NotContains(t, "the plugin's log", pluginLog, validToken[len(validToken)-40:], "2YotnFZFEjr1zCsicMWpAA")
}

func TestLargeTokensNeedMaxHeaderSize(t *testing.T) {
	t.Parallel()
	b := testbed.StartProtected(t, "")
	requestWithTokenSize := func(size int) testbed.Request {
		padding := strings.Repeat("x", size*3/4) // Base64 turns 3 bytes into 4.
		return testbed.Request{Token: b.Token(object{"pad": padding})}
	}

	// By default, Caddy limits a request's headers to 16 KiB.
	b.Want(t, 200, requestWithTokenSize(10_000))
	b.Want(t, 431, requestWithTokenSize(25_000))

	// With a higher limit in Caddy, the plugin's own limit of 64 KiB for a token applies.
	b.GlobalOptions = "servers {\nmax_header_size 128KiB\n}"
	b.Reload(testbed.Site("", ""))
	b.Want(t, 200, requestWithTokenSize(25_000))
	b.Want(t, 401, requestWithTokenSize(66_000))
	b.WantLog(`"reason":"token_too_large"`)
}

func TestAnUnknownNotificationGetsAnHTTPError(t *testing.T) {
	t.Parallel()
	b := testbed.StartProtected(t, "policy")
	for version, status := range map[string]int{"": 400, "2025-06-18": 400, "2025-11-25": 400, "2026-07-28": 404} {
		notification := testbed.Request{Token: b.Token(nil), Body: `{"jsonrpc":"2.0","method":"vendor/note"}`}
		notification = testbed.WithProtocolVersion(version, "vendor/note", "", notification)

		got := b.Want(t, status, notification)

		assert.Contains(t, "body", got.Body, "-32601") // This is JSON-RPC's "method not found".
	}
}

func TestLogDescribesMistakesInTheAuthorizationHeader(t *testing.T) {
	t.Parallel()
	for _, issuerOptions := range []string{"", testbed.ClientCredentials + "introspection"} {
		b := testbed.New(t)
		b.ServeBackChannel("")
		b.GlobalOptions = "debug"
		b.Start(testbed.Site(issuerOptions, ""))
		token := b.Token(nil)

		for _, tc := range []struct{ authorization, wantLogged string }{
			{"Bearer Bearer " + token, "the scheme twice"},
			{"Bearer ${TOKEN}", "not expanded"},
			{"Bearer undefined", "the word undefined"},
			{"Bearer None", "the word None"},
			{"Bearer <your-token>", "example text"},
			{`Bearer "` + token + `"`, "in quotes"},
			{`Bearer {"access_token":"` + token + `"}`, "instead of its access_token"},
			{token, "no Bearer before it"},
		} {
			b.Want(t, 401, requestWithAuthorization(tc.authorization))

			line := b.WantLog("refused a request", tc.wantLogged)
			assert.NotContains(t, "the log", line, "introspection", token[len(token)-20:])
		}
		assert.Equal(t, "introspection requests", b.Issuer.RequestCount("/introspect"), 0)
	}
}

package commands

import (
	"strings"
	"testing"
	"time"

	"github.com/golang-jwt/jwt/v5"

	"github.com/caddymcpauth/caddy-mcp-auth/integration_test/testbed"
	"github.com/caddymcpauth/caddy-mcp-auth/integration_test/testbed/assert"
	"github.com/caddymcpauth/caddy-mcp-auth/internal/cli/report"
)

func TestCheckNamesWhyATokenIsRefused(t *testing.T) {
	const requiredScopes = "use api://app/read"
	b := newSampleServerBed(t).Start(testbed.Site("", "scopes "+requiredScopes))
	tokenWith := func(changes object) string {
		return b.Token(testbed.WithChanges(object{"scope": requiredScopes}, changes))
	}
	acceptedToken := tokenWith(nil)
	signedWithUnknownKey := testbed.NewIssuer(t).Token(b.Resource, object{"iss": b.Issuer.URL})
	hmacClaims := jwt.MapClaims{"iss": b.Issuer.URL, "sub": "s", "aud": b.Resource, "exp": time.Now().Add(time.Hour).Unix()}
	signedWithHMAC := testbed.Must(jwt.NewWithClaims(jwt.SigningMethodHS256, hmacClaims).SignedString([]byte("k")))
	jwe := testbed.Base64URL([]byte(`{"alg":"dir","enc":"A256GCM"}`)) + "..aXY.Y2lwaGVy.dGFn"

	for name, tc := range map[string]struct{ token, wantCause string }{
		"audience":       {tokenWith(object{"aud": "api://default"}), "audience is not this resource"},
		"empty audience": {tokenWith(object{"aud": []string{}}), "audience mapper"},
		"no audience":    {tokenWith(object{"aud": nil}), "no aud"},
		"issuer":         {tokenWith(object{"iss": b.Issuer.URL + "/v2.0"}), "another issuer"},
		"issuer's slash": {tokenWith(object{"iss": b.Issuer.URL + "/"}), "final slash"},
		"expired":        {tokenWith(object{"exp": time.Now().Add(-time.Hour).Unix()}), "has expired"},
		"early":          {tokenWith(object{"nbf": time.Now().Add(time.Hour).Unix()}), "not valid yet"},
		"no expiry":      {tokenWith(object{"exp": nil}), "no expiry"},
		"no subject":     {tokenWith(object{"sub": nil, "client_id": nil}), "no subject"},
		"ID token":       {tokenWith(object{"token_use": "id"}), "not an access token"},
		"unknown key":    {signedWithUnknownKey, "no key of the issuer"},
		"symmetric":      {signedWithHMAC, "asymmetric"},
		"opaque":         {"ory_at_4f1c2b7d9e0a", "opaque"},
		"JWE":            {jwe, "JWE"},
		"malformed":      {acceptedToken + "!", "malformed"},
		"scope":          {tokenWith(object{"scope": "use"}), "lacks a scope: api://app/read"},
		"scope's prefix": {tokenWith(object{"scope": nil, "scp": "use read"}), "scope_prefix"},
		"scope's claim": {
			token:     tokenWith(object{"scope": "openid", "permissions": strings.Fields(requiredScopes)}),
			wantCause: "permissions: name that claim in scope_claims",
		},
	} {
		t.Run(name, func(t *testing.T) {
			got := testbed.RunCheck(t, b, b.Resource, tc.token)

			got.WantProblemsAt("token", "cause")
			got.WantStep(report.Failure, "cause", tc.wantCause)
		})
	}

	// Text that was sent in place of a token must not be diagnosed as an opaque token.
	for notAToken, wantCause := range map[string]string{
		"undefined":    "a program that has no token",
		"${TOKEN}":     "not expanded",
		"<your-token>": "not replaced",
	} {
		t.Run(notAToken, func(t *testing.T) {
			got := testbed.RunCheck(t, b, b.Resource, notAToken)

			got.WantProblemsAt("token", "cause")
			got.WantStep(report.Failure, "cause", wantCause)
			assert.NotContains(t, "the report", got.Text, "introspection")
		})
	}

	t.Run("a scope that clients are not told to request", func(t *testing.T) {
		b.Reload(testbed.Site("", `scopes use
			policy {
				method tools/list scopes list
			}`))

		got := testbed.RunCheck(t, b, b.Resource, acceptedToken)

		got.WantStep(report.Failure, "cause", "lacks a scope: list")
		got.WantStep(report.Warning, "cause", "scopes_supported")
	})

	t.Run("20 KB", func(t *testing.T) {
		largeToken := tokenWith(object{"groups": strings.Repeat("g", 20_000)})
		got := testbed.RunCheck(t, b, b.Resource, largeToken)
		got.WantProblemsAt("token")
		got.WantStep(report.Failure, "token", "HTTP 431", "max_header_size")

		b.GlobalOptions = "servers {\nmax_header_size 64KiB\n}"
		b.Reload(testbed.Site("", "scopes use"))
		testbed.RunCheck(t, b, b.Resource, largeToken).WantProblemsAt()
	})
}

package login

import (
	"net/url"
	"strings"
	"testing"
	"time"

	"github.com/golang-jwt/jwt/v5"

	"github.com/caddymcpauth/caddy-mcp-auth/integration_test/testbed"
	"github.com/caddymcpauth/caddy-mcp-auth/integration_test/testbed/assert"
)

func TestAnAccessTokenIsBoundToOneKnownResource(t *testing.T) {
	t.Parallel()
	const secondResource = "https://second.example/mcp"
	b := testbed.StartWithLogin(t, "allow anyone")

	// Variants of the resource's URL get its exact URL as the audience. So does a request that names
	// no resource, while there is only one.
	upperCaseScheme := "HTTP" + strings.TrimPrefix(b.Resource, "http")
	for _, requested := range []string{b.Resource, b.Resource + "/", b.Resource + "?profile=a", upperCaseScheme, ""} {
		login := b.LogIn(t, "ada", url.Values{"resource": {requested}})
		assert.Equal(t, "the audience for "+requested, tokenClaim(t, login.AccessToken, "aud"), any(b.Resource))
	}

	// With two resources, a request must name exactly one of them.
	b.Reload(b.Site("", "allow anyone\nresource "+secondResource+" read", "scopes mcp:use"))
	client := b.RegisterClient()
	for _, requested := range [][]string{
		nil,
		{b.Origin},
		{b.Resource + "/below"},
		{b.Resource + "x"},
		{b.Origin + "/MCP"},
		{b.Resource + "#x"},
		{"/mcp"},
		{"https://other.example/mcp"},
		{"http://second.example/mcp"},
		{b.Resource, secondResource},
	} {
		t.Run(strings.Join(requested, " "), func(t *testing.T) {
			flow := client.NewFlow(url.Values{"resource": requested})
			page := getPage(t, b.NewBrowser("ada"), flow.URL)
			b.WantErrorAtClient(t, page.Location(), flow, "invalid_target")
		})
	}

	// A login for the second resource gets neither the first one's scopes nor a token for it.
	login := b.LogIn(t, "ada", url.Values{"resource": {"https://SECOND.example:443/mcp"}, "scope": {"mcp:use"}})
	assert.Equal(t, "the second resource's scopes", login.Scope, "read")
	b.Want(t, 401, login.PingRequest())
	testbed.WantOAuthError(t, login.Refresh(t, url.Values{"resource": {b.Resource}}), 400, "invalid_target")

	noResource := url.Values{"resource": nil}
	tokens := testbed.WantSuccess(t, login.Refresh(t, noResource))
	assert.Equal(t, "the audience of a refresh that names no resource", tokenClaim(t, tokens.AccessToken, "aud"), secondResource)

	// The login ends when its resource is removed from the config.
	b.Reload(b.Site("", "allow anyone", "scopes mcp:use"))
	testbed.WantOAuthError(t, login.Refresh(t, noResource), 400, "invalid_grant")
}

func TestAccessTokensAreJWTsOfLimitedSizeAndLifetime(t *testing.T) {
	t.Parallel()
	b := testbed.StartWithLogin(t, "allow anyone")

	t.Run("an access token follows RFC 9068", func(t *testing.T) {
		start := time.Now()
		login := b.LogIn(t, "ada", nil)
		assert.Equal(t, "token_type", login.TokenType, "Bearer")
		assert.Equal(t, "expires_in", login.ExpiresIn, 3600)
		assert.Equal(t, "Cache-Control", login.Header.Get("Cache-Control"), "no-store")

		token, _, err := jwt.NewParser().ParseUnverified(login.AccessToken, jwt.MapClaims{})
		assert.Equal(t, "parsing", err, nil)
		assert.Equal(t, "alg", token.Header["alg"], "ES256")
		assert.Equal(t, "typ", token.Header["typ"], "at+jwt")

		claims := testbed.AccessTokenClaims(t, login.AccessToken)
		for name, want := range map[string]any{
			"iss":                b.Origin,
			"aud":                b.Resource,
			"sub":                "id-ada",
			"client_id":          login.Client.ID,
			"scope":              "mcp:use",
			"email":              "ada@example.com",
			"preferred_username": "ada",
			"name":               nil,
		} {
			assert.Equal(t, name, claims[name], want)
		}

		expiry := testbed.Must(claims.GetExpirationTime())
		if expiry.Before(start.Add(time.Hour)) || time.Until(expiry.Time) > time.Hour+time.Second {
			t.Errorf("exp does not agree with expires_in: %v", claims)
		}
		issuedAt := testbed.Must(claims.GetIssuedAt())
		assert.Equal(t, "has iat", issuedAt != nil, true)

		login.WantRefreshOK(t)
		nextID := tokenClaim(t, login.AccessToken, "jti")
		if nextID == nil || nextID == claims["jti"] {
			t.Errorf("jti is %v, and then %v", claims["jti"], nextID)
		}

		// The same claims, signed with another key, neither give access nor revoke the login.
		forger := testbed.NewSigner("ES256", token.Header["kid"].(string))
		forged := forger.Sign(map[string]any{"typ": "at+jwt"}, claims)
		b.Want(t, 401, testbed.Request{Token: forged})
		testbed.WantSuccess(t, revoke(t, login.Client, forged, nil))
		login.WantRefreshOK(t)
	})

	t.Run("an access token that would exceed Caddy's header limit is not issued, and the error says why", func(t *testing.T) {
		config := b.Site("", "allow anyone\nclaims groups", "")
		b.Reload(config)
		setGroups(b, "fits", strings.Repeat("g", 7_000))
		login := b.LogIn(t, "fits", nil)
		b.Want(t, 200, login.PingRequest())

		setGroups(b, "large", strings.Repeat("g", 15_000))
		client := b.RegisterClient()
		flow := b.Authorize(t, client, "large", nil)
		refused := redeem(t, client, flow, nil)
		testbed.WantOAuthError(t, refused, 400, "invalid_request")
		assert.Contains(t, "the description", refused.Description, "too large", "groups")
		b.WantLog(`"reason":"claims_too_large"`, "max_header_size")

		// The remedy in the log works, even for the same authorization code.
		b.GlobalOptions = "servers {\nmax_header_size 64KiB\n}"
		b.Reload(config)
		login = completeLogin(t, client, flow)
		b.Want(t, 200, login.PingRequest())
	})

	t.Run("an access token expires after access_token_lifetime", func(t *testing.T) {
		b.Reload(b.Site("", "allow anyone\naccess_token_lifetime 1s", "leeway 0s"))
		login := b.LogIn(t, "ada", nil)
		assert.Equal(t, "expires_in", login.ExpiresIn, 1)

		testbed.Eventually(t, "the token to expire", func() bool {
			response := b.Do(login.PingRequest())
			return strings.Contains(response.Body, "has expired")
		})
		login.WantRefreshOK(t)
	})
}

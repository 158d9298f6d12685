//go:build interop

package interop

import (
	"net/http"
	"net/url"
	"strings"
	"testing"
	"time"

	"github.com/caddymcpauth/caddy-mcp-auth/integration_test/testbed"
	"github.com/caddymcpauth/caddy-mcp-auth/integration_test/testbed/assert"
)

func TestInteropOpaqueTokenWorksUntilRevoked(t *testing.T) {
	t.Parallel()
	const cacheLifetime = 2 * time.Second
	b, provider := newBedWithProvider(t, providerSettings{TokenFormat: "opaque"})
	introspection := "introspection {\ncache " + cacheLifetime.String() + "\n}"
	b.Start(testbed.Site(credentialOptions+introspection, "scopes mcp:use"))
	login := provider.logIn("user-1", b.Resource)
	otherLogin := provider.logIn("user-2", b.Resource)
	assert.NotContains(t, "an opaque token", login.AccessToken, ".")

	b.Want(t, http.StatusOK, testbed.Request{Token: login.AccessToken})
	upstreamHeader := b.Upstream.LastRequest().Header
	for name, want := range map[string]string{
		"X-Auth-Subject":   "user-1",
		"X-Auth-Issuer":    provider.url,
		"X-Auth-Client-Id": login.ClientID,
		"X-Auth-Scopes":    "mcp:use",
		"Authorization":    "",
	} {
		assert.Equal(t, name, upstreamHeader.Get(name), want)
	}

	provider.revokeAccessToken(login)
	cacheExpiry := time.Now().Add(cacheLifetime)
	testbed.Eventually(t, "the revoked token's refusal", func() bool {
		// The clock is read before the request is sent, so that a slow response does not make the
		// token seem to be accepted for longer than it was.
		cacheHasExpired := time.Now().After(cacheExpiry)
		status := b.Do(testbed.Request{Token: login.AccessToken}).Status
		if cacheHasExpired && status != http.StatusUnauthorized {
			t.Fatalf("past the cache time, the revoked token got %d", status)
		}
		return status == http.StatusUnauthorized
	})
	b.WantLog("inactive_token")
	b.Want(t, http.StatusOK, testbed.Request{Token: otherLogin.AccessToken})
}

func TestInteropClientLogsInWithAnOpaqueToken(t *testing.T) {
	t.Parallel()
	b, provider := newBedWithProvider(t, providerSettings{TokenFormat: "opaque"})
	startSDKServer(b, sdkTypeScript2, protocol2026)
	b.Start(testbed.Site(credentialOptions+"introspection", "scopes mcp:use"))

	client := connectClient(provider, sdkTypeScript2, clientSettings{URL: b.Resource, Version: protocol2026})
	result := mustCallTool(t, client, "whoami")

	assert.Contains(t, "the result", result, "X-Auth-Subject: user-1", "Authorization: absent")
	assert.Equal(t, "the plugin's requests", provider.pluginRequests(), "introspection client_secret_basic")
}

func TestInteropOnlyAccessTokensForThisResourceAreAccepted(t *testing.T) {
	t.Parallel()
	for _, format := range []string{"opaque", "jwt"} {
		t.Run(format, func(t *testing.T) {
			t.Parallel()
			b, provider := newBedWithProvider(t, providerSettings{TokenFormat: format})
			b.Start(testbed.Site(credentialOptions+"introspection", "scopes mcp:use"))
			login := provider.logIn("user-1", b.Resource)
			otherResourceLogin := provider.logIn("user-1", b.Origin+"/other")
			b.Want(t, http.StatusOK, testbed.Request{Token: login.AccessToken})

			for _, tc := range []struct {
				name            string
				token           string
				wantDescription string
			}{
				{"another resource's token", otherResourceLogin.AccessToken, "not meant for this resource"},
				// The provider reports a refresh token as active. The only sign that it is not an
				// access token is that aud and token_type are missing.
				{"a refresh token", login.RefreshToken, "not meant for this resource"},
				{"a token that was never issued", strings.Repeat("A", 43), "not active"},
			} {
				refused := b.Want(t, http.StatusUnauthorized, testbed.Request{Token: tc.token})
				assert.Contains(t, "the challenge for "+tc.name, refused.Challenge(), `error="invalid_token"`, tc.wantDescription)
				assert.NotContains(t, "the log", b.Caddy.Log(), tc.token)
			}
		})
	}
}

func TestInteropLogSaysToRemoveAlwaysIfTheIssuerCannotIntrospectJWTs(t *testing.T) {
	t.Parallel()
	b, provider := newBedWithProvider(t, providerSettings{TokenFormat: "jwt"})
	b.Start(testbed.Site(credentialOptions+"introspection {\nalways\n}", ""))
	token := provider.logIn("user-1", b.Resource).AccessToken

	b.Want(t, http.StatusServiceUnavailable, testbed.Request{Token: token})
	b.WantLog("introspection_failed", "unsupported_token_type", "remove `always`")

	b.Reload(testbed.Site(credentialOptions+"introspection", ""))
	b.Want(t, http.StatusOK, testbed.Request{Token: token})
}

// RFC 6749 section 2.3.1 has a client form-encode its ID and secret, even for Basic authentication.
func TestInteropClientCredentialsMayHaveReservedCharacters(t *testing.T) {
	t.Parallel()
	// No encoding changes the word "marker", so it shows whether the secret has leaked in any form.
	const (
		clientID     = "mcp auth:1+%41&="
		clientSecret = `marker: +%2F%&=/?#@"\~ end`
	)
	for _, method := range []string{"client_secret_basic", "client_secret_post"} {
		t.Run(method, func(t *testing.T) {
			t.Parallel()
			b, provider := newBedWithProvider(t, providerSettings{
				TokenFormat:  "opaque",
				ClientID:     clientID,
				ClientSecret: clientSecret,
				AuthMethod:   method,
			})
			b.GlobalOptions = "debug"
			b.Start(testbed.Site(credentialOptions+"introspection", exchangeOptions))
			token := provider.logIn("user-1", b.Resource).AccessToken

			b.Want(t, http.StatusOK, testbed.Request{Token: token})
			assert.Equal(t, "the plugin's requests", provider.pluginRequests(), "introspection "+method+", token "+method)

			// If an operator encodes the secret beforehand, it is encoded twice, and so is refused.
			issuerOptions := `client_id {env.INTEROP_CLIENT_ID}
				client_secret ` + url.QueryEscape(clientSecret) + `
				introspection`
			b.Reload(testbed.Site(issuerOptions, ""))
			refused := b.Want(t, http.StatusServiceUnavailable, testbed.Request{Token: token})
			b.WantLog("credentials_refused")
			assert.NotContains(t, "the log and the refusal", b.Caddy.Log()+refused.Body, "marker", token)
		})
	}
}

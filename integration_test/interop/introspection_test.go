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
	const cache = 2 * time.Second
	b, provider := newBedWithProvider(t, providerSettings{TokenFormat: "opaque"})
	b.Start(testbed.Site(credentialOptions+"introspection {\ncache "+cache.String()+"\n}", "scopes mcp:use"))
	revoked, kept := provider.logIn("user-1", b.Resource), provider.logIn("user-2", b.Resource)
	assert.NotContains(t, "an opaque token", revoked.AccessToken, ".")

	b.Want(t, http.StatusOK, testbed.Request{Token: revoked.AccessToken})
	for name, want := range map[string]string{
		"X-Auth-Subject": "user-1", "X-Auth-Issuer": provider.url, "X-Auth-Client-Id": revoked.ClientID,
		"X-Auth-Scopes": "mcp:use", "Authorization": "",
	} {
		assert.Equal(t, name, b.Upstream.LastRequest().Header.Get(name), want)
	}

	// A request counts from when it was sent, so a slow machine can't make the lag look longer.
	provider.revokeAccessToken(revoked)
	limit := time.Now().Add(cache)
	testbed.Eventually(t, "the revoked token's refusal", func() bool {
		late := time.Now().After(limit)
		status := b.Do(testbed.Request{Token: revoked.AccessToken}).Status
		if late && status != http.StatusUnauthorized {
			t.Fatalf("past the cache time, the revoked token got %d", status)
		}
		return status == http.StatusUnauthorized
	})
	b.WantLog("inactive_token")
	b.Want(t, http.StatusOK, testbed.Request{Token: kept.AccessToken})
}

func TestInteropClientLogsInWithAnOpaqueToken(t *testing.T) {
	t.Parallel()
	b, provider := newBedWithProvider(t, providerSettings{TokenFormat: "opaque"})
	startSDKServer(b, sdkTypeScript2, protocol2026)
	b.Start(testbed.Site(credentialOptions+"introspection", "scopes mcp:use"))

	client := connectClient(provider, sdkTypeScript2, clientSettings{URL: b.Resource, Version: protocol2026})
	assert.Contains(t, "the result", mustCallTool(t, client, "whoami"), "X-Auth-Subject: user-1", "Authorization: absent")
	assert.Equal(t, "the plugin's calls", provider.pluginRequests(), "introspection client_secret_basic")
}

func TestInteropOnlyThisResourcesAccessTokensPass(t *testing.T) {
	t.Parallel()
	for _, format := range []string{"opaque", "jwt"} {
		t.Run(format, func(t *testing.T) {
			t.Parallel()
			b, provider := newBedWithProvider(t, providerSettings{TokenFormat: format})
			b.Start(testbed.Site(credentialOptions+"introspection", "scopes mcp:use"))
			ours, other := provider.logIn("user-1", b.Resource), provider.logIn("user-1", b.Origin+"/other")
			b.Want(t, http.StatusOK, testbed.Request{Token: ours.AccessToken})

			// The provider calls a refresh token active, and shows that it is one only by leaving out aud and token_type.
			for _, c := range []struct{ what, token, description string }{
				{"another resource's token", other.AccessToken, "not meant for this resource"},
				{"a refresh token", ours.RefreshToken, "not meant for this resource"},
				{"a token that was never issued", strings.Repeat("A", 43), "not active"},
			} {
				got := b.Want(t, http.StatusUnauthorized, testbed.Request{Token: c.token})
				assert.Contains(t, "the challenge for "+c.what, got.Challenge(), `error="invalid_token"`, c.description)
				assert.NotContains(t, "the log", b.Caddy.Log(), c.token)
			}
		})
	}
}

func TestInteropLogSaysToRemoveAlways(t *testing.T) {
	t.Parallel()
	b, provider := newBedWithProvider(t, providerSettings{TokenFormat: "jwt"})
	b.Start(testbed.Site(credentialOptions+"introspection {\nalways\n}", ""))
	token := provider.logIn("user-1", b.Resource).AccessToken

	b.Want(t, http.StatusServiceUnavailable, testbed.Request{Token: token})
	b.WantLog("introspection_failed", "unsupported_token_type", "remove `always`")

	b.Reload(testbed.Site(credentialOptions+"introspection", ""))
	b.Want(t, http.StatusOK, testbed.Request{Token: token})
}

func TestInteropCredentialsWithReservedCharacters(t *testing.T) {
	t.Parallel()
	const id, secret = "mcp auth:1+%41&=", `marker: +%2F%&=/?#@"\~ end`
	for _, method := range []string{"client_secret_basic", "client_secret_post"} {
		t.Run(method, func(t *testing.T) {
			t.Parallel()
			b, provider := newBedWithProvider(t, providerSettings{TokenFormat: "opaque", ClientID: id, ClientSecret: secret, AuthMethod: method})
			b.GlobalOptions = "debug"
			b.Start(testbed.Site(credentialOptions+"introspection", exchangeOptions))
			token := provider.logIn("user-1", b.Resource).AccessToken

			b.Want(t, http.StatusOK, testbed.Request{Token: token})
			assert.Equal(t, "the plugin's calls", provider.pluginRequests(), "introspection "+method+", token "+method)

			// An operator who encodes the secret beforehand has it encoded twice, and so refused.
			wrong := url.QueryEscape(secret)
			b.Reload(testbed.Site("client_id {env.INTEROP_CLIENT_ID}\nclient_secret "+wrong+"\nintrospection", ""))
			refusal := b.Want(t, http.StatusServiceUnavailable, testbed.Request{Token: token})
			b.WantLog("credentials_refused")
			assert.NotContains(t, "the log and the refusal", b.Caddy.Log()+refusal.Body, "marker", token)
		})
	}
}

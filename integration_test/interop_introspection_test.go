//go:build interop

package integration

import (
	"net/http"
	"net/url"
	"strings"
	"testing"
	"time"
)

func TestInteropOpaqueTokenWorksUntilRevoked(t *testing.T) {
	t.Parallel()
	const cache = 2 * time.Second
	b, provider := interopBed(t, interopProviderSettings{Format: "opaque"})
	b.start(site(interopCredentials+"introspection {\ncache "+cache.String()+"\n}", "scopes mcp:use"))
	revoked, kept := provider.login("user-1", b.resource), provider.login("user-2", b.resource)
	lacks(t, "an opaque token", revoked.AccessToken, ".")

	b.want(t, http.StatusOK, request{token: revoked.AccessToken})
	for name, want := range map[string]string{
		"X-Auth-Subject": "user-1", "X-Auth-Issuer": provider.url, "X-Auth-Client-Id": revoked.ClientID,
		"X-Auth-Scopes": "mcp:use", "Authorization": "",
	} {
		equal(t, name, b.upstream.last().header.Get(name), want)
	}

	// A request counts from when it was sent, so a slow machine can't make the lag look longer.
	provider.revoke(revoked)
	limit := time.Now().Add(cache)
	eventually(t, "the revoked token's refusal", func() bool {
		late := time.Now().After(limit)
		status := b.do(request{token: revoked.AccessToken}).status
		if late && status != http.StatusUnauthorized {
			t.Fatalf("past the cache time, the revoked token got %d", status)
		}
		return status == http.StatusUnauthorized
	})
	b.wantLog("inactive_token")
	b.want(t, http.StatusOK, request{token: kept.AccessToken})
}

func TestInteropClientLogsInWithAnOpaqueToken(t *testing.T) {
	t.Parallel()
	b, provider := interopBed(t, interopProviderSettings{Format: "opaque"})
	interopServe(b, interopTS2, interop2026)
	b.start(site(interopCredentials+"introspection", "scopes mcp:use"))

	client := interopConnect(provider, interopTS2, interopClientSettings{URL: b.resource, Version: interop2026})
	contains(t, "the result", interopCall(t, client, "whoami"), "X-Auth-Subject: user-1", "Authorization: absent")
	equal(t, "the plugin's calls", provider.pluginCalls(), "introspection client_secret_basic")
}

func TestInteropOnlyThisResourcesAccessTokensPass(t *testing.T) {
	t.Parallel()
	for _, format := range []string{"opaque", "jwt"} {
		t.Run(format, func(t *testing.T) {
			t.Parallel()
			b, provider := interopBed(t, interopProviderSettings{Format: format})
			b.start(site(interopCredentials+"introspection", "scopes mcp:use"))
			ours, other := provider.login("user-1", b.resource), provider.login("user-1", b.origin+"/other")
			b.want(t, http.StatusOK, request{token: ours.AccessToken})

			// The provider calls a refresh token active, and shows that it is one only by leaving out aud and token_type.
			for _, c := range []struct{ what, token, description string }{
				{"another resource's token", other.AccessToken, "not meant for this resource"},
				{"a refresh token", ours.RefreshToken, "not meant for this resource"},
				{"a token that was never issued", strings.Repeat("A", 43), "not active"},
			} {
				got := b.want(t, http.StatusUnauthorized, request{token: c.token})
				contains(t, "the challenge for "+c.what, got.challenge(), `error="invalid_token"`, c.description)
				lacks(t, "the log", b.caddy.Log(), c.token)
			}
		})
	}
}

func TestInteropLogSaysToRemoveAlways(t *testing.T) {
	t.Parallel()
	b, provider := interopBed(t, interopProviderSettings{Format: "jwt"})
	b.start(site(interopCredentials+"introspection {\nalways\n}", ""))
	token := provider.login("user-1", b.resource).AccessToken

	b.want(t, http.StatusServiceUnavailable, request{token: token})
	b.wantLog("introspection_failed", "unsupported_token_type", "remove `always`")

	b.reload(site(interopCredentials+"introspection", ""))
	b.want(t, http.StatusOK, request{token: token})
}

func TestInteropCredentialsWithReservedCharacters(t *testing.T) {
	t.Parallel()
	const id, secret = "mcp auth:1+%41&=", `marker: +%2F%&=/?#@"\~ end`
	for _, method := range []string{"client_secret_basic", "client_secret_post"} {
		t.Run(method, func(t *testing.T) {
			t.Parallel()
			b, provider := interopBed(t, interopProviderSettings{Format: "opaque", ClientID: id, ClientSecret: secret, AuthMethod: method})
			b.globals = "debug"
			b.start(site(interopCredentials+"introspection", interopExchange))
			token := provider.login("user-1", b.resource).AccessToken

			b.want(t, http.StatusOK, request{token: token})
			equal(t, "the plugin's calls", provider.pluginCalls(), "introspection "+method+", token "+method)

			// An operator who encodes the secret beforehand has it encoded twice, and so refused.
			wrong := url.QueryEscape(secret)
			b.reload(site("client_id {env.INTEROP_CLIENT_ID}\nclient_secret "+wrong+"\nintrospection", ""))
			refusal := b.want(t, http.StatusServiceUnavailable, request{token: token})
			b.wantLog("credentials_refused")
			lacks(t, "the log and the refusal", b.caddy.Log()+refusal.body, "marker", token)
		})
	}
}

//go:build interop

package interop

import (
	"fmt"
	"net/http"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/golang-jwt/jwt/v5"

	"github.com/caddymcpauth/caddy-mcp-auth/integration_test/testbed"
	"github.com/caddymcpauth/caddy-mcp-auth/integration_test/testbed/assert"
)

var initializeRequest = testbed.RPC("initialize", `{"protocolVersion":"2025-11-25","capabilities":{},"clientInfo":{"name":"interop","version":"1"}}`)

func TestInteropClientsOutlastExpiryAndKeyRotation(t *testing.T) {
	t.Parallel()
	for _, c := range []struct {
		client, server, version string
		dpop                    bool
	}{
		{sdkTypeScript1, sdkGo, protocol2025, false},
		{sdkTypeScript1, sdkTypeScript1, protocol2025, false},
		{sdkTypeScript1, sdkTypeScript2, protocol2025, false},
		{sdkTypeScript2, sdkGo, protocol2025, false},
		{sdkTypeScript2, sdkGo, protocol2026, false},
		{sdkTypeScript2, sdkTypeScript1, protocol2025, false},
		{sdkTypeScript2, sdkTypeScript2, protocol2026, false},
		{sdkTypeScript2, sdkTypeScript2, protocol2026, true},
		{sdkGo, sdkGo, protocol2025, false},
		{sdkGo, sdkTypeScript1, protocol2025, false},
		{sdkGo, sdkTypeScript2, protocol2026, false},
	} {
		t.Run(fmt.Sprintf("client=%s,server=%s,%s,dpop=%t", c.client, c.server, c.version, c.dpop), func(t *testing.T) {
			t.Parallel()
			// A first token that runs out early only brings the refresh forward, so a slow machine passes too.
			lifetime, loginsForRotation := 3, 0
			if c.client == sdkGo {
				// It drops a token 10 seconds before its end, and answers a 401 with a login, never a refresh.
				lifetime, loginsForRotation = 12, 1
			}
			b, provider := newBedWithProvider(t, providerSettings{FirstTokenLifetime: lifetime})
			startSDKServer(b, c.server, c.version)
			options := "scopes mcp:use\nleeway 0s\nclaim_header X-Auth-Token jti\n"
			if c.dpop {
				options += "dpop optional {\nnonce\n}"
			}
			b.Start(testbed.Site("jwks_cooldown 200ms", options))

			client := connectClient(provider, c.client, clientSettings{URL: b.Resource, Version: c.version, DPoP: c.dpop})
			assert.Contains(t, "the first result", mustCallTool(t, client, "whoami"),
				"X-Auth-Subject: user-1", "X-Auth-Issuer: "+provider.url, "X-Auth-Scopes: mcp:use", "Authorization: absent")

			first := parseIssuedJWT(t, provider.issuedTokens("authorization_code")[0])
			testbed.Eventually(t, "the first token's end", func() bool { return time.Now().After(first.ExpiresAt.Time) })
			assert.Contains(t, "the answer to the first token", b.Want(t, http.StatusUnauthorized, testbed.Request{Token: first.raw}).Body, "expired")
			refreshed := findTokenUsed(t, provider, mustCallTool(t, client, "whoami"))
			assert.Equal(t, "the grant of the token after expiry", refreshed.grant, "refresh_token")
			assert.Equal(t, "logins after expiry", provider.loginCount(), 1)

			// The old key is withdrawn at once. Caddy learns of it from another user's token.
			provider.rotateSigningKey()
			b.Want(t, http.StatusOK, testbed.Request{Token: provider.logIn("user-2", b.Resource).AccessToken, Body: initializeRequest})
			assert.Contains(t, "the answer to the old key's token", b.Want(t, http.StatusUnauthorized, testbed.Request{Token: refreshed.raw}).Body, "unknown key")
			logins := provider.loginCount()
			if rotated := findTokenUsed(t, provider, mustCallTool(t, client, "whoami")); rotated.keyID == refreshed.keyID {
				t.Error("the call after the rotation used the old key")
			}
			assert.Equal(t, "logins for the rotation", provider.loginCount()-logins, loginsForRotation)
		})
	}
}

type issuedJWT struct {
	jwt.RegisteredClaims
	raw, grant, keyID string
}

func parseIssuedJWT(t *testing.T, issued issuedToken) issuedJWT {
	t.Helper()
	token := issuedJWT{raw: issued.Token, grant: issued.Grant}
	parsed, _, err := jwt.NewParser().ParseUnverified(issued.Token, &token.RegisteredClaims)
	if err != nil {
		t.Fatal(err)
	}
	token.keyID = fmt.Sprint(parsed.Header["kid"])
	return token
}

// findTokenUsed returns the token whose jti the upstream was told.
func findTokenUsed(t *testing.T, provider *oidcProvider, whoami string) issuedJWT {
	t.Helper()
	for _, issued := range slices.Concat(provider.issuedTokens("authorization_code"), provider.issuedTokens("refresh_token")) {
		if token := parseIssuedJWT(t, issued); strings.Contains(whoami, "X-Auth-Token: "+token.ID) {
			return token
		}
	}
	t.Fatalf("the result names none of the provider's tokens: %s", whoami)
	return issuedJWT{}
}

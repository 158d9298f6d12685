//go:build interop

package interop

import (
	"fmt"
	"net/http"
	"slices"
	"strings"
	"testing"

	"github.com/caddymcpauth/caddy-mcp-auth/integration_test/testbed"
	"github.com/caddymcpauth/caddy-mcp-auth/integration_test/testbed/assert"
)

func TestInteropClientsSurviveTokenExpiryAndKeyRotation(t *testing.T) {
	t.Parallel()
	for _, tc := range []struct {
		client  string
		server  string
		version string
		dpop    bool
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
		t.Run(fmt.Sprintf("client=%s,server=%s,%s,dpop=%t", tc.client, tc.server, tc.version, tc.dpop), func(t *testing.T) {
			t.Parallel()
			// If the first token expires before the test expects it to, the client only refreshes
			// sooner, so a slow machine passes too.
			lifetimeSeconds := 3
			wantLoginsForRotation := 0
			if tc.client == sdkGo {
				// The Go client drops a token 10 seconds before it expires. After a 401 it always
				// logs in again, and never refreshes.
				lifetimeSeconds = 12
				wantLoginsForRotation = 1
			}
			b, provider := newBedWithProvider(t, providerSettings{FirstTokenLifetime: lifetimeSeconds})
			startSDKServer(b, tc.server, tc.version)
			options := `scopes mcp:use
				leeway 0s
				claim_header X-Auth-Token jti`
			if tc.dpop {
				options += "\ndpop optional {\nnonce\n}"
			}
			b.Start(testbed.Site("jwks_cooldown 200ms", options))

			// The client logs in.
			client := connectClient(provider, tc.client, clientSettings{URL: b.Resource, Version: tc.version, DPoP: tc.dpop})
			result := mustCallTool(t, client, "whoami")
			assert.Contains(t, "the first result", result,
				"X-Auth-Subject: user-1", "X-Auth-Issuer: "+provider.url, "X-Auth-Scopes: mcp:use", "Authorization: absent")

			// Its first token expires, and it refreshes.
			firstToken := parseIssuedJWT(t, provider.firstToken())
			testbed.Eventually(t, "the first token to expire", firstToken.hasExpired)
			refused := b.Want(t, http.StatusUnauthorized, testbed.Request{Token: firstToken.raw})
			assert.Contains(t, "the response to the first token", refused.Body, "expired")
			result = mustCallTool(t, client, "whoami")
			refreshedToken := findTokenUsed(t, provider, result)
			assert.Equal(t, "the grant of the token after expiry", refreshedToken.grantType, "refresh_token")
			assert.Equal(t, "logins after expiry", provider.loginCount(), 1)

			// The provider withdraws its key. Caddy learns of that from another user's token.
			provider.rotateSigningKey()
			otherLogin := provider.logIn("user-2", b.Resource)
			b.Want(t, http.StatusOK, testbed.Request{Token: otherLogin.AccessToken, Body: initializeRequest})
			refused = b.Want(t, http.StatusUnauthorized, testbed.Request{Token: refreshedToken.raw})
			assert.Contains(t, "the response to the old key's token", refused.Body, "unknown key")

			// The client gets a token that is signed with the new key.
			loginsBefore := provider.loginCount()
			result = mustCallTool(t, client, "whoami")
			rotatedToken := findTokenUsed(t, provider, result)
			if rotatedToken.keyID == refreshedToken.keyID {
				t.Error("the call after the rotation used the old key")
			}
			assert.Equal(t, "logins for the rotation", provider.loginCount()-loginsBefore, wantLoginsForRotation)
		})
	}
}

// findTokenUsed returns the access token with which a client called the tool whoami. The block must
// send the token's jti upstream in X-Auth-Token, which whoami repeats in its result.
func findTokenUsed(t *testing.T, provider *oidcProvider, whoamiResult string) issuedJWT {
	t.Helper()
	candidates := slices.Concat(provider.issuedTokens("authorization_code"), provider.issuedTokens("refresh_token"))
	for _, issued := range candidates {
		token := parseIssuedJWT(t, issued)
		if strings.Contains(whoamiResult, "X-Auth-Token: "+token.ID) {
			return token
		}
	}
	t.Fatalf("the result names none of the provider's tokens: %s", whoamiResult)
	return issuedJWT{}
}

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

var interopInitialize = testbed.RPC("initialize", `{"protocolVersion":"2025-11-25","capabilities":{},"clientInfo":{"name":"interop","version":"1"}}`)

func TestInteropClientsOutlastExpiryAndKeyRotation(t *testing.T) {
	t.Parallel()
	for _, c := range []struct {
		client, server, version string
		dpop                    bool
	}{
		{interopTS1, interopGo, interop2025, false},
		{interopTS1, interopTS1, interop2025, false},
		{interopTS1, interopTS2, interop2025, false},
		{interopTS2, interopGo, interop2025, false},
		{interopTS2, interopGo, interop2026, false},
		{interopTS2, interopTS1, interop2025, false},
		{interopTS2, interopTS2, interop2026, false},
		{interopTS2, interopTS2, interop2026, true},
		{interopGo, interopGo, interop2025, false},
		{interopGo, interopTS1, interop2025, false},
		{interopGo, interopTS2, interop2026, false},
	} {
		t.Run(fmt.Sprintf("client=%s,server=%s,%s,dpop=%t", c.client, c.server, c.version, c.dpop), func(t *testing.T) {
			t.Parallel()
			// A first token that runs out early only brings the refresh forward, so a slow machine passes too.
			lifetime, loginsForRotation := 3, 0
			if c.client == interopGo {
				// It drops a token 10 seconds before its end, and answers a 401 with a login, never a refresh.
				lifetime, loginsForRotation = 12, 1
			}
			b, provider := interopBed(t, interopProviderSettings{FirstLifetime: lifetime})
			interopServe(b, c.server, c.version)
			options := "scopes mcp:use\nleeway 0s\nclaim_header X-Auth-Token jti\n"
			if c.dpop {
				options += "dpop optional {\nnonce\n}"
			}
			b.Start(testbed.Site("jwks_cooldown 200ms", options))

			client := interopConnect(provider, c.client, interopClientSettings{URL: b.Resource, Version: c.version, DPoP: c.dpop})
			assert.Contains(t, "the first result", interopCall(t, client, "whoami"),
				"X-Auth-Subject: user-1", "X-Auth-Issuer: "+provider.url, "X-Auth-Scopes: mcp:use", "Authorization: absent")

			first := interopReadJWT(t, provider.issued("authorization_code")[0])
			testbed.Eventually(t, "the first token's end", func() bool { return time.Now().After(first.ExpiresAt.Time) })
			assert.Contains(t, "the answer to the first token", b.Want(t, http.StatusUnauthorized, testbed.Request{Token: first.raw}).Body, "expired")
			refreshed := interopTokenUsed(t, provider, interopCall(t, client, "whoami"))
			assert.Equal(t, "the grant of the token after expiry", refreshed.grant, "refresh_token")
			assert.Equal(t, "logins after expiry", provider.logins(), 1)

			// The old key is withdrawn at once. Caddy learns of it from another user's token.
			provider.rotate()
			b.Want(t, http.StatusOK, testbed.Request{Token: provider.login("user-2", b.Resource).AccessToken, Body: interopInitialize})
			assert.Contains(t, "the answer to the old key's token", b.Want(t, http.StatusUnauthorized, testbed.Request{Token: refreshed.raw}).Body, "unknown key")
			logins := provider.logins()
			if rotated := interopTokenUsed(t, provider, interopCall(t, client, "whoami")); rotated.keyID == refreshed.keyID {
				t.Error("the call after the rotation used the old key")
			}
			assert.Equal(t, "logins for the rotation", provider.logins()-logins, loginsForRotation)
		})
	}
}

type interopJWT struct {
	jwt.RegisteredClaims
	raw, grant, keyID string
}

func interopReadJWT(t *testing.T, issued interopIssued) interopJWT {
	t.Helper()
	token := interopJWT{raw: issued.Token, grant: issued.Grant}
	parsed, _, err := jwt.NewParser().ParseUnverified(issued.Token, &token.RegisteredClaims)
	if err != nil {
		t.Fatal(err)
	}
	token.keyID = fmt.Sprint(parsed.Header["kid"])
	return token
}

// interopTokenUsed returns the token whose jti the upstream was told.
func interopTokenUsed(t *testing.T, provider *interopProvider, whoami string) interopJWT {
	t.Helper()
	for _, issued := range slices.Concat(provider.issued("authorization_code"), provider.issued("refresh_token")) {
		if token := interopReadJWT(t, issued); strings.Contains(whoami, "X-Auth-Token: "+token.ID) {
			return token
		}
	}
	t.Fatalf("the result names none of the provider's tokens: %s", whoami)
	return interopJWT{}
}

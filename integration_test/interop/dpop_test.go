//go:build interop

package interop

import (
	"fmt"
	"net/http"
	"testing"

	"github.com/caddymcpauth/caddy-mcp-auth/integration_test/testbed"
	"github.com/caddymcpauth/caddy-mcp-auth/integration_test/testbed/assert"
)

func TestInteropDPoPClient(t *testing.T) {
	t.Parallel()
	for _, c := range []struct {
		format, mode, version string
		nonces                bool
	}{
		{"jwt", "optional", protocol2025, false},
		{"jwt", "required", protocol2025, true},
		{"opaque", "required", protocol2026, false},
		{"opaque", "optional", protocol2026, true},
	} {
		t.Run(fmt.Sprintf("%s,%s,%s,nonces=%t", c.format, c.mode, c.version, c.nonces), func(t *testing.T) {
			t.Parallel()
			// With nonces on both, the client must keep the provider's apart from the plugin's.
			b, provider := newBedWithProvider(t, providerSettings{TokenFormat: c.format, RequireDPoPNonce: c.nonces})
			startSDKServer(b, sdkGo, c.version)
			options := "scopes mcp:use\ndpop " + c.mode
			if c.nonces {
				options += " {\nnonce\n}"
			}
			b.GlobalOptions = "debug" // asking for a nonce is routine
			b.Start(testbed.Site(credentialOptions+"introspection", options))

			client := connectClient(provider, sdkTypeScript2, clientSettings{URL: b.Resource, Version: c.version, DPoP: true})
			for range 3 {
				assert.Contains(t, "the result", mustCallTool(t, client, "whoami"), "X-Auth-Subject: user-1", "Authorization: absent")
			}
			assert.Equal(t, "the upstream's DPoP header", b.Upstream.LastRequest().Header.Get("DPoP"), "")
			assert.Equal(t, "logins", provider.loginCount(), 1)
			assert.Equal(t, "refreshes", len(provider.issuedTokens("refresh_token")), 0)

			// The token is in the plugin's cache by now, and still of no use without the key.
			token := provider.issuedTokens("authorization_code")[0].Token
			for scheme, reason := range map[string]string{"Bearer": "bound_token_as_bearer", "DPoP": "invalid_dpop_proof"} {
				got := b.Do(testbed.Request{Header: http.Header{"Authorization": {scheme + " " + token}}})
				assert.Equal(t, "the status without a proof, as "+scheme, got.Status, http.StatusUnauthorized)
				b.WantLog(`"reason":"` + reason)
			}
			assert.Equal(t, "a nonce was asked for", b.LogLines("dpop_nonce_needed") != nil, c.nonces)

			want := map[string]int{"optional": http.StatusOK, "required": http.StatusUnauthorized}[c.mode]
			unbound := provider.logIn("user-2", b.Resource).AccessToken
			assert.Equal(t, "the status of an unbound token", b.Do(testbed.Request{Token: unbound, Body: initializeRequest}).Status, want)
		})
	}
}

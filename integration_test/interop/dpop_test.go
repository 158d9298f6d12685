//go:build interop

package interop

import (
	"fmt"
	"net/http"
	"testing"

	"github.com/caddymcpauth/caddy-mcp-auth/integration_test/testbed"
	"github.com/caddymcpauth/caddy-mcp-auth/integration_test/testbed/assert"
)

func TestInteropDPoPBoundTokenWorksOnlyWithAProof(t *testing.T) {
	t.Parallel()
	for _, tc := range []struct {
		tokenFormat       string
		dpopMode          string
		version           string
		useNonces         bool
		wantUnboundStatus int
	}{
		{"jwt", "optional", protocol2025, false, http.StatusOK},
		{"jwt", "required", protocol2025, true, http.StatusUnauthorized},
		{"opaque", "required", protocol2026, false, http.StatusUnauthorized},
		{"opaque", "optional", protocol2026, true, http.StatusOK},
	} {
		t.Run(fmt.Sprintf("%s,%s,%s,nonces=%t", tc.tokenFormat, tc.dpopMode, tc.version, tc.useNonces), func(t *testing.T) {
			t.Parallel()
			// When both require nonces, the client must keep the provider's apart from the plugin's.
			b, provider := newBedWithProvider(t, providerSettings{TokenFormat: tc.tokenFormat, RequireDPoPNonce: tc.useNonces})
			startSDKServer(b, sdkGo, tc.version)
			options := "scopes mcp:use\ndpop " + tc.dpopMode
			if tc.useNonces {
				options += " {\nnonce\n}"
			}
			b.GlobalOptions = "debug" // A nonce challenge is routine, and is logged only at this level.
			b.Start(testbed.Site(credentialOptions+"introspection", options))

			client := connectClient(provider, sdkTypeScript2, clientSettings{URL: b.Resource, Version: tc.version, DPoP: true})
			for range 3 {
				result := mustCallTool(t, client, "whoami")
				assert.Contains(t, "the result", result, "X-Auth-Subject: user-1", "Authorization: absent")
			}
			assert.Equal(t, "the upstream's DPoP header", b.Upstream.LastRequest().Header.Get("DPoP"), "")
			assert.Equal(t, "logins", provider.loginCount(), 1)
			assert.Equal(t, "refreshes", provider.refreshCount(), 0)

			// The token is in the plugin's cache by now, and must still be refused without a proof.
			boundToken := provider.firstToken().Token
			for scheme, reason := range map[string]string{"Bearer": "bound_token_as_bearer", "DPoP": "invalid_dpop_proof"} {
				header := http.Header{"Authorization": {scheme + " " + boundToken}}
				response := b.Do(testbed.Request{Header: header})
				assert.Equal(t, "the status without a proof, as "+scheme, response.Status, http.StatusUnauthorized)
				b.WantLog(`"reason":"` + reason)
			}
			nonceWasRequired := b.LogLines("dpop_nonce_needed") != nil
			assert.Equal(t, "a nonce was required", nonceWasRequired, tc.useNonces)

			unboundToken := provider.logIn("user-2", b.Resource).AccessToken
			response := b.Do(testbed.Request{Token: unboundToken, Body: initializeRequest})
			assert.Equal(t, "the status of an unbound token", response.Status, tc.wantUnboundStatus)
		})
	}
}

package login

import (
	"testing"

	"github.com/caddymcpauth/caddy-mcp-auth/integration_test/testbed"
	"github.com/caddymcpauth/caddy-mcp-auth/integration_test/testbed/assert"
	"github.com/caddymcpauth/caddy-mcp-auth/internal/dev/mockidp"
)

func TestAClientLogsInCallsRefreshesAndLogsOutAtEachKindOfProvider(t *testing.T) {
	t.Parallel()
	for _, shape := range mockidp.Shapes {
		t.Run(string(shape), func(t *testing.T) {
			t.Parallel()
			b := testbed.NewLoginBed(t, shape)
			b.Start(b.Site("", "allow anyone\nrecheck 0s", "scopes mcp:use"))
			client, tokens := b.ClientAndTokens("ada")
			b.Want(t, 200, testbed.Request{Token: tokens.AccessToken})
			assert.Equal(t, "the subject", b.Upstream.LastRequest().Header.Get("X-Auth-Subject"), b.Provider.Subject("ada"))

			renewed := testbed.Must(client.Refresh(t.Context(), tokens.RefreshToken, nil))
			assert.Equal(t, "the refresh's error", renewed.Err(), nil)
			b.Want(t, 200, testbed.Request{Token: renewed.AccessToken})

			assert.Equal(t, "the revocation's error", testbed.Must(client.Revoke(t.Context(), renewed.RefreshToken, nil)).Err(), nil)
			b.Want(t, 401, testbed.Request{Token: renewed.AccessToken})
			assert.Equal(t, "a refresh after it", testbed.Must(client.Refresh(t.Context(), renewed.RefreshToken, nil)).Error, "invalid_grant")
		})
	}
}

package login

import (
	"testing"

	"github.com/caddymcpauth/caddy-mcp-auth/integration_test/testbed"
	"github.com/caddymcpauth/caddy-mcp-auth/integration_test/testbed/assert"
	"github.com/caddymcpauth/caddy-mcp-auth/internal/dev/mockidp"
)

func TestAClientLogsInCallsRefreshesAndLogsOutAtEachKindOfProvider(t *testing.T) {
	t.Parallel()
	for _, shape := range mockidp.Vendors {
		t.Run(string(shape), func(t *testing.T) {
			t.Parallel()
			b := testbed.NewLoginBed(t, shape)
			b.Start(b.Site("", "allow anyone\nrecheck 0s", "scopes mcp:use"))

			client, tokens := b.ClientAndTokens("ada")
			b.Want(t, 200, testbed.Request{Token: tokens.AccessToken})
			subject := b.Upstream.LastRequest().Header.Get("X-Auth-Subject")
			assert.Equal(t, "the subject", subject, b.Provider.Subject("ada"))

			renewed := refresh(t, client, tokens.RefreshToken, nil)
			assert.Equal(t, "the refresh's error", renewed.Err(), nil)
			b.Want(t, 200, testbed.Request{Token: renewed.AccessToken})

			revocation := revoke(t, client, renewed.RefreshToken, nil)
			assert.Equal(t, "the revocation's error", revocation.Err(), nil)
			b.Want(t, 401, testbed.Request{Token: renewed.AccessToken})
			refused := refresh(t, client, renewed.RefreshToken, nil)
			assert.Equal(t, "the error of a refresh after the revocation", refused.Error, "invalid_grant")
		})
	}
}

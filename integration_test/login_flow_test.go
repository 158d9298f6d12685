package integration

import (
	"testing"

	"github.com/caddymcpauth/caddy-mcp-auth/internal/dev/mockidp"
)

func TestAClientLogsInCallsRefreshesAndLogsOutAtEachKindOfProvider(t *testing.T) {
	t.Parallel()
	for _, shape := range mockidp.Shapes {
		t.Run(string(shape), func(t *testing.T) {
			t.Parallel()
			b := NewLoginBed(t, shape)
			b.Start(b.Site("", "allow anyone\nrecheck 0s", "scopes mcp:use"))
			client, tokens := b.LogInWithClientFlow("ada")
			b.Want(t, 200, Request{Token: tokens.AccessToken})
			Equal(t, "the subject", b.Upstream.LastRequest().Header.Get("X-Auth-Subject"), b.Provider.Subject("ada"))

			renewed := Must(client.Refresh(t.Context(), tokens.RefreshToken, nil))
			Equal(t, "the refresh's error", renewed.Err(), nil)
			b.Want(t, 200, Request{Token: renewed.AccessToken})

			Equal(t, "the revocation's error", Must(client.Revoke(t.Context(), renewed.RefreshToken, nil)).Err(), nil)
			b.Want(t, 401, Request{Token: renewed.AccessToken})
			Equal(t, "a refresh after it", Must(client.Refresh(t.Context(), renewed.RefreshToken, nil)).Error, "invalid_grant")
		})
	}
}

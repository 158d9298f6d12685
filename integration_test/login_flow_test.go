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
			b := newLoginBed(t, shape)
			b.start(b.site("", "allow anyone\nrecheck 0s", "scopes mcp:use"))
			client, tokens := b.login("ada")
			b.want(t, 200, request{token: tokens.AccessToken})
			equal(t, "the subject", b.upstream.last().header.Get("X-Auth-Subject"), b.idp.Subject("ada"))

			renewed := must(client.Refresh(t.Context(), tokens.RefreshToken, nil))
			equal(t, "the refresh's error", renewed.Err(), nil)
			b.want(t, 200, request{token: renewed.AccessToken})

			equal(t, "the revocation's error", must(client.Revoke(t.Context(), renewed.RefreshToken, nil)).Err(), nil)
			b.want(t, 401, request{token: renewed.AccessToken})
			equal(t, "a refresh after it", must(client.Refresh(t.Context(), renewed.RefreshToken, nil)).Error, "invalid_grant")
		})
	}
}

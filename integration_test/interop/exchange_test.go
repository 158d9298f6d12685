//go:build interop

package interop

import (
	"net/http"
	"strings"
	"testing"

	"github.com/caddymcpauth/caddy-mcp-auth/integration_test/testbed"
	"github.com/caddymcpauth/caddy-mcp-auth/integration_test/testbed/assert"
)

const (
	interopExchangeGrant = "urn:ietf:params:oauth:grant-type:token-exchange"
	// interopExchange asks for just what interop/provider-exchange.ts grants.
	interopExchange = `upstream_token exchange {
		audience notes-api
		resource https://notes.example.com/api
		scopes notes:read notes:list
	}`
)

func TestInteropEachCallerGetsItsOwnExchangedToken(t *testing.T) {
	t.Parallel()
	for _, format := range []string{"jwt", "opaque"} {
		t.Run(format, func(t *testing.T) {
			t.Parallel()
			b, provider := interopBed(t, interopProviderSettings{Format: format})
			b.Start(testbed.Site(interopCredentials+"introspection", interopExchange))
			accounts := []string{"user-1", "user-2", "user-1"}
			var tokens []string
			for _, account := range accounts {
				tokens = append(tokens, provider.login(account, b.Resource).AccessToken)
			}

			for range 3 {
				for i, token := range tokens {
					b.Want(t, http.StatusOK, testbed.Request{Token: token})
					exchanged := provider.issued(interopExchangeGrant)
					if len(exchanged) <= i {
						t.Fatalf("%d exchanges for %d tokens", len(exchanged), i+1)
					}
					sent := strings.TrimPrefix(b.Upstream.LastRequest().Header.Get("Authorization"), "Bearer ")
					assert.Equal(t, "the upstream's token", exchanged[i], interopIssued{sent, interopExchangeGrant, accounts[i], "notes-api", "notes:read notes:list"})
					assert.NotContains(t, "the upstream's headers", testbed.ToJSON(b.Upstream.LastRequest().Header), token)
				}
			}
			exchanged := provider.issued(interopExchangeGrant)
			assert.Equal(t, "exchanges", len(exchanged), len(tokens))
			b.Want(t, http.StatusUnauthorized, testbed.Request{Token: exchanged[0].Token})
		})
	}
}

func TestInteropFailedExchangeSendsNothingUpstream(t *testing.T) {
	t.Parallel()
	b, provider := interopBed(t, interopProviderSettings{})
	b.Start(testbed.Site(interopCredentials, interopExchange))
	good := provider.login("user-1", b.Resource).AccessToken
	b.Want(t, http.StatusOK, testbed.Request{Token: good})

	b.Want(t, http.StatusForbidden, testbed.Request{Token: provider.login("barred-user", b.Resource).AccessToken})
	b.WantLog("exchange_refused", "invalid_request")

	// The token that was got for the first settings must not serve for any other.
	for _, c := range []struct {
		issuer, exchange string
		status           int
		reason, code     string
	}{
		{interopCredentials, strings.Replace(interopExchange, "notes-api", "other-api", 1), http.StatusForbidden, "exchange_refused", "invalid_target"},
		{interopCredentials, strings.Replace(interopExchange, "notes:list", "notes:erase", 1), http.StatusForbidden, "exchange_refused", "invalid_scope"},
		{"client_id {env.INTEROP_CLIENT_ID}\nclient_secret wrong", interopExchange, http.StatusServiceUnavailable, "credentials_refused", "invalid_client"},
	} {
		b.Reload(testbed.Site(c.issuer, c.exchange))
		b.Want(t, c.status, testbed.Request{Token: good})
		b.WantLog(c.reason, c.code)
	}
	assert.Equal(t, "requests that reached the upstream", b.Upstream.RequestCount(), 1)
}

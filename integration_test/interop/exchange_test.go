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
	tokenExchangeGrant = "urn:ietf:params:oauth:grant-type:token-exchange"
	// exchangeOptions asks for just what interop/provider-exchange.ts grants.
	exchangeOptions = `upstream_token exchange {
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
			b, provider := newBedWithProvider(t, providerSettings{TokenFormat: format})
			b.Start(testbed.Site(credentialOptions+"introspection", exchangeOptions))
			accounts := []string{"user-1", "user-2", "user-1"}
			var tokens []string
			for _, account := range accounts {
				tokens = append(tokens, provider.logIn(account, b.Resource).AccessToken)
			}

			for range 3 {
				for i, token := range tokens {
					b.Want(t, http.StatusOK, testbed.Request{Token: token})
					exchanged := provider.issuedTokens(tokenExchangeGrant)
					if len(exchanged) <= i {
						t.Fatalf("%d exchanges for %d tokens", len(exchanged), i+1)
					}
					sent := strings.TrimPrefix(b.Upstream.LastRequest().Header.Get("Authorization"), "Bearer ")
					assert.Equal(t, "the upstream's token", exchanged[i], issuedToken{sent, tokenExchangeGrant, accounts[i], "notes-api", "notes:read notes:list"})
					assert.NotContains(t, "the upstream's headers", testbed.ToJSON(b.Upstream.LastRequest().Header), token)
				}
			}
			exchanged := provider.issuedTokens(tokenExchangeGrant)
			assert.Equal(t, "exchanges", len(exchanged), len(tokens))
			b.Want(t, http.StatusUnauthorized, testbed.Request{Token: exchanged[0].Token})
		})
	}
}

func TestInteropFailedExchangeSendsNothingUpstream(t *testing.T) {
	t.Parallel()
	b, provider := newBedWithProvider(t, providerSettings{})
	b.Start(testbed.Site(credentialOptions, exchangeOptions))
	good := provider.logIn("user-1", b.Resource).AccessToken
	b.Want(t, http.StatusOK, testbed.Request{Token: good})

	b.Want(t, http.StatusForbidden, testbed.Request{Token: provider.logIn("barred-user", b.Resource).AccessToken})
	b.WantLog("exchange_refused", "invalid_request")

	// The token that was got for the first settings must not serve for any other.
	for _, c := range []struct {
		issuer, exchange string
		status           int
		reason, code     string
	}{
		{credentialOptions, strings.Replace(exchangeOptions, "notes-api", "other-api", 1), http.StatusForbidden, "exchange_refused", "invalid_target"},
		{credentialOptions, strings.Replace(exchangeOptions, "notes:list", "notes:erase", 1), http.StatusForbidden, "exchange_refused", "invalid_scope"},
		{"client_id {env.INTEROP_CLIENT_ID}\nclient_secret wrong", exchangeOptions, http.StatusServiceUnavailable, "credentials_refused", "invalid_client"},
	} {
		b.Reload(testbed.Site(c.issuer, c.exchange))
		b.Want(t, c.status, testbed.Request{Token: good})
		b.WantLog(c.reason, c.code)
	}
	assert.Equal(t, "requests that reached the upstream", b.Upstream.RequestCount(), 1)
}

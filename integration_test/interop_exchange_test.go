//go:build interop

package integration

import (
	"net/http"
	"strings"
	"testing"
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
			b.Start(Site(interopCredentials+"introspection", interopExchange))
			accounts := []string{"user-1", "user-2", "user-1"}
			var tokens []string
			for _, account := range accounts {
				tokens = append(tokens, provider.login(account, b.Resource).AccessToken)
			}

			for range 3 {
				for i, token := range tokens {
					b.Want(t, http.StatusOK, Request{Token: token})
					exchanged := provider.issued(interopExchangeGrant)
					if len(exchanged) <= i {
						t.Fatalf("%d exchanges for %d tokens", len(exchanged), i+1)
					}
					sent := strings.TrimPrefix(b.Upstream.LastRequest().Header.Get("Authorization"), "Bearer ")
					Equal(t, "the upstream's token", exchanged[i], interopIssued{sent, interopExchangeGrant, accounts[i], "notes-api", "notes:read notes:list"})
					NotContains(t, "the upstream's headers", ToJSON(b.Upstream.LastRequest().Header), token)
				}
			}
			exchanged := provider.issued(interopExchangeGrant)
			Equal(t, "exchanges", len(exchanged), len(tokens))
			b.Want(t, http.StatusUnauthorized, Request{Token: exchanged[0].Token})
		})
	}
}

func TestInteropFailedExchangeSendsNothingUpstream(t *testing.T) {
	t.Parallel()
	b, provider := interopBed(t, interopProviderSettings{})
	b.Start(Site(interopCredentials, interopExchange))
	good := provider.login("user-1", b.Resource).AccessToken
	b.Want(t, http.StatusOK, Request{Token: good})

	b.Want(t, http.StatusForbidden, Request{Token: provider.login("barred-user", b.Resource).AccessToken})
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
		b.Reload(Site(c.issuer, c.exchange))
		b.Want(t, c.status, Request{Token: good})
		b.WantLog(c.reason, c.code)
	}
	Equal(t, "requests that reached the upstream", b.Upstream.RequestCount(), 1)
}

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
			b.start(site(interopCredentials+"introspection", interopExchange))
			accounts := []string{"user-1", "user-2", "user-1"}
			var tokens []string
			for _, account := range accounts {
				tokens = append(tokens, provider.login(account, b.resource).AccessToken)
			}

			for range 3 {
				for i, token := range tokens {
					b.want(t, http.StatusOK, request{token: token})
					exchanged := provider.issued(interopExchangeGrant)
					if len(exchanged) <= i {
						t.Fatalf("%d exchanges for %d tokens", len(exchanged), i+1)
					}
					sent := strings.TrimPrefix(b.upstream.last().header.Get("Authorization"), "Bearer ")
					equal(t, "the upstream's token", exchanged[i], interopIssued{sent, interopExchangeGrant, accounts[i], "notes-api", "notes:read notes:list"})
					lacks(t, "the upstream's headers", toJSON(b.upstream.last().header), token)
				}
			}
			exchanged := provider.issued(interopExchangeGrant)
			equal(t, "exchanges", len(exchanged), len(tokens))
			b.want(t, http.StatusUnauthorized, request{token: exchanged[0].Token})
		})
	}
}

func TestInteropFailedExchangeSendsNothingUpstream(t *testing.T) {
	t.Parallel()
	b, provider := interopBed(t, interopProviderSettings{})
	b.start(site(interopCredentials, interopExchange))
	good := provider.login("user-1", b.resource).AccessToken
	b.want(t, http.StatusOK, request{token: good})

	b.want(t, http.StatusForbidden, request{token: provider.login("barred-user", b.resource).AccessToken})
	b.wantLog("exchange_refused", "invalid_request")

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
		b.reload(site(c.issuer, c.exchange))
		b.want(t, c.status, request{token: good})
		b.wantLog(c.reason, c.code)
	}
	equal(t, "requests that reached the upstream", b.upstream.count(), 1)
}

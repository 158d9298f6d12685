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

	// exchangeOptions request the only audience, resource and scopes that node/provider-exchange.ts
	// grants.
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
			var callerTokens []string
			for _, account := range accounts {
				callerTokens = append(callerTokens, provider.logIn(account, b.Resource).AccessToken)
			}

			// The first round exchanges each token. The later rounds must use the cached results.
			for range 3 {
				for i, callerToken := range callerTokens {
					b.Want(t, http.StatusOK, testbed.Request{Token: callerToken})

					exchanged := provider.issuedTokens(tokenExchangeGrant)
					if len(exchanged) <= i {
						t.Fatalf("%d exchanges for %d tokens", len(exchanged), i+1)
					}
					upstreamHeader := b.Upstream.LastRequest().Header
					assert.Equal(t, "the upstream's token", exchanged[i], issuedToken{
						Token:    strings.TrimPrefix(upstreamHeader.Get("Authorization"), "Bearer "),
						Grant:    tokenExchangeGrant,
						Account:  accounts[i],
						Audience: "notes-api",
						Scope:    "notes:read notes:list",
					})
					assert.NotContains(t, "the upstream's headers", testbed.ToJSON(upstreamHeader), callerToken)
				}
			}
			exchanged := provider.issuedTokens(tokenExchangeGrant)
			assert.Equal(t, "exchanges", len(exchanged), len(callerTokens))

			// An exchanged token is for the upstream, so the plugin itself refuses it.
			b.Want(t, http.StatusUnauthorized, testbed.Request{Token: exchanged[0].Token})
		})
	}
}

func TestInteropFailedExchangeSendsNothingUpstream(t *testing.T) {
	t.Parallel()
	b, provider := newBedWithProvider(t, providerSettings{})
	b.Start(testbed.Site(credentialOptions, exchangeOptions))
	validToken := provider.logIn("user-1", b.Resource).AccessToken
	b.Want(t, http.StatusOK, testbed.Request{Token: validToken})

	// The provider issues tokens to this account, but refuses to exchange them.
	barredToken := provider.logIn("barred-user", b.Resource).AccessToken
	b.Want(t, http.StatusForbidden, testbed.Request{Token: barredToken})
	b.WantLog("exchange_refused", "invalid_request")

	// The token that was exchanged under the first config must not be reused under any other.
	for _, tc := range []struct {
		issuerOptions  string
		options        string
		wantStatus     int
		wantReason     string
		wantOAuthError string
	}{
		{
			issuerOptions:  credentialOptions,
			options:        strings.Replace(exchangeOptions, "notes-api", "other-api", 1),
			wantStatus:     http.StatusForbidden,
			wantReason:     "exchange_refused",
			wantOAuthError: "invalid_target",
		},
		{
			issuerOptions:  credentialOptions,
			options:        strings.Replace(exchangeOptions, "notes:list", "notes:erase", 1),
			wantStatus:     http.StatusForbidden,
			wantReason:     "exchange_refused",
			wantOAuthError: "invalid_scope",
		},
		{
			issuerOptions:  "client_id {env.INTEROP_CLIENT_ID}\nclient_secret wrong",
			options:        exchangeOptions,
			wantStatus:     http.StatusServiceUnavailable,
			wantReason:     "credentials_refused",
			wantOAuthError: "invalid_client",
		},
	} {
		b.Reload(testbed.Site(tc.issuerOptions, tc.options))
		b.Want(t, tc.wantStatus, testbed.Request{Token: validToken})
		b.WantLog(tc.wantReason, tc.wantOAuthError)
	}
	assert.Equal(t, "requests that reached the upstream", b.Upstream.RequestCount(), 1)
}

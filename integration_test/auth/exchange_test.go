package auth

import (
	"fmt"
	"net/http"
	"strings"
	"testing"
	"time"

	"github.com/caddymcpauth/caddy-mcp-auth/integration_test/testbed"
	"github.com/caddymcpauth/caddy-mcp-auth/integration_test/testbed/assert"
)

func TestExchangedTokenIsCachedPerAccessTokenAndAudience(t *testing.T) {
	t.Parallel()
	b := testbed.New(t)
	b.ServeBackChannel("")
	echoAuthorization := func(w http.ResponseWriter, r *http.Request) {
		testbed.RespondJSON(r.Header.Get("Authorization"))(w, r)
	}
	b.Upstream.SetHandler(http.HandlerFunc(echoAuthorization))
	siteWithAudience := func(audience string) string {
		return testbed.Site(testbed.ClientCredentials, `upstream_token exchange {
			audience `+audience+`
			resource urn:r
			scopes x y
		}`)
	}
	// The mock issuer derives its token from the subject token, audience, resource and scopes.
	wantAuthorization := func(token, audience string) string {
		return "Bearer " + testbed.ExchangedToken(token, audience+"urn:r"+"x y")
	}
	b.Start(siteWithAudience("first"))

	// Five users have two access tokens each.
	var tokens []string
	for i := range 10 {
		tokens = append(tokens, b.Token(object{"sub": fmt.Sprint("user-", i/2), "jti": fmt.Sprint(i)}))
	}
	concurrently(300, 30, func(i int) {
		token := tokens[i%len(tokens)]
		got := b.Do(testbed.Request{Token: token})
		assert.Equal(t, "the upstream's token", got.Body, wantAuthorization(token, "first"))
	})
	assert.Equal(t, "exchanges", b.Issuer.RequestCount("/token"), len(tokens))

	// The response to TRACE echoes the request, and so would show the client the exchanged token.
	b.Want(t, 405, testbed.Request{Method: "TRACE", Token: tokens[0]})

	b.Reload(siteWithAudience("second"))
	got := b.Do(testbed.Request{Token: tokens[0]})
	assert.Equal(t, "for another audience", got.Body, wantAuthorization(tokens[0], "second"))
}

func TestFailedExchangeRefusesTheRequest(t *testing.T) {
	t.Parallel()
	b := testbed.New(t)
	b.ServeBackChannel("")
	b.Start(testbed.ReasonSite(testbed.ClientCredentials, "upstream_token exchange\nscopes a"))

	// In issuerBody, TOKEN stands for the client's own access token.
	for name, tc := range map[string]struct {
		issuerStatus int
		issuerBody   string
		wantStatus   int
		wantReason   string
	}{
		"refused":        {400, `{"error":"invalid_target"}`, 403, "exchange_refused"},
		"forbidden":      {403, `{"error":"access_denied"}`, 403, "exchange_refused"},
		"wrong client":   {400, `{"error":"invalid_client"}`, 503, "credentials_refused"},
		"down":           {502, ``, 503, "exchange_failed"},
		"throttled":      {429, ``, 503, "exchange_failed"},
		"no token":       {200, `{"token_type":"Bearer"}`, 503, "exchange_failed"},
		"a line break":   {200, `{"access_token":"a\r\nX: y","token_type":"Bearer"}`, 503, "exchange_failed"},
		"not a bearer":   {200, `{"access_token":"a","token_type":"N_A"}`, 503, "exchange_failed"},
		"the same token": {200, `{"access_token":"TOKEN","token_type":"Bearer"}`, 503, "exchange_failed"},
	} {
		t.Run(name, func(t *testing.T) {
			token := b.Token(object{"jti": name, "scope": "a"})
			issuerBody := strings.ReplaceAll(tc.issuerBody, "TOKEN", token)
			b.Issuer.Handle("/token", testbed.Respond(tc.issuerStatus, "application/json", issuerBody))

			b.WantReason(t, tc.wantStatus, tc.wantReason, testbed.Request{Token: token})
		})
	}

	// If the issuer refuses a token that only the leeway let through, the client is told that it expired.
	b.Issuer.Handle("/token", testbed.Respond(400, "application/json", `{"error":"invalid_grant"}`))
	justExpired := b.Token(object{"scope": "a", "exp": time.Now().Unix() - 2})
	b.WantReason(t, 401, "expired", testbed.Request{Token: justExpired})

	// A request that is refused for its scopes causes no exchange.
	exchanges := b.Issuer.RequestCount("/token")
	b.Want(t, 403, testbed.Request{Token: b.Token(nil)})
	assert.Equal(t, "exchanges for a refused request", b.Issuer.RequestCount("/token"), exchanges)

	// An exchanged token that has expired is not used again.
	b.Issuer.Handle("/token", testbed.RespondJSON(`{"access_token":"brief","token_type":"Bearer","expires_in":0}`))
	request := testbed.Request{Token: b.Token(object{"scope": "a"})}
	b.Want(t, 200, request)
	b.Want(t, 200, request)
	assert.Equal(t, "exchanges", b.Issuer.RequestCount("/token"), exchanges+2)
}

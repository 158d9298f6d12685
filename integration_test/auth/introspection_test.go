package auth

import (
	"fmt"
	"net/http"
	"sync/atomic"
	"testing"
	"time"

	"github.com/caddymcpauth/caddy-mcp-auth/integration_test/testbed"
	"github.com/caddymcpauth/caddy-mcp-auth/integration_test/testbed/assert"
)

func TestOpaqueTokensGetTheSameChecksAsJWTs(t *testing.T) {
	t.Parallel()
	b := testbed.New(t)
	secondIssuer := testbed.NewIssuer(t)
	backChannel := b.ServeBackChannel("")
	issuerOptions := testbed.ClientCredentials + "introspection\njwks_cooldown 10ms"
	b.Start(testbed.ReasonSite(issuerOptions, `issuer `+secondIssuer.URL+`
		scopes a
		claim team red
		policy {
			tool drop deny
		}`))
	requiredClaims := object{"scope": "a", "team": "red"}

	// Each case's name is also its token. The changes apply to the introspection response.
	for token, tc := range map[string]struct {
		changes object
		status  int
		reason  string
	}{
		"valid":               {nil, 200, "ok"},
		"no-iss":              {object{"iss": nil, "token_type": "Bearer"}, 200, "ok"},
		"inactive":            {object{"active": false}, 401, "inactive_token"},
		"active-as-text":      {object{"active": "true"}, 401, "inactive_token"},
		"no-active":           {object{"active": nil}, 503, "introspection_failed"},
		"another-issuer":      {object{"iss": secondIssuer.URL}, 401, "unknown_issuer"},
		"another-audience":    {object{"aud": "https://other.example"}, 401, "wrong_audience"},
		"no-audience":         {object{"aud": nil}, 401, "wrong_audience"},
		"expired":             {object{"exp": 1}, 401, "expired"},
		"no-expiry":           {object{"exp": nil}, 401, "no_expiry"},
		"refresh-by-use":      {object{"token_use": "refresh_token"}, 401, "not_access_token"},
		"refresh-by-type":     {object{"token_type": "refresh_token"}, 401, "not_access_token"},
		"bound":               {object{"cnf": object{"jkt": "x"}}, 401, "bound_token_as_bearer"},
		"bound-without-a-key": {object{"token_type": "DPoP"}, 401, "unknown_binding"},
		"lacks-scope":         {object{"scope": "b"}, 403, "insufficient_scope"},
		"lacks-claim":         {object{"team": "blue"}, 403, "wrong_claim"},
		// The prefix identifies one of Authelia's refresh tokens.
		"authelia_rt_refresh": {nil, 401, "not_access_token"},
		// A JWE is introspected like an opaque token.
		"eyJhbGciOiJkaXIifQ....": {nil, 200, "ok"},
	} {
		t.Run(token, func(t *testing.T) {
			request := backChannel.Activate(b, token, testbed.WithChanges(requiredClaims, tc.changes))
			b.WantReason(t, tc.status, tc.reason, request)
		})
	}

	b.Want(t, 403, testbed.Request{Token: "valid", Body: testbed.ToolCall("drop")})
	b.Want(t, 200, testbed.Request{Token: "valid"})
	assert.Equal(t, "the issuer", upstreamHeader(b, "X-Auth-Issuer"), b.Issuer.URL)

	// The issuer is sent no JWT, whoever issued it, and no token that it has just reported inactive.
	introspections := b.Issuer.RequestCount("/introspect")
	b.Want(t, 200, testbed.Request{Token: b.Token(requiredClaims)})
	b.Want(t, 200, testbed.Request{Token: secondIssuer.Token(b.Resource, requiredClaims)})
	b.Want(t, 401, testbed.Request{Token: secondIssuer.Token(b.Resource, object{"iss": "https://stranger.example"})})
	b.Want(t, 401, testbed.Request{Token: "inactive"})
	assert.Equal(t, "introspection requests", b.Issuer.RequestCount("/introspect"), introspections)
}

func TestRevocationTakesEffectWhenTheIntrospectionCacheExpires(t *testing.T) {
	t.Parallel()
	b := testbed.New(t)
	backChannel := b.ServeBackChannel("")
	revoke := func(token string) { backChannel.IntrospectionResponses.Delete(token) }
	siteWithCache := func(lifetime string) string {
		return testbed.Site(testbed.ClientCredentials+`introspection {
			always
			cache `+lifetime+`
		}`, "")
	}
	b.Start(siteWithCache("1h"))
	tokens := []string{"opaque", b.Token(nil)}

	// While its result is cached, a revoked token is accepted, even after a reload.
	for _, token := range tokens {
		b.Want(t, 200, backChannel.Activate(b, token, nil))
		revoke(token)
		b.Reload(siteWithCache("1h"))
		b.Want(t, 200, testbed.Request{Token: token})
	}
	assert.Equal(t, "introspection requests", b.Issuer.RequestCount("/introspect"), 2)

	const shortLifetime = 300 * time.Millisecond
	b.Reload(siteWithCache(shortLifetime.String()))
	for _, token := range tokens {
		b.Want(t, 200, backChannel.Activate(b, token, nil))
		revoke(token)
		time.Sleep(shortLifetime)
		b.Want(t, 401, testbed.Request{Token: token})
	}
	b.WantLog(`"reason":"inactive_token"`, "remove `always`")
}

func TestClientAuthenticationFollowsTheMetadata(t *testing.T) {
	t.Parallel()
	for _, authMethod := range []string{"", "client_secret_basic", "client_secret_post"} {
		t.Run(authMethod, func(t *testing.T) {
			t.Parallel()
			b := testbed.New(t)
			b.GlobalOptions = "debug"
			backChannel := b.ServeBackChannel(authMethod)
			b.Start(testbed.ReasonSite(testbed.ClientCredentials+"introspection", "upstream_token exchange"))
			b.Want(t, 200, backChannel.Activate(b, "an-opaque-token", nil))

			// The issuer's error echoes the wrong client secret and the token, and neither may be shown.
			// "w+rd" is part of the correct client secret.
			b.Reload(testbed.ReasonSite("client_id x\nclient_secret a-wrong-secret\nintrospection", "upstream_token exchange"))
			for _, token := range []string{"an-opaque-token", b.Token(nil)} {
				got := b.WantReason(t, 503, "credentials_refused", testbed.Request{Token: token})

				output := b.Caddy.Log() + got.Body + getAdmin(b, "/mcp_auth/issuers")
				assert.NotContains(t, "the log, the response and the admin API", output, "a-wrong-secret", "w+rd", "w%2Brd", token)
			}
			b.WantLog(`"reason":"credentials_refused"`, "401 invalid_client")
		})
	}
}

func TestFailedIntrospectionGets503AndIsNotCached(t *testing.T) {
	t.Parallel()
	b := testbed.New(t)
	redirectTarget := testbed.NewIssuer(t)
	// The issuer serves neither metadata nor keys, which an explicit introspection URL does not need.
	b.Issuer.Handle("*", http.NotFound)
	b.Start(testbed.Site("introspection $ISSUER/admin", ""))
	request := testbed.Request{Token: "opaque"}

	for _, failingEndpoint := range []http.HandlerFunc{
		testbed.Respond(500, "text/plain", ""),
		testbed.Respond(200, "text/html", "<html>"),
		testbed.RespondJSON(`{"active":false,"active":true}`),
		http.RedirectHandler(redirectTarget.URL, http.StatusTemporaryRedirect).ServeHTTP,
		testbed.Respond(400, "application/json", `{"error":"unauthorized_client"}`),
	} {
		b.Issuer.Handle("/admin", failingEndpoint)
		b.Want(t, 503, request)
	}
	b.WantLog(`"reason":"credentials_refused"`)
	assert.Equal(t, "requests that followed the redirect", redirectTarget.RequestCount("*"), 0)

	// The same token is accepted as soon as the endpoint recovers.
	activeResponse := testbed.ToJSON(b.Claims(object{"active": true}))
	b.Issuer.Handle("/admin", testbed.RespondJSON(activeResponse))
	b.Want(t, 200, request)
}

func TestConcurrentRequestsShareOneIntrospectionAndOneExchange(t *testing.T) {
	t.Parallel()
	b := testbed.New(t)
	backChannel := b.ServeBackChannel("")
	delay := func(string) { time.Sleep(100 * time.Millisecond) }
	backChannel.BeforeResponse.Store(&delay)
	b.Start(testbed.Site(testbed.ClientCredentials+"introspection", "upstream_token exchange"))
	request := backChannel.Activate(b, "new", nil)

	concurrently(100, 100, func(int) {
		assert.Equal(t, "status", b.Do(request).Status, 200)
	})

	assert.Equal(t, "introspection requests", b.Issuer.RequestCount("/introspect"), 1)
	assert.Equal(t, "exchanges", b.Issuer.RequestCount("/token"), 1)
}

func TestInvalidTokensNeitherFloodTheIssuerNorBlockKnownTokens(t *testing.T) {
	t.Parallel()
	// This is the plugin's limit on concurrent introspection requests for unknown tokens.
	const concurrencyLimit = 32
	b := testbed.New(t)
	backChannel := b.ServeBackChannel("")
	// With no cache, each request with the known token needs the issuer too.
	b.Start(testbed.Site(testbed.ClientCredentials+"introspection {\ncache 0s\n}", ""))
	knownRequest := backChannel.Activate(b, "known", nil)
	b.Want(t, 200, knownRequest)

	// The issuer does not respond about any other token until release is closed.
	var blocked atomic.Int32
	release := make(chan struct{})
	blockUnknownTokens := func(token string) {
		if token != "known" {
			blocked.Add(1)
			<-release
		}
	}
	backChannel.BeforeResponse.Store(&blockUnknownTokens)

	floodDone := make(chan struct{})
	go func() {
		defer close(floodDone)
		concurrently(300, 300, func(i int) {
			got := b.Do(testbed.Request{Token: fmt.Sprint("invalid", i)})
			assert.Equal(t, "an invalid token", got.Status, 401)
		})
	}()
	testbed.Eventually(t, "the concurrency limit to be reached", func() bool { return blocked.Load() >= concurrencyLimit })

	for range 20 {
		assert.Equal(t, "the known token", b.Do(knownRequest).Status, 200)
	}
	assert.Equal(t, "invalid tokens at the issuer at once", blocked.Load(), concurrencyLimit)
	close(release)
	<-floodDone
}

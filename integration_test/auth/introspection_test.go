package auth

import (
	"maps"
	"net/http"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"github.com/golang-jwt/jwt/v5"

	"github.com/caddymcpauth/caddy-mcp-auth/integration_test/testbed"
	"github.com/caddymcpauth/caddy-mcp-auth/integration_test/testbed/assert"
)

func TestOpaqueTokensGetTheSameChecksAsJWTs(t *testing.T) {
	t.Parallel()
	type m = jwt.MapClaims
	b, other := testbed.New(t), testbed.NewIssuer(t)
	c := b.ServeBackChannel("")
	b.Start(testbed.ReasonSite(testbed.ClientCredentials+"introspection\njwks_cooldown 10ms", "issuer "+other.URL+"\nscopes a\nclaim team red\npolicy {\ntool drop deny\n}"))
	for name, tc := range map[string]struct {
		changes m
		status  int
		reason  string
	}{
		"good":                   {nil, 200, "ok"},
		"no-iss":                 {m{"iss": nil, "token_type": "Bearer"}, 200, "ok"},
		"inactive":               {m{"active": false}, 401, "inactive_token"},
		"active-as-text":         {m{"active": "true"}, 401, "inactive_token"},
		"no-active":              {m{"active": nil}, 503, "introspection_failed"},
		"another-issuer":         {m{"iss": other.URL}, 401, "unknown_issuer"},
		"another-audience":       {m{"aud": "https://other.example"}, 401, "wrong_audience"},
		"no-audience":            {m{"aud": nil}, 401, "wrong_audience"},
		"expired":                {m{"exp": 1}, 401, "expired"},
		"endless":                {m{"exp": nil}, 401, "no_expiry"},
		"refresh-by-use":         {m{"token_use": "refresh_token"}, 401, "not_access_token"},
		"refresh-by-type":        {m{"token_type": "refresh_token"}, 401, "not_access_token"},
		"authelia_rt_refresh":    {nil, 401, "not_access_token"},
		"bound":                  {m{"cnf": m{"jkt": "x"}}, 401, "bound_token_as_bearer"},
		"bound-without-a-key":    {m{"token_type": "DPoP"}, 401, "unknown_binding"},
		"lacks-scope":            {m{"scope": "b"}, 403, "insufficient_scope"},
		"lacks-claim":            {m{"team": "blue"}, 403, "wrong_claim"},
		"eyJhbGciOiJkaXIifQ....": {nil, 200, "ok"},
	} {
		t.Run(name, func(t *testing.T) {
			changes := m{"scope": "a", "team": "red"}
			maps.Copy(changes, tc.changes)
			b.WantReason(t, tc.status, tc.reason, c.Activate(b, name, changes))
		})
	}
	b.Want(t, 403, testbed.Request{Token: "good", Body: testbed.ToolCall("drop")})
	b.Want(t, 200, testbed.Request{Token: "good"})
	assert.Equal(t, "the issuer", b.Upstream.LastRequest().Header.Get("X-Auth-Issuer"), b.Issuer.URL)

	// What is not this issuer's opaque token is never shown to it.
	calls := b.Issuer.RequestCount("/introspect")
	b.Want(t, 200, testbed.Request{Token: b.Token(m{"scope": "a", "team": "red"})})
	b.Want(t, 200, testbed.Request{Token: other.Token(b.Resource, m{"scope": "a", "team": "red"})})
	b.Want(t, 401, testbed.Request{Token: other.Token(b.Resource, m{"iss": "https://stranger.example"})})
	b.Want(t, 401, testbed.Request{Token: "inactive"})
	assert.Equal(t, "look-ups", b.Issuer.RequestCount("/introspect"), calls)
}

func TestRevocationTakesEffectWhenTheIntrospectionCacheExpires(t *testing.T) {
	t.Parallel()
	b := testbed.New(t)
	c := b.ServeBackChannel("")
	config := func(cache string) string {
		return testbed.Site(testbed.ClientCredentials+"introspection {\nalways\ncache "+cache+"\n}", "")
	}
	b.Start(config("1h"))
	tokens := []string{"opaque", b.Token(nil)}
	for _, token := range tokens {
		b.Want(t, 200, c.Activate(b, token, nil))
		c.Responses.Delete(token)
		b.Reload(config("1h"))
		b.Want(t, 200, testbed.Request{Token: token})
	}
	assert.Equal(t, "look-ups", b.Issuer.RequestCount("/introspect"), 2)

	const cache = 300 * time.Millisecond
	b.Reload(config(cache.String()))
	for _, token := range tokens {
		b.Want(t, 200, c.Activate(b, token, nil))
		c.Responses.Delete(token)
		time.Sleep(cache)
		b.Want(t, 401, testbed.Request{Token: token})
	}
	b.WantLog(`"reason":"inactive_token"`, "remove `always`")
}

func TestClientAuthenticationFollowsTheMetadata(t *testing.T) {
	t.Parallel()
	for _, method := range []string{"", "client_secret_basic", "client_secret_post"} {
		t.Run(method, func(t *testing.T) {
			t.Parallel()
			b := testbed.New(t)
			b.GlobalOptions = "debug"
			c := b.ServeBackChannel(method)
			b.Start(testbed.ReasonSite(testbed.ClientCredentials+"introspection", "upstream_token exchange"))
			b.Want(t, 200, c.Activate(b, "an-opaque-token", nil))

			b.Reload(testbed.ReasonSite("client_id x\nclient_secret a-wrong-secret\nintrospection", "upstream_token exchange"))
			for _, token := range []string{"an-opaque-token", b.Token(nil)} {
				got := b.WantReason(t, 503, "credentials_refused", testbed.Request{Token: token})
				assert.NotContains(t, "the log and the answer", b.Caddy.Log()+got.Body+testbed.Must(b.Caddy.Get("/mcp_auth/issuers")), "a-wrong-secret", "w+rd", "w%2Brd", token)
			}
			b.WantLog(`"reason":"credentials_refused"`, "401 invalid_client")
		})
	}
}

func TestFailedIntrospectionGets503AndIsNotCached(t *testing.T) {
	t.Parallel()
	b, elsewhere := testbed.New(t), testbed.NewIssuer(t)
	b.Issuer.Handle("*", http.NotFound)
	b.Start(testbed.Site("introspection $ISSUER/admin", ""))
	for _, handler := range []http.HandlerFunc{
		testbed.Respond(500, "text/plain", ""), testbed.Respond(200, "text/html", "<html>"), testbed.RespondJSON(`{"active":false,"active":true}`),
		func(w http.ResponseWriter, r *http.Request) {
			http.Redirect(w, r, elsewhere.URL, http.StatusTemporaryRedirect)
		},
	} {
		b.Issuer.Handle("/admin", handler)
		b.Want(t, 503, testbed.Request{Token: "opaque"})
	}
	b.Issuer.Handle("/admin", testbed.Respond(400, "application/json", `{"error":"unauthorized_client"}`))
	b.Want(t, 503, testbed.Request{Token: "opaque"})
	b.WantLog(`"reason":"credentials_refused"`)
	assert.Equal(t, "requests where the redirect led", elsewhere.RequestCount("*"), 0)
	// A failure is not remembered, and an endpoint that is given needs neither metadata nor keys.
	b.Issuer.Handle("/admin", testbed.RespondJSON(testbed.ToJSON(b.Claims(jwt.MapClaims{"active": true}))))
	b.Want(t, 200, testbed.Request{Token: "opaque"})
}

func TestConcurrentRequestsShareOneIntrospectionAndOneExchange(t *testing.T) {
	t.Parallel()
	b := testbed.New(t)
	c := b.ServeBackChannel("")
	slow := func(string) { time.Sleep(100 * time.Millisecond) }
	c.BeforeResponse.Store(&slow)
	b.Start(testbed.Site(testbed.ClientCredentials+"introspection", "upstream_token exchange"))
	r := c.Activate(b, "new", nil)
	concurrently(100, 100, func(int) { assert.Equal(t, "status", b.Do(r).Status, 200) })
	assert.Equal(t, "look-ups", b.Issuer.RequestCount("/introspect"), 1)
	assert.Equal(t, "exchanges", b.Issuer.RequestCount("/token"), 1)
}

func TestInvalidTokensNeitherFloodTheIssuerNorBlockKnownTokens(t *testing.T) {
	t.Parallel()
	b := testbed.New(t)
	c := b.ServeBackChannel("")
	// With no cache time, the known token needs the issuer for each request.
	b.Start(testbed.Site(testbed.ClientCredentials+"introspection {\ncache 0s\n}", ""))
	known := c.Activate(b, "known", nil)
	b.Want(t, 200, known)

	var held atomic.Int32
	release, flooded := make(chan struct{}), make(chan struct{})
	hold := func(token string) {
		if token != "known" {
			held.Add(1)
			<-release
		}
	}
	c.BeforeResponse.Store(&hold)
	go func() {
		defer close(flooded)
		concurrently(300, 300, func(i int) {
			assert.Equal(t, "a junk token", b.Do(testbed.Request{Token: "junk" + testbed.ToJSON(i)}).Status, 401)
		})
	}()
	testbed.Eventually(t, "a full lane", func() bool { return held.Load() >= 32 })
	for range 20 {
		assert.Equal(t, "the known token", b.Do(known).Status, 200)
	}
	assert.Equal(t, "junk at the issuer at once", held.Load(), 32)
	close(release)
	<-flooded
}

func TestExchangedTokenIsCachedPerAccessTokenAndAudience(t *testing.T) {
	t.Parallel()
	b := testbed.New(t)
	b.ServeBackChannel("")
	b.Upstream.SetHandler(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) { testbed.RespondJSON(r.Header.Get("Authorization"))(w, r) }))
	exchange := func(audience string) string {
		return testbed.Site(testbed.ClientCredentials, "upstream_token exchange {\naudience "+audience+"\nresource urn:r\nscopes x y\n}")
	}
	b.Start(exchange("first"))
	var tokens []string
	for n := range 10 {
		tokens = append(tokens, b.Token(jwt.MapClaims{"sub": "user-" + testbed.ToJSON(n/2), "jti": testbed.ToJSON(n)}))
	}
	concurrently(300, 30, func(i int) {
		token := tokens[i%len(tokens)]
		assert.Equal(t, "the upstream's token", b.Do(testbed.Request{Token: token}).Body, "Bearer "+testbed.ExchangedToken(token, "firsturn:rx y"))
	})
	assert.Equal(t, "exchanges", b.Issuer.RequestCount("/token"), len(tokens))

	b.Want(t, 405, testbed.Request{Method: "TRACE", Token: tokens[0]}) // An echo would show the client the exchanged token.

	b.Reload(exchange("second"))
	assert.Equal(t, "for another audience", b.Do(testbed.Request{Token: tokens[0]}).Body, "Bearer "+testbed.ExchangedToken(tokens[0], "secondurn:rx y"))
}

func TestFailedExchangeRefusesTheRequest(t *testing.T) {
	t.Parallel()
	b := testbed.New(t)
	b.ServeBackChannel("")
	b.Start(testbed.ReasonSite(testbed.ClientCredentials, "upstream_token exchange\nscopes a"))
	for name, tc := range map[string]struct {
		status int
		body   string
		want   int
		reason string
	}{
		"refused":       {400, `{"error":"invalid_target"}`, 403, "exchange_refused"},
		"forbidden":     {403, `{"error":"access_denied"}`, 403, "exchange_refused"},
		"wrong client":  {400, `{"error":"invalid_client"}`, 503, "credentials_refused"},
		"down":          {502, ``, 503, "exchange_failed"},
		"throttled":     {429, ``, 503, "exchange_failed"},
		"no token":      {200, `{"token_type":"Bearer"}`, 503, "exchange_failed"},
		"a line break":  {200, `{"access_token":"a\r\nX: y","token_type":"Bearer"}`, 503, "exchange_failed"},
		"not a bearer":  {200, `{"access_token":"a","token_type":"N_A"}`, 503, "exchange_failed"},
		"the same back": {200, `{"access_token":"TOKEN","token_type":"Bearer"}`, 503, "exchange_failed"},
	} {
		t.Run(name, func(t *testing.T) {
			token := b.Token(jwt.MapClaims{"jti": name, "scope": "a"})
			b.Issuer.Handle("/token", testbed.Respond(tc.status, "application/json", strings.ReplaceAll(tc.body, "TOKEN", token)))
			b.WantReason(t, tc.want, tc.reason, testbed.Request{Token: token})
		})
	}

	b.Issuer.Handle("/token", testbed.Respond(400, "application/json", `{"error":"invalid_grant"}`))
	b.WantReason(t, 401, "expired", testbed.Request{Token: b.Token(jwt.MapClaims{"scope": "a", "exp": time.Now().Unix() - 2})})
	calls := b.Issuer.RequestCount("/token")
	b.Want(t, 403, testbed.Request{Token: b.Token(nil)})
	assert.Equal(t, "exchanges for a refused request", b.Issuer.RequestCount("/token"), calls)

	// A token that is over is not used again.
	b.Issuer.Handle("/token", testbed.RespondJSON(`{"access_token":"brief","token_type":"Bearer","expires_in":0}`))
	r := testbed.Request{Token: b.Token(jwt.MapClaims{"scope": "a"})}
	b.Want(t, 200, r)
	b.Want(t, 200, r)
	assert.Equal(t, "exchanges", b.Issuer.RequestCount("/token"), calls+2)
}

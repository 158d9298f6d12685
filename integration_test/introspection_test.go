package integration

import (
	"maps"
	"net/http"
	"net/url"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/golang-jwt/jwt/v5"
)

const (
	ourID, ourSecret = "mcp:auth plugin", "p@ss:w+rd/%é&="
	ourCredentials   = "client_id \"" + ourID + "\"\nclient_secret " + ourSecret + "\n"
)

// backChannel gives the bed's issuer an introspection and a token endpoint, which check the caller as RFC 6749 section 2.3.1 says.
type backChannel struct {
	replies sync.Map // token to jwt.MapClaims
	hold    atomic.Pointer[func(token string)]
}

func (b *bed) serveBackChannel(method string) *backChannel {
	c := new(backChannel)
	metadata := map[string]any{"issuer": b.issuer.url, "jwks_uri": b.issuer.url + "/jwks",
		"introspection_endpoint": b.issuer.url + "/introspect", "token_endpoint": b.issuer.url + "/token"}
	if method != "" {
		metadata["token_endpoint_auth_methods_supported"] = []string{"private_key_jwt", method}
	}
	b.issuer.handle(oauthDiscovery, answerJSON(toJSON(metadata)))
	endpoint := func(parameter string, reply func(r *http.Request, token string) http.HandlerFunc) http.HandlerFunc {
		return func(w http.ResponseWriter, r *http.Request) {
			id, secret, basic := r.BasicAuth()
			id, _ = url.QueryUnescape(id)
			secret, _ = url.QueryUnescape(secret)
			if !basic {
				id, secret = r.PostFormValue("client_id"), r.PostFormValue("client_secret")
			}
			token := r.PostFormValue(parameter)
			if id != ourID || secret != ourSecret || basic == (method == "client_secret_post") || basic && r.PostForm.Has("client_secret") {
				answer(401, "application/json", toJSON(map[string]string{"error": "invalid_client", "error_description": "wrong: " + secret + token}))(w, r)
				return
			}
			if hold := c.hold.Load(); hold != nil {
				(*hold)(token)
			}
			reply(r, token)(w, r)
		}
	}
	b.issuer.handle("/introspect", endpoint("token", func(_ *http.Request, token string) http.HandlerFunc {
		if claims, ok := c.replies.Load(token); ok {
			return answerJSON(toJSON(claims))
		}
		return answerJSON(`{"active":false}`)
	}))
	b.issuer.handle("/token", endpoint("subject_token", func(r *http.Request, token string) http.HandlerFunc {
		form := r.PostForm
		if form.Get("grant_type") != "urn:ietf:params:oauth:grant-type:token-exchange" || form.Get("subject_token_type") != "urn:ietf:params:oauth:token-type:access_token" {
			return answer(400, "application/json", `{"error":"invalid_request"}`)
		}
		return answerJSON(toJSON(map[string]any{
			"access_token":      exchangedFor(token, form.Get("audience")+form.Get("resource")+form.Get("scope")),
			"issued_token_type": "urn:ietf:params:oauth:token-type:access_token", "token_type": "bearer", "expires_in": 3600,
		}))
	}))
	return c
}

func exchangedFor(token, target string) string {
	return "for-" + hashOf(token) + "-" + b64([]byte(target))
}

// grant makes token active, with the bed's good claims but for what changes change.
func (c *backChannel) grant(b *bed, token string, changes jwt.MapClaims) request {
	claims := b.claims(changes)
	if _, set := changes["active"]; !set {
		claims["active"] = true
	}
	c.replies.Store(token, claims)
	return request{token: token}
}

func TestOpaqueTokensPassTheSameChecks(t *testing.T) {
	t.Parallel()
	type m = jwt.MapClaims
	b, other := newBed(t), newIssuer(t)
	c := b.serveBackChannel("")
	b.start(reasonSite(ourCredentials+"introspection\njwks_cooldown 10ms", "issuer "+other.url+"\nscopes a\nclaim team red\npolicy {\ntool drop deny\n}"))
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
		"another-issuer":         {m{"iss": other.url}, 401, "unknown_issuer"},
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
			b.wantReason(t, tc.status, tc.reason, c.grant(b, name, changes))
		})
	}
	b.want(t, 403, request{token: "good", body: toolCall("drop")})
	b.want(t, 200, request{token: "good"})
	equal(t, "the issuer", b.upstream.last().header.Get("X-Auth-Issuer"), b.issuer.url)

	// What is not this issuer's opaque token is never shown to it.
	calls := b.issuer.count("/introspect")
	b.want(t, 200, request{token: b.token(m{"scope": "a", "team": "red"})})
	b.want(t, 200, request{token: other.token(b.resource, m{"scope": "a", "team": "red"})})
	b.want(t, 401, request{token: other.token(b.resource, m{"iss": "https://stranger.example"})})
	b.want(t, 401, request{token: "inactive"})
	equal(t, "look-ups", b.issuer.count("/introspect"), calls)
}

func TestRevocationCountsAfterTheCacheTime(t *testing.T) {
	t.Parallel()
	b := newBed(t)
	c := b.serveBackChannel("")
	config := func(cache string) string {
		return site(ourCredentials+"introspection {\nalways\ncache "+cache+"\n}", "")
	}
	b.start(config("1h"))
	tokens := []string{"opaque", b.token(nil)}
	for _, token := range tokens {
		b.want(t, 200, c.grant(b, token, nil))
		c.replies.Delete(token)
		b.reload(config("1h"))
		b.want(t, 200, request{token: token})
	}
	equal(t, "look-ups", b.issuer.count("/introspect"), 2)

	const cache = 300 * time.Millisecond
	b.reload(config(cache.String()))
	for _, token := range tokens {
		b.want(t, 200, c.grant(b, token, nil))
		c.replies.Delete(token)
		time.Sleep(cache)
		b.want(t, 401, request{token: token})
	}
	b.wantLog(`"reason":"inactive_token"`, "remove `always`")
}

func TestClientAuthenticationFollowsTheMetadata(t *testing.T) {
	t.Parallel()
	for _, method := range []string{"", "client_secret_basic", "client_secret_post"} {
		t.Run(method, func(t *testing.T) {
			t.Parallel()
			b := newBed(t)
			b.globals = "debug"
			c := b.serveBackChannel(method)
			b.start(reasonSite(ourCredentials+"introspection", "upstream_token exchange"))
			b.want(t, 200, c.grant(b, "an-opaque-token", nil))

			b.reload(reasonSite("client_id x\nclient_secret a-wrong-secret\nintrospection", "upstream_token exchange"))
			for _, token := range []string{"an-opaque-token", b.token(nil)} {
				got := b.wantReason(t, 503, "credentials_refused", request{token: token})
				lacks(t, "the log and the answer", b.caddy.Log()+got.body+must(b.caddy.Get("/mcp_auth/issuers")), "a-wrong-secret", "w+rd", "w%2Brd", token)
			}
			b.wantLog(`"reason":"credentials_refused"`, "401 invalid_client")
		})
	}
}

func TestIntrospectionFailureIsNoVerdict(t *testing.T) {
	t.Parallel()
	b, elsewhere := newBed(t), newIssuer(t)
	b.issuer.handle("*", http.NotFound)
	b.start(site("introspection $ISSUER/admin", ""))
	for _, handler := range []http.HandlerFunc{
		answer(500, "text/plain", ""), answer(200, "text/html", "<html>"), answerJSON(`{"active":false,"active":true}`),
		func(w http.ResponseWriter, r *http.Request) {
			http.Redirect(w, r, elsewhere.url, http.StatusTemporaryRedirect)
		},
	} {
		b.issuer.handle("/admin", handler)
		b.want(t, 503, request{token: "opaque"})
	}
	b.issuer.handle("/admin", answer(400, "application/json", `{"error":"unauthorized_client"}`))
	b.want(t, 503, request{token: "opaque"})
	b.wantLog(`"reason":"credentials_refused"`)
	equal(t, "requests where the redirect led", elsewhere.count("*"), 0)
	// A failure is not remembered, and an endpoint that is given needs neither metadata nor keys.
	b.issuer.handle("/admin", answerJSON(toJSON(b.claims(jwt.MapClaims{"active": true}))))
	b.want(t, 200, request{token: "opaque"})
}

func TestOneNewTokenMakesOneCallOfEachKind(t *testing.T) {
	t.Parallel()
	b := newBed(t)
	c := b.serveBackChannel("")
	slow := func(string) { time.Sleep(100 * time.Millisecond) }
	c.hold.Store(&slow)
	b.start(site(ourCredentials+"introspection", "upstream_token exchange"))
	r := c.grant(b, "new", nil)
	concurrently(100, 100, func(int) { equal(t, "status", b.do(r).status, 200) })
	equal(t, "look-ups", b.issuer.count("/introspect"), 1)
	equal(t, "exchanges", b.issuer.count("/token"), 1)
}

func TestJunkNeitherFloodsTheIssuerNorBlocksKnownTokens(t *testing.T) {
	t.Parallel()
	b := newBed(t)
	c := b.serveBackChannel("")
	// With no cache time, the known token needs the issuer for each request.
	b.start(site(ourCredentials+"introspection {\ncache 0s\n}", ""))
	known := c.grant(b, "known", nil)
	b.want(t, 200, known)

	var held atomic.Int32
	release, flooded := make(chan struct{}), make(chan struct{})
	hold := func(token string) {
		if token != "known" {
			held.Add(1)
			<-release
		}
	}
	c.hold.Store(&hold)
	go func() {
		defer close(flooded)
		concurrently(300, 300, func(i int) { equal(t, "a junk token", b.do(request{token: "junk" + toJSON(i)}).status, 401) })
	}()
	eventually(t, "a full lane", func() bool { return held.Load() >= 32 })
	for range 20 {
		equal(t, "the known token", b.do(known).status, 200)
	}
	equal(t, "junk at the issuer at once", held.Load(), 32)
	close(release)
	<-flooded
}

func TestExchangedTokenIsTheCallersAlone(t *testing.T) {
	t.Parallel()
	b := newBed(t)
	b.serveBackChannel("")
	b.upstream.serve(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) { answerJSON(r.Header.Get("Authorization"))(w, r) }))
	exchange := func(audience string) string {
		return site(ourCredentials, "upstream_token exchange {\naudience "+audience+"\nresource urn:r\nscopes x y\n}")
	}
	b.start(exchange("first"))
	var tokens []string
	for n := range 10 {
		tokens = append(tokens, b.token(jwt.MapClaims{"sub": "user-" + toJSON(n/2), "jti": toJSON(n)}))
	}
	concurrently(300, 30, func(i int) {
		token := tokens[i%len(tokens)]
		equal(t, "the upstream's token", b.do(request{token: token}).body, "Bearer "+exchangedFor(token, "firsturn:rx y"))
	})
	equal(t, "exchanges", b.issuer.count("/token"), len(tokens))

	b.want(t, 405, request{method: "TRACE", token: tokens[0]}) // An echo would show the client the exchanged token.

	b.reload(exchange("second"))
	equal(t, "for another audience", b.do(request{token: tokens[0]}).body, "Bearer "+exchangedFor(tokens[0], "secondurn:rx y"))
}

func TestAFailedExchangeNeverFallsBack(t *testing.T) {
	t.Parallel()
	b := newBed(t)
	b.serveBackChannel("")
	b.start(reasonSite(ourCredentials, "upstream_token exchange\nscopes a"))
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
			token := b.token(jwt.MapClaims{"jti": name, "scope": "a"})
			b.issuer.handle("/token", answer(tc.status, "application/json", strings.ReplaceAll(tc.body, "TOKEN", token)))
			b.wantReason(t, tc.want, tc.reason, request{token: token})
		})
	}

	b.issuer.handle("/token", answer(400, "application/json", `{"error":"invalid_grant"}`))
	b.wantReason(t, 401, "expired", request{token: b.token(jwt.MapClaims{"scope": "a", "exp": time.Now().Unix() - 2})})
	calls := b.issuer.count("/token")
	b.want(t, 403, request{token: b.token(nil)})
	equal(t, "exchanges for a refused request", b.issuer.count("/token"), calls)

	// A token that is over is not used again.
	b.issuer.handle("/token", answerJSON(`{"access_token":"brief","token_type":"Bearer","expires_in":0}`))
	r := request{token: b.token(jwt.MapClaims{"scope": "a"})}
	b.want(t, 200, r)
	b.want(t, 200, r)
	equal(t, "exchanges", b.issuer.count("/token"), calls+2)
}

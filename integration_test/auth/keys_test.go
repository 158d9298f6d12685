package auth

import (
	"context"
	"encoding/json"
	"encoding/pem"
	"fmt"
	"io"
	"net/http"
	"net/http/httptest"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/golang-jwt/jwt/v5"

	"github.com/caddymcpauth/caddy-mcp-auth/integration_test/testbed"
	"github.com/caddymcpauth/caddy-mcp-auth/integration_test/testbed/assert"
)

func rotateKey(t *testing.T, i *testbed.Issuer) {
	t.Helper()
	if err := i.Rotate(); err != nil {
		t.Fatal(err)
	}
}

// concurrently calls do with 0 to n-1, from so many goroutines.
func concurrently(n, goroutines int, do func(i int)) {
	var next atomic.Int64
	var running sync.WaitGroup
	for range goroutines {
		running.Go(func() {
			for i := next.Add(1) - 1; i < int64(n); i = next.Add(1) - 1 {
				do(int(i))
			}
		})
	}
	running.Wait()
}

func TestKeyRotationWorksDuringAFloodOfUnknownKeyIDs(t *testing.T) {
	t.Parallel()
	const cooldown = 200 * time.Millisecond
	began := time.Now()
	b := testbed.New(t).Start(testbed.Site("jwks_cooldown "+cooldown.String(), ""))
	payload := testbed.Base64URL([]byte(testbed.ToJSON(b.Claims(nil))))
	good := b.Token(nil)
	concurrently(10_000, 400, func(i int) {
		junk := testbed.Base64URL(fmt.Appendf(nil, `{"alg":"RS256","kid":"junk-%d"}`, i)) + "." + payload + ".c2ln"
		assert.Equal(t, "a junk token", b.Do(testbed.Request{Token: junk}).Status, 401)
		if i%2500 == 1250 {
			rotateKey(t, b.Issuer)
			assert.Equal(t, "a new key's first token", b.Do(testbed.Request{Token: b.Token(nil)}).Status, 200)
			assert.Equal(t, "an older token", b.Do(testbed.Request{Token: good}).Status, 200)
		}
	})
	if fetches, most := b.Issuer.RequestCount("/jwks"), int(time.Since(began)/cooldown)+1; fetches > most {
		t.Errorf("%d fetches in %d cooldowns", fetches, most)
	}
	assert.Equal(t, "discoveries", b.Issuer.RequestCount(testbed.IssuerMetadataPath), 1)
	if lines := len(b.LogLines(`"reason":"unknown_key"`)); lines == 0 || lines > 11+int(time.Since(began)/(10*time.Second)) {
		t.Errorf("the flood made %d lines in the log", lines)
	}
}

func TestTokensWithAKnownKeyDoNotWaitForAFetch(t *testing.T) {
	t.Parallel()
	b := testbed.New(t).Start(testbed.Site("jwks_cooldown 10ms", ""))
	b.Want(t, 200, testbed.Request{Token: b.Token(nil)})
	fetching, release := make(chan struct{}, 1), make(chan struct{})
	b.Issuer.Handle("/jwks", func(w http.ResponseWriter, r *http.Request) {
		fetching <- struct{}{}
		<-release
		b.Issuer.Issuer.ServeHTTP(w, r)
	})
	junk := make(chan int)
	go func() {
		junk <- b.Do(testbed.Request{Token: testbed.NewSigner("ES256", "junk").Sign(nil, b.Claims(nil))}).Status
	}()
	<-fetching
	b.Want(t, 200, testbed.Request{Token: b.Token(jwt.MapClaims{"jti": "never seen"})})
	close(release)
	// Had the good token waited, the fetch would have timed out, and this would be a 503.
	assert.Equal(t, "the junk token", <-junk, 401)
}

func TestRemovedKeyStopsWorkingAtTheNextRefresh(t *testing.T) {
	t.Parallel()
	b := testbed.New(t).Start(testbed.Site("jwks_refresh 50ms", ""))
	cached, unseen := b.Token(nil), b.Token(jwt.MapClaims{"jti": "2"})
	b.Want(t, 200, testbed.Request{Token: cached})
	rotateKey(t, b.Issuer)
	b.Issuer.Retire()
	// The second fetch from here begins only once the first one's keys are in use.
	fetches := b.Issuer.RequestCount("/jwks")
	testbed.Eventually(t, "two refreshes", func() bool { return b.Issuer.RequestCount("/jwks") >= fetches+2 })
	b.Want(t, 401, testbed.Request{Token: cached})
	b.Want(t, 401, testbed.Request{Token: unseen})
	b.Want(t, 200, testbed.Request{Token: b.Token(nil)})
}

func TestBrokenIssuerAffectsNeitherCachedKeysNorOtherIssuers(t *testing.T) {
	t.Parallel()
	for fault, tc := range map[string]struct {
		handler http.HandlerFunc
		cause   string
	}{
		"hangs":        {func(_ http.ResponseWriter, r *http.Request) { <-r.Context().Done() }, "Timeout"},
		"answers 500":  {testbed.Respond(500, "text/plain", ""), "answered 500"},
		"answers HTML": {testbed.Respond(200, "text/html", "\n<!doctype html>"), "HTML"},
		"has no keys":  {testbed.RespondJSON(`{"keys":[]}`), "no usable key"},
		"loops":        {func(w http.ResponseWriter, r *http.Request) { http.Redirect(w, r, r.URL.Path, http.StatusFound) }, "redirects"},
		"sends 100 MB": {func(w http.ResponseWriter, _ *http.Request) {
			for range 100 {
				if _, err := io.WriteString(w, strings.Repeat(" ", 1<<20)); err != nil {
					return
				}
			}
		}, "larger than 1 MiB"},
	} {
		t.Run(fault, func(t *testing.T) {
			t.Parallel()
			b, healthy := testbed.New(t), testbed.NewIssuer(t)
			config := testbed.Site("jwks_url $ISSUER/jwks\njwks_refresh 50ms", "issuer "+healthy.URL+" {\njwks_cooldown 10ms\n}")
			b.Start(config).Want(t, 200, testbed.Request{Token: b.Token(nil)})
			b.Issuer.Handle("*", tc.handler)

			// A Caddy that starts now has no keys, but serves the other issuer.
			late := b.NewInstance(t.TempDir()).Start(config)
			late.Want(t, 200, testbed.Request{Token: healthy.Token(b.Resource, nil)})
			b.Reload(config)
			rotateKey(t, healthy)
			b.Want(t, 200, testbed.Request{Token: healthy.Token(b.Resource, nil)})

			b.WantLog("could not load keys", tc.cause, `"serving_earlier_keys":true`)
			b.Want(t, 200, testbed.Request{Token: b.Token(jwt.MapClaims{"jti": "never seen"})})
			assert.Contains(t, "the admin API", testbed.Must(b.Caddy.Get("/mcp_auth/issuers")), `"state":"stale"`, tc.cause)
			late.WantLog("could not load keys", `"serving_earlier_keys":false`)
			late.Want(t, 503, testbed.Request{Token: b.Token(nil)})
			late.Want(t, 401, testbed.Request{Token: b.Token(jwt.MapClaims{"exp": 1})})

			b.Issuer.Handle("*", nil)
			late.WantLog("loaded keys", `"issuer":"`+b.Issuer.URL+`"`)
			late.Want(t, 200, testbed.Request{Token: b.Token(nil)})
		})
	}
}

func TestCachedKeysAreUsedOnlyUntilMaxStale(t *testing.T) {
	t.Parallel()
	b := testbed.New(t).Start(testbed.Site("jwks_refresh 20ms\njwks_max_stale 200ms", ""))
	cached := testbed.Request{Token: b.Token(nil)}
	b.Want(t, 200, cached)
	b.Issuer.Handle("*", testbed.Respond(500, "text/plain", ""))
	testbed.Eventually(t, "a 503", func() bool { return b.Do(cached).Status == 503 })
	assert.Contains(t, "the admin API", testbed.Must(b.Caddy.Get("/mcp_auth/issuers")), `"state":"unavailable"`)
	b.Issuer.Handle("*", nil)
	testbed.Eventually(t, "a 200", func() bool { return b.Do(cached).Status == 200 })
}

func TestIssuerCanBeBehindTheSameCaddy(t *testing.T) {
	t.Parallel()
	b := testbed.New(t)
	key, front := testbed.NewSigner("ES256", "k"), "http://127.0.0.1:"+testbed.FreePort(t)
	b.Issuer.Handle("/tenant/.well-known/openid-configuration", testbed.RespondJSON(testbed.ToJSON(map[string]string{"issuer": front + "/tenant/", "jwks_uri": front + "/keys"})))
	b.Issuer.Handle("/keys", testbed.RespondJSON(testbed.KeySet(key.JWK)))
	b.Start(strings.Replace(testbed.Site("", ""), "$ISSUER", front+"/tenant/", 1) + "\n" + front + " {\nreverse_proxy $ISSUER\n}")
	b.Want(t, 200, testbed.Request{Token: key.Sign(nil, b.Claims(jwt.MapClaims{"iss": front + "/tenant/"}))})
	assert.Contains(t, "metadata", b.Do(testbed.Request{Method: "GET", Path: testbed.ResourceMetadataPath}).Body, `["`+front+`/tenant/"]`)
	for _, place := range []string{testbed.IssuerMetadataPath + "/tenant", "/.well-known/openid-configuration/tenant"} {
		assert.Equal(t, "tried "+place+" first", b.Issuer.RequestCount(place) > 0, true)
	}
}

func TestDiscoveryMustNameTheIssuer(t *testing.T) {
	t.Parallel()
	b := testbed.New(t)
	b.Start(strings.Replace(testbed.Site("jwks_cooldown 10ms", ""), "$ISSUER", "$ISSUER/", 1))
	b.Want(t, 503, testbed.Request{Token: b.Token(jwt.MapClaims{"iss": b.Issuer.URL + "/"})})
	b.WantLog("could not load keys", "by a final slash")

	const named = "https://sts.example.com/tenant/"
	config := strings.Replace(testbed.Site("jwks_cooldown 10ms\ndiscovery_url $ISSUER/elsewhere", ""), "$ISSUER", named, 1)
	token := testbed.Request{Token: b.Token(jwt.MapClaims{"iss": named})}
	b.Issuer.Handle("/elsewhere", testbed.RespondJSON(b.Expand(`{"issuer":"https://other.example.com","jwks_uri":"$ISSUER/jwks"}`)))
	b.Reload(config)
	b.Want(t, 503, token)
	b.WantLog("could not load keys", "must match exactly")
	b.Issuer.Handle("/elsewhere", testbed.RespondJSON(b.Expand(`{"issuer":"`+named+`","jwks_uri":"`+strings.Replace(b.Issuer.URL, "127.0.0.1", "localhost", 1)+`/jwks"}`)))
	testbed.Eventually(t, "the refusal of http", func() bool {
		return b.Do(token).Status == 503 && strings.Contains(testbed.Must(b.Caddy.Get("/mcp_auth/issuers")), "is http, but the issuer is https")
	})
	assert.Equal(t, "fetches of keys", b.Issuer.RequestCount("/jwks"), 0)

	// Plain http is accepted on the origin that the operator wrote.
	b.Issuer.Handle("/elsewhere", testbed.RespondJSON(b.Expand(`{"issuer":"`+named+`","jwks_uri":"$ISSUER/jwks"}`)))
	b.Reload(strings.Replace(config, "/elsewhere", "/elsewhere?again", 1))
	b.Want(t, 200, token)
}

func TestIssuerWithAPrivateCANeedsCAFile(t *testing.T) {
	t.Parallel()
	b := testbed.New(t)
	secure := httptest.NewUnstartedServer(b.Issuer)
	secure.Config.ErrorLog = testbed.QuietLog
	secure.StartTLS()
	t.Cleanup(secure.Close)
	certificate := string(pem.EncodeToMemory(&pem.Block{Type: "CERTIFICATE", Bytes: secure.Certificate().Raw}))
	keysAt := func(path string) string { return "jwks_cooldown 10ms\njwks_url " + secure.URL + path + "\n" }

	b.Start(testbed.Site(keysAt("/jwks"), "")).Want(t, 503, testbed.Request{Token: b.Token(nil)})
	b.WantLog("could not load keys", "certificate")
	for form, content := range testbed.FileEncodings(certificate) {
		t.Run(form, func(t *testing.T) {
			b.Reload(testbed.Site(keysAt("/jwks?"+testbed.Base64URL([]byte(form)))+"ca_file "+b.WriteFile("ca.pem", content), ""))
			b.Want(t, 200, testbed.Request{Token: b.Token(nil)})
			b.Want(t, 401, testbed.Request{Token: b.Token(jwt.MapClaims{"iss": secure.URL})})
		})
	}

	b.Issuer.Handle("/moved", func(w http.ResponseWriter, r *http.Request) {
		http.Redirect(w, r, b.Issuer.URL+"/jwks", http.StatusFound)
	})
	b.Reload(testbed.Site(keysAt("/moved")+"ca_file "+b.WriteFile("ca.pem", certificate), ""))
	b.Want(t, 503, testbed.Request{Token: b.Token(nil)})
	b.WantLog("could not load keys", "from https to http")
}

func TestKeyFileIsReadInAnyEncodingAndAgainOnReload(t *testing.T) {
	t.Parallel()
	b := testbed.New(t).Start(":$PORT")
	var previous string
	for form := range testbed.FileEncodings("") {
		t.Run(form, func(t *testing.T) {
			key := testbed.NewSigner("ES256", "clé "+form)
			text := string(testbed.Must(json.MarshalIndent(json.RawMessage(testbed.KeySet(key.JWK)), "", "  ")))
			// Under this cooldown, only the reload can make it read the file.
			b.Reload(testbed.Site("jwks_cooldown 10m\njwks_file "+b.WriteFile("keys.json", testbed.FileEncodings(text)[form]), ""))
			token := key.Sign(nil, b.Claims(nil))
			testbed.Eventually(t, "the new key", func() bool { return b.Do(testbed.Request{Token: token}).Status == 200 })
			if previous != "" {
				b.Want(t, 503, testbed.Request{Token: previous})
				b.WantLog("lower jwks_cooldown")
			}
			previous = token
		})
	}
	b.Reload(testbed.Site("jwks_cooldown 10ms\njwks_file "+b.Home+"/keys.json", ""))
	b.WriteFile("keys.json", "{")
	b.Want(t, 503, testbed.Request{Token: b.Token(nil)})
	b.Want(t, 200, testbed.Request{Token: previous})
	assert.Equal(t, "calls to the issuer", b.Issuer.RequestCount("*"), 0)
}

func TestMalformedUnusedMembersOfIssuerMetadataAreIgnored(t *testing.T) {
	t.Parallel()
	b := testbed.New(t)
	b.Issuer.Handle(testbed.IssuerMetadataPath, testbed.RespondJSON(b.Expand("\uFEFF"+`{"issuer":"$ISSUER","jwks_uri":"$ISSUER/jwks","Issuer":"other",
		"grant_types_supported":"authorization_code","registration_endpoint":false,"x":1,"x":1,"op_name":"caf`+"\xe9"+`"}`)))
	b.Start(testbed.Site("", "")).Want(t, 200, testbed.Request{Token: b.Token(nil)})
}

func TestQueryInAnIssuersURLIsNeverShown(t *testing.T) {
	t.Parallel()
	b := testbed.New(t)
	b.Env = []string{"KEY=an-api-key"}
	b.Start(testbed.Site("jwks_refresh 20ms\njwks_url $ISSUER/jwks?key={env.KEY}\nintrospection $ISSUER/absent?key={env.KEY}",
		"issuer https://a.example {\ndiscovery_url http://127.0.0.1:"+testbed.FreePort(t)+"/?key={env.KEY}\n}"))
	b.Want(t, 200, testbed.Request{Token: b.Token(nil)})
	b.Want(t, 503, testbed.Request{Token: "opaque"})
	b.Issuer.Handle("/jwks", testbed.RespondJSON("{}"))
	b.WantLog("could not load keys", `no \"keys\" array`)
	b.WantLog("could not load keys", "connection refused")
	assert.NotContains(t, "what the operator sees", b.Caddy.Log()+testbed.Must(b.Caddy.Get("/metrics"))+testbed.Must(b.Caddy.Get("/mcp_auth/issuers")), "an-api-key")
}

func TestClientDisconnectIsNotLoggedAsAnIssuerOutage(t *testing.T) {
	t.Parallel()
	b := testbed.New(t)
	b.GlobalOptions = "debug"
	b.Start(testbed.Site("jwks_cooldown 20s", "")).Want(t, 200, testbed.Request{Token: b.Token(nil)})
	ctx, hangUp := context.WithCancel(t.Context())
	junk := b.NewRequest(testbed.Request{Method: "GET", Token: testbed.NewSigner("ES256", "junk").Sign(nil, b.Claims(nil))})
	go testbed.Send(b.Client, junk.WithContext(ctx))
	testbed.Eventually(t, "the request to wait", func() bool {
		return strings.Contains(testbed.Must(b.Caddy.Get("/debug/pprof/goroutine?debug=1")), "awaitKey")
	})
	hangUp()
	b.WantLog(`"level":"debug"`, `"reason":"client_gone"`)
	assert.NotContains(t, "the log", b.Caddy.Log(), "keys_unavailable")
}

func TestRiskyKeySettingsGetAWarning(t *testing.T) {
	t.Parallel()
	b := testbed.New(t)
	// Validating calls no issuer.
	validate := func(issuerOptions string) string {
		return b.RunCommand("", "validate", "--config", b.WriteFile("Caddyfile", b.Config(testbed.Site(issuerOptions, "")))).Stderr
	}
	assert.NotContains(t, "an issuer on loopback", validate(""), "plain http", "jwks_cooldown")
	assert.Contains(t, "keys over http", validate("jwks_url http://keys.example.com/jwks"), "plain http", "http://keys.example.com/jwks")
	assert.Contains(t, "a long cooldown", validate("jwks_cooldown 1h"), "jwks_cooldown is longer than jwks_refresh")
}

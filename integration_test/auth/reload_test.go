package auth

import (
	"fmt"
	"net/http"
	"strings"
	"sync"
	"sync/atomic"
	"testing"

	"github.com/golang-jwt/jwt/v5"

	"github.com/caddymcpauth/caddy-mcp-auth/integration_test/testbed"
	"github.com/caddymcpauth/caddy-mcp-auth/integration_test/testbed/assert"
)

func TestReloadLosesNoRequest(t *testing.T) {
	t.Parallel()
	b, second := testbed.New(t), testbed.NewIssuer(t)
	configs := []string{testbed.Site("", "scopes a"), testbed.Site("", "scopes b\nissuer "+second.URL)}
	// HTTP/2, as clients speak it over TLS, can close a connection without losing a request.
	// HTTP/1.1 can't, with or without this plugin.
	b.GlobalOptions = "servers {\nprotocols h1 h2c\n}"
	var http2 http.Protocols
	http2.SetUnencryptedHTTP2(true)
	b.Start(configs[0])
	always := testbed.Request{Token: b.Token(jwt.MapClaims{"scope": "a b"})}
	onlyA, ofSecond := testbed.Request{Token: b.Token(jwt.MapClaims{"scope": "a"})}, testbed.Request{Token: second.Token(b.Resource, jwt.MapClaims{"scope": "b"})}

	var served atomic.Int64
	var done atomic.Bool
	var traffic sync.WaitGroup
	other := *b
	other.Client = &http.Client{Timeout: testbed.Timeout, Transport: &http.Transport{Protocols: &http2}}
	for range 4 {
		traffic.Go(func() {
			for n := 0; n < 50_000 && !done.Load(); n++ {
				if got := other.Do(always); got.Status != 200 {
					t.Errorf("a request failed: %d %s", got.Status, got.Body)
				}
				served.Add(1)
			}
		})
	}
	defer traffic.Wait()
	defer done.Store(true)

	for round := 1; round <= 10; round++ {
		before := served.Load()
		testbed.Eventually(t, "traffic", func() bool { return served.Load() > before+20 })
		b.Reload(configs[round%2])
		assert.Equal(t, "a token with the first scope", b.Do(onlyA).Status, []int{200, 403}[round%2])
		assert.Equal(t, "a token of the second issuer", b.Do(ofSecond).Status, []int{401, 200}[round%2])
	}
	for _, bad := range []string{testbed.Site("", `scopes "a b"`), testbed.Site("", "scopes c\nsecret {env.NOT_SET}"), testbed.Site("jwks_file /no/such/file", "")} {
		if err := b.Caddy.Load(b.Config(bad)); err == nil {
			t.Errorf("loaded:\n%s", bad)
		}
		assert.Equal(t, "after a bad config", b.Do(onlyA).Status, 200)
	}
	assert.Equal(t, "fetches of the issuer that stayed", b.Issuer.RequestCount("/jwks"), 1)
}

func TestBlocksShareKeysAndLeaveNoGoroutine(t *testing.T) {
	t.Parallel()
	b := testbed.New(t).Start(":$PORT")
	ours := func() (count int) {
		for stack := range strings.SplitSeq(testbed.Must(b.Caddy.Get("/debug/pprof/goroutine?debug=2")), "\n\n") {
			// Caddy's main runs from this module too.
			if !strings.Contains(stack, "caddyproc") && (strings.Contains(stack, "caddy-mcp-auth") || strings.Contains(stack, "otter") || strings.Contains(stack, "persistConn")) {
				count++
			}
		}
		return count
	}
	config := ":$PORT {\n"
	for n := range 5 {
		config += fmt.Sprintf("handle /%d {\nmcp_auth {\nresource $ORIGIN/%[1]d\nissuer $ISSUER {\nclient_id c%[1]d\nclient_secret s\n}\n}\nrespond 200\n}\n", n)
	}
	b.Reload(config + "}")
	for n := range 5 {
		path := fmt.Sprint("/", n)
		b.Want(t, 200, testbed.Request{Path: path, Token: b.Issuer.Token(b.Origin+path, nil)})
	}
	assert.Equal(t, "fetches", b.Issuer.RequestCount("/jwks"), 1)
	assert.Equal(t, "goroutines are seen", ours() > 5, true)

	// A load that fails halfway must let go of what it took.
	if err := b.Caddy.Load(b.Config(config + "reverse_proxy $UPSTREAM {\ntransport http {\ntls_trust_pool file /no/such/file\n}\n}\n}")); err == nil {
		t.Fatal("a bad config loaded")
	}
	b.Reload(":$PORT")
	testbed.Eventually(t, "the goroutines to end", func() bool { return ours() == 0 })
	assert.Equal(t, "issuers", testbed.Must(b.Caddy.Get("/mcp_auth/issuers")), "[]\n")
}

func TestReloadWithNewTimingsKeepsKeysAndRequestsInFlight(t *testing.T) {
	t.Parallel()
	b := testbed.New(t)
	c := b.ServeBackChannel("")
	config := func(maxStale string) string {
		return testbed.Site(testbed.ClientCredentials+"introspection\njwks_cooldown 10ms\njwks_max_stale "+maxStale, "")
	}
	b.Start(config("1h")).Want(t, 200, testbed.Request{Token: b.Token(nil)})

	arrived, release := make(chan struct{}, 8), make(chan struct{})
	hold := func(string) { arrived <- struct{}{}; <-release }
	c.BeforeResponse.Store(&hold)
	b.Issuer.Handle("/jwks", func(w http.ResponseWriter, r *http.Request) { hold(""); b.Issuer.Issuer.ServeHTTP(w, r) })
	rotateKey(t, b.Issuer)
	var underWay sync.WaitGroup
	for _, r := range []testbed.Request{c.Activate(b, "opaque", nil), {Token: b.Token(nil)}} {
		underWay.Go(func() { assert.Equal(t, "a request under way", b.Do(r).Status, 200) })
		<-arrived
	}
	b.Reload(config("2h"))
	close(release)
	underWay.Wait()

	b.Want(t, 200, testbed.Request{Token: b.Token(jwt.MapClaims{"jti": "1"})})
	b.Issuer.Handle("/jwks", testbed.Respond(500, "text/plain", ""))
	b.Reload(config("3h"))
	b.Want(t, 200, testbed.Request{Token: b.Token(jwt.MapClaims{"jti": "2"})})
}

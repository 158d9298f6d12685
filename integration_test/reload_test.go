package integration

import (
	"fmt"
	"net/http"
	"strings"
	"sync"
	"sync/atomic"
	"testing"

	"github.com/golang-jwt/jwt/v5"
)

func TestReloadUnderTraffic(t *testing.T) {
	t.Parallel()
	b, second := newBed(t), newIssuer(t)
	configs := []string{site("", "scopes a"), site("", "scopes b\nissuer "+second.url)}
	// HTTP/2, as clients speak it over TLS, can close a connection without losing a request.
	// HTTP/1.1 can't, with or without this plugin.
	b.globals = "servers {\nprotocols h1 h2c\n}"
	var http2 http.Protocols
	http2.SetUnencryptedHTTP2(true)
	b.start(configs[0])
	always := request{token: b.token(jwt.MapClaims{"scope": "a b"})}
	onlyA, ofSecond := request{token: b.token(jwt.MapClaims{"scope": "a"})}, request{token: second.token(b.resource, jwt.MapClaims{"scope": "b"})}

	var served atomic.Int64
	var done atomic.Bool
	var traffic sync.WaitGroup
	other := *b
	other.client = &http.Client{Timeout: patience, Transport: &http.Transport{Protocols: &http2}}
	for range 4 {
		traffic.Go(func() {
			for n := 0; n < 50_000 && !done.Load(); n++ {
				if got := other.do(always); got.status != 200 {
					t.Errorf("a request failed: %d %s", got.status, got.body)
				}
				served.Add(1)
			}
		})
	}
	defer traffic.Wait()
	defer done.Store(true)

	for round := 1; round <= 10; round++ {
		before := served.Load()
		eventually(t, "traffic", func() bool { return served.Load() > before+20 })
		b.reload(configs[round%2])
		equal(t, "a token with the first scope", b.do(onlyA).status, []int{200, 403}[round%2])
		equal(t, "a token of the second issuer", b.do(ofSecond).status, []int{401, 200}[round%2])
	}
	for _, bad := range []string{site("", `scopes "a b"`), site("", "scopes c\nsecret {env.NOT_SET}"), site("jwks_file /no/such/file", "")} {
		if err := b.caddy.Load(b.config(bad)); err == nil {
			t.Errorf("loaded:\n%s", bad)
		}
		equal(t, "after a bad config", b.do(onlyA).status, 200)
	}
	equal(t, "fetches of the issuer that stayed", b.issuer.count("/jwks"), 1)
}

func TestBlocksShareKeysAndLeaveNoGoroutine(t *testing.T) {
	t.Parallel()
	b := newBed(t).start(":$PORT")
	ours := func() (count int) {
		for stack := range strings.SplitSeq(must(b.caddy.Get("/debug/pprof/goroutine?debug=2")), "\n\n") {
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
	b.reload(config + "}")
	for n := range 5 {
		path := fmt.Sprint("/", n)
		b.want(t, 200, request{path: path, token: b.issuer.token(b.origin+path, nil)})
	}
	equal(t, "fetches", b.issuer.count("/jwks"), 1)
	equal(t, "goroutines are seen", ours() > 5, true)

	// A load that fails halfway must let go of what it took.
	if err := b.caddy.Load(b.config(config + "reverse_proxy $UPSTREAM {\ntransport http {\ntls_trust_pool file /no/such/file\n}\n}\n}")); err == nil {
		t.Fatal("a bad config loaded")
	}
	b.reload(":$PORT")
	eventually(t, "the goroutines to end", func() bool { return ours() == 0 })
	equal(t, "issuers", must(b.caddy.Get("/mcp_auth/issuers")), "[]\n")
}

func TestNewTimingsCostNeitherKeysNorRequestsUnderWay(t *testing.T) {
	t.Parallel()
	b := newBed(t)
	c := b.serveBackChannel("")
	config := func(maxStale string) string {
		return site(ourCredentials+"introspection\njwks_cooldown 10ms\njwks_max_stale "+maxStale, "")
	}
	b.start(config("1h")).want(t, 200, request{token: b.token(nil)})

	arrived, release := make(chan struct{}, 8), make(chan struct{})
	hold := func(string) { arrived <- struct{}{}; <-release }
	c.hold.Store(&hold)
	b.issuer.handle("/jwks", func(w http.ResponseWriter, r *http.Request) { hold(""); b.issuer.Issuer.ServeHTTP(w, r) })
	rotate(t, b.issuer)
	var underWay sync.WaitGroup
	for _, r := range []request{c.grant(b, "opaque", nil), {token: b.token(nil)}} {
		underWay.Go(func() { equal(t, "a request under way", b.do(r).status, 200) })
		<-arrived
	}
	b.reload(config("2h"))
	close(release)
	underWay.Wait()

	b.want(t, 200, request{token: b.token(jwt.MapClaims{"jti": "1"})})
	b.issuer.handle("/jwks", answer(500, "text/plain", ""))
	b.reload(config("3h"))
	b.want(t, 200, request{token: b.token(jwt.MapClaims{"jti": "2"})})
}

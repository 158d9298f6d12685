package auth

import (
	"fmt"
	"net/http"
	"strings"
	"sync"
	"sync/atomic"
	"testing"

	"github.com/caddymcpauth/caddy-mcp-auth/integration_test/testbed"
	"github.com/caddymcpauth/caddy-mcp-auth/integration_test/testbed/assert"
)

func TestReloadLosesNoRequest(t *testing.T) {
	t.Parallel()
	b := testbed.New(t)
	secondIssuer := testbed.NewIssuer(t)
	// The test alternates between two configs. The statuses show which one is in effect.
	configs := []struct {
		caddyfile          string
		onlyScopeAStatus   int
		secondIssuerStatus int
	}{
		{caddyfile: testbed.Site("", "scopes a"), onlyScopeAStatus: 200, secondIssuerStatus: 401},
		{caddyfile: testbed.Site("", "scopes b\nissuer "+secondIssuer.URL), onlyScopeAStatus: 403, secondIssuerStatus: 200},
	}
	b.GlobalOptions = "servers {\nprotocols h1 h2c\n}"
	b.Start(configs[0].caddyfile)
	withBothScopes := testbed.Request{Token: b.Token(object{"scope": "a b"})}
	withOnlyScopeA := testbed.Request{Token: b.Token(object{"scope": "a"})}
	fromSecondIssuer := testbed.Request{Token: secondIssuer.Token(b.Resource, object{"scope": "b"})}

	// The background traffic uses HTTP/2, as clients do over TLS, because HTTP/2 can close a
	// connection without losing a request. HTTP/1.1 cannot, with or without this plugin.
	var protocols http.Protocols
	protocols.SetUnencryptedHTTP2(true)
	http2Bed := *b
	http2Bed.Client = &http.Client{Timeout: testbed.Timeout, Transport: &http.Transport{Protocols: &protocols}}
	var served atomic.Int64
	var done atomic.Bool
	var traffic sync.WaitGroup
	for range 4 {
		traffic.Go(func() {
			for i := 0; i < 50_000 && !done.Load(); i++ {
				if got := http2Bed.Do(withBothScopes); got.Status != 200 {
					t.Errorf("a request failed: %d %s", got.Status, got.Body)
				}
				served.Add(1)
			}
		})
	}
	defer traffic.Wait()
	defer done.Store(true)

	for round := 1; round <= 10; round++ {
		servedBefore := served.Load()
		testbed.Eventually(t, "traffic", func() bool { return served.Load() > servedBefore+20 })

		config := configs[round%2]
		b.Reload(config.caddyfile)

		assert.Equal(t, "a token with only scope a", b.Do(withOnlyScopeA).Status, config.onlyScopeAStatus)
		assert.Equal(t, "a token of the second issuer", b.Do(fromSecondIssuer).Status, config.secondIssuerStatus)
	}

	// A config that fails to load leaves the running one in effect.
	for _, invalidConfig := range []string{
		testbed.Site("", `scopes "a b"`),
		testbed.Site("", "scopes c\nsecret {env.NOT_SET}"),
		testbed.Site("jwks_file /no/such/file", ""),
	} {
		if err := b.Caddy.Load(b.Config(invalidConfig)); err == nil {
			t.Errorf("loaded:\n%s", invalidConfig)
		}
		assert.Equal(t, "after an invalid config", b.Do(withOnlyScopeA).Status, 200)
	}
	assert.Equal(t, "fetches from the issuer that is in both configs", b.Issuer.RequestCount("/jwks"), 1)
}

// countPluginGoroutines returns how many of Caddy's goroutines belong to the plugin, to its caches
// (the otter library) or to its HTTP connections (persistConn).
func countPluginGoroutines(b *testbed.Bed) int {
	count := 0
	for stack := range strings.SplitSeq(getAdmin(b, "/debug/pprof/goroutine?debug=2"), "\n\n") {
		// Caddy's main function is called from this module too, by the package caddyproc.
		if strings.Contains(stack, "caddyproc") {
			continue
		}
		if strings.Contains(stack, "caddy-mcp-auth") || strings.Contains(stack, "otter") || strings.Contains(stack, "persistConn") {
			count++
		}
	}
	return count
}

func TestBlocksShareKeysAndLeaveNoGoroutine(t *testing.T) {
	t.Parallel()
	const blocks = 5
	b := testbed.New(t).Start(":$PORT")
	var routes string
	for i := range blocks {
		routes += fmt.Sprintf(`handle /%[1]d {
			mcp_auth {
				resource $ORIGIN/%[1]d
				issuer $ISSUER {
					client_id c%[1]d
					client_secret s
				}
			}
			respond 200
		}
		`, i)
	}
	b.Reload(":$PORT {\n" + routes + "}")

	for i := range blocks {
		path := fmt.Sprint("/", i)
		token := b.Issuer.Token(b.Origin+path, nil)
		b.Want(t, 200, testbed.Request{Path: path, Token: token})
	}
	assert.Equal(t, "fetches", b.Issuer.RequestCount("/jwks"), 1)
	assert.Equal(t, "the plugin's goroutines are visible", countPluginGoroutines(b) > blocks, true)

	// A load that fails halfway must release the issuers and caches that it has acquired.
	const invalidProxy = `reverse_proxy $UPSTREAM {
		transport http {
			tls_trust_pool file /no/such/file
		}
	}`
	if err := b.Caddy.Load(b.Config(":$PORT {\n" + routes + invalidProxy + "\n}")); err == nil {
		t.Fatal("an invalid config loaded")
	}

	b.Reload(":$PORT")
	testbed.Eventually(t, "the goroutines to end", func() bool { return countPluginGoroutines(b) == 0 })
	assert.Equal(t, "issuers", getAdmin(b, "/mcp_auth/issuers"), "[]\n")
}

func TestReloadWithNewTimingsKeepsKeysAndRequestsInFlight(t *testing.T) {
	t.Parallel()
	b := testbed.New(t)
	backChannel := b.ServeBackChannel("")
	siteWithMaxStale := func(maxStale string) string {
		return testbed.Site(testbed.ClientCredentials+`introspection
			jwks_cooldown 10ms
			jwks_max_stale `+maxStale, "")
	}
	b.Start(siteWithMaxStale("1h"))
	b.Want(t, 200, testbed.Request{Token: b.Token(nil)})

	// The issuer blocks introspection and fetches of its keys until release is closed.
	arrived := make(chan struct{}, 8)
	release := make(chan struct{})
	waitForRelease := func(string) {
		arrived <- struct{}{}
		<-release
	}
	backChannel.BeforeResponse.Store(&waitForRelease)
	b.Issuer.Handle("/jwks", func(w http.ResponseWriter, r *http.Request) {
		waitForRelease("")
		b.Issuer.Issuer.ServeHTTP(w, r)
	})

	// Reload while one request waits for introspection, and another waits for a new key.
	rotateKey(t, b.Issuer)
	withOpaqueToken := backChannel.Activate(b, "opaque", nil)
	withNewKey := testbed.Request{Token: b.Token(nil)}
	var inFlight sync.WaitGroup
	for _, request := range []testbed.Request{withOpaqueToken, withNewKey} {
		inFlight.Go(func() {
			assert.Equal(t, "a request in flight", b.Do(request).Status, 200)
		})
		<-arrived
	}
	b.Reload(siteWithMaxStale("2h"))
	close(release)
	inFlight.Wait()

	// The cached keys also survive a reload while the issuer is down.
	b.Want(t, 200, testbed.Request{Token: b.Token(object{"jti": "1"})})
	b.Issuer.Handle("/jwks", testbed.Respond(500, "text/plain", ""))
	b.Reload(siteWithMaxStale("3h"))
	b.Want(t, 200, testbed.Request{Token: b.Token(object{"jti": "2"})})
}

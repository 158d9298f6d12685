package auth

import (
	"context"
	"encoding/json"
	"fmt"
	"io"
	"net/http"
	"net/http/httptest"
	"strings"
	"testing"
	"time"

	"github.com/caddymcpauth/caddy-mcp-auth/integration_test/testbed"
	"github.com/caddymcpauth/caddy-mcp-auth/integration_test/testbed/assert"
)

// tokenWithUnknownKey returns a JWT with valid claims and a key ID that the issuer does not publish.
// A request with such a token waits for the plugin's next fetch of the keys.
func tokenWithUnknownKey(b *testbed.Bed) string {
	return testbed.NewSigner("ES256", "unknown").Sign(nil, b.Claims(nil))
}

func TestKeyRotationWorksDuringAFloodOfUnknownKeyIDs(t *testing.T) {
	t.Parallel()
	const cooldown = 200 * time.Millisecond
	start := time.Now()
	b := testbed.New(t).Start(testbed.Site("jwks_cooldown "+cooldown.String(), ""))
	payload := testbed.Base64URL([]byte(testbed.ToJSON(b.Claims(nil))))
	oldKeyToken := b.Token(nil)

	concurrently(10_000, 400, func(i int) {
		header := testbed.Base64URL(fmt.Appendf(nil, `{"alg":"RS256","kid":"unknown-%d"}`, i))
		got := b.Do(testbed.Request{Token: header + "." + payload + ".c2ln"})
		assert.Equal(t, "a token with an unknown key ID", got.Status, 401)

		// The issuer rotates its key four times during the flood.
		if i%2500 == 1250 {
			rotateKey(t, b.Issuer)
			withNewKey := b.Do(testbed.Request{Token: b.Token(nil)})
			assert.Equal(t, "a new key's first token", withNewKey.Status, 200)
			withOldKey := b.Do(testbed.Request{Token: oldKeyToken})
			assert.Equal(t, "an older token", withOldKey.Status, 200)
		}
	})

	fetches := b.Issuer.RequestCount("/jwks")
	maxFetches := int(time.Since(start)/cooldown) + 1
	if fetches > maxFetches {
		t.Errorf("%d fetches in %d cooldowns", fetches, maxFetches)
	}
	assert.Equal(t, "discoveries", b.Issuer.RequestCount(testbed.IssuerMetadataPath), 1)

	// For each reason, the plugin logs a burst of lines and then one line per interval.
	const logBurst, logInterval = 10, 10 * time.Second
	lines := len(b.LogLines(`"reason":"unknown_key"`))
	maxLines := logBurst + int(time.Since(start)/logInterval) + 1
	if lines == 0 || lines > maxLines {
		t.Errorf("the flood made %d lines in the log", lines)
	}
}

func TestTokensWithAKnownKeyDoNotWaitForAFetch(t *testing.T) {
	t.Parallel()
	b := testbed.New(t).Start(testbed.Site("jwks_cooldown 10ms", ""))
	b.Want(t, 200, testbed.Request{Token: b.Token(nil)})

	// An unknown key ID starts a fetch, which the issuer blocks until release is closed.
	fetchStarted := make(chan struct{}, 1)
	release := make(chan struct{})
	b.Issuer.Handle("/jwks", func(w http.ResponseWriter, r *http.Request) {
		fetchStarted <- struct{}{}
		<-release
		b.Issuer.Issuer.ServeHTTP(w, r)
	})
	unknownKeyStatus := make(chan int)
	go func() {
		got := b.Do(testbed.Request{Token: tokenWithUnknownKey(b)})
		unknownKeyStatus <- got.Status
	}()
	<-fetchStarted

	uncachedToken := b.Token(object{"jti": "never seen"})
	b.Want(t, 200, testbed.Request{Token: uncachedToken})
	close(release)

	// If the valid token had waited, the fetch would have timed out, and this status would be 503.
	assert.Equal(t, "the token with an unknown key ID", <-unknownKeyStatus, 401)
}

func TestRemovedKeyStopsWorkingAtTheNextRefresh(t *testing.T) {
	t.Parallel()
	b := testbed.New(t).Start(testbed.Site("jwks_refresh 50ms", ""))
	cachedToken := b.Token(nil)
	uncachedToken := b.Token(object{"jti": "2"})
	b.Want(t, 200, testbed.Request{Token: cachedToken})

	rotateKey(t, b.Issuer)
	b.Issuer.Retire()
	// Wait for two more fetches, because the second begins only once the first one's keys are in use.
	fetches := b.Issuer.RequestCount("/jwks")
	testbed.Eventually(t, "two refreshes", func() bool { return b.Issuer.RequestCount("/jwks") >= fetches+2 })

	b.Want(t, 401, testbed.Request{Token: cachedToken})
	b.Want(t, 401, testbed.Request{Token: uncachedToken})
	b.Want(t, 200, testbed.Request{Token: b.Token(nil)})
}

func TestBrokenIssuerAffectsNeitherCachedKeysNorOtherIssuers(t *testing.T) {
	t.Parallel()
	hang := func(_ http.ResponseWriter, r *http.Request) { <-r.Context().Done() }
	redirectToSelf := func(w http.ResponseWriter, r *http.Request) { http.Redirect(w, r, r.URL.Path, http.StatusFound) }
	send100MB := func(w http.ResponseWriter, _ *http.Request) {
		for range 100 {
			if _, err := io.WriteString(w, strings.Repeat(" ", 1<<20)); err != nil {
				return
			}
		}
	}

	for fault, tc := range map[string]struct {
		handler   http.HandlerFunc
		wantError string
	}{
		"hangs":        {hang, "Timeout"},
		"returns 500":  {testbed.Respond(500, "text/plain", ""), "responded with 500"},
		"returns HTML": {testbed.Respond(200, "text/html", "\n<!doctype html>"), "HTML"},
		"has no keys":  {testbed.RespondJSON(`{"keys":[]}`), "no usable key"},
		"loops":        {redirectToSelf, "redirects"},
		"sends 100 MB": {send100MB, "larger than 1 MiB"},
	} {
		t.Run(fault, func(t *testing.T) {
			t.Parallel()
			b := testbed.New(t)
			healthyIssuer := testbed.NewIssuer(t)
			healthyIssuerBlock := "issuer " + healthyIssuer.URL + " {\njwks_cooldown 10ms\n}"
			config := testbed.Site("jwks_url $ISSUER/jwks\njwks_refresh 50ms", healthyIssuerBlock)
			b.Start(config)
			b.Want(t, 200, testbed.Request{Token: b.Token(nil)})
			b.Issuer.Handle("*", tc.handler)

			// The healthy issuer's tokens work at a Caddy that starts during the outage, and after a reload.
			lateInstance := b.NewInstance(t.TempDir()).Start(config)
			lateInstance.Want(t, 200, testbed.Request{Token: healthyIssuer.Token(b.Resource, nil)})
			b.Reload(config)
			rotateKey(t, healthyIssuer)
			b.Want(t, 200, testbed.Request{Token: healthyIssuer.Token(b.Resource, nil)})

			// The first Caddy keeps using the keys that it fetched before the outage.
			b.WantLog("could not load keys", tc.wantError, `"serving_earlier_keys":true`)
			b.Want(t, 200, testbed.Request{Token: b.Token(object{"jti": "never seen"})})
			assert.Contains(t, "the admin API", getAdmin(b, "/mcp_auth/issuers"), `"state":"stale"`, tc.wantError)

			// The late Caddy has no keys for this issuer, but needs none to refuse an expired token.
			lateInstance.WantLog("could not load keys", `"serving_earlier_keys":false`)
			lateInstance.Want(t, 503, testbed.Request{Token: b.Token(nil)})
			lateInstance.Want(t, 401, testbed.Request{Token: b.Token(object{"exp": 1})})

			// When the issuer recovers, the late Caddy fetches its keys without a reload.
			b.Issuer.Handle("*", nil)
			lateInstance.WantLog("loaded keys", `"issuer":"`+b.Issuer.URL+`"`)
			lateInstance.Want(t, 200, testbed.Request{Token: b.Token(nil)})
		})
	}
}

func TestCachedKeysAreUsedOnlyUntilMaxStale(t *testing.T) {
	t.Parallel()
	b := testbed.New(t).Start(testbed.Site("jwks_refresh 20ms\njwks_max_stale 200ms", ""))
	request := testbed.Request{Token: b.Token(nil)}
	b.Want(t, 200, request)

	b.Issuer.Handle("*", testbed.Respond(500, "text/plain", ""))
	testbed.Eventually(t, "a 503", func() bool { return b.Do(request).Status == 503 })
	assert.Contains(t, "the admin API", getAdmin(b, "/mcp_auth/issuers"), `"state":"unavailable"`)

	b.Issuer.Handle("*", nil)
	testbed.Eventually(t, "a 200", func() bool { return b.Do(request).Status == 200 })
}

func TestIssuerWithAPrivateCANeedsCAFile(t *testing.T) {
	t.Parallel()
	b := testbed.New(t)
	tlsServer := httptest.NewUnstartedServer(b.Issuer)
	tlsServer.Config.ErrorLog = testbed.QuietLog
	tlsServer.StartTLS()
	t.Cleanup(tlsServer.Close)
	certificate := testbed.EncodePEM("CERTIFICATE", tlsServer.Certificate().Raw)
	keysAt := func(path string) string { return "jwks_cooldown 10ms\njwks_url " + tlsServer.URL + path + "\n" }

	b.Start(testbed.Site(keysAt("/jwks"), ""))
	b.Want(t, 503, testbed.Request{Token: b.Token(nil)})
	b.WantLog("could not load keys", "certificate")

	for encoding, content := range testbed.FileEncodings(certificate) {
		t.Run(encoding, func(t *testing.T) {
			// Each case has its own URL, so that it cannot use the keys that an earlier case fetched.
			keysPath := "/jwks?" + testbed.Base64URL([]byte(encoding))
			caPath := b.WriteFile("ca.pem", content)
			b.Reload(testbed.Site(keysAt(keysPath)+"ca_file "+caPath, ""))

			b.Want(t, 200, testbed.Request{Token: b.Token(nil)})
			b.Want(t, 401, testbed.Request{Token: b.Token(object{"iss": tlsServer.URL})})
		})
	}

	// A redirect from https to http is not followed.
	b.Issuer.Handle("/moved", http.RedirectHandler(b.Issuer.URL+"/jwks", http.StatusFound).ServeHTTP)
	caPath := b.WriteFile("ca.pem", certificate)
	b.Reload(testbed.Site(keysAt("/moved")+"ca_file "+caPath, ""))
	b.Want(t, 503, testbed.Request{Token: b.Token(nil)})
	b.WantLog("could not load keys", "from https to http")
}

func TestKeyFileIsReadInAnyEncodingAndAgainOnReload(t *testing.T) {
	t.Parallel()
	b := testbed.New(t).Start(":$PORT")
	var previousToken string
	for encoding := range testbed.FileEncodings("") {
		t.Run(encoding, func(t *testing.T) {
			key := testbed.NewSigner("ES256", "clé "+encoding)
			keySet := testbed.Must(json.MarshalIndent(json.RawMessage(testbed.KeySet(key.JWK)), "", "  "))
			keysPath := b.WriteFile("keys.json", testbed.FileEncodings(string(keySet))[encoding])

			// With so long a cooldown, only the reload can make the plugin read the file.
			b.Reload(testbed.Site("jwks_cooldown 10m\njwks_file "+keysPath, ""))

			token := key.Sign(nil, b.Claims(nil))
			testbed.Eventually(t, "the new key", func() bool { return b.Do(testbed.Request{Token: token}).Status == 200 })
			if previousToken != "" {
				// The previous key is gone, and a request does not wait out this cooldown for another read.
				b.Want(t, 503, testbed.Request{Token: previousToken})
				b.WantLog("lower jwks_cooldown")
			}
			previousToken = token
		})
	}

	// When the file becomes invalid, an unknown key cannot be verified, but the cached key still works.
	b.Reload(testbed.Site("jwks_cooldown 10ms\njwks_file "+b.Home+"/keys.json", ""))
	b.WriteFile("keys.json", "{")
	b.Want(t, 503, testbed.Request{Token: b.Token(nil)})
	b.Want(t, 200, testbed.Request{Token: previousToken})
	assert.Equal(t, "requests to the issuer", b.Issuer.RequestCount("*"), 0)
}

func TestClientDisconnectIsNotLoggedAsAnIssuerOutage(t *testing.T) {
	t.Parallel()
	b := testbed.New(t)
	b.GlobalOptions = "debug"
	b.Start(testbed.Site("jwks_cooldown 20s", ""))
	b.Want(t, 200, testbed.Request{Token: b.Token(nil)})

	ctx, disconnect := context.WithCancel(t.Context())
	request := b.NewRequest(testbed.Request{Method: "GET", Token: tokenWithUnknownKey(b)})
	go testbed.Send(b.Client, request.WithContext(ctx))
	// awaitKey is the plugin's function in which a request waits for the next fetch of the keys.
	testbed.Eventually(t, "the request to wait", func() bool {
		return strings.Contains(getAdmin(b, "/debug/pprof/goroutine?debug=1"), "awaitKey")
	})
	disconnect()

	b.WantLog(`"level":"debug"`, `"reason":"client_gone"`)
	assert.NotContains(t, "the log", b.Caddy.Log(), "keys_unavailable")
}

func TestRiskyKeySettingsGetAWarning(t *testing.T) {
	t.Parallel()
	b := testbed.New(t)
	// `caddy validate` sends no request to an issuer, so a config may name any host.
	warningsFor := func(issuerOptions string) string {
		configPath := b.WriteFile("Caddyfile", b.Config(testbed.Site(issuerOptions, "")))
		return b.RunCommand("", "validate", "--config", configPath).Stderr
	}

	warnings := warningsFor("")
	assert.NotContains(t, "an issuer on loopback", warnings, "plain http", "jwks_cooldown")

	warnings = warningsFor("jwks_url http://keys.example.com/jwks")
	assert.Contains(t, "keys over http", warnings, "plain http", "http://keys.example.com/jwks")

	warnings = warningsFor("jwks_cooldown 1h")
	assert.Contains(t, "a long cooldown", warnings, "jwks_cooldown is longer than jwks_refresh")
}

package auth

import (
	"encoding/json"
	"net/http"
	"strings"
	"testing"
	"time"

	"github.com/caddymcpauth/caddy-mcp-auth/integration_test/testbed"
	"github.com/caddymcpauth/caddy-mcp-auth/integration_test/testbed/assert"
)

func TestMetricsKeepCountingAcrossReloads(t *testing.T) {
	t.Parallel()
	config := testbed.Site("", `policy {
		tool denied deny
		tool open public
	}`)
	b := testbed.New(t).Start(config)
	b.Upstream.SetHandler(testbed.RespondJSON(testbed.UnfilteredList))
	token := b.Token(nil)

	for range 2 {
		b.Want(t, 200, testbed.Request{Token: token})
		b.Want(t, 200, testbed.Request{Token: token, Body: testbed.RPC("tools/list", "{}")})
		b.Want(t, 403, testbed.Request{Token: token, Body: testbed.ToolCall("denied")})
		b.Want(t, 200, testbed.Request{Body: testbed.ToolCall("open")})
		untrustedToken := b.Token(object{"iss": "https://chosen-by-caller.example"})
		b.Want(t, 401, testbed.Request{Token: untrustedToken, Body: testbed.ToolCall("chosen-by-caller")})
		b.Reload(config)
	}
	invalidConfig := testbed.Site("", "secret {env.NOT_SET}")
	if err := b.Caddy.Load(b.Config(invalidConfig)); err == nil {
		t.Fatal("an invalid config loaded")
	}
	b.Reload(config)

	metrics := getAdmin(b, "/metrics")
	for _, line := range []string{
		`caddy_mcp_auth_decisions_total{outcome="allowed",reason="ok",resource="$RESOURCE"} 4`,
		`caddy_mcp_auth_decisions_total{outcome="allowed",reason="public",resource="$RESOURCE"} 2`,
		`caddy_mcp_auth_decisions_total{outcome="refused",reason="denied",resource="$RESOURCE"} 2`,
		`caddy_mcp_auth_decisions_total{outcome="refused",reason="unknown_issuer",resource="$RESOURCE"} 2`,
		`caddy_mcp_auth_token_cache_lookups_total{resource="$RESOURCE",result="hit"} 4`,
		`caddy_mcp_auth_token_cache_lookups_total{resource="$RESOURCE",result="miss"} 4`,
		`caddy_mcp_auth_hidden_entries_total{outcome="hidden",resource="$RESOURCE"} 2`,
		`caddy_mcp_auth_issuer_calls_total{call="discovery",issuer="$ISSUER",result="ok"} 1`,
		`caddy_mcp_auth_issuer_calls_total{call="keys",issuer="$ISSUER",result="ok"} 1`,
		`caddy_mcp_auth_keys_age_seconds{issuer="$ISSUER",source="$ISSUER/jwks"} `,
	} {
		assert.Contains(t, "metrics", metrics, b.Expand(line))
	}
	// Text that a caller chooses must never become a label.
	assert.NotContains(t, "metrics", metrics, "chosen-by-caller")

	// When a resource and an issuer leave the config, their series are removed.
	b.Reload(strings.NewReplacer("$RESOURCE", "$RESOURCE-2", "$ISSUER", "$ISSUER/2").Replace(config))
	failedDiscovery := b.Expand(`{call="discovery",issuer="$ISSUER/2",result="error"}`)
	testbed.Eventually(t, "a failed discovery to be counted", func() bool {
		return strings.Contains(getAdmin(b, "/metrics"), failedDiscovery)
	})
	assert.NotContains(t, "metrics of what was removed", getAdmin(b, "/metrics"), `"`+b.Resource+`"`, `"`+b.Issuer.URL+`"`)
}

func TestAccessLogRecordsEachDecision(t *testing.T) {
	t.Parallel()
	b := testbed.New(t).Start(`:$PORT {
		mcp_auth {
			resource $RESOURCE
			issuer $ISSUER
			policy {
				tool drop deny
			}
		}
		log
		$PROXY
	}`)
	token := b.Token(nil)
	const callerFields = `"issuer":"$ISSUER","subject":"user-1","client_id":"client-1",`

	for _, tc := range []struct {
		request    testbed.Request
		wantFields string
	}{
		{
			request:    testbed.Request{Token: token, Body: testbed.RPC("tools/call", `{"name":"read","arguments":{"key":"an-argument"}}`)},
			wantFields: `"outcome":"allowed","reason":"ok",` + callerFields + `"method":"tools/call","name":"read","rule":"default allow"}`,
		},
		{
			// A refused batch is logged with the message that caused the refusal.
			request: testbed.Request{Token: token, Body: "[" + testbed.ToolCall("read") + "," + testbed.ToolCall("drop") + "]"},
			wantFields: `"outcome":"refused","reason":"denied",` + callerFields +
				`"method":"tools/call","name":"drop","batch":2,"rule":"tool drop"}`,
		},
		{
			request:    testbed.Request{Method: "GET"},
			wantFields: `"outcome":"refused","reason":"no_token"}`,
		},
		{
			// Control characters in a name stay escaped, and a long name is truncated to 512 bytes.
			request: testbed.Request{Token: token, Body: testbed.ToolCall(`a\n\u001b` + strings.Repeat("x", 8000))},
			wantFields: `"outcome":"allowed","reason":"ok",` + callerFields +
				`"method":"tools/call","name":"a\n\u001b` + strings.Repeat("x", 509) + `…"`,
		},
	} {
		b.Do(tc.request)

		line := b.WantLog("handled request", b.Expand(`"mcp_auth":{"resource":"$RESOURCE",`+tc.wantFields))
		hasUserID := strings.Contains(line, `"user_id":"user-1"`)
		assert.Equal(t, "has user_id", hasUserID, tc.request.Token != "")
	}
	assert.NotContains(t, "the log", b.Caddy.Log(), "an-argument", token[len(token)-40:])
}

func TestAdminAPIListsIssuers(t *testing.T) {
	t.Parallel()
	b := testbed.New(t)
	usableJWK := testbed.NewSigner("ES256", "one").JWK
	symmetricJWK := object{"kty": "oct", "k": "c2VjcmV0"}
	b.Issuer.Handle("/jwks", testbed.RespondJSON(testbed.KeySet(usableJWK, symmetricJWK)))
	b.Start(testbed.Site("", "issuer $ISSUER/down"))
	b.WantLog("loaded keys")
	b.WantLog("could not load keys")

	listing := getAdmin(b, "/mcp_auth/issuers")
	var issuers []struct {
		Issuer      string    `json:"issuer"`
		State       string    `json:"state"`
		KeyIDs      []string  `json:"key_ids"`
		SkippedKeys []string  `json:"skipped_keys"`
		LastFetch   time.Time `json:"last_fetch"`
		LastError   string    `json:"last_error"`
	}
	if err := json.Unmarshal([]byte(listing), &issuers); err != nil || len(issuers) != 2 {
		t.Fatal(err, listing)
	}

	healthy := issuers[0]
	assert.Equal(t, "the healthy issuer", healthy.Issuer, b.Issuer.URL)
	assert.Equal(t, "its state", healthy.State, "ready")
	assert.Equal(t, "its key IDs", testbed.ToJSON(healthy.KeyIDs), `["one"]`)
	assert.Equal(t, "its skipped keys", len(healthy.SkippedKeys), 1)
	assert.Equal(t, "its last fetch is unset", healthy.LastFetch.IsZero(), false)
	assert.Equal(t, "its last error", healthy.LastError, "")

	down := issuers[1]
	assert.Equal(t, "the state of the issuer that is down", down.State, "unavailable")
	assert.Equal(t, "its key IDs", testbed.ToJSON(down.KeyIDs), `[]`)
	assert.Equal(t, "its last fetch is unset", down.LastFetch.IsZero(), true)
	assert.Contains(t, "its last error", down.LastError, "responded with 404")

	assert.NotContains(t, "the listing", listing, "c2VjcmV0")

	post := testbed.Must(http.NewRequest(http.MethodPost, b.Caddy.Admin+"/mcp_auth/issuers", nil))
	assert.Equal(t, "POST", testbed.Send(testbed.PlainClient, post).Status, 405)
}

package auth

import (
	"encoding/json"
	"net/http"
	"strings"
	"testing"
	"time"

	"github.com/golang-jwt/jwt/v5"

	"github.com/caddymcpauth/caddy-mcp-auth/integration_test/testbed"
	"github.com/caddymcpauth/caddy-mcp-auth/integration_test/testbed/assert"
)

func TestMetricsKeepCountingAcrossReloads(t *testing.T) {
	t.Parallel()
	b := testbed.New(t)
	config := testbed.Site("", "policy {\ntool denied deny\ntool open public\n}")
	b.Start(config).Upstream.SetHandler(testbed.RespondJSON(testbed.UnfilteredList))
	token := b.Token(nil)
	for range 2 {
		b.Want(t, 200, testbed.Request{Token: token})
		b.Want(t, 200, testbed.Request{Token: token, Body: testbed.RPC("tools/list", "{}")})
		b.Want(t, 403, testbed.Request{Token: token, Body: testbed.ToolCall("denied")})
		b.Want(t, 200, testbed.Request{Body: testbed.ToolCall("open")})
		b.Want(t, 401, testbed.Request{Token: b.Token(jwt.MapClaims{"iss": "https://chosen-by-caller.example"}), Body: testbed.ToolCall("chosen-by-caller")})
		b.Reload(config)
	}
	if b.Caddy.Load(b.Config(testbed.Site("", "secret {env.NOT_SET}"))) == nil {
		t.Fatal("a bad config loaded")
	}
	b.Reload(config)

	metrics := testbed.Must(b.Caddy.Get("/metrics"))
	assert.Contains(t, "metrics", metrics, strings.Split(b.Expand(
		`caddy_mcp_auth_decisions_total{outcome="allowed",reason="ok",resource="$RESOURCE"} 4
caddy_mcp_auth_decisions_total{outcome="allowed",reason="public",resource="$RESOURCE"} 2
caddy_mcp_auth_decisions_total{outcome="refused",reason="denied",resource="$RESOURCE"} 2
caddy_mcp_auth_decisions_total{outcome="refused",reason="unknown_issuer",resource="$RESOURCE"} 2
caddy_mcp_auth_token_cache_lookups_total{resource="$RESOURCE",result="hit"} 4
caddy_mcp_auth_token_cache_lookups_total{resource="$RESOURCE",result="miss"} 4
caddy_mcp_auth_hidden_entries_total{outcome="hidden",resource="$RESOURCE"} 2
caddy_mcp_auth_issuer_calls_total{call="discovery",issuer="$ISSUER",result="ok"} 1
caddy_mcp_auth_issuer_calls_total{call="keys",issuer="$ISSUER",result="ok"} 1
caddy_mcp_auth_keys_age_seconds{issuer="$ISSUER",source="$ISSUER/jwks"} `), "\n")...)
	assert.NotContains(t, "metrics", metrics, "chosen-by-caller")

	b.Reload(strings.NewReplacer("$RESOURCE", "$RESOURCE-2", "$ISSUER", "$ISSUER/2").Replace(config))
	testbed.Eventually(t, "a failed discovery to be counted", func() bool {
		return strings.Contains(testbed.Must(b.Caddy.Get("/metrics")), b.Expand(`{call="discovery",issuer="$ISSUER/2",result="error"}`))
	})
	assert.NotContains(t, "metrics of what was removed", testbed.Must(b.Caddy.Get("/metrics")), `"`+b.Resource+`"`, `"`+b.Issuer.URL+`"`)
}

func TestAccessLogRecordsEachDecision(t *testing.T) {
	t.Parallel()
	b := testbed.New(t).Start(strings.Replace(testbed.Site("", "policy {\ntool drop deny\n}"), "$PROXY", "log\n$PROXY", 1))
	token := b.Token(nil)
	const caller = `"issuer":"$ISSUER","subject":"user-1","client_id":"client-1",`
	for _, tc := range []struct {
		request testbed.Request
		want    string
	}{
		{testbed.Request{Token: token, Body: testbed.RPC("tools/call", `{"name":"read","arguments":{"key":"an-argument"}}`)},
			`"outcome":"allowed","reason":"ok",` + caller + `"method":"tools/call","name":"read","rule":"default allow"}`},
		{testbed.Request{Token: token, Body: "[" + testbed.ToolCall("read") + "," + testbed.ToolCall("drop") + "]"},
			`"outcome":"refused","reason":"denied",` + caller + `"method":"tools/call","name":"drop","batch":2,"rule":"tool drop"}`},
		{testbed.Request{Method: "GET"}, `"outcome":"refused","reason":"no_token"}`},
		{testbed.Request{Token: token, Body: testbed.ToolCall(`a\n\u001b` + strings.Repeat("x", 8000))}, `"outcome":"allowed","reason":"ok",` + caller + `"method":"tools/call","name":"a\n\u001b` + strings.Repeat("x", 509) + `…"`},
	} {
		b.Do(tc.request)
		line := b.WantLog("handled request", b.Expand(`"mcp_auth":{"resource":"$RESOURCE",`+tc.want))
		assert.Equal(t, "has user_id", strings.Contains(line, `"user_id":"user-1"`), tc.request.Token != "")
	}
	assert.NotContains(t, "the log", b.Caddy.Log(), "an-argument", token[len(token)-40:])
}

func TestAdminAPIListsIssuers(t *testing.T) {
	t.Parallel()
	b := testbed.New(t)
	b.Issuer.Handle("/jwks", testbed.RespondJSON(testbed.KeySet(testbed.NewSigner("ES256", "one").JWK, map[string]any{"kty": "oct", "k": "c2VjcmV0"})))
	b.Start(testbed.Site("", "issuer $ISSUER/down"))
	b.WantLog("loaded keys")
	b.WantLog("could not load keys")
	var issuers []struct {
		Issuer, State string
		KeyIDs        []string  `json:"key_ids"`
		Skipped       []string  `json:"skipped_keys"`
		LastFetch     time.Time `json:"last_fetch"`
		LastError     string    `json:"last_error"`
	}
	listing := testbed.Must(b.Caddy.Get("/mcp_auth/issuers"))
	if err := json.Unmarshal([]byte(listing), &issuers); err != nil || len(issuers) != 2 {
		t.Fatal(err, listing)
	}
	up, down := issuers[0], issuers[1]
	assert.Equal(t, "the first", testbed.ToJSON([]any{up.Issuer, up.State, up.KeyIDs, len(up.Skipped), up.LastFetch.IsZero(), up.LastError}), b.Expand(`["$ISSUER","ready",["one"],1,false,""]`))
	assert.Equal(t, "the second", testbed.ToJSON([]any{down.State, down.KeyIDs, down.LastFetch.IsZero()}), `["unavailable",[],true]`)
	assert.Contains(t, "its last error", down.LastError, "answered 404")
	assert.NotContains(t, "the listing", listing, "c2VjcmV0")
	assert.Equal(t, "POST", testbed.Send(testbed.PlainClient, testbed.Must(http.NewRequest(http.MethodPost, b.Caddy.Admin+"/mcp_auth/issuers", nil))).Status, 405)
}

package integration

import (
	"encoding/json"
	"net/http"
	"strings"
	"testing"
	"time"

	"github.com/golang-jwt/jwt/v5"
)

func TestMetricsAreRightAcrossReloads(t *testing.T) {
	t.Parallel()
	b := newBed(t)
	config := site("", "policy {\ntool denied deny\ntool open public\n}")
	b.start(config).upstream.serve(answerJSON(unfiltered))
	token := b.token(nil)
	for range 2 {
		b.want(t, 200, request{token: token})
		b.want(t, 200, request{token: token, body: rpc("tools/list", "{}")})
		b.want(t, 403, request{token: token, body: toolCall("denied")})
		b.want(t, 200, request{body: toolCall("open")})
		b.want(t, 401, request{token: b.token(jwt.MapClaims{"iss": "https://chosen-by-caller.example"}), body: toolCall("chosen-by-caller")})
		b.reload(config)
	}
	if b.caddy.Load(b.config(site("", "secret {env.NOT_SET}"))) == nil {
		t.Fatal("a bad config loaded")
	}
	b.reload(config)

	metrics := must(b.caddy.Get("/metrics"))
	contains(t, "metrics", metrics, strings.Split(b.expand(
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
	lacks(t, "metrics", metrics, "chosen-by-caller")

	b.reload(strings.NewReplacer("$RESOURCE", "$RESOURCE-2", "$ISSUER", "$ISSUER/2").Replace(config))
	eventually(t, "a failed discovery to be counted", func() bool {
		return strings.Contains(must(b.caddy.Get("/metrics")), b.expand(`{call="discovery",issuer="$ISSUER/2",result="error"}`))
	})
	lacks(t, "metrics of what was removed", must(b.caddy.Get("/metrics")), `"`+b.resource+`"`, `"`+b.issuer.url+`"`)
}

func TestAccessLogIsAnAuditTrail(t *testing.T) {
	t.Parallel()
	b := newBed(t).start(strings.Replace(site("", "policy {\ntool drop deny\n}"), "$PROXY", "log\n$PROXY", 1))
	token := b.token(nil)
	const caller = `"issuer":"$ISSUER","subject":"user-1","client_id":"client-1",`
	for _, tc := range []struct {
		request request
		want    string
	}{
		{request{token: token, body: rpc("tools/call", `{"name":"read","arguments":{"key":"an-argument"}}`)},
			`"outcome":"allowed","reason":"ok",` + caller + `"method":"tools/call","name":"read","rule":"default allow"}`},
		{request{token: token, body: "[" + toolCall("read") + "," + toolCall("drop") + "]"},
			`"outcome":"refused","reason":"denied",` + caller + `"method":"tools/call","name":"drop","batch":2,"rule":"tool drop"}`},
		{request{method: "GET"}, `"outcome":"refused","reason":"no_token"}`},
		{request{token: token, body: toolCall(`a\n\u001b` + strings.Repeat("x", 8000))}, `"outcome":"allowed","reason":"ok",` + caller + `"method":"tools/call","name":"a\n\u001b` + strings.Repeat("x", 509) + `…"`},
	} {
		b.do(tc.request)
		line := b.wantLog("handled request", b.expand(`"mcp_auth":{"resource":"$RESOURCE",`+tc.want))
		equal(t, "has user_id", strings.Contains(line, `"user_id":"user-1"`), tc.request.token != "")
	}
	lacks(t, "the log", b.caddy.Log(), "an-argument", token[len(token)-40:])
}

func TestAdminAPIListsIssuers(t *testing.T) {
	t.Parallel()
	b := newBed(t)
	b.issuer.handle("/jwks", answerJSON(keySet(newSigner("ES256", "one").jwk, map[string]any{"kty": "oct", "k": "c2VjcmV0"})))
	b.start(site("", "issuer $ISSUER/down"))
	b.wantLog("loaded keys")
	b.wantLog("could not load keys")
	var issuers []struct {
		Issuer, State string
		KeyIDs        []string  `json:"key_ids"`
		Skipped       []string  `json:"skipped_keys"`
		LastFetch     time.Time `json:"last_fetch"`
		LastError     string    `json:"last_error"`
	}
	listing := must(b.caddy.Get("/mcp_auth/issuers"))
	if err := json.Unmarshal([]byte(listing), &issuers); err != nil || len(issuers) != 2 {
		t.Fatal(err, listing)
	}
	up, down := issuers[0], issuers[1]
	equal(t, "the first", toJSON([]any{up.Issuer, up.State, up.KeyIDs, len(up.Skipped), up.LastFetch.IsZero(), up.LastError}), b.expand(`["$ISSUER","ready",["one"],1,false,""]`))
	equal(t, "the second", toJSON([]any{down.State, down.KeyIDs, down.LastFetch.IsZero()}), `["unavailable",[],true]`)
	contains(t, "its last error", down.LastError, "answered 404")
	lacks(t, "the listing", listing, "c2VjcmV0")
	equal(t, "POST", send(plainClient, must(http.NewRequest(http.MethodPost, b.caddy.Admin+"/mcp_auth/issuers", nil))).status, 405)
}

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
	b := New(t)
	config := Site("", "policy {\ntool denied deny\ntool open public\n}")
	b.Start(config).Upstream.SetHandler(RespondJSON(UnfilteredList))
	token := b.Token(nil)
	for range 2 {
		b.Want(t, 200, Request{Token: token})
		b.Want(t, 200, Request{Token: token, Body: RPC("tools/list", "{}")})
		b.Want(t, 403, Request{Token: token, Body: ToolCall("denied")})
		b.Want(t, 200, Request{Body: ToolCall("open")})
		b.Want(t, 401, Request{Token: b.Token(jwt.MapClaims{"iss": "https://chosen-by-caller.example"}), Body: ToolCall("chosen-by-caller")})
		b.Reload(config)
	}
	if b.Caddy.Load(b.Config(Site("", "secret {env.NOT_SET}"))) == nil {
		t.Fatal("a bad config loaded")
	}
	b.Reload(config)

	metrics := Must(b.Caddy.Get("/metrics"))
	Contains(t, "metrics", metrics, strings.Split(b.Expand(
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
	NotContains(t, "metrics", metrics, "chosen-by-caller")

	b.Reload(strings.NewReplacer("$RESOURCE", "$RESOURCE-2", "$ISSUER", "$ISSUER/2").Replace(config))
	Eventually(t, "a failed discovery to be counted", func() bool {
		return strings.Contains(Must(b.Caddy.Get("/metrics")), b.Expand(`{call="discovery",issuer="$ISSUER/2",result="error"}`))
	})
	NotContains(t, "metrics of what was removed", Must(b.Caddy.Get("/metrics")), `"`+b.Resource+`"`, `"`+b.Issuer.URL+`"`)
}

func TestAccessLogIsAnAuditTrail(t *testing.T) {
	t.Parallel()
	b := New(t).Start(strings.Replace(Site("", "policy {\ntool drop deny\n}"), "$PROXY", "log\n$PROXY", 1))
	token := b.Token(nil)
	const caller = `"issuer":"$ISSUER","subject":"user-1","client_id":"client-1",`
	for _, tc := range []struct {
		request Request
		want    string
	}{
		{Request{Token: token, Body: RPC("tools/call", `{"name":"read","arguments":{"key":"an-argument"}}`)},
			`"outcome":"allowed","reason":"ok",` + caller + `"method":"tools/call","name":"read","rule":"default allow"}`},
		{Request{Token: token, Body: "[" + ToolCall("read") + "," + ToolCall("drop") + "]"},
			`"outcome":"refused","reason":"denied",` + caller + `"method":"tools/call","name":"drop","batch":2,"rule":"tool drop"}`},
		{Request{Method: "GET"}, `"outcome":"refused","reason":"no_token"}`},
		{Request{Token: token, Body: ToolCall(`a\n\u001b` + strings.Repeat("x", 8000))}, `"outcome":"allowed","reason":"ok",` + caller + `"method":"tools/call","name":"a\n\u001b` + strings.Repeat("x", 509) + `…"`},
	} {
		b.Do(tc.request)
		line := b.WantLog("handled request", b.Expand(`"mcp_auth":{"resource":"$RESOURCE",`+tc.want))
		Equal(t, "has user_id", strings.Contains(line, `"user_id":"user-1"`), tc.request.Token != "")
	}
	NotContains(t, "the log", b.Caddy.Log(), "an-argument", token[len(token)-40:])
}

func TestAdminAPIListsIssuers(t *testing.T) {
	t.Parallel()
	b := New(t)
	b.Issuer.Handle("/jwks", RespondJSON(KeySet(NewSigner("ES256", "one").JWK, map[string]any{"kty": "oct", "k": "c2VjcmV0"})))
	b.Start(Site("", "issuer $ISSUER/down"))
	b.WantLog("loaded keys")
	b.WantLog("could not load keys")
	var issuers []struct {
		Issuer, State string
		KeyIDs        []string  `json:"key_ids"`
		Skipped       []string  `json:"skipped_keys"`
		LastFetch     time.Time `json:"last_fetch"`
		LastError     string    `json:"last_error"`
	}
	listing := Must(b.Caddy.Get("/mcp_auth/issuers"))
	if err := json.Unmarshal([]byte(listing), &issuers); err != nil || len(issuers) != 2 {
		t.Fatal(err, listing)
	}
	up, down := issuers[0], issuers[1]
	Equal(t, "the first", ToJSON([]any{up.Issuer, up.State, up.KeyIDs, len(up.Skipped), up.LastFetch.IsZero(), up.LastError}), b.Expand(`["$ISSUER","ready",["one"],1,false,""]`))
	Equal(t, "the second", ToJSON([]any{down.State, down.KeyIDs, down.LastFetch.IsZero()}), `["unavailable",[],true]`)
	Contains(t, "its last error", down.LastError, "answered 404")
	NotContains(t, "the listing", listing, "c2VjcmV0")
	Equal(t, "POST", Send(PlainClient, Must(http.NewRequest(http.MethodPost, b.Caddy.Admin+"/mcp_auth/issuers", nil))).Status, 405)
}

package auth

import (
	"net/http"
	"strings"
	"testing"
	"time"

	"github.com/golang-jwt/jwt/v5"

	"github.com/caddymcpauth/caddy-mcp-auth/integration_test/testbed"
	"github.com/caddymcpauth/caddy-mcp-auth/integration_test/testbed/assert"
)

func TestH2CUpgradeIsDroppedUnderAPolicy(t *testing.T) {
	t.Parallel()
	b := testbed.StartProtected(t, "policy {\ntool drop deny\n}")
	// As Java's HttpClient sends it on plain HTTP.
	offer := http.Header{"Upgrade": {"h2c"}, "Connection": {"Upgrade, HTTP2-Settings"}, "Http2-Settings": {"AAEAAEAAAAIAAAAB"}}
	for _, method := range []string{"POST", "GET", "DELETE"} {
		b.Want(t, 200, testbed.Request{Method: method, Token: b.Token(nil), Header: offer})
		assert.NotContains(t, "what the upstream got", testbed.ToJSON(b.Upstream.LastRequest().Header), "h2c", "AAEAAE")
	}
	b.Want(t, 403, testbed.Request{Token: b.Token(nil), Header: offer, Body: testbed.ToolCall("drop")})
	b.Want(t, 400, testbed.Request{Method: "GET", Token: b.Token(nil), Header: http.Header{"Upgrade": {"h2c, WebSocket"}, "Connection": {"Upgrade"}}})
}

func TestUpstream401Becomes502UnlessALoginCouldHelp(t *testing.T) {
	t.Parallel()
	b := testbed.New(t)
	b.ServeBackChannel("")
	b.Start(testbed.Site("", ""))
	const theirs = `Bearer error="invalid_token", resource_metadata="https://upstream.example.com/metadata"`
	ours := `Bearer error="invalid_token", resource_metadata="` + b.Origin + testbed.ResourceMetadataPath + `/mcp"`
	forward := testbed.BlockFor("", "/mcp", "upstream_token forward")
	for _, tc := range []struct {
		name, config, challenge string
		anonymous               bool
		status                  int
	}{
		{name: "its own challenge", config: testbed.Site("", ""), challenge: theirs, status: 502},
		{name: "no challenge", config: testbed.Site("", ""), status: 502},
		{name: "under a policy", config: testbed.Site("", "policy"), challenge: theirs, status: 502},
		{name: "an exchanged token", config: testbed.Site(testbed.ClientCredentials, "upstream_token exchange"), challenge: theirs, status: 502},
		{name: "a longer path", config: testbed.Site("", ""), challenge: ours[:len(ours)-1] + `2"`, status: 502},
		{name: "a later block that strips", config: ":$PORT {\nroute {\n" + forward + testbed.BlockFor("", "/mcp", "") + "$PROXY\n}\n}", challenge: theirs, status: 502},
		{name: "basic_auth", config: ":$PORT {\n" + testbed.BlockFor("", "/mcp", "") + "basic_auth {\nuser $2a$04$" + strings.Repeat(".", 53) + "\n}\n$PROXY\n}", status: 502},
		{name: "our metadata", config: testbed.Site("", ""), challenge: ours, status: 401},
		{name: "a forwarded token", config: testbed.Site("", "upstream_token forward"), challenge: theirs, status: 401},
		{name: "a later block that forwards", config: ":$PORT {\nroute {\n" + testbed.BlockFor("", "/mcp", "") + forward + "$PROXY\n}\n}", challenge: theirs, status: 401},
		{name: "no token yet", config: testbed.Site("", "policy {\ntool * public\n}"), challenge: "Bearer", anonymous: true, status: 401},
	} {
		t.Run(tc.name, func(t *testing.T) {
			b.Reload(tc.config)
			b.Upstream.SetHandler(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
				if tc.challenge != "" {
					w.Header().Set("WWW-Authenticate", tc.challenge)
				}
				testbed.Respond(401, "text/plain", "the upstream's words")(w, r)
			}))
			call, warned := testbed.Request{Token: b.Token(nil), Body: testbed.RPC("tools/list", "{}")}, len(b.LogLines(`"level":"warn"`, "upstream_unauthorized"))
			if tc.anonymous {
				call.Token = ""
			}
			got := b.Do(call)
			if assert.Equal(t, "status", got.Status, tc.status); tc.status == 401 {
				assert.Equal(t, "the answer", got.Challenge()+got.Body, tc.challenge+"the upstream's words")
				return
			}
			assert.Equal(t, "challenge", got.Challenge(), "")
			assert.Contains(t, "body", got.Body, "The server refused this proxy's request")
			assert.NotContains(t, "body", got.Body, "words")
			testbed.Eventually(t, "a warning", func() bool { return len(b.LogLines(`"level":"warn"`, "upstream_unauthorized")) == warned+1 })
		})
	}

	b.Reload(testbed.Site("", ""))
	for challenge, status := range map[string]int{theirs: 502, ours: 403, `Bearer error="insufficient_scope", scope="write"`: 403} {
		b.Upstream.SetHandler(http.HandlerFunc(func(w http.ResponseWriter, _ *http.Request) {
			w.Header().Set("WWW-Authenticate", challenge)
			w.WriteHeader(http.StatusForbidden)
		}))
		assert.Equal(t, "a 403 with "+challenge, b.Do(testbed.Request{Token: b.Token(nil)}).Status, status)
	}

	b.Reload(":$PORT {\nroute {\n" + testbed.BlockFor("", "/mcp", "") + testbed.BlockFor("", "/other", "") + "$PROXY\n}\n}")
	assert.Contains(t, "a later block's challenge", b.Want(t, 401, testbed.Request{Token: b.Token(nil)}).Challenge(), testbed.ResourceMetadataPath+"/other")
}

func TestTokenThatExpiresBeforeTheUpstreamRespondsGets401(t *testing.T) {
	t.Parallel()
	for _, options := range []string{"", "policy"} {
		b := testbed.StartProtected(t, "end_streams_at_expiry\n"+options)
		b.Upstream.SetHandler(http.HandlerFunc(func(_ http.ResponseWriter, r *http.Request) { <-r.Context().Done() }))
		got := b.Do(testbed.Request{Method: "GET", Token: b.Token(jwt.MapClaims{"exp": time.Now().Add(3 * time.Second).Unix()})})
		assert.Equal(t, "requests at the upstream", b.Upstream.RequestCount(), 1)
		assert.Equal(t, "status", got.Status, 401)
		assert.Contains(t, "the answer", got.Challenge()+got.Body, `error="invalid_token"`, `"error_description":"The access token has expired"`)
	}
}

func TestAnUnknownNotificationGetsAnHTTPError(t *testing.T) {
	t.Parallel()
	b := testbed.StartProtected(t, "policy")
	for version, status := range map[string]int{"": 400, "2025-06-18": 400, "2025-11-25": 400, "2026-07-28": 404} {
		got := b.Want(t, status, testbed.WithProtocolVersion(version, "vendor/note", "", testbed.Request{Token: b.Token(nil), Body: `{"jsonrpc":"2.0","method":"vendor/note"}`}))
		assert.Contains(t, "body", got.Body, "-32601")
	}
}

func TestParameterHeaderWithAnUnderscoreIsForwardedOnlyIfCaddyExpectsIt(t *testing.T) {
	t.Parallel()
	b := testbed.StartProtected(t, "policy")
	call := testbed.Request{Token: b.Token(nil), Header: http.Header{"Mcp-Param-project_id": {"7"}}}
	b.Want(t, 200, call)
	assert.Equal(t, "by default", b.Upstream.LastRequest().Header.Get("Mcp-Param-project_id"), "")
	b.GlobalOptions = "servers {\nexpected_underscore_headers Mcp-Param-project_id\n}"
	b.Reload(testbed.Site("", "policy"))
	b.Want(t, 200, call)
	assert.Equal(t, "once it is expected", b.Upstream.LastRequest().Header.Get("Mcp-Param-project_id"), "7")
}

func TestLogDescribesMistakesInTheAuthorizationHeader(t *testing.T) {
	t.Parallel()
	for _, issuerOptions := range []string{"", testbed.ClientCredentials + "introspection"} {
		b := testbed.New(t)
		b.ServeBackChannel("")
		b.GlobalOptions = "debug"
		b.Start(testbed.Site(issuerOptions, ""))
		token := b.Token(nil)
		for sent, slip := range map[string]string{
			"Bearer Bearer " + token: "the scheme twice", "Bearer ${TOKEN}": "not expanded", "Bearer undefined": "the word undefined",
			"Bearer None": "the word None", "Bearer <your-token>": "example's text", `Bearer "` + token + `"`: "in quotes",
			`Bearer {"access_token":"` + token + `"}`: "only its access_token", token: "no Bearer before it",
		} {
			b.Want(t, 401, testbed.Request{Header: http.Header{"Authorization": {sent}}})
			assert.NotContains(t, "the log", b.WantLog("refused a request", slip), "introspection", token[len(token)-20:])
		}
		assert.Equal(t, "calls for introspection", b.Issuer.RequestCount("/introspect"), 0)
	}
}

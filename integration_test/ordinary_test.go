package integration

import (
	"net/http"
	"strings"
	"testing"
	"time"

	"github.com/golang-jwt/jwt/v5"
)

func TestAnOfferOfH2CIsDroppedUnderAPolicy(t *testing.T) {
	t.Parallel()
	b := protected(t, "policy {\ntool drop deny\n}")
	// As Java's HttpClient sends it on plain HTTP.
	offer := http.Header{"Upgrade": {"h2c"}, "Connection": {"Upgrade, HTTP2-Settings"}, "Http2-Settings": {"AAEAAEAAAAIAAAAB"}}
	for _, method := range []string{"POST", "GET", "DELETE"} {
		b.want(t, 200, request{method: method, token: b.token(nil), header: offer})
		lacks(t, "what the upstream got", toJSON(b.upstream.last().header), "h2c", "AAEAAE")
	}
	b.want(t, 403, request{token: b.token(nil), header: offer, body: toolCall("drop")})
	b.want(t, 400, request{method: "GET", token: b.token(nil), header: http.Header{"Upgrade": {"h2c, WebSocket"}, "Connection": {"Upgrade"}}})
}

func TestAnUpstreamsOwn401StartsNoLogin(t *testing.T) {
	t.Parallel()
	b := newBed(t)
	b.serveBackChannel("")
	b.start(site("", ""))
	const theirs = `Bearer error="invalid_token", resource_metadata="https://upstream.example.com/metadata"`
	ours := `Bearer error="invalid_token", resource_metadata="` + b.origin + wellKnown + `/mcp"`
	forward := blockFor("", "/mcp", "upstream_token forward")
	for _, tc := range []struct {
		name, config, challenge string
		anonymous               bool
		status                  int
	}{
		{name: "its own challenge", config: site("", ""), challenge: theirs, status: 502},
		{name: "no challenge", config: site("", ""), status: 502},
		{name: "under a policy", config: site("", "policy"), challenge: theirs, status: 502},
		{name: "an exchanged token", config: site(ourCredentials, "upstream_token exchange"), challenge: theirs, status: 502},
		{name: "a longer path", config: site("", ""), challenge: ours[:len(ours)-1] + `2"`, status: 502},
		{name: "a later block that strips", config: ":$PORT {\nroute {\n" + forward + blockFor("", "/mcp", "") + "$PROXY\n}\n}", challenge: theirs, status: 502},
		{name: "basic_auth", config: ":$PORT {\n" + blockFor("", "/mcp", "") + "basic_auth {\nuser $2a$04$" + strings.Repeat(".", 53) + "\n}\n$PROXY\n}", status: 502},
		{name: "our metadata", config: site("", ""), challenge: ours, status: 401},
		{name: "a forwarded token", config: site("", "upstream_token forward"), challenge: theirs, status: 401},
		{name: "a later block that forwards", config: ":$PORT {\nroute {\n" + blockFor("", "/mcp", "") + forward + "$PROXY\n}\n}", challenge: theirs, status: 401},
		{name: "no token yet", config: site("", "policy {\ntool * public\n}"), challenge: "Bearer", anonymous: true, status: 401},
	} {
		t.Run(tc.name, func(t *testing.T) {
			b.reload(tc.config)
			b.upstream.serve(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
				if tc.challenge != "" {
					w.Header().Set("WWW-Authenticate", tc.challenge)
				}
				answer(401, "text/plain", "the upstream's words")(w, r)
			}))
			call, warned := request{token: b.token(nil), body: rpc("tools/list", "{}")}, len(b.logLines(`"level":"warn"`, "upstream_unauthorized"))
			if tc.anonymous {
				call.token = ""
			}
			got := b.do(call)
			if equal(t, "status", got.status, tc.status); tc.status == 401 {
				equal(t, "the answer", got.challenge()+got.body, tc.challenge+"the upstream's words")
				return
			}
			equal(t, "challenge", got.challenge(), "")
			contains(t, "body", got.body, "The server refused this proxy's request")
			lacks(t, "body", got.body, "words")
			eventually(t, "a warning", func() bool { return len(b.logLines(`"level":"warn"`, "upstream_unauthorized")) == warned+1 })
		})
	}

	b.reload(site("", ""))
	for challenge, status := range map[string]int{theirs: 502, ours: 403, `Bearer error="insufficient_scope", scope="write"`: 403} {
		b.upstream.serve(http.HandlerFunc(func(w http.ResponseWriter, _ *http.Request) {
			w.Header().Set("WWW-Authenticate", challenge)
			w.WriteHeader(http.StatusForbidden)
		}))
		equal(t, "a 403 with "+challenge, b.do(request{token: b.token(nil)}).status, status)
	}

	b.reload(":$PORT {\nroute {\n" + blockFor("", "/mcp", "") + blockFor("", "/other", "") + "$PROXY\n}\n}")
	contains(t, "a later block's challenge", b.want(t, 401, request{token: b.token(nil)}).challenge(), wellKnown+"/other")
}

func TestATokenThatEndsBeforeTheUpstreamsHeadersGets401(t *testing.T) {
	t.Parallel()
	for _, options := range []string{"", "policy"} {
		b := protected(t, "end_streams_at_expiry\n"+options)
		b.upstream.serve(http.HandlerFunc(func(_ http.ResponseWriter, r *http.Request) { <-r.Context().Done() }))
		got := b.do(request{method: "GET", token: b.token(jwt.MapClaims{"exp": time.Now().Add(3 * time.Second).Unix()})})
		equal(t, "requests at the upstream", b.upstream.count(), 1)
		equal(t, "status", got.status, 401)
		contains(t, "the answer", got.challenge()+got.body, `error="invalid_token"`, `"error_description":"The access token has expired"`)
	}
}

func TestAnUnknownNotificationGetsAnHTTPError(t *testing.T) {
	t.Parallel()
	b := protected(t, "policy")
	for version, status := range map[string]int{"": 400, "2025-06-18": 400, "2025-11-25": 400, "2026-07-28": 404} {
		got := b.want(t, status, under(version, "vendor/note", "", request{token: b.token(nil), body: `{"jsonrpc":"2.0","method":"vendor/note"}`}))
		contains(t, "body", got.body, "-32601")
	}
}

func TestAParameterHeaderWithAnUnderscoreNeedsCaddysLeave(t *testing.T) {
	t.Parallel()
	b := protected(t, "policy")
	call := request{token: b.token(nil), header: http.Header{"Mcp-Param-project_id": {"7"}}}
	b.want(t, 200, call)
	equal(t, "by default", b.upstream.last().header.Get("Mcp-Param-project_id"), "")
	b.globals = "servers {\nexpected_underscore_headers Mcp-Param-project_id\n}"
	b.reload(site("", "policy"))
	b.want(t, 200, call)
	equal(t, "once it is expected", b.upstream.last().header.Get("Mcp-Param-project_id"), "7")
}

func TestTheLogNamesASlipInTheAuthorizationHeader(t *testing.T) {
	t.Parallel()
	for _, issuerOptions := range []string{"", ourCredentials + "introspection"} {
		b := newBed(t)
		b.serveBackChannel("")
		b.globals = "debug"
		b.start(site(issuerOptions, ""))
		token := b.token(nil)
		for sent, slip := range map[string]string{
			"Bearer Bearer " + token: "the scheme twice", "Bearer ${TOKEN}": "not expanded", "Bearer undefined": "the word undefined",
			"Bearer None": "the word None", "Bearer <your-token>": "example's text", `Bearer "` + token + `"`: "in quotes",
			`Bearer {"access_token":"` + token + `"}`: "only its access_token", token: "no Bearer before it",
		} {
			b.want(t, 401, request{header: http.Header{"Authorization": {sent}}})
			lacks(t, "the log", b.wantLog("refused a request", slip), "introspection", token[len(token)-20:])
		}
		equal(t, "calls for introspection", b.issuer.count("/introspect"), 0)
	}
}

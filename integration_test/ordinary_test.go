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
	b := StartProtected(t, "policy {\ntool drop deny\n}")
	// As Java's HttpClient sends it on plain HTTP.
	offer := http.Header{"Upgrade": {"h2c"}, "Connection": {"Upgrade, HTTP2-Settings"}, "Http2-Settings": {"AAEAAEAAAAIAAAAB"}}
	for _, method := range []string{"POST", "GET", "DELETE"} {
		b.Want(t, 200, Request{Method: method, Token: b.Token(nil), Header: offer})
		NotContains(t, "what the upstream got", ToJSON(b.Upstream.LastRequest().Header), "h2c", "AAEAAE")
	}
	b.Want(t, 403, Request{Token: b.Token(nil), Header: offer, Body: ToolCall("drop")})
	b.Want(t, 400, Request{Method: "GET", Token: b.Token(nil), Header: http.Header{"Upgrade": {"h2c, WebSocket"}, "Connection": {"Upgrade"}}})
}

func TestAnUpstreamsOwn401StartsNoLogin(t *testing.T) {
	t.Parallel()
	b := New(t)
	b.ServeBackChannel("")
	b.Start(Site("", ""))
	const theirs = `Bearer error="invalid_token", resource_metadata="https://upstream.example.com/metadata"`
	ours := `Bearer error="invalid_token", resource_metadata="` + b.Origin + ResourceMetadataPath + `/mcp"`
	forward := BlockFor("", "/mcp", "upstream_token forward")
	for _, tc := range []struct {
		name, config, challenge string
		anonymous               bool
		status                  int
	}{
		{name: "its own challenge", config: Site("", ""), challenge: theirs, status: 502},
		{name: "no challenge", config: Site("", ""), status: 502},
		{name: "under a policy", config: Site("", "policy"), challenge: theirs, status: 502},
		{name: "an exchanged token", config: Site(ClientCredentials, "upstream_token exchange"), challenge: theirs, status: 502},
		{name: "a longer path", config: Site("", ""), challenge: ours[:len(ours)-1] + `2"`, status: 502},
		{name: "a later block that strips", config: ":$PORT {\nroute {\n" + forward + BlockFor("", "/mcp", "") + "$PROXY\n}\n}", challenge: theirs, status: 502},
		{name: "basic_auth", config: ":$PORT {\n" + BlockFor("", "/mcp", "") + "basic_auth {\nuser $2a$04$" + strings.Repeat(".", 53) + "\n}\n$PROXY\n}", status: 502},
		{name: "our metadata", config: Site("", ""), challenge: ours, status: 401},
		{name: "a forwarded token", config: Site("", "upstream_token forward"), challenge: theirs, status: 401},
		{name: "a later block that forwards", config: ":$PORT {\nroute {\n" + BlockFor("", "/mcp", "") + forward + "$PROXY\n}\n}", challenge: theirs, status: 401},
		{name: "no token yet", config: Site("", "policy {\ntool * public\n}"), challenge: "Bearer", anonymous: true, status: 401},
	} {
		t.Run(tc.name, func(t *testing.T) {
			b.Reload(tc.config)
			b.Upstream.SetHandler(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
				if tc.challenge != "" {
					w.Header().Set("WWW-Authenticate", tc.challenge)
				}
				Respond(401, "text/plain", "the upstream's words")(w, r)
			}))
			call, warned := Request{Token: b.Token(nil), Body: RPC("tools/list", "{}")}, len(b.LogLines(`"level":"warn"`, "upstream_unauthorized"))
			if tc.anonymous {
				call.Token = ""
			}
			got := b.Do(call)
			if Equal(t, "status", got.Status, tc.status); tc.status == 401 {
				Equal(t, "the answer", got.Challenge()+got.Body, tc.challenge+"the upstream's words")
				return
			}
			Equal(t, "challenge", got.Challenge(), "")
			Contains(t, "body", got.Body, "The server refused this proxy's request")
			NotContains(t, "body", got.Body, "words")
			Eventually(t, "a warning", func() bool { return len(b.LogLines(`"level":"warn"`, "upstream_unauthorized")) == warned+1 })
		})
	}

	b.Reload(Site("", ""))
	for challenge, status := range map[string]int{theirs: 502, ours: 403, `Bearer error="insufficient_scope", scope="write"`: 403} {
		b.Upstream.SetHandler(http.HandlerFunc(func(w http.ResponseWriter, _ *http.Request) {
			w.Header().Set("WWW-Authenticate", challenge)
			w.WriteHeader(http.StatusForbidden)
		}))
		Equal(t, "a 403 with "+challenge, b.Do(Request{Token: b.Token(nil)}).Status, status)
	}

	b.Reload(":$PORT {\nroute {\n" + BlockFor("", "/mcp", "") + BlockFor("", "/other", "") + "$PROXY\n}\n}")
	Contains(t, "a later block's challenge", b.Want(t, 401, Request{Token: b.Token(nil)}).Challenge(), ResourceMetadataPath+"/other")
}

func TestATokenThatEndsBeforeTheUpstreamsHeadersGets401(t *testing.T) {
	t.Parallel()
	for _, options := range []string{"", "policy"} {
		b := StartProtected(t, "end_streams_at_expiry\n"+options)
		b.Upstream.SetHandler(http.HandlerFunc(func(_ http.ResponseWriter, r *http.Request) { <-r.Context().Done() }))
		got := b.Do(Request{Method: "GET", Token: b.Token(jwt.MapClaims{"exp": time.Now().Add(3 * time.Second).Unix()})})
		Equal(t, "requests at the upstream", b.Upstream.RequestCount(), 1)
		Equal(t, "status", got.Status, 401)
		Contains(t, "the answer", got.Challenge()+got.Body, `error="invalid_token"`, `"error_description":"The access token has expired"`)
	}
}

func TestAnUnknownNotificationGetsAnHTTPError(t *testing.T) {
	t.Parallel()
	b := StartProtected(t, "policy")
	for version, status := range map[string]int{"": 400, "2025-06-18": 400, "2025-11-25": 400, "2026-07-28": 404} {
		got := b.Want(t, status, WithProtocolVersion(version, "vendor/note", "", Request{Token: b.Token(nil), Body: `{"jsonrpc":"2.0","method":"vendor/note"}`}))
		Contains(t, "body", got.Body, "-32601")
	}
}

func TestAParameterHeaderWithAnUnderscoreNeedsCaddysLeave(t *testing.T) {
	t.Parallel()
	b := StartProtected(t, "policy")
	call := Request{Token: b.Token(nil), Header: http.Header{"Mcp-Param-project_id": {"7"}}}
	b.Want(t, 200, call)
	Equal(t, "by default", b.Upstream.LastRequest().Header.Get("Mcp-Param-project_id"), "")
	b.GlobalOptions = "servers {\nexpected_underscore_headers Mcp-Param-project_id\n}"
	b.Reload(Site("", "policy"))
	b.Want(t, 200, call)
	Equal(t, "once it is expected", b.Upstream.LastRequest().Header.Get("Mcp-Param-project_id"), "7")
}

func TestTheLogNamesASlipInTheAuthorizationHeader(t *testing.T) {
	t.Parallel()
	for _, issuerOptions := range []string{"", ClientCredentials + "introspection"} {
		b := New(t)
		b.ServeBackChannel("")
		b.GlobalOptions = "debug"
		b.Start(Site(issuerOptions, ""))
		token := b.Token(nil)
		for sent, slip := range map[string]string{
			"Bearer Bearer " + token: "the scheme twice", "Bearer ${TOKEN}": "not expanded", "Bearer undefined": "the word undefined",
			"Bearer None": "the word None", "Bearer <your-token>": "example's text", `Bearer "` + token + `"`: "in quotes",
			`Bearer {"access_token":"` + token + `"}`: "only its access_token", token: "no Bearer before it",
		} {
			b.Want(t, 401, Request{Header: http.Header{"Authorization": {sent}}})
			NotContains(t, "the log", b.WantLog("refused a request", slip), "introspection", token[len(token)-20:])
		}
		Equal(t, "calls for introspection", b.Issuer.RequestCount("/introspect"), 0)
	}
}

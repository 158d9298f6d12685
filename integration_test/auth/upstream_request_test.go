package auth

import (
	"encoding/base64"
	"fmt"
	"net/http"
	"net/http/httptest"
	"strings"
	"testing"
	"time"

	"github.com/caddymcpauth/caddy-mcp-auth/integration_test/testbed"
	"github.com/caddymcpauth/caddy-mcp-auth/integration_test/testbed/assert"
)

func TestIdentityHeadersCannotBeForgedOrRemoved(t *testing.T) {
	t.Parallel()
	b := testbed.New(t)
	// Caddy itself drops headers with an underscore or a dot, unless it is told to expect them.
	b.GlobalOptions = `servers {
		expected_underscore_headers X_Auth_Role X_Auth_Issuer X_Team Mcp_Session_Id
		expected_dot_headers X.Auth.Other X.Mail
	}`
	b.Start(testbed.Site("", `claim_header X-Mail email
		claim_header X-Team team
		claim_header X-Org org`))
	token := b.Token(object{"scope": "a b", "email": "user-1@example.com"})
	commonHeaders := "Host: x\nAuthorization: Bearer " + token + "\n"
	wantHeaders := map[string]string{
		"X-Auth-Subject":   "user-1",
		"X-Auth-Issuer":    b.Issuer.URL,
		"X-Auth-Client-Id": "client-1",
		"X-Auth-Scopes":    "a b",
		"X-Mail":           "user-1@example.com",
	}

	// Each value is the rest of a raw request, after commonHeaders.
	for name, rest := range map[string]string{
		"the headers themselves": "X-Auth-Subject: forged\nX-Auth-Issuer: forged\nX-Auth-Client-Id: forged\n" +
			"X-Auth-Scopes: forged\nX-Mail: forged\n\n",
		"repeated, in other cases":   "x-auth-subject: forged\nX-AUTH-SUBJECT: forged\nx-mail: forged\n\n",
		"any other X-Auth header":    "X-Auth-Admin: forged\nX-Auth-: forged\n\n",
		"an absent claim's header":   "X-Org: forged\n\n",
		"underscores":                "X_Auth_Issuer: forged\nX_Auth_Role: forged\nX_Team: forged\nMcp_Session_Id: forged\n\n",
		"dots":                       "X.Auth.Other: forged\nX.Mail: forged\n\n",
		"Connection":                 "Connection: X-Auth-Subject, x-auth-scopes,X-Mail\n\n",
		"Connection, twice":          "Connection: keep-alive\nConnection: X-Auth-Client-Id,\tX-Auth-Issuer\n\n",
		"another hop-by-hop header":  "Connection: X-Hop\nX-Hop: forged\n\n",
		"a proof that nobody checks": "DPoP: forged\n\n",
		"an upgrade to h2c":          "Connection: Upgrade\nUpgrade: websocket, h2c-forged\nHTTP2-Settings: forged\n\n",
		"trailers": "Transfer-Encoding: chunked\nTrailer: X-Auth-Subject, X-Org\n\n" +
			"2\n{}\n0\nX-Auth-Subject: forged\nX-Org: forged\n\n",
		"unannounced trailers": "Transfer-Encoding: chunked\n\n2\n{}\n0\nX-Auth-Subject: forged\n\n",
	} {
		t.Run(name, func(t *testing.T) {
			status := b.RawStatus(t, "POST /mcp HTTP/1.1\n"+commonHeaders+rest)

			assert.Equal(t, "status", status, 200)
			got := b.Upstream.LastRequest()
			headersAndTrailers := testbed.ToJSON([]http.Header{got.Header, got.Trailer})
			assert.NotContains(t, "what the upstream got", headersAndTrailers, "forged", "Authorization")
			for header, want := range wantHeaders {
				assert.Equal(t, header, strings.Join(got.Header[header], "|"), want)
			}
		})
	}

	// An upgrade to WebSocket still reaches the upstream.
	b.RawStatus(t, "GET /mcp HTTP/1.1\n"+commonHeaders+"Connection: Upgrade\nUpgrade: websocket\n\n")
	assert.Equal(t, "a WebSocket's Upgrade", upstreamHeader(b, "Upgrade"), "websocket")

	t.Run("without a token", func(t *testing.T) {
		b.Reload(testbed.Site("", `claim_header X-Org org
			upstream_token forward
			policy {
				tool * public
			}`))
		forged := http.Header{"X-Auth-Subject": {"forged"}, "X-Org": {"forged"}, "Authorization": {"Basic forged"}}

		b.Want(t, 200, testbed.Request{Header: forged})

		assert.NotContains(t, "what the upstream got", upstreamHeadersJSON(b), "forged", "X-Auth")
	})
}

func TestClaimsReachTheUpstreamAsLiteralText(t *testing.T) {
	t.Parallel()
	b := testbed.New(t)
	b.Env = []string{"HIDDEN=from the environment"}
	b.Start(`:$PORT {
		mcp_auth {
			resource $RESOURCE
			issuer $ISSUER
			claim_header X-Value value
		}
		request_header X-Auth-Scopes a edited-a
		reverse_proxy $UPSTREAM {
			header_up X-All "{http.auth.user.id}|{http.mcp_auth.subject}|{http.mcp_auth.issuer}|{http.mcp_auth.client_id}|{http.mcp_auth.scopes}|{http.mcp_auth.reason}"
			header_up X-Nested [{http.mcp_auth.claims.realm.roles}][{http.mcp_auth.claims.absent}]
		}
	}`)
	encoded := func(text string) string {
		return "=?base64?" + base64.StdEncoding.EncodeToString([]byte(text)) + "?="
	}

	for _, tc := range []struct {
		claim      any
		wantHeader string
	}{
		{"plain text", "plain text"},
		{"{env.HIDDEN}", "{env.HIDDEN}"},
		{12345678901234567, "12345678901234567"},
		{true, "true"},
		{[]any{"a", map[string]int{"b": 1}}, `["a",{"b":1}]`},
		// A value is encoded if a header cannot carry it unchanged, or if it looks encoded already.
		{"a\r\nX-Auth-Subject: admin", encoded("a\r\nX-Auth-Subject: admin")},
		{"Zürich", encoded("Zürich")},
		{" x", encoded(" x")},
		{encoded("admin"), encoded(encoded("admin"))},
	} {
		b.Want(t, 200, testbed.Request{Token: b.Token(object{"value": tc.claim})})
		assert.Equal(t, "X-Value", upstreamHeader(b, "X-Value"), tc.wantHeader)
	}

	token := b.Token(object{
		"sub":       "{env.HIDDEN}",
		"client_id": nil,
		"cid":       "c",
		"appid":     "later",
		"scope":     "a b",
		"realm":     object{"roles": []string{"x", "y"}},
	})
	// Send the token twice, because request_header's edit of one request must not affect the next.
	for range 2 {
		b.Want(t, 200, testbed.Request{Token: token})
		assert.Equal(t, "placeholders", upstreamHeader(b, "X-All"), "{env.HIDDEN}|{env.HIDDEN}|"+b.Issuer.URL+"|c|a b|ok")
		assert.Equal(t, "claims", upstreamHeader(b, "X-Nested"), `[["x","y"]][]`)
		assert.Equal(t, "the edited header", upstreamHeader(b, "X-Auth-Scopes"), "edited-a b")
	}
}

func TestAccessTokenIsForwardedOnlyIfConfigured(t *testing.T) {
	t.Parallel()
	b := testbed.StartProtected(t, "")
	token := b.Token(nil)

	// By default, the token is removed from both the header and the query.
	b.Want(t, 200, testbed.Request{Token: token, Path: "/mcp?a=1&access_token=" + token + "&b=%20"})
	assert.Equal(t, "the upstream's URI", b.Upstream.LastRequest().URI, "/mcp?a=1&b=%20")
	assert.Equal(t, "Authorization", upstreamHeader(b, "Authorization"), "")

	// A client cannot remove a forwarded token by naming its header in Connection.
	b.Reload(testbed.Site("", "upstream_token forward"))
	b.Want(t, 200, testbed.Request{Token: token, Header: http.Header{"Connection": {"Authorization"}}})
	assert.Equal(t, "Authorization", upstreamHeader(b, "Authorization"), "Bearer "+token)
}

func TestTwoBlocksOnOneRequestMustBothPass(t *testing.T) {
	t.Parallel()
	b := testbed.New(t).Start(`:$PORT {
		mcp_auth {
			resource $RESOURCE
			issuer $ISSUER
			scopes outer
			allow_origins https://a.example https://b.example
			claim_header X-Auth-Team team
		}
		handle {
			mcp_auth {
				resource $RESOURCE/inner
				issuer $ISSUER
				scopes inner
				allow_origins https://a.example
			}
			$PROXY
		}
	}`)
	b.Upstream.SetHandler(testbed.SessionServer)
	requestWith := func(scope, origin string) testbed.Request {
		token := b.Token(object{"scope": scope, "team": "red", "aud": []string{b.Resource, b.Resource + "/inner"}})
		return testbed.Request{Token: token, Header: http.Header{"Origin": {origin}}}
	}

	b.Want(t, 403, requestWith("outer", "https://a.example"))
	b.Want(t, 403, requestWith("inner", "https://a.example"))
	b.Want(t, 403, requestWith("outer inner", "https://b.example"))

	request := requestWith("outer inner", "https://a.example")
	got := b.Want(t, 200, request)
	assert.Equal(t, "CORS", fmt.Sprint(got.Header["Access-Control-Allow-Origin"]), "[https://a.example]")
	assert.Equal(t, "the first block's header", upstreamHeader(b, "X-Auth-Team"), "red")
	assert.Equal(t, "Authorization", upstreamHeader(b, "Authorization"), "")

	// The session ID from that response works through both blocks.
	request.Header.Set(testbed.SessionHeader, got.Header.Get(testbed.SessionHeader))
	b.Want(t, 200, request)
	assert.Equal(t, "the upstream's session", upstreamHeader(b, testbed.SessionHeader), testbed.UpstreamSessionID)
}

func TestWithoutAPolicyTheBodyIsNotRead(t *testing.T) {
	t.Parallel()
	b := testbed.New(t)
	// The testbed's upstream reads the whole body first, so this test needs its own.
	arrived := make(chan struct{})
	upstream := httptest.NewServer(http.HandlerFunc(func(http.ResponseWriter, *http.Request) { close(arrived) }))
	t.Cleanup(upstream.Close)
	b.Upstream.Address = upstream.Listener.Addr().String()
	b.Start(testbed.Site("", "max_body_size 1"))

	// The body is larger than max_body_size, and never ends.
	b.SendRaw(t, "POST /mcp HTTP/1.1\nHost: x\nAuthorization: Bearer "+b.Token(nil)+"\nTransfer-Encoding: chunked\n\n4\nhalf\n")

	select {
	case <-arrived:
	case <-time.After(testbed.Timeout):
		t.Error("the request waited for the end of its body")
	}
}

func TestH2CUpgradeIsDroppedUnderAPolicy(t *testing.T) {
	t.Parallel()
	b := testbed.StartProtected(t, "policy {\ntool drop deny\n}")
	// Java's HttpClient sends these headers over plain HTTP.
	h2cUpgrade := http.Header{
		"Upgrade":        {"h2c"},
		"Connection":     {"Upgrade, HTTP2-Settings"},
		"Http2-Settings": {"AAEAAEAAAAIAAAAB"},
	}

	for _, method := range []string{"POST", "GET", "DELETE"} {
		b.Want(t, 200, testbed.Request{Method: method, Token: b.Token(nil), Header: h2cUpgrade})
		assert.NotContains(t, "what the upstream got", upstreamHeadersJSON(b), "h2c", "AAEAAE")
	}
	b.Want(t, 403, testbed.Request{Token: b.Token(nil), Header: h2cUpgrade, Body: testbed.ToolCall("drop")})

	// A request that also offers WebSocket is refused.
	webSocketUpgrade := http.Header{"Upgrade": {"h2c, WebSocket"}, "Connection": {"Upgrade"}}
	b.Want(t, 400, testbed.Request{Method: "GET", Token: b.Token(nil), Header: webSocketUpgrade})
}

func TestParameterHeaderWithAnUnderscoreIsForwardedOnlyIfCaddyExpectsIt(t *testing.T) {
	t.Parallel()
	b := testbed.StartProtected(t, "policy")
	request := testbed.Request{Token: b.Token(nil), Header: http.Header{"Mcp-Param-project_id": {"7"}}}

	b.Want(t, 200, request)
	assert.Equal(t, "by default", upstreamHeader(b, "Mcp-Param-project_id"), "")

	b.GlobalOptions = "servers {\nexpected_underscore_headers Mcp-Param-project_id\n}"
	b.Reload(testbed.Site("", "policy"))
	b.Want(t, 200, request)
	assert.Equal(t, "once it is expected", upstreamHeader(b, "Mcp-Param-project_id"), "7")
}

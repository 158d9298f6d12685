package auth

import (
	"context"
	"encoding/base64"
	"fmt"
	"io"
	"net/http"
	"net/http/httptest"
	"strings"
	"testing"
	"time"

	"github.com/golang-jwt/jwt/v5"

	"github.com/caddymcpauth/caddy-mcp-auth/integration_test/testbed"
	"github.com/caddymcpauth/caddy-mcp-auth/integration_test/testbed/assert"
)

func TestIdentityHeadersCannotBeForgedOrRemoved(t *testing.T) {
	t.Parallel()
	b := testbed.New(t)
	// Caddy drops these spellings by itself unless it is told to expect them.
	b.GlobalOptions = "servers {\nexpected_underscore_headers X_Auth_Role X_Auth_Issuer X_Team Mcp_Session_Id\nexpected_dot_headers X.Auth.Other X.Mail\n}"
	b.Start(testbed.Site("", "claim_header X-Mail email\nclaim_header X-Team team\nclaim_header X-Org org"))
	token := b.Token(jwt.MapClaims{"scope": "a b", "email": "user-1@example.com"})
	for name, attack := range map[string]string{
		"the headers themselves":     "X-Auth-Subject: forged\nX-Auth-Issuer: forged\nX-Auth-Client-Id: forged\nX-Auth-Scopes: forged\nX-Mail: forged\n\n",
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
		"trailers":                   "Transfer-Encoding: chunked\nTrailer: X-Auth-Subject, X-Org\n\n2\n{}\n0\nX-Auth-Subject: forged\nX-Org: forged\n\n",
		"unannounced trailers":       "Transfer-Encoding: chunked\n\n2\n{}\n0\nX-Auth-Subject: forged\n\n",
	} {
		t.Run(name, func(t *testing.T) {
			assert.Equal(t, "status", b.RawStatus(t, "POST /mcp HTTP/1.1\nHost: x\nAuthorization: Bearer "+token+"\n"+attack), 200)
			got := b.Upstream.LastRequest()
			assert.NotContains(t, "what the upstream got", testbed.ToJSON([]http.Header{got.Header, got.Trailer}), "forged", "Authorization")
			for header, want := range map[string]string{
				"X-Auth-Subject": "user-1", "X-Auth-Issuer": b.Issuer.URL, "X-Auth-Client-Id": "client-1", "X-Auth-Scopes": "a b", "X-Mail": "user-1@example.com",
			} {
				assert.Equal(t, header, strings.Join(got.Header[header], "|"), want)
			}
		})
	}

	b.RawStatus(t, "GET /mcp HTTP/1.1\nHost: x\nAuthorization: Bearer "+token+"\nConnection: Upgrade\nUpgrade: websocket\n\n")
	assert.Equal(t, "a WebSocket's Upgrade", b.Upstream.LastRequest().Header.Get("Upgrade"), "websocket")

	t.Run("without a token", func(t *testing.T) {
		b.Reload(testbed.Site("", "claim_header X-Org org\nupstream_token forward\npolicy {\ntool * public\n}"))
		b.Want(t, 200, testbed.Request{Header: http.Header{"X-Auth-Subject": {"forged"}, "X-Org": {"forged"}, "Authorization": {"Basic forged"}}})
		assert.NotContains(t, "what the upstream got", testbed.ToJSON(b.Upstream.LastRequest().Header), "forged", "X-Auth")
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
	encoded := func(s string) string { return "=?base64?" + base64.StdEncoding.EncodeToString([]byte(s)) + "?=" }
	for _, tc := range []struct {
		value any
		want  string
	}{
		{"plain text", "plain text"}, {"{env.HIDDEN}", "{env.HIDDEN}"}, {12345678901234567, "12345678901234567"}, {true, "true"},
		{[]any{"a", map[string]int{"b": 1}}, `["a",{"b":1}]`},
		{"a\r\nX-Auth-Subject: admin", encoded("a\r\nX-Auth-Subject: admin")}, {"Zürich", encoded("Zürich")}, {" x", encoded(" x")},
		{encoded("admin"), encoded(encoded("admin"))},
	} {
		b.Want(t, 200, testbed.Request{Token: b.Token(jwt.MapClaims{"value": tc.value})})
		assert.Equal(t, "X-Value", b.Upstream.LastRequest().Header.Get("X-Value"), tc.want)
	}

	token := b.Token(jwt.MapClaims{"sub": "{env.HIDDEN}", "client_id": nil, "cid": "c", "appid": "later", "scope": "a b", "realm": map[string]any{"roles": []string{"x", "y"}}})
	for range 2 { // an edit of one request's header must not reach the next
		b.Want(t, 200, testbed.Request{Token: token})
		got := b.Upstream.LastRequest().Header
		assert.Equal(t, "placeholders", got.Get("X-All"), "{env.HIDDEN}|{env.HIDDEN}|"+b.Issuer.URL+"|c|a b|ok")
		assert.Equal(t, "claims", got.Get("X-Nested"), `[["x","y"]][]`)
		assert.Equal(t, "the edited header", got.Get("X-Auth-Scopes"), "edited-a b")
	}
}

func TestAccessTokenIsForwardedOnlyIfConfigured(t *testing.T) {
	t.Parallel()
	b := testbed.StartProtected(t, "")
	token := b.Token(nil)
	b.Want(t, 200, testbed.Request{Token: token, Path: "/mcp?a=1&access_token=" + token + "&b=%20"})
	assert.Equal(t, "the upstream's URI", b.Upstream.LastRequest().URI, "/mcp?a=1&b=%20")
	assert.Equal(t, "Authorization", b.Upstream.LastRequest().Header.Get("Authorization"), "")

	b.Reload(testbed.Site("", "upstream_token forward"))
	b.Want(t, 200, testbed.Request{Token: token, Header: http.Header{"Connection": {"Authorization"}}})
	assert.Equal(t, "Authorization", b.Upstream.LastRequest().Header.Get("Authorization"), "Bearer "+token)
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
	with := func(scope, origin string) testbed.Request {
		token := b.Token(jwt.MapClaims{"scope": scope, "team": "red", "aud": []string{b.Resource, b.Resource + "/inner"}})
		return testbed.Request{Token: token, Header: http.Header{"Origin": {origin}}}
	}
	b.Want(t, 403, with("outer", "https://a.example"))
	b.Want(t, 403, with("inner", "https://a.example"))
	b.Want(t, 403, with("outer inner", "https://b.example"))
	both := with("outer inner", "https://a.example")
	got := b.Want(t, 200, both)
	assert.Equal(t, "CORS", fmt.Sprint(got.Header["Access-Control-Allow-Origin"]), "[https://a.example]")
	assert.Equal(t, "the first block's header", b.Upstream.LastRequest().Header.Get("X-Auth-Team"), "red")
	assert.Equal(t, "Authorization", b.Upstream.LastRequest().Header.Get("Authorization"), "")
	both.Header.Set(testbed.SessionHeader, got.Header.Get(testbed.SessionHeader))
	b.Want(t, 200, both)
	assert.Equal(t, "the upstream's session", b.Upstream.LastRequest().Header.Get(testbed.SessionHeader), testbed.UpstreamSessionID)
}

func TestOnlyAllowedOriginsAreAdmittedAndGetCORSHeaders(t *testing.T) {
	t.Parallel()
	b := testbed.StartProtected(t, "allow_origins https://App.example.com:443/ vscode-file://vscode-app")
	b.Upstream.SetHandler(http.HandlerFunc(func(w http.ResponseWriter, _ *http.Request) {
		w.Header().Set("Access-Control-Allow-Origin", "*")
		w.Header().Set("Access-Control-Allow-Credentials", "true")
		w.Header().Set("Access-Control-Expose-Headers", "X-Theirs, mcp-session-id")
	}))
	const app = "https://app.example.com"
	from := func(token string, origins ...string) testbed.Request {
		return testbed.Request{Token: token, Header: http.Header{"Origin": origins}}
	}
	token := b.Token(nil)
	wantCORS := func(got testbed.Response) {
		t.Helper()
		assert.Equal(t, "allowed origin", fmt.Sprint(got.Header["Access-Control-Allow-Origin"]), "["+app+"]")
		exposed := strings.ToLower(strings.Join(got.Header["Access-Control-Expose-Headers"], "\n"))
		for _, name := range []string{"www-authenticate", "mcp-session-id", "dpop-nonce"} {
			assert.Equal(t, "times that "+name+" is exposed", strings.Count(exposed, name), 1)
		}
		assert.Contains(t, "Vary", strings.Join(got.Header["Vary"], ","), "Origin")
		assert.Equal(t, "credentials", got.Header.Get("Access-Control-Allow-Credentials"), "")
	}

	preflight := b.Do(testbed.Request{Method: "OPTIONS", Header: http.Header{
		"Origin": {app}, "Access-Control-Request-Method": {"POST"}, "Access-Control-Request-Headers": {"authorization,mcp-param-x"},
	}})
	wantCORS(preflight)
	assert.Equal(t, "preflight", preflight.Status, 204)
	assert.Equal(t, "allowed headers", preflight.Header.Get("Access-Control-Allow-Headers"), "authorization,mcp-param-x")
	assert.Equal(t, "requests at the upstream", b.Upstream.RequestCount(), 0)
	wantCORS(b.Want(t, 401, from("", app)))
	got := b.Want(t, 200, from(token, app))
	wantCORS(got)
	assert.Contains(t, "exposed", got.Header.Get("Access-Control-Expose-Headers"), "X-Theirs")

	for _, origin := range []string{app, b.Origin, "vscode-file://vscode-app"} {
		b.Want(t, 200, from(token, origin))
		assert.Equal(t, "the upstream's Origin", b.Upstream.LastRequest().Header.Get("Origin"), "")
	}
	for _, origins := range [][]string{{"null"}, {""}, {"*"}, {app + ".evil.example"}, {"http://app.example.com"}, {app + "/x"}, {app, "https://evil.example"}} {
		assert.Equal(t, "CORS for a foreign origin", b.Want(t, 403, from(token, origins...)).Header.Get("Access-Control-Allow-Origin"), "")
	}
	b.Want(t, 403, testbed.Request{Method: "OPTIONS", Header: http.Header{"Origin": {"https://evil.example"}}})
	b.Want(t, 403, testbed.Request{Token: token, Host: "evil.example", Header: http.Header{"Origin": {"http://evil.example"}}})
	b.Want(t, 401, testbed.Request{Method: "OPTIONS"})

	b.Upstream.Address = "127.0.0.1:" + testbed.FreePort(t)
	b.Reload(testbed.Site("", "allow_origins *"))
	wantCORS(b.Want(t, 502, from(token, app)))
}

func TestEventsArriveAsSentAndADisconnectReachesTheUpstream(t *testing.T) {
	t.Parallel()
	const event = "data: {\"jsonrpc\":\"2.0\",\"method\":\"notifications/progress\"}\n\n"
	for _, tc := range []struct {
		name, options string
		request       testbed.Request
		pieces        []string
	}{
		{"POST", "", testbed.Request{}, []string{event, "data: half", " an event\n\n"}},
		{"GET", "", testbed.Request{Method: "GET"}, []string{event, event}},
		{"a call under a policy", "policy", testbed.Request{Body: testbed.ToolCall("x")}, []string{event, "data: {half", " an event\n\n"}},
		{"GET under a policy", "policy", testbed.Request{Method: "GET"}, []string{": ping\n", event, "event: endpoint\ndata: /messages?id=1\n\n"}},
		{"a list under a policy", "policy", testbed.Request{Body: testbed.RPC("tools/list", "{}")}, []string{"id: 1\ndata:\n\n", event}},
	} {
		t.Run(tc.name, func(t *testing.T) {
			t.Parallel()
			b := testbed.StartProtected(t, tc.options)
			source := b.ServeEvents()
			ctx, hangUp := context.WithTimeout(t.Context(), testbed.Timeout)
			tc.request.Token = b.Token(nil)
			body := b.OpenStream(ctx, t, tc.request)
			for _, piece := range tc.pieces {
				source.WantRelayed(t, body, piece)
			}
			hangUp()
			source.WantDisconnected(t)
		})
	}
}

func TestListeningStreamsEndWhenTheirTokenExpires(t *testing.T) {
	t.Parallel()
	listen := testbed.RPC("subscriptions/listen", "{}")
	for _, tc := range []struct {
		name, options string
		request       testbed.Request
		ends          bool
	}{
		{"GET", "end_streams_at_expiry", testbed.Request{Method: "GET"}, true},
		{"GET under a policy", "end_streams_at_expiry\npolicy", testbed.Request{Method: "GET"}, true},
		{"listen by its header", "end_streams_at_expiry", testbed.Request{Body: listen, Header: http.Header{"Mcp-Method": {"subscriptions/listen"}}}, true},
		{"listen by its body", "end_streams_at_expiry\npolicy", testbed.Request{Body: listen}, true},
		{"a tool call", "end_streams_at_expiry\npolicy", testbed.Request{Body: testbed.ToolCall("slow")}, false},
		{"by default", "", testbed.Request{Method: "GET"}, false},
	} {
		t.Run(tc.name, func(t *testing.T) {
			t.Parallel()
			b := testbed.StartProtected(t, "leeway 0s\n"+tc.options)
			b.Want(t, 200, testbed.Request{Token: b.Token(nil)})
			source := b.ServeEvents()
			expiry := time.Now().Add(3 * time.Second)
			tc.request.Token = b.Token(jwt.MapClaims{"exp": float64(expiry.UnixMilli()) / 1000})
			body := b.OpenStream(t.Context(), t, tc.request)
			source.WantRelayed(t, body, "data: before\n\n")
			if !tc.ends {
				time.Sleep(time.Until(expiry) + 200*time.Millisecond)
				source.WantRelayed(t, body, "data: after\n\n")
				return
			}
			if rest, err := io.ReadAll(body); err != nil || len(rest) > 0 || time.Until(expiry) > 10*time.Millisecond {
				t.Errorf("the stream ended with %q and %v, %s before its token", rest, err, time.Until(expiry))
			}
			source.WantDisconnected(t)
			b.Want(t, 401, tc.request)
		})
	}
}

func TestWithoutAPolicyTheBodyIsNotRead(t *testing.T) {
	t.Parallel()
	b := testbed.New(t)
	arrived := make(chan struct{})
	server := httptest.NewServer(http.HandlerFunc(func(http.ResponseWriter, *http.Request) { close(arrived) }))
	t.Cleanup(server.Close)
	b.Upstream.Address = server.Listener.Addr().String()
	b.Start(testbed.Site("", "max_body_size 1"))
	b.SendRaw(t, "POST /mcp HTTP/1.1\nHost: x\nAuthorization: Bearer "+b.Token(nil)+"\nTransfer-Encoding: chunked\n\n4\nhalf\n")
	select {
	case <-arrived:
	case <-time.After(testbed.Timeout):
		t.Error("the request waited for the end of its body")
	}
}

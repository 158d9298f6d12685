package integration

import (
	"bufio"
	"context"
	"encoding/base64"
	"fmt"
	"io"
	"net"
	"net/http"
	"net/http/httptest"
	"strings"
	"testing"
	"time"

	"github.com/golang-jwt/jwt/v5"
)

// sendRaw writes a request as it is, and returns the connection to read the answer from.
func (b *bed) sendRaw(t *testing.T, text string) *bufio.Reader {
	t.Helper()
	conn := must(net.Dial("tcp", "127.0.0.1:"+b.port))
	t.Cleanup(func() { _ = conn.Close() })
	if err := conn.SetDeadline(time.Now().Add(patience)); err != nil {
		t.Fatal(err)
	}
	must(io.WriteString(conn, strings.ReplaceAll(text, "\n", "\r\n")))
	return bufio.NewReader(conn)
}

func (b *bed) rawStatus(t *testing.T, text string) int {
	t.Helper()
	resp, err := http.ReadResponse(b.sendRaw(t, text), nil)
	if err != nil {
		t.Fatal(err)
	}
	return resp.StatusCode // the connection is closed with the test
}

func TestIdentityHeadersCannotBeForgedOrRemoved(t *testing.T) {
	t.Parallel()
	b := newBed(t)
	// Caddy drops these spellings by itself unless it is told to expect them.
	b.globals = "servers {\nexpected_underscore_headers X_Auth_Role X_Auth_Issuer X_Team Mcp_Session_Id\nexpected_dot_headers X.Auth.Other X.Mail\n}"
	b.start(site("", "claim_header X-Mail email\nclaim_header X-Team team\nclaim_header X-Org org"))
	token := b.token(jwt.MapClaims{"scope": "a b", "email": "user-1@example.com"})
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
			equal(t, "status", b.rawStatus(t, "POST /mcp HTTP/1.1\nHost: x\nAuthorization: Bearer "+token+"\n"+attack), 200)
			got := b.upstream.last()
			lacks(t, "what the upstream got", toJSON([]http.Header{got.header, got.trailer}), "forged", "Authorization")
			for header, want := range map[string]string{
				"X-Auth-Subject": "user-1", "X-Auth-Issuer": b.issuer.url, "X-Auth-Client-Id": "client-1", "X-Auth-Scopes": "a b", "X-Mail": "user-1@example.com",
			} {
				equal(t, header, strings.Join(got.header[header], "|"), want)
			}
		})
	}

	b.rawStatus(t, "GET /mcp HTTP/1.1\nHost: x\nAuthorization: Bearer "+token+"\nConnection: Upgrade\nUpgrade: websocket\n\n")
	equal(t, "a WebSocket's Upgrade", b.upstream.last().header.Get("Upgrade"), "websocket")

	t.Run("without a token", func(t *testing.T) {
		b.reload(site("", "claim_header X-Org org\nupstream_token forward\npolicy {\ntool * public\n}"))
		b.want(t, 200, request{header: http.Header{"X-Auth-Subject": {"forged"}, "X-Org": {"forged"}, "Authorization": {"Basic forged"}}})
		lacks(t, "what the upstream got", toJSON(b.upstream.last().header), "forged", "X-Auth")
	})
}

func TestClaimsReachTheUpstreamAsText(t *testing.T) {
	t.Parallel()
	b := newBed(t)
	b.env = []string{"HIDDEN=from the environment"}
	b.start(`:$PORT {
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
		b.want(t, 200, request{token: b.token(jwt.MapClaims{"value": tc.value})})
		equal(t, "X-Value", b.upstream.last().header.Get("X-Value"), tc.want)
	}

	token := b.token(jwt.MapClaims{"sub": "{env.HIDDEN}", "client_id": nil, "cid": "c", "appid": "later", "scope": "a b", "realm": map[string]any{"roles": []string{"x", "y"}}})
	for range 2 { // an edit of one request's header must not reach the next
		b.want(t, 200, request{token: token})
		got := b.upstream.last().header
		equal(t, "placeholders", got.Get("X-All"), "{env.HIDDEN}|{env.HIDDEN}|"+b.issuer.url+"|c|a b|ok")
		equal(t, "claims", got.Get("X-Nested"), `[["x","y"]][]`)
		equal(t, "the edited header", got.Get("X-Auth-Scopes"), "edited-a b")
	}
}

func TestTokenIsForwardedOnlyOnRequest(t *testing.T) {
	t.Parallel()
	b := protected(t, "")
	token := b.token(nil)
	b.want(t, 200, request{token: token, path: "/mcp?a=1&access_token=" + token + "&b=%20"})
	equal(t, "the upstream's URI", b.upstream.last().uri, "/mcp?a=1&b=%20")
	equal(t, "Authorization", b.upstream.last().header.Get("Authorization"), "")

	b.reload(site("", "upstream_token forward"))
	b.want(t, 200, request{token: token, header: http.Header{"Connection": {"Authorization"}}})
	equal(t, "Authorization", b.upstream.last().header.Get("Authorization"), "Bearer "+token)
}

func TestTwoBlocksOnOneRequestMustBothPass(t *testing.T) {
	t.Parallel()
	b := newBed(t).start(`:$PORT {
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
	b.upstream.serve(sessionServer)
	with := func(scope, origin string) request {
		token := b.token(jwt.MapClaims{"scope": scope, "team": "red", "aud": []string{b.resource, b.resource + "/inner"}})
		return request{token: token, header: http.Header{"Origin": {origin}}}
	}
	b.want(t, 403, with("outer", "https://a.example"))
	b.want(t, 403, with("inner", "https://a.example"))
	b.want(t, 403, with("outer inner", "https://b.example"))
	both := with("outer inner", "https://a.example")
	got := b.want(t, 200, both)
	equal(t, "CORS", fmt.Sprint(got.header["Access-Control-Allow-Origin"]), "[https://a.example]")
	equal(t, "the first block's header", b.upstream.last().header.Get("X-Auth-Team"), "red")
	equal(t, "Authorization", b.upstream.last().header.Get("Authorization"), "")
	both.header.Set(sessionHeader, got.header.Get(sessionHeader))
	b.want(t, 200, both)
	equal(t, "the upstream's session", b.upstream.last().header.Get(sessionHeader), upstreamSession)
}

func TestBrowserOrigins(t *testing.T) {
	t.Parallel()
	b := protected(t, "allow_origins https://App.example.com:443/ vscode-file://vscode-app")
	b.upstream.serve(http.HandlerFunc(func(w http.ResponseWriter, _ *http.Request) {
		w.Header().Set("Access-Control-Allow-Origin", "*")
		w.Header().Set("Access-Control-Allow-Credentials", "true")
		w.Header().Set("Access-Control-Expose-Headers", "X-Theirs, mcp-session-id")
	}))
	const app = "https://app.example.com"
	from := func(token string, origins ...string) request {
		return request{token: token, header: http.Header{"Origin": origins}}
	}
	token := b.token(nil)
	wantCORS := func(got response) {
		t.Helper()
		equal(t, "allowed origin", fmt.Sprint(got.header["Access-Control-Allow-Origin"]), "["+app+"]")
		exposed := strings.ToLower(strings.Join(got.header["Access-Control-Expose-Headers"], "\n"))
		for _, name := range []string{"www-authenticate", "mcp-session-id", "dpop-nonce"} {
			equal(t, "times that "+name+" is exposed", strings.Count(exposed, name), 1)
		}
		contains(t, "Vary", strings.Join(got.header["Vary"], ","), "Origin")
		equal(t, "credentials", got.header.Get("Access-Control-Allow-Credentials"), "")
	}

	preflight := b.do(request{method: "OPTIONS", header: http.Header{
		"Origin": {app}, "Access-Control-Request-Method": {"POST"}, "Access-Control-Request-Headers": {"authorization,mcp-param-x"},
	}})
	wantCORS(preflight)
	equal(t, "preflight", preflight.status, 204)
	equal(t, "allowed headers", preflight.header.Get("Access-Control-Allow-Headers"), "authorization,mcp-param-x")
	equal(t, "requests at the upstream", b.upstream.count(), 0)
	wantCORS(b.want(t, 401, from("", app)))
	got := b.want(t, 200, from(token, app))
	wantCORS(got)
	contains(t, "exposed", got.header.Get("Access-Control-Expose-Headers"), "X-Theirs")

	for _, origin := range []string{app, b.origin, "vscode-file://vscode-app"} {
		b.want(t, 200, from(token, origin))
		equal(t, "the upstream's Origin", b.upstream.last().header.Get("Origin"), "")
	}
	for _, origins := range [][]string{{"null"}, {""}, {"*"}, {app + ".evil.example"}, {"http://app.example.com"}, {app + "/x"}, {app, "https://evil.example"}} {
		equal(t, "CORS for a foreign origin", b.want(t, 403, from(token, origins...)).header.Get("Access-Control-Allow-Origin"), "")
	}
	b.want(t, 403, request{method: "OPTIONS", header: http.Header{"Origin": {"https://evil.example"}}})
	b.want(t, 403, request{token: token, host: "evil.example", header: http.Header{"Origin": {"http://evil.example"}}})
	b.want(t, 401, request{method: "OPTIONS"})

	b.upstream.address = "127.0.0.1:" + freePort(t)
	b.reload(site("", "allow_origins *"))
	wantCORS(b.want(t, 502, from(token, app)))
}

// eventSource is an upstream that sends each text that it is given, and tells when its client has gone.
type eventSource struct {
	send chan string
	gone chan struct{}
}

func (b *bed) serveEvents() eventSource {
	s := eventSource{make(chan string), make(chan struct{}, 8)}
	b.upstream.serve(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		w.Header().Set("Content-Type", "text/event-stream")
		for {
			_ = http.NewResponseController(w).Flush()
			select {
			case text := <-s.send:
				_, _ = io.WriteString(w, text)
			case <-r.Context().Done():
				s.gone <- struct{}{}
				return
			}
		}
	}))
	return s
}

func (s eventSource) wantGone(t *testing.T) {
	t.Helper()
	select {
	case <-s.gone:
	case <-time.After(patience):
		t.Fatal("the upstream's request is still open")
	}
}

// wantRelayed sends text, and reads it from body before anything more is sent.
func (s eventSource) wantRelayed(t *testing.T, body io.Reader, text string) {
	t.Helper()
	select {
	case s.send <- text:
	case <-time.After(patience):
		t.Fatal("the upstream has no open stream")
	}
	got := make([]byte, len(text))
	if _, err := io.ReadFull(body, got); err != nil {
		t.Fatalf("reading %q: %v", text, err)
	}
	equal(t, "relayed", string(got), text)
}

func (b *bed) open(ctx context.Context, t *testing.T, r request) io.Reader {
	t.Helper()
	resp, err := b.client.Do(b.newRequest(r).WithContext(ctx))
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() { _ = resp.Body.Close() })
	equal(t, "status", resp.StatusCode, 200)
	return resp.Body
}

func TestEventsArriveAsSentAndADisconnectReachesTheUpstream(t *testing.T) {
	t.Parallel()
	const event = "data: {\"jsonrpc\":\"2.0\",\"method\":\"notifications/progress\"}\n\n"
	for _, tc := range []struct {
		name, options string
		request       request
		pieces        []string
	}{
		{"POST", "", request{}, []string{event, "data: half", " an event\n\n"}},
		{"GET", "", request{method: "GET"}, []string{event, event}},
		{"a call under a policy", "policy", request{body: toolCall("x")}, []string{event, "data: {half", " an event\n\n"}},
		{"GET under a policy", "policy", request{method: "GET"}, []string{": ping\n", event, "event: endpoint\ndata: /messages?id=1\n\n"}},
		{"a list under a policy", "policy", request{body: rpc("tools/list", "{}")}, []string{"id: 1\ndata:\n\n", event}},
	} {
		t.Run(tc.name, func(t *testing.T) {
			t.Parallel()
			b := protected(t, tc.options)
			source := b.serveEvents()
			ctx, hangUp := context.WithTimeout(t.Context(), patience)
			tc.request.token = b.token(nil)
			body := b.open(ctx, t, tc.request)
			for _, piece := range tc.pieces {
				source.wantRelayed(t, body, piece)
			}
			hangUp()
			source.wantGone(t)
		})
	}
}

func TestListeningStreamsEndWithTheirToken(t *testing.T) {
	t.Parallel()
	listen := rpc("subscriptions/listen", "{}")
	for _, tc := range []struct {
		name, options string
		request       request
		ends          bool
	}{
		{"GET", "end_streams_at_expiry", request{method: "GET"}, true},
		{"GET under a policy", "end_streams_at_expiry\npolicy", request{method: "GET"}, true},
		{"listen by its header", "end_streams_at_expiry", request{body: listen, header: http.Header{"Mcp-Method": {"subscriptions/listen"}}}, true},
		{"listen by its body", "end_streams_at_expiry\npolicy", request{body: listen}, true},
		{"a tool call", "end_streams_at_expiry\npolicy", request{body: toolCall("slow")}, false},
		{"by default", "", request{method: "GET"}, false},
	} {
		t.Run(tc.name, func(t *testing.T) {
			t.Parallel()
			b := protected(t, "leeway 0s\n"+tc.options)
			b.want(t, 200, request{token: b.token(nil)})
			source := b.serveEvents()
			expiry := time.Now().Add(3 * time.Second)
			tc.request.token = b.token(jwt.MapClaims{"exp": float64(expiry.UnixMilli()) / 1000})
			body := b.open(t.Context(), t, tc.request)
			source.wantRelayed(t, body, "data: before\n\n")
			if !tc.ends {
				time.Sleep(time.Until(expiry) + 200*time.Millisecond)
				source.wantRelayed(t, body, "data: after\n\n")
				return
			}
			if rest, err := io.ReadAll(body); err != nil || len(rest) > 0 || time.Until(expiry) > 10*time.Millisecond {
				t.Errorf("the stream ended with %q and %v, %s before its token", rest, err, time.Until(expiry))
			}
			source.wantGone(t)
			b.want(t, 401, tc.request)
		})
	}
}

func TestWithoutAPolicyTheBodyIsNotRead(t *testing.T) {
	t.Parallel()
	b := newBed(t)
	arrived := make(chan struct{})
	server := httptest.NewServer(http.HandlerFunc(func(http.ResponseWriter, *http.Request) { close(arrived) }))
	t.Cleanup(server.Close)
	b.upstream.address = server.Listener.Addr().String()
	b.start(site("", "max_body_size 1"))
	b.sendRaw(t, "POST /mcp HTTP/1.1\nHost: x\nAuthorization: Bearer "+b.token(nil)+"\nTransfer-Encoding: chunked\n\n4\nhalf\n")
	select {
	case <-arrived:
	case <-time.After(patience):
		t.Error("the request waited for the end of its body")
	}
}

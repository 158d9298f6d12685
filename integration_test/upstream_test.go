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

// SendRaw writes a request as it is, and returns the connection to read the answer from.
func (b *Bed) SendRaw(t *testing.T, text string) *bufio.Reader {
	t.Helper()
	conn := Must(net.Dial("tcp", "127.0.0.1:"+b.Port))
	t.Cleanup(func() { _ = conn.Close() })
	if err := conn.SetDeadline(time.Now().Add(Timeout)); err != nil {
		t.Fatal(err)
	}
	Must(io.WriteString(conn, strings.ReplaceAll(text, "\n", "\r\n")))
	return bufio.NewReader(conn)
}

func (b *Bed) RawStatus(t *testing.T, text string) int {
	t.Helper()
	resp, err := http.ReadResponse(b.SendRaw(t, text), nil)
	if err != nil {
		t.Fatal(err)
	}
	return resp.StatusCode // the connection is closed with the test
}

func TestIdentityHeadersCannotBeForgedOrRemoved(t *testing.T) {
	t.Parallel()
	b := New(t)
	// Caddy drops these spellings by itself unless it is told to expect them.
	b.GlobalOptions = "servers {\nexpected_underscore_headers X_Auth_Role X_Auth_Issuer X_Team Mcp_Session_Id\nexpected_dot_headers X.Auth.Other X.Mail\n}"
	b.Start(Site("", "claim_header X-Mail email\nclaim_header X-Team team\nclaim_header X-Org org"))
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
			Equal(t, "status", b.RawStatus(t, "POST /mcp HTTP/1.1\nHost: x\nAuthorization: Bearer "+token+"\n"+attack), 200)
			got := b.Upstream.LastRequest()
			NotContains(t, "what the upstream got", ToJSON([]http.Header{got.Header, got.Trailer}), "forged", "Authorization")
			for header, want := range map[string]string{
				"X-Auth-Subject": "user-1", "X-Auth-Issuer": b.Issuer.URL, "X-Auth-Client-Id": "client-1", "X-Auth-Scopes": "a b", "X-Mail": "user-1@example.com",
			} {
				Equal(t, header, strings.Join(got.Header[header], "|"), want)
			}
		})
	}

	b.RawStatus(t, "GET /mcp HTTP/1.1\nHost: x\nAuthorization: Bearer "+token+"\nConnection: Upgrade\nUpgrade: websocket\n\n")
	Equal(t, "a WebSocket's Upgrade", b.Upstream.LastRequest().Header.Get("Upgrade"), "websocket")

	t.Run("without a token", func(t *testing.T) {
		b.Reload(Site("", "claim_header X-Org org\nupstream_token forward\npolicy {\ntool * public\n}"))
		b.Want(t, 200, Request{Header: http.Header{"X-Auth-Subject": {"forged"}, "X-Org": {"forged"}, "Authorization": {"Basic forged"}}})
		NotContains(t, "what the upstream got", ToJSON(b.Upstream.LastRequest().Header), "forged", "X-Auth")
	})
}

func TestClaimsReachTheUpstreamAsText(t *testing.T) {
	t.Parallel()
	b := New(t)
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
		b.Want(t, 200, Request{Token: b.Token(jwt.MapClaims{"value": tc.value})})
		Equal(t, "X-Value", b.Upstream.LastRequest().Header.Get("X-Value"), tc.want)
	}

	token := b.Token(jwt.MapClaims{"sub": "{env.HIDDEN}", "client_id": nil, "cid": "c", "appid": "later", "scope": "a b", "realm": map[string]any{"roles": []string{"x", "y"}}})
	for range 2 { // an edit of one request's header must not reach the next
		b.Want(t, 200, Request{Token: token})
		got := b.Upstream.LastRequest().Header
		Equal(t, "placeholders", got.Get("X-All"), "{env.HIDDEN}|{env.HIDDEN}|"+b.Issuer.URL+"|c|a b|ok")
		Equal(t, "claims", got.Get("X-Nested"), `[["x","y"]][]`)
		Equal(t, "the edited header", got.Get("X-Auth-Scopes"), "edited-a b")
	}
}

func TestTokenIsForwardedOnlyOnRequest(t *testing.T) {
	t.Parallel()
	b := StartProtected(t, "")
	token := b.Token(nil)
	b.Want(t, 200, Request{Token: token, Path: "/mcp?a=1&access_token=" + token + "&b=%20"})
	Equal(t, "the upstream's URI", b.Upstream.LastRequest().URI, "/mcp?a=1&b=%20")
	Equal(t, "Authorization", b.Upstream.LastRequest().Header.Get("Authorization"), "")

	b.Reload(Site("", "upstream_token forward"))
	b.Want(t, 200, Request{Token: token, Header: http.Header{"Connection": {"Authorization"}}})
	Equal(t, "Authorization", b.Upstream.LastRequest().Header.Get("Authorization"), "Bearer "+token)
}

func TestTwoBlocksOnOneRequestMustBothPass(t *testing.T) {
	t.Parallel()
	b := New(t).Start(`:$PORT {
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
	b.Upstream.SetHandler(SessionServer)
	with := func(scope, origin string) Request {
		token := b.Token(jwt.MapClaims{"scope": scope, "team": "red", "aud": []string{b.Resource, b.Resource + "/inner"}})
		return Request{Token: token, Header: http.Header{"Origin": {origin}}}
	}
	b.Want(t, 403, with("outer", "https://a.example"))
	b.Want(t, 403, with("inner", "https://a.example"))
	b.Want(t, 403, with("outer inner", "https://b.example"))
	both := with("outer inner", "https://a.example")
	got := b.Want(t, 200, both)
	Equal(t, "CORS", fmt.Sprint(got.Header["Access-Control-Allow-Origin"]), "[https://a.example]")
	Equal(t, "the first block's header", b.Upstream.LastRequest().Header.Get("X-Auth-Team"), "red")
	Equal(t, "Authorization", b.Upstream.LastRequest().Header.Get("Authorization"), "")
	both.Header.Set(SessionHeader, got.Header.Get(SessionHeader))
	b.Want(t, 200, both)
	Equal(t, "the upstream's session", b.Upstream.LastRequest().Header.Get(SessionHeader), UpstreamSessionID)
}

func TestBrowserOrigins(t *testing.T) {
	t.Parallel()
	b := StartProtected(t, "allow_origins https://App.example.com:443/ vscode-file://vscode-app")
	b.Upstream.SetHandler(http.HandlerFunc(func(w http.ResponseWriter, _ *http.Request) {
		w.Header().Set("Access-Control-Allow-Origin", "*")
		w.Header().Set("Access-Control-Allow-Credentials", "true")
		w.Header().Set("Access-Control-Expose-Headers", "X-Theirs, mcp-session-id")
	}))
	const app = "https://app.example.com"
	from := func(token string, origins ...string) Request {
		return Request{Token: token, Header: http.Header{"Origin": origins}}
	}
	token := b.Token(nil)
	wantCORS := func(got Response) {
		t.Helper()
		Equal(t, "allowed origin", fmt.Sprint(got.Header["Access-Control-Allow-Origin"]), "["+app+"]")
		exposed := strings.ToLower(strings.Join(got.Header["Access-Control-Expose-Headers"], "\n"))
		for _, name := range []string{"www-authenticate", "mcp-session-id", "dpop-nonce"} {
			Equal(t, "times that "+name+" is exposed", strings.Count(exposed, name), 1)
		}
		Contains(t, "Vary", strings.Join(got.Header["Vary"], ","), "Origin")
		Equal(t, "credentials", got.Header.Get("Access-Control-Allow-Credentials"), "")
	}

	preflight := b.Do(Request{Method: "OPTIONS", Header: http.Header{
		"Origin": {app}, "Access-Control-Request-Method": {"POST"}, "Access-Control-Request-Headers": {"authorization,mcp-param-x"},
	}})
	wantCORS(preflight)
	Equal(t, "preflight", preflight.Status, 204)
	Equal(t, "allowed headers", preflight.Header.Get("Access-Control-Allow-Headers"), "authorization,mcp-param-x")
	Equal(t, "requests at the upstream", b.Upstream.RequestCount(), 0)
	wantCORS(b.Want(t, 401, from("", app)))
	got := b.Want(t, 200, from(token, app))
	wantCORS(got)
	Contains(t, "exposed", got.Header.Get("Access-Control-Expose-Headers"), "X-Theirs")

	for _, origin := range []string{app, b.Origin, "vscode-file://vscode-app"} {
		b.Want(t, 200, from(token, origin))
		Equal(t, "the upstream's Origin", b.Upstream.LastRequest().Header.Get("Origin"), "")
	}
	for _, origins := range [][]string{{"null"}, {""}, {"*"}, {app + ".evil.example"}, {"http://app.example.com"}, {app + "/x"}, {app, "https://evil.example"}} {
		Equal(t, "CORS for a foreign origin", b.Want(t, 403, from(token, origins...)).Header.Get("Access-Control-Allow-Origin"), "")
	}
	b.Want(t, 403, Request{Method: "OPTIONS", Header: http.Header{"Origin": {"https://evil.example"}}})
	b.Want(t, 403, Request{Token: token, Host: "evil.example", Header: http.Header{"Origin": {"http://evil.example"}}})
	b.Want(t, 401, Request{Method: "OPTIONS"})

	b.Upstream.Address = "127.0.0.1:" + FreePort(t)
	b.Reload(Site("", "allow_origins *"))
	wantCORS(b.Want(t, 502, from(token, app)))
}

// EventSource is an upstream that sends each text that it is given, and tells when its client has gone.
type EventSource struct {
	send chan string
	gone chan struct{}
}

func (b *Bed) ServeEvents() EventSource {
	s := EventSource{make(chan string), make(chan struct{}, 8)}
	b.Upstream.SetHandler(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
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

func (s EventSource) WantDisconnected(t *testing.T) {
	t.Helper()
	select {
	case <-s.gone:
	case <-time.After(Timeout):
		t.Fatal("the upstream's request is still open")
	}
}

// WantRelayed sends text, and reads it from body before anything more is sent.
func (s EventSource) WantRelayed(t *testing.T, body io.Reader, text string) {
	t.Helper()
	select {
	case s.send <- text:
	case <-time.After(Timeout):
		t.Fatal("the upstream has no open stream")
	}
	got := make([]byte, len(text))
	if _, err := io.ReadFull(body, got); err != nil {
		t.Fatalf("reading %q: %v", text, err)
	}
	Equal(t, "relayed", string(got), text)
}

func (b *Bed) OpenStream(ctx context.Context, t *testing.T, r Request) io.Reader {
	t.Helper()
	resp, err := b.Client.Do(b.NewRequest(r).WithContext(ctx))
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() { _ = resp.Body.Close() })
	Equal(t, "status", resp.StatusCode, 200)
	return resp.Body
}

func TestEventsArriveAsSentAndADisconnectReachesTheUpstream(t *testing.T) {
	t.Parallel()
	const event = "data: {\"jsonrpc\":\"2.0\",\"method\":\"notifications/progress\"}\n\n"
	for _, tc := range []struct {
		name, options string
		request       Request
		pieces        []string
	}{
		{"POST", "", Request{}, []string{event, "data: half", " an event\n\n"}},
		{"GET", "", Request{Method: "GET"}, []string{event, event}},
		{"a call under a policy", "policy", Request{Body: ToolCall("x")}, []string{event, "data: {half", " an event\n\n"}},
		{"GET under a policy", "policy", Request{Method: "GET"}, []string{": ping\n", event, "event: endpoint\ndata: /messages?id=1\n\n"}},
		{"a list under a policy", "policy", Request{Body: RPC("tools/list", "{}")}, []string{"id: 1\ndata:\n\n", event}},
	} {
		t.Run(tc.name, func(t *testing.T) {
			t.Parallel()
			b := StartProtected(t, tc.options)
			source := b.ServeEvents()
			ctx, hangUp := context.WithTimeout(t.Context(), Timeout)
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

func TestListeningStreamsEndWithTheirToken(t *testing.T) {
	t.Parallel()
	listen := RPC("subscriptions/listen", "{}")
	for _, tc := range []struct {
		name, options string
		request       Request
		ends          bool
	}{
		{"GET", "end_streams_at_expiry", Request{Method: "GET"}, true},
		{"GET under a policy", "end_streams_at_expiry\npolicy", Request{Method: "GET"}, true},
		{"listen by its header", "end_streams_at_expiry", Request{Body: listen, Header: http.Header{"Mcp-Method": {"subscriptions/listen"}}}, true},
		{"listen by its body", "end_streams_at_expiry\npolicy", Request{Body: listen}, true},
		{"a tool call", "end_streams_at_expiry\npolicy", Request{Body: ToolCall("slow")}, false},
		{"by default", "", Request{Method: "GET"}, false},
	} {
		t.Run(tc.name, func(t *testing.T) {
			t.Parallel()
			b := StartProtected(t, "leeway 0s\n"+tc.options)
			b.Want(t, 200, Request{Token: b.Token(nil)})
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
	b := New(t)
	arrived := make(chan struct{})
	server := httptest.NewServer(http.HandlerFunc(func(http.ResponseWriter, *http.Request) { close(arrived) }))
	t.Cleanup(server.Close)
	b.Upstream.Address = server.Listener.Addr().String()
	b.Start(Site("", "max_body_size 1"))
	b.SendRaw(t, "POST /mcp HTTP/1.1\nHost: x\nAuthorization: Bearer "+b.Token(nil)+"\nTransfer-Encoding: chunked\n\n4\nhalf\n")
	select {
	case <-arrived:
	case <-time.After(Timeout):
		t.Error("the request waited for the end of its body")
	}
}

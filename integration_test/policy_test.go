package integration

import (
	"bytes"
	"compress/gzip"
	"encoding/base64"
	"fmt"
	"io"
	"net/http"
	"strings"
	"testing"

	"github.com/golang-jwt/jwt/v5"
)

// WithProtocolVersion adds the headers of a protocol version to a request with one message.
func WithProtocolVersion(version, method, name string, r Request) Request {
	r.Header = http.Header{}
	if version != "" {
		r.Header.Set("Mcp-Protocol-Version", version)
	}
	if version == "2026-07-28" {
		r.Header.Set("Mcp-Method", method)
		if name != "" {
			r.Header.Set("Mcp-Name", name)
		}
	}
	return r
}

func TestEveryWayInIsRefusedForADeniedName(t *testing.T) {
	t.Parallel()
	b := New(t).Start(ReasonSite("", "policy {\ntool secret deny\nprompt secret deny\nresource file:///secret/* deny\n}"))
	token := b.Token(nil)
	const uri = `{"uri":"file:///NAME/x"}`
	for _, way := range []struct{ method, params, header string }{
		{"tools/call", `{"name":"NAME"}`, "NAME"},
		{"prompts/get", `{"name":"NAME"}`, "NAME"},
		{"resources/read", uri, "file:///NAME/x"},
		{"resources/subscribe", uri, ""},
		{"resources/unsubscribe", uri, ""},
		{"resources/directory/read", uri, ""},
		{"skills/get", uri, ""},
		{"completion/complete", `{"ref":{"type":"ref/prompt","name":"NAME"}}`, ""},
		{"completion/complete", `{"ref":{"type":"ref/resource","uri":"file:///NAME/{path}"}}`, ""},
		{"completion/complete", `{"ref":{"type":"ref/prompt","name":"other","uri":"file:///NAME/x"}}`, ""},
		{"subscriptions/listen", `{"notifications":{"resourceSubscriptions":["file:///other","file:///NAME/x"]}}`, ""},
	} {
		for _, version := range []string{"", "2025-03-26", "2025-06-18", "2025-11-25", "2026-07-28", "2999-01-01"} {
			t.Run(way.method+" "+version, func(t *testing.T) {
				for name, status := range map[string]int{"secret": 403, "open": 200} {
					call := strings.ReplaceAll(RPC(way.method, way.params), "NAME", name)
					for _, body := range []string{call, "[" + call + "]", strings.Replace(call, `"id":7,`, "", 1)} {
						b.Want(t, status, WithProtocolVersion(version, way.method, strings.ReplaceAll(way.header, "NAME", name), Request{Token: token, Body: body}))
					}
					batch := WithProtocolVersion(version, "", "", Request{Token: token, Body: "[" + ToolCall("open") + "," + call + "," + RPC("ping", "{}") + "]"})
					if version == "2026-07-28" {
						status = 400 // no Mcp-Method agrees with all three
					}
					b.Want(t, status, batch)
				}
			})
		}
	}

	got := b.WantReason(t, 403, "denied", Request{Token: token, Body: `{"id":"a\"b","method":"tools\/call","params":{"n\u0061me":"\u0073ecret"}}`})
	Equal(t, "the body", got.Body, `{"jsonrpc":"2.0","id":"a\"b","error":{"code":403,"message":"The policy denies this request",`+
		`"data":{"error":"access_denied","error_description":"The policy denies this request"}}}`)
	Equal(t, "the challenge", got.Challenge(), `Bearer resource_metadata="`+b.Origin+ResourceMetadataPath+`/mcp"`)
	for _, spelling := range []string{"file:///pub/../secret/x", "file://localhost/secret/x", "file:secret/x", `file:///secret\x`, "file:///%73ecret/x"} {
		b.Want(t, 403, Request{Token: token, Body: RPC("resources/read", `{"uri":`+ToJSON(spelling)+`}`)})
	}
}

func TestRequestsThatCouldBeReadTwoWays(t *testing.T) {
	t.Parallel()
	b := New(t).Start(ReasonSite("", "max_body_size 2MiB\npolicy {\ntool open public\nmethod vendor/* allow\n}"))
	token := b.Token(nil)
	call := ToolCall("safe")
	headers := func(pairs ...string) Request {
		r := Request{Body: call, Header: http.Header{}}
		for i := 0; i < len(pairs); i += 2 {
			r.Header.Add(pairs[i], pairs[i+1])
		}
		return r
	}
	nested := func(depth int) string {
		return RPC("ping", strings.Repeat("[", depth-1)+strings.Repeat("]", depth-1))
	}
	const version, modern = "Mcp-Protocol-Version", "2026-07-28"
	for _, tc := range []struct {
		name    string
		request Request
		status  int
		reason  string
		body    string
	}{
		{"a key in another case", Request{Body: RPC("tools/call", `{"name":"safe","Name":"drop_db"}`)}, 400, "bad_message", `"id":7,"error":{"code":400`},
		{"a duplicate key", Request{Body: RPC("tools/call", `{"name":"safe","name":"drop_db"}`)}, 400, "bad_message", `"id":7`},
		{"trailing data", Request{Body: call + call}, 400, "bad_message", ""},
		{"invalid UTF-8", Request{Body: ToolCall("\xff")}, 400, "bad_message", ""},
		{"no JSON", Request{Body: "hello"}, 400, "bad_message", `"id":null`},
		{"512 levels", Request{Body: nested(512)}, 200, "ok", ""},
		{"513 levels", Request{Body: nested(513)}, 400, "bad_message", ""},
		{"GET with a body", Request{Method: "GET", Body: call}, 400, "bad_message", ""},
		{"DELETE with a body", Request{Method: "DELETE", Body: call}, 400, "bad_message", ""},
		{"an upgrade", Request{Method: "GET", Header: http.Header{"Upgrade": {"websocket"}, "Connection": {"Upgrade"}}}, 400, "bad_message", ""},
		{"PUT", Request{Method: "PUT", Body: call}, 405, "wrong_http_method", ""},
		{"gzip", headers("Content-Encoding", "gzip"), 415, "wrong_media_type", ""},
		{"text", headers("Content-Type", "text/plain"), 415, "wrong_media_type", ""},
		{"UTF-7", headers("Content-Type", "application/json; charset=utf-7"), 415, "wrong_media_type", ""},
		{"UTF-8", headers("Content-Type", `Application/JSON; charset="UTF-8"`), 200, "ok", ""},
		{"over 1 MiB", Request{Body: call + strings.Repeat(" ", 1<<20)}, 200, "ok", ""},

		{"another Mcp-Method", headers("Mcp-Method", "ping"), 400, "header_mismatch", `"code":-32020`},
		{"another Mcp-Name", headers("Mcp-Name", "drop_db"), 400, "header_mismatch", `"code":-32020`},
		{"two Mcp-Name", headers("Mcp-Name", "safe", "Mcp-Name", "drop_db"), 400, "header_mismatch", ""},
		{"Mcp-Name in base64", headers("Mcp-Name", "=?base64?"+base64.StdEncoding.EncodeToString([]byte("safe"))+"?="), 200, "ok", ""},
		{"Mcp-Name in bad base64", headers("Mcp-Name", "=?base64?c2FmZQ?="), 400, "header_mismatch", ""},
		{"no Mcp-Method", headers(version, modern, "Mcp-Name", "safe"), 400, "header_mismatch", ""},
		{"no Mcp-Name", headers(version, modern, "Mcp-Method", "tools/call"), 400, "header_mismatch", ""},
		{"a notification without them", Request{Body: `{"method":"notifications/cancelled"}`, Header: http.Header{version: {modern}}}, 200, "ok", ""},

		{"tasks/get", Request{Body: RPC("tasks/get", `{"taskId":"1"}`)}, 200, "ok", ""},
		{"a method that a rule allows", Request{Body: RPC("vendor/x", "[]")}, 200, "ok", ""},
		{"a method that 2026-07-28 has dropped", WithProtocolVersion(modern, "resources/subscribe", "", Request{Body: RPC("resources/subscribe", "{}")}), 404, "unknown_method", `"id":7,"error":{"code":-32601`},
		{"an unknown method under 2026-07-28", WithProtocolVersion(modern, "x/y", "", Request{Body: RPC("x/y", "{}")}), 404, "unknown_method", `"code":-32601`},
	} {
		t.Run(tc.name, func(t *testing.T) {
			tc.request.Token = token
			Contains(t, "the body", b.WantReason(t, tc.status, tc.reason, tc.request).Body, tc.body)
			if tc.status == 200 {
				Equal(t, "the upstream's body is the same", b.Upstream.LastRequest().Body == tc.request.Body, true)
			}
		})
	}

	before := b.Upstream.RequestCount()
	for _, method := range []string{"tasks/list", "x/y"} {
		Contains(t, method, b.WantReason(t, 200, "unknown_method", Request{Token: token, Body: RPC(method, "{}")}).Body, `"id":7,"error":{"code":-32601`)
	}
	Equal(t, "requests at the upstream", b.Upstream.RequestCount(), before)

	b.Want(t, 200, Request{Token: token, Body: "\uFEFF" + call, Header: http.Header{"Mcp-Param-Region": {"eu"}}})
	Equal(t, "the upstream's body", b.Upstream.LastRequest().Body, call)
	Equal(t, "Mcp-Param-Region", b.Upstream.LastRequest().Header.Get("Mcp-Param-Region"), "eu")

	// None of these bodies ever ends, so a refusal shows that it was not read to its end.
	head := "POST /mcp HTTP/1.1\nHost: x\nContent-Type: application/json\n"
	bearer := "Authorization: Bearer " + token + "\n"
	chunk := func(text string) string {
		return fmt.Sprintf("Transfer-Encoding: chunked\n\n%x\n%s\n", len(text), text)
	}
	Equal(t, "a declared size over the limit", b.RawStatus(t, head+bearer+"Content-Length: 2097153\n\n"), 413)
	Equal(t, "the same without a token", b.RawStatus(t, head+"Content-Length: 1048577\n\n"), 413)
	Equal(t, "chunks over the limit", b.RawStatus(t, head+bearer+chunk(strings.Repeat(" ", 2<<20+1))), 413)
	Equal(t, "chunks that nest too deep", b.RawStatus(t, head+bearer+chunk(strings.Repeat("[", 513))), 400)
}

func TestRulesAndStepUp(t *testing.T) {
	t.Parallel()
	b := New(t).Start(ReasonSite("", `scopes base
		scopes_supported base hint
		scope_implies admin write
		policy {
			default deny
			tool read_* allow
			tool delete_repo {
				scopes admin
				claim groups admins
			}
			tool *_repo scopes write
			prompt * scopes prompts
			method prompts/get scopes get
			method ping deny
			method tasks/list allow
		}`))
	for _, tc := range []struct {
		body, scope, group string
		status             int
		reason, ask        string
	}{
		{ToolCall("read_repo"), "base", "", 200, "ok", ""},
		{ToolCall("unnamed"), "base admin", "", 403, "denied", ""},
		{RPC("resources/read", `{"uri":"file:///x"}`), "base", "", 403, "denied", ""},
		{RPC("initialize", "{}"), "base", "", 200, "ok", ""},
		{RPC("initialize", "{}"), "hint", "", 403, "insufficient_scope", "base hint"},
		{ToolCall("create_repo"), "base prompts unnamed", "", 403, "insufficient_scope", "base write prompts"},
		{ToolCall("create_repo"), "admin", "", 403, "insufficient_scope", "base write admin"},
		{ToolCall("create_repo"), "base admin", "", 200, "ok", ""},
		{ToolCall("delete_repo"), "base write", "admins", 403, "insufficient_scope", "base admin write"},
		{ToolCall("delete_repo"), "base", "staff", 403, "wrong_claim", ""},
		{ToolCall("delete_repo"), "base admin", "admins", 200, "ok", ""},
		{RPC("prompts/get", `{"name":"x"}`), "base get", "", 403, "insufficient_scope", "base get prompts"},
		{RPC("prompts/get", `{"name":"x"}`), "base prompts", "", 403, "insufficient_scope", "base get prompts"},
		{RPC("prompts/get", `{"name":"x"}`), "base prompts get", "", 200, "ok", ""},
		{"[" + ToolCall("create_repo") + "," + RPC("prompts/get", `{"name":"x"}`) + "]", "base", "", 403, "insufficient_scope", "base write get prompts"},
		{"[" + ToolCall("create_repo") + "," + ToolCall("unnamed") + "]", "base", "", 403, "denied", ""},
		{RPC("ping", "{}"), "base", "", 403, "denied", ""},
		{RPC("tasks/list", "{}"), "base", "", 200, "ok", ""},
		{ToolCall("create_repo"), "no token", "", 401, "no_token", "base hint write"},
		{ToolCall("create_repo"), "expired", "", 401, "expired", "base hint write"},
		{"{", "no token", "", 401, "no_token", "base hint"},
	} {
		t.Run(tc.body+" "+tc.scope, func(t *testing.T) {
			r := Request{Body: tc.body, Token: b.Token(jwt.MapClaims{"scope": tc.scope, "groups": tc.group})}
			switch tc.scope {
			case "no token":
				r.Token = ""
			case "expired":
				r.Token = b.Token(jwt.MapClaims{"exp": 1})
			}
			got := b.WantReason(t, tc.status, tc.reason, r)
			_, ask, _ := strings.Cut(got.Challenge(), `scope="`)
			if tc.reason == "insufficient_scope" {
				_, ask, _ = strings.Cut(got.Challenge(), `, scope="`)
			}
			ask, _, _ = strings.Cut(ask, `"`)
			Equal(t, "the scopes to ask for", ask, tc.ask)
			Equal(t, "the body is JSON-RPC", strings.Contains(got.Body, "jsonrpc"), tc.status != 401)
		})
	}
}

func TestMatch(t *testing.T) {
	t.Parallel()
	b := New(t).Start(strings.Replace(ReasonSite("", `policy {
			tool deploy match {
				expression {http.mcp_auth.arguments.env} != "prod"
			}
			tool pay {
				scopes pay
				match {
					expression `+"`{http.mcp_auth.arguments.amount} <= {http.mcp_auth.claims.limit} && \"finance\" in {http.mcp_auth.claims.groups}`"+`
				}
			}
			tool nested match {
				expression {http.mcp_auth.arguments.options}.dry == true
			}
			tool indexed match {
				not expression {http.mcp_auth.claims.envs}[{http.mcp_auth.arguments.env}] == false
			}
			resource file:///home/* match {
				expression {http.mcp_auth.name}.startsWith("file:///home/" + {http.mcp_auth.subject} + "/")
			}
			method subscriptions/listen match {
				expression {http.mcp_auth.name}.startsWith("x://mine/")
			}
			tool negated match {
				not vars {http.mcp_auth.claims.team} red
			}
			tool inside match {
				client_ip 127.0.0.0/8
				expression {http.request.body} != ""
			}
			tool outside {
				public
				match client_ip 192.0.2.0/24
			}
		}`), "$PROXY", "request_header X-Call {http.mcp_auth.method}|{http.mcp_auth.name}|{http.mcp_auth.arguments.env}\n$PROXY", 1))
	token := b.Token(jwt.MapClaims{"scope": "pay", "limit": 100, "envs": map[string]bool{"dev": true}, "groups": []string{"finance"}})
	call := func(tool, arguments string) Request {
		return Request{Token: token, Body: RPC("tools/call", `{"name":"`+tool+`","arguments":`+arguments+`}`)}
	}
	for _, tc := range []struct {
		tool, arguments string
		status          int
	}{
		{"deploy", `{"env":"dev"}`, 200}, {"deploy", `{"env":"prod"}`, 403},
		{"deploy", `{}`, 403}, {"deploy", `null`, 403}, {"deploy", `["prod"]`, 403}, {"deploy", `{"env":null}`, 403},
		{"deploy", `{"env":"dev","ENV":"prod"}`, 400}, {"deploy", `{"env":"dev","env\u0000":"prod"}`, 400}, {"deploy", `{"env":"dev","x":1,"X":2}`, 200},
		{"pay", `{"amount":100}`, 200}, {"pay", `{"amount":99.5}`, 200}, {"pay", `{"amount":100.5}`, 403}, {"pay", `{"amount":1e3}`, 403},
		{"pay", `{"amount":"5-hidden-argument"}`, 403}, {"pay", `{"amount":-1e999}`, 403},
		{"nested", `{"options":{"dry":true}}`, 200}, {"nested", `{"options":{"dry":"true"}}`, 403}, {"nested", `{"options":{}}`, 403},
		{"nested", `{"options":{"dry":true,"Dry":false}}`, 400},
		{"indexed", `{"env":"dev"}`, 200}, {"indexed", `{"env":"a-hidden-argument"}`, 403},
		{"deploy", `{"env":[` + strings.Repeat("0,", 10_000) + `0]}`, 403},
		{"negated", `{}`, 403}, {"inside", `{}`, 200}, {"outside", `{}`, 403},
	} {
		t.Run(fmt.Sprintf("%s %.40s", tc.tool, tc.arguments), func(t *testing.T) {
			r := call(tc.tool, tc.arguments)
			if b.Want(t, tc.status, r); tc.status == 200 {
				Equal(t, "the upstream's body", b.Upstream.LastRequest().Body, r.Body)
			}
		})
	}
	for uri, status := range map[string]int{"user-1/a": 200, "user-2/a": 403, "user-1/../user-2/a": 403, "user-1/..%2Fuser-2/a": 403} {
		b.Want(t, status, Request{Token: token, Body: RPC("resources/read", `{"uri":"file:///home/`+uri+`"}`)})
	}
	b.Want(t, 200, Request{Token: token, Body: RPC("resources/read", `{"uri":"file:///home/user-1/%61?x"}`)})
	Equal(t, "the name is as it was sent", b.Upstream.LastRequest().Header.Get("X-Call"), "resources/read|file:///home/user-1/%61?x|")
	for second, status := range map[string]int{"x://mine/2": 200, "x://other/2": 403} {
		b.Want(t, status, Request{Token: token, Body: RPC("subscriptions/listen", `{"notifications":{"resourceSubscriptions":["x://mine/1","`+second+`"]}}`)})
	}
	b.Want(t, 401, Request{Body: ToolCall("outside")})
	b.Want(t, 403, Request{Body: "[" + call("deploy", `{"env":"dev"}`).Body + "," + call("deploy", `{"env":"prod"}`).Body + "]", Token: token})

	b.Want(t, 200, call("deploy", `{"env":"{http.request.method}"}`))
	Equal(t, "placeholders", b.Upstream.LastRequest().Header.Get("X-Call"), "tools/call|deploy|{http.request.method}")
	b.WantLog(`"reason":"match_failed"`, `"rule":"tool deploy"`, `"expected":"{http.mcp_auth.arguments.env}"`)
	NotContains(t, "the log", b.Caddy.Log(), "hidden-argument", `"level":"error"`)
}

func TestWhatNeedsNoToken(t *testing.T) {
	t.Parallel()
	b := StartProtected(t, "scopes base\npolicy {\ntool search public\ntool debug deny\ntool mine allow\nprompt greet public\nresource docs://* public\n}")
	listen := func(wanted string) string { return RPC("subscriptions/listen", `{"notifications":`+wanted+`}`) }
	for status, bodies := range map[int][]string{
		200: {
			RPC("initialize", "{}"), RPC("server/discover", "{}"), RPC("ping", "{}"), RPC("logging/setLevel", "{}"), `{"method":"notifications/initialized"}`,
			RPC("tools/list", "{}"), RPC("prompts/list", "{}"), RPC("resources/list", "{}"), RPC("resources/templates/list", "{}"),
			ToolCall("search"), RPC("prompts/get", `{"name":"greet"}`), RPC("resources/read", `{"uri":"docs://a/b"}`),
			listen(`{"toolsListChanged":true,"taskIds":[]}`), listen(`{"resourceSubscriptions":["docs://a"]}`),
		},
		401: {
			ToolCall("mine"), ToolCall("debug"), ToolCall("unnamed"), RPC("resources/read", `{"uri":"file:///x"}`),
			RPC("tasks/get", `{"taskId":"1"}`), RPC("tasks/list", "{}"), RPC("skills/list", "{}"), RPC("x/y", "{}"),
			listen(`{"taskIds":["1"]}`), listen(`{"resourceSubscriptions":["docs://a","file:///x"]}`),
			"[" + ToolCall("search") + "," + ToolCall("mine") + "]",
		},
	} {
		for _, body := range bodies {
			t.Run(body, func(t *testing.T) { b.Want(t, status, Request{Body: body}) })
		}
	}
	Equal(t, "the challenge of a GET", b.Want(t, 405, Request{Method: "GET"}).Challenge(), "")
	// A token that is sent is always checked.
	b.Want(t, 401, Request{Body: ToolCall("search"), Token: "junk"})
	b.Want(t, 403, Request{Body: ToolCall("search"), Token: b.Token(nil)})

	b.Reload(Site("", "policy {\ntool mine allow\n}"))
	b.Want(t, 401, Request{Body: RPC("initialize", "{}")})
	b.Want(t, 401, Request{Method: "GET"})
}

const listRules = `
	tool open public
	tool denied deny
	tool scoped scopes more
	tool claimed claim groups admins
	tool matched match client_ip 192.0.2.1
	prompt denied deny
	resource x://open* public
	resource x://denied* deny
	resource x://scoped* scopes more
`

// FullList has every kind of list, each with these entries.
func FullList(cacheScope string, tools, prompts, resources string) string {
	entries := func(key, prefix, names string) string {
		var all []string
		for _, name := range strings.Fields(names) {
			all = append(all, `{"`+key+`":"`+prefix+name+`","n":1.0}`)
		}
		return "[" + strings.Join(all, ",") + "]"
	}
	return `{"jsonrpc":"2.0","id":7,"result":{"nextCursor":"c","tools":` + entries("name", "", tools) + `,"prompts":` + entries("name", "", prompts) +
		`,"resources":` + entries("uri", "x://", resources) + `,"resourceTemplates":` + entries("uriTemplate", "x://", resources) +
		`,"skills":` + entries("uri", "x://", resources) + `,"cacheScope":"` + cacheScope + `"}}`
}

var UnfilteredList = FullList("public", "open denied scoped claimed matched other", "denied other", "open denied scoped other")

func TestWhatListsShow(t *testing.T) {
	t.Parallel()
	b := StartProtected(t, "")
	b.Upstream.SetHandler(RespondJSON(UnfilteredList))
	user, admin := b.Token(nil), b.Token(jwt.MapClaims{"scope": "more", "groups": "admins"})
	Equal(t, "without a policy", b.Do(Request{Token: user, Body: RPC("tools/list", "{}")}).Body, UnfilteredList)
	for _, tc := range []struct{ options, token, tools, prompts, resources string }{
		{"", "", "open scoped claimed matched other", "other", "open"},
		{"", user, "open scoped matched other", "other", "open scoped other"},
		{"", admin, "open scoped claimed matched other", "other", "open scoped other"},
		{"list usable", "", "open", "", "open"},
		{"list usable", user, "open matched other", "other", "open other"},
		{"list all", "", "open denied scoped claimed matched other", "denied other", "open"},
		{"list all", user, "open denied scoped claimed matched other", "denied other", "open denied scoped other"},
		{"default deny", user, "open scoped matched", "", "open scoped"},
		{"method prompts/get deny", user, "open scoped matched other", "", "open scoped other"},
		{"report_only", user, "open denied scoped claimed matched other", "denied other", "open denied scoped other"},
		{"report_only", "", "open denied scoped claimed matched other", "denied other", "open"},
	} {
		b.Reload(Site("", "policy {"+listRules+tc.options+"\n}"))
		got := b.Want(t, 200, Request{Token: tc.token, Body: RPC("tools/list", `{"cursor":"page 2"}`)})
		Equal(t, tc.options, got.Body, FullList("private", tc.tools, tc.prompts, tc.resources))
	}
	b.WantLog("would hide list entries", `"entries":["denied","claimed"`)
}

func TestListsAreFilteredHoweverTheyCome(t *testing.T) {
	t.Parallel()
	filtered := FullList("private", "open scoped matched other", "other", "open scoped other")
	compress := func(text string) string {
		var packed bytes.Buffer
		w := gzip.NewWriter(&packed)
		Must(io.WriteString(w, text))
		Must(0, w.Close())
		return packed.String()
	}
	encoded := func(always bool, next func(string) http.HandlerFunc, body string) http.HandlerFunc {
		return func(w http.ResponseWriter, r *http.Request) {
			if always || strings.Contains(r.Header.Get("Accept-Encoding"), "gzip") {
				w.Header().Set("Content-Encoding", "gzip")
				next(compress(body))(w, r)
			} else {
				next(body)(w, r)
			}
		}
	}
	events := func(body string) http.HandlerFunc { return Respond(200, "Text/Event-Stream; charset=utf-8", body) }
	event := func(data string) string {
		return "\uFEFFid: 1\r\ndata: " + strings.Replace(data, `"result"`, "\r\ndata: \"result\"", 1) + "\r\n\r\n"
	}
	layouts := map[string]string{
		"encode further in":  strings.Replace(Site("", "policy {"+listRules+"}"), "$PROXY", "encode gzip {\nminimum_length 1\n}\n$PROXY", 1),
		"encode further out": strings.Replace(Site("", "policy {"+listRules+"}"), "{", "{\nencode gzip {\nminimum_length 1\n}\nhandle {", 1) + "\n}",
	}
	for layout, config := range layouts {
		b := New(t).Start(config)
		for _, tc := range []struct {
			name, method string
			upstream     http.HandlerFunc
			status       int
			want         string
		}{
			{"JSON", "POST", RespondJSON(UnfilteredList), 200, filtered},
			{"a batch", "POST", RespondJSON("[" + UnfilteredList + ", {}]"), 200, "[" + filtered + ", {}]"},
			{"compressed JSON", "POST", encoded(false, RespondJSON, UnfilteredList), 200, filtered},
			{"SSE", "POST", events(event(UnfilteredList)), 200, event(filtered)},
			{"compressed SSE", "POST", encoded(true, events, event(UnfilteredList)), 200, event(filtered)},
			{"a GET stream", "GET", events(event(UnfilteredList)), 200, event(filtered)},
			{"the older transport's receipt", "POST", Respond(202, "text/plain", "Accepted"), 202, "Accepted"},
			{"an error", "POST", Respond(500, "text/plain", "oops"), 500, "oops"},
			{"broken JSON", "POST", RespondJSON(UnfilteredList[:len(UnfilteredList)-1]), 502, ""},
			{"another type", "POST", Respond(200, "text/plain", UnfilteredList), 502, ""},
			{"an encoding that nobody asked for", "POST", func(w http.ResponseWriter, r *http.Request) {
				w.Header().Set("Content-Encoding", "br")
				RespondJSON(UnfilteredList)(w, r)
			}, 502, ""},
			{"too much JSON", "POST", RespondJSON(UnfilteredList + strings.Repeat(" ", 16<<20)), 502, ""},
			{"a broken event", "POST", events(event(UnfilteredList[:len(UnfilteredList)-1])), 200, ""},
		} {
			t.Run(layout+" "+tc.name, func(t *testing.T) {
				b.Upstream.SetHandler(tc.upstream)
				r := Request{Method: tc.method, Token: b.Token(nil), Header: http.Header{"Accept-Encoding": {"gzip"}, "Last-Event-Id": {"0"}}}
				if tc.method == "POST" {
					r.Body = RPC("tools/list", "{}")
				}
				got := b.Do(r)
				if got.Header.Get("Content-Encoding") == "gzip" {
					got.Body = string(Must(io.ReadAll(Must(gzip.NewReader(strings.NewReader(got.Body))))))
				}
				Equal(t, "status", got.Status, tc.status)
				if tc.want != "" {
					Equal(t, "body", got.Body, tc.want)
				} else {
					Contains(t, "body", got.Body, `"id":7,"error":{"code":502`)
					NotContains(t, "body", got.Body, "denied")
				}
			})
		}
	}
}

func TestReportOnlyRefusesNothingButNeverWaivesAToken(t *testing.T) {
	t.Parallel()
	b := New(t).Start(ReasonSite("", "scopes base\npolicy {"+listRules+"report_only\n}"))
	token := b.Token(jwt.MapClaims{"scope": "base"})
	for body, reason := range map[string]string{
		ToolCall("denied"): "denied", ToolCall("scoped"): "insufficient_scope", ToolCall("claimed"): "wrong_claim",
		ToolCall("matched"): "match_failed", RPC("x/y", "{}"): "unknown_method",
	} {
		b.WantReason(t, 200, reason, Request{Token: token, Body: body})
		Equal(t, "the upstream's body", b.Upstream.LastRequest().Body, body)
		b.WantLog("would refuse", `"outcome":"reported"`, `"reason":"`+reason+`"`)
		b.Want(t, 401, Request{Body: body})
		b.Want(t, 403, Request{Body: body, Token: b.Token(nil)})
	}
	b.Want(t, 400, Request{Token: token, Body: "{"})
}

// A server routes a result by its id, so a call that reuses a pending list's id can get that list.
func TestAListIsFilteredOnAnyRequestOfItsSession(t *testing.T) {
	t.Parallel()
	b := StartProtected(t, "policy {"+listRules+"}")
	token := b.Token(nil)
	call := InSession("POST", token, b.BeginSession(t, token))
	call.Body = ToolCall("other")
	filtered := FullList("private", "open scoped matched other", "other", "open scoped other")
	const start = `{"id":7,"result":{"_meta":{},"content":[{"text":"`
	large, odd := start+strings.Repeat("x", 17<<20)+`"}]}}`, `{"id":7,"result":{"resources":["of an extension"]}}`
	for reply, want := range map[string]string{UnfilteredList: filtered, large: large, odd: odd} {
		b.Upstream.SetHandler(RespondJSON(reply))
		Equal(t, fmt.Sprintf("%.60s as JSON", reply), b.Want(t, 200, call).Body == want, true)
		b.Upstream.SetHandler(Respond(200, "text/event-stream", "data: "+reply+"\r\n\r\ndata: "+UnfilteredList+"\n\n"))
		Equal(t, fmt.Sprintf("%.60s as SSE", reply), b.Want(t, 200, call).Body == "data: "+want+"\r\n\r\ndata: "+filtered+"\n\n", true)
	}

	source := b.ServeEvents()
	body := b.OpenStream(t.Context(), t, call)
	source.WantRelayed(t, body, "data: "+start)
	source.WantRelayed(t, body, "more")
}

func TestReportOnlyLogsAListOnAStreamThatNeverEnds(t *testing.T) {
	t.Parallel()
	b := StartProtected(t, "policy {"+listRules+"report_only\n}")
	source := b.ServeEvents()
	source.WantRelayed(t, b.OpenStream(t.Context(), t, Request{Method: "GET", Token: b.Token(nil)}), "data: "+FullList("private", "denied", "", "")+"\n\n")
	b.WantLog("would hide list entries", `"entries":["denied"]`)
}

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

// under adds the headers of a protocol version to a request with one message.
func under(version, method, name string, r request) request {
	r.header = http.Header{}
	if version != "" {
		r.header.Set("Mcp-Protocol-Version", version)
	}
	if version == "2026-07-28" {
		r.header.Set("Mcp-Method", method)
		if name != "" {
			r.header.Set("Mcp-Name", name)
		}
	}
	return r
}

func TestEveryWayInIsRefusedForADeniedName(t *testing.T) {
	t.Parallel()
	b := newBed(t).start(reasonSite("", "policy {\ntool secret deny\nprompt secret deny\nresource file:///secret/* deny\n}"))
	token := b.token(nil)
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
					call := strings.ReplaceAll(rpc(way.method, way.params), "NAME", name)
					for _, body := range []string{call, "[" + call + "]", strings.Replace(call, `"id":7,`, "", 1)} {
						b.want(t, status, under(version, way.method, strings.ReplaceAll(way.header, "NAME", name), request{token: token, body: body}))
					}
					batch := under(version, "", "", request{token: token, body: "[" + toolCall("open") + "," + call + "," + rpc("ping", "{}") + "]"})
					if version == "2026-07-28" {
						status = 400 // no Mcp-Method agrees with all three
					}
					b.want(t, status, batch)
				}
			})
		}
	}

	got := b.wantReason(t, 403, "denied", request{token: token, body: `{"id":"a\"b","method":"tools\/call","params":{"n\u0061me":"\u0073ecret"}}`})
	equal(t, "the body", got.body, `{"jsonrpc":"2.0","id":"a\"b","error":{"code":403,"message":"The policy denies this request",`+
		`"data":{"error":"access_denied","error_description":"The policy denies this request"}}}`)
	equal(t, "the challenge", got.challenge(), `Bearer resource_metadata="`+b.origin+wellKnown+`/mcp"`)
	for _, spelling := range []string{"file:///pub/../secret/x", "file://localhost/secret/x", "file:secret/x", `file:///secret\x`, "file:///%73ecret/x"} {
		b.want(t, 403, request{token: token, body: rpc("resources/read", `{"uri":`+toJSON(spelling)+`}`)})
	}
}

func TestRequestsThatCouldBeReadTwoWays(t *testing.T) {
	t.Parallel()
	b := newBed(t).start(reasonSite("", "max_body_size 2MiB\npolicy {\ntool open public\nmethod vendor/* allow\n}"))
	token := b.token(nil)
	call := toolCall("safe")
	headers := func(pairs ...string) request {
		r := request{body: call, header: http.Header{}}
		for i := 0; i < len(pairs); i += 2 {
			r.header.Add(pairs[i], pairs[i+1])
		}
		return r
	}
	nested := func(depth int) string {
		return rpc("ping", strings.Repeat("[", depth-1)+strings.Repeat("]", depth-1))
	}
	const version, modern = "Mcp-Protocol-Version", "2026-07-28"
	for _, tc := range []struct {
		name    string
		request request
		status  int
		reason  string
		body    string
	}{
		{"a key in another case", request{body: rpc("tools/call", `{"name":"safe","Name":"drop_db"}`)}, 400, "bad_message", `"id":7,"error":{"code":400`},
		{"a duplicate key", request{body: rpc("tools/call", `{"name":"safe","name":"drop_db"}`)}, 400, "bad_message", `"id":7`},
		{"trailing data", request{body: call + call}, 400, "bad_message", ""},
		{"invalid UTF-8", request{body: toolCall("\xff")}, 400, "bad_message", ""},
		{"no JSON", request{body: "hello"}, 400, "bad_message", `"id":null`},
		{"512 levels", request{body: nested(512)}, 200, "ok", ""},
		{"513 levels", request{body: nested(513)}, 400, "bad_message", ""},
		{"GET with a body", request{method: "GET", body: call}, 400, "bad_message", ""},
		{"DELETE with a body", request{method: "DELETE", body: call}, 400, "bad_message", ""},
		{"an upgrade", request{method: "GET", header: http.Header{"Upgrade": {"websocket"}, "Connection": {"Upgrade"}}}, 400, "bad_message", ""},
		{"PUT", request{method: "PUT", body: call}, 405, "wrong_http_method", ""},
		{"gzip", headers("Content-Encoding", "gzip"), 415, "wrong_media_type", ""},
		{"text", headers("Content-Type", "text/plain"), 415, "wrong_media_type", ""},
		{"UTF-7", headers("Content-Type", "application/json; charset=utf-7"), 415, "wrong_media_type", ""},
		{"UTF-8", headers("Content-Type", `Application/JSON; charset="UTF-8"`), 200, "ok", ""},
		{"over 1 MiB", request{body: call + strings.Repeat(" ", 1<<20)}, 200, "ok", ""},

		{"another Mcp-Method", headers("Mcp-Method", "ping"), 400, "header_mismatch", `"code":-32020`},
		{"another Mcp-Name", headers("Mcp-Name", "drop_db"), 400, "header_mismatch", `"code":-32020`},
		{"two Mcp-Name", headers("Mcp-Name", "safe", "Mcp-Name", "drop_db"), 400, "header_mismatch", ""},
		{"Mcp-Name in base64", headers("Mcp-Name", "=?base64?"+base64.StdEncoding.EncodeToString([]byte("safe"))+"?="), 200, "ok", ""},
		{"Mcp-Name in bad base64", headers("Mcp-Name", "=?base64?c2FmZQ?="), 400, "header_mismatch", ""},
		{"no Mcp-Method", headers(version, modern, "Mcp-Name", "safe"), 400, "header_mismatch", ""},
		{"no Mcp-Name", headers(version, modern, "Mcp-Method", "tools/call"), 400, "header_mismatch", ""},
		{"a notification without them", request{body: `{"method":"notifications/cancelled"}`, header: http.Header{version: {modern}}}, 200, "ok", ""},

		{"tasks/get", request{body: rpc("tasks/get", `{"taskId":"1"}`)}, 200, "ok", ""},
		{"a method that a rule allows", request{body: rpc("vendor/x", "[]")}, 200, "ok", ""},
		{"a method that 2026-07-28 has dropped", under(modern, "resources/subscribe", "", request{body: rpc("resources/subscribe", "{}")}), 404, "unknown_method", `"id":7,"error":{"code":-32601`},
		{"an unknown method under 2026-07-28", under(modern, "x/y", "", request{body: rpc("x/y", "{}")}), 404, "unknown_method", `"code":-32601`},
	} {
		t.Run(tc.name, func(t *testing.T) {
			tc.request.token = token
			contains(t, "the body", b.wantReason(t, tc.status, tc.reason, tc.request).body, tc.body)
			if tc.status == 200 {
				equal(t, "the upstream's body is the same", b.upstream.last().body == tc.request.body, true)
			}
		})
	}

	before := b.upstream.count()
	for _, method := range []string{"tasks/list", "x/y"} {
		contains(t, method, b.wantReason(t, 200, "unknown_method", request{token: token, body: rpc(method, "{}")}).body, `"id":7,"error":{"code":-32601`)
	}
	equal(t, "requests at the upstream", b.upstream.count(), before)

	b.want(t, 200, request{token: token, body: "\uFEFF" + call, header: http.Header{"Mcp-Param-Region": {"eu"}}})
	equal(t, "the upstream's body", b.upstream.last().body, call)
	equal(t, "Mcp-Param-Region", b.upstream.last().header.Get("Mcp-Param-Region"), "eu")

	// None of these bodies ever ends, so a refusal shows that it was not read to its end.
	head := "POST /mcp HTTP/1.1\nHost: x\nContent-Type: application/json\n"
	bearer := "Authorization: Bearer " + token + "\n"
	chunk := func(text string) string {
		return fmt.Sprintf("Transfer-Encoding: chunked\n\n%x\n%s\n", len(text), text)
	}
	equal(t, "a declared size over the limit", b.rawStatus(t, head+bearer+"Content-Length: 2097153\n\n"), 413)
	equal(t, "the same without a token", b.rawStatus(t, head+"Content-Length: 1048577\n\n"), 413)
	equal(t, "chunks over the limit", b.rawStatus(t, head+bearer+chunk(strings.Repeat(" ", 2<<20+1))), 413)
	equal(t, "chunks that nest too deep", b.rawStatus(t, head+bearer+chunk(strings.Repeat("[", 513))), 400)
}

func TestRulesAndStepUp(t *testing.T) {
	t.Parallel()
	b := newBed(t).start(reasonSite("", `scopes base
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
		{toolCall("read_repo"), "base", "", 200, "ok", ""},
		{toolCall("unnamed"), "base admin", "", 403, "denied", ""},
		{rpc("resources/read", `{"uri":"file:///x"}`), "base", "", 403, "denied", ""},
		{rpc("initialize", "{}"), "base", "", 200, "ok", ""},
		{rpc("initialize", "{}"), "hint", "", 403, "insufficient_scope", "base hint"},
		{toolCall("create_repo"), "base prompts unnamed", "", 403, "insufficient_scope", "base write prompts"},
		{toolCall("create_repo"), "admin", "", 403, "insufficient_scope", "base write admin"},
		{toolCall("create_repo"), "base admin", "", 200, "ok", ""},
		{toolCall("delete_repo"), "base write", "admins", 403, "insufficient_scope", "base admin write"},
		{toolCall("delete_repo"), "base", "staff", 403, "wrong_claim", ""},
		{toolCall("delete_repo"), "base admin", "admins", 200, "ok", ""},
		{rpc("prompts/get", `{"name":"x"}`), "base get", "", 403, "insufficient_scope", "base get prompts"},
		{rpc("prompts/get", `{"name":"x"}`), "base prompts", "", 403, "insufficient_scope", "base get prompts"},
		{rpc("prompts/get", `{"name":"x"}`), "base prompts get", "", 200, "ok", ""},
		{"[" + toolCall("create_repo") + "," + rpc("prompts/get", `{"name":"x"}`) + "]", "base", "", 403, "insufficient_scope", "base write get prompts"},
		{"[" + toolCall("create_repo") + "," + toolCall("unnamed") + "]", "base", "", 403, "denied", ""},
		{rpc("ping", "{}"), "base", "", 403, "denied", ""},
		{rpc("tasks/list", "{}"), "base", "", 200, "ok", ""},
		{toolCall("create_repo"), "no token", "", 401, "no_token", "base hint write"},
		{toolCall("create_repo"), "expired", "", 401, "expired", "base hint write"},
		{"{", "no token", "", 401, "no_token", "base hint"},
	} {
		t.Run(tc.body+" "+tc.scope, func(t *testing.T) {
			r := request{body: tc.body, token: b.token(jwt.MapClaims{"scope": tc.scope, "groups": tc.group})}
			switch tc.scope {
			case "no token":
				r.token = ""
			case "expired":
				r.token = b.token(jwt.MapClaims{"exp": 1})
			}
			got := b.wantReason(t, tc.status, tc.reason, r)
			_, ask, _ := strings.Cut(got.challenge(), `scope="`)
			if tc.reason == "insufficient_scope" {
				_, ask, _ = strings.Cut(got.challenge(), `, scope="`)
			}
			ask, _, _ = strings.Cut(ask, `"`)
			equal(t, "the scopes to ask for", ask, tc.ask)
			equal(t, "the body is JSON-RPC", strings.Contains(got.body, "jsonrpc"), tc.status != 401)
		})
	}
}

func TestMatch(t *testing.T) {
	t.Parallel()
	b := newBed(t).start(strings.Replace(reasonSite("", `policy {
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
	token := b.token(jwt.MapClaims{"scope": "pay", "limit": 100, "envs": map[string]bool{"dev": true}, "groups": []string{"finance"}})
	call := func(tool, arguments string) request {
		return request{token: token, body: rpc("tools/call", `{"name":"`+tool+`","arguments":`+arguments+`}`)}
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
			if b.want(t, tc.status, r); tc.status == 200 {
				equal(t, "the upstream's body", b.upstream.last().body, r.body)
			}
		})
	}
	for uri, status := range map[string]int{"user-1/a": 200, "user-2/a": 403, "user-1/../user-2/a": 403, "user-1/..%2Fuser-2/a": 403} {
		b.want(t, status, request{token: token, body: rpc("resources/read", `{"uri":"file:///home/`+uri+`"}`)})
	}
	b.want(t, 200, request{token: token, body: rpc("resources/read", `{"uri":"file:///home/user-1/%61?x"}`)})
	equal(t, "the name is as it was sent", b.upstream.last().header.Get("X-Call"), "resources/read|file:///home/user-1/%61?x|")
	for second, status := range map[string]int{"x://mine/2": 200, "x://other/2": 403} {
		b.want(t, status, request{token: token, body: rpc("subscriptions/listen", `{"notifications":{"resourceSubscriptions":["x://mine/1","`+second+`"]}}`)})
	}
	b.want(t, 401, request{body: toolCall("outside")})
	b.want(t, 403, request{body: "[" + call("deploy", `{"env":"dev"}`).body + "," + call("deploy", `{"env":"prod"}`).body + "]", token: token})

	b.want(t, 200, call("deploy", `{"env":"{http.request.method}"}`))
	equal(t, "placeholders", b.upstream.last().header.Get("X-Call"), "tools/call|deploy|{http.request.method}")
	b.wantLog(`"reason":"match_failed"`, `"rule":"tool deploy"`, `"expected":"{http.mcp_auth.arguments.env}"`)
	lacks(t, "the log", b.caddy.Log(), "hidden-argument", `"level":"error"`)
}

func TestWhatNeedsNoToken(t *testing.T) {
	t.Parallel()
	b := protected(t, "scopes base\npolicy {\ntool search public\ntool debug deny\ntool mine allow\nprompt greet public\nresource docs://* public\n}")
	listen := func(wanted string) string { return rpc("subscriptions/listen", `{"notifications":`+wanted+`}`) }
	for status, bodies := range map[int][]string{
		200: {
			rpc("initialize", "{}"), rpc("server/discover", "{}"), rpc("ping", "{}"), rpc("logging/setLevel", "{}"), `{"method":"notifications/initialized"}`,
			rpc("tools/list", "{}"), rpc("prompts/list", "{}"), rpc("resources/list", "{}"), rpc("resources/templates/list", "{}"),
			toolCall("search"), rpc("prompts/get", `{"name":"greet"}`), rpc("resources/read", `{"uri":"docs://a/b"}`),
			listen(`{"toolsListChanged":true,"taskIds":[]}`), listen(`{"resourceSubscriptions":["docs://a"]}`),
		},
		401: {
			toolCall("mine"), toolCall("debug"), toolCall("unnamed"), rpc("resources/read", `{"uri":"file:///x"}`),
			rpc("tasks/get", `{"taskId":"1"}`), rpc("tasks/list", "{}"), rpc("skills/list", "{}"), rpc("x/y", "{}"),
			listen(`{"taskIds":["1"]}`), listen(`{"resourceSubscriptions":["docs://a","file:///x"]}`),
			"[" + toolCall("search") + "," + toolCall("mine") + "]",
		},
	} {
		for _, body := range bodies {
			t.Run(body, func(t *testing.T) { b.want(t, status, request{body: body}) })
		}
	}
	equal(t, "the challenge of a GET", b.want(t, 405, request{method: "GET"}).challenge(), "")
	// A token that is sent is always checked.
	b.want(t, 401, request{body: toolCall("search"), token: "junk"})
	b.want(t, 403, request{body: toolCall("search"), token: b.token(nil)})

	b.reload(site("", "policy {\ntool mine allow\n}"))
	b.want(t, 401, request{body: rpc("initialize", "{}")})
	b.want(t, 401, request{method: "GET"})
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

// fullList has every kind of list, each with these entries.
func fullList(cacheScope string, tools, prompts, resources string) string {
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

var unfiltered = fullList("public", "open denied scoped claimed matched other", "denied other", "open denied scoped other")

func TestWhatListsShow(t *testing.T) {
	t.Parallel()
	b := protected(t, "")
	b.upstream.serve(answerJSON(unfiltered))
	user, admin := b.token(nil), b.token(jwt.MapClaims{"scope": "more", "groups": "admins"})
	equal(t, "without a policy", b.do(request{token: user, body: rpc("tools/list", "{}")}).body, unfiltered)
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
		b.reload(site("", "policy {"+listRules+tc.options+"\n}"))
		got := b.want(t, 200, request{token: tc.token, body: rpc("tools/list", `{"cursor":"page 2"}`)})
		equal(t, tc.options, got.body, fullList("private", tc.tools, tc.prompts, tc.resources))
	}
	b.wantLog("would hide list entries", `"entries":["denied","claimed"`)
}

func TestListsAreFilteredHoweverTheyCome(t *testing.T) {
	t.Parallel()
	filtered := fullList("private", "open scoped matched other", "other", "open scoped other")
	compress := func(text string) string {
		var packed bytes.Buffer
		w := gzip.NewWriter(&packed)
		must(io.WriteString(w, text))
		must(0, w.Close())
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
	events := func(body string) http.HandlerFunc { return answer(200, "Text/Event-Stream; charset=utf-8", body) }
	event := func(data string) string {
		return "\uFEFFid: 1\r\ndata: " + strings.Replace(data, `"result"`, "\r\ndata: \"result\"", 1) + "\r\n\r\n"
	}
	layouts := map[string]string{
		"encode further in":  strings.Replace(site("", "policy {"+listRules+"}"), "$PROXY", "encode gzip {\nminimum_length 1\n}\n$PROXY", 1),
		"encode further out": strings.Replace(site("", "policy {"+listRules+"}"), "{", "{\nencode gzip {\nminimum_length 1\n}\nhandle {", 1) + "\n}",
	}
	for layout, config := range layouts {
		b := newBed(t).start(config)
		for _, tc := range []struct {
			name, method string
			upstream     http.HandlerFunc
			status       int
			want         string
		}{
			{"JSON", "POST", answerJSON(unfiltered), 200, filtered},
			{"a batch", "POST", answerJSON("[" + unfiltered + ", {}]"), 200, "[" + filtered + ", {}]"},
			{"compressed JSON", "POST", encoded(false, answerJSON, unfiltered), 200, filtered},
			{"SSE", "POST", events(event(unfiltered)), 200, event(filtered)},
			{"compressed SSE", "POST", encoded(true, events, event(unfiltered)), 200, event(filtered)},
			{"a GET stream", "GET", events(event(unfiltered)), 200, event(filtered)},
			{"the older transport's receipt", "POST", answer(202, "text/plain", "Accepted"), 202, "Accepted"},
			{"an error", "POST", answer(500, "text/plain", "oops"), 500, "oops"},
			{"broken JSON", "POST", answerJSON(unfiltered[:len(unfiltered)-1]), 502, ""},
			{"another type", "POST", answer(200, "text/plain", unfiltered), 502, ""},
			{"an encoding that nobody asked for", "POST", func(w http.ResponseWriter, r *http.Request) {
				w.Header().Set("Content-Encoding", "br")
				answerJSON(unfiltered)(w, r)
			}, 502, ""},
			{"too much JSON", "POST", answerJSON(unfiltered + strings.Repeat(" ", 16<<20)), 502, ""},
			{"a broken event", "POST", events(event(unfiltered[:len(unfiltered)-1])), 200, ""},
		} {
			t.Run(layout+" "+tc.name, func(t *testing.T) {
				b.upstream.serve(tc.upstream)
				r := request{method: tc.method, token: b.token(nil), header: http.Header{"Accept-Encoding": {"gzip"}, "Last-Event-Id": {"0"}}}
				if tc.method == "POST" {
					r.body = rpc("tools/list", "{}")
				}
				got := b.do(r)
				if got.header.Get("Content-Encoding") == "gzip" {
					got.body = string(must(io.ReadAll(must(gzip.NewReader(strings.NewReader(got.body))))))
				}
				equal(t, "status", got.status, tc.status)
				if tc.want != "" {
					equal(t, "body", got.body, tc.want)
				} else {
					contains(t, "body", got.body, `"id":7,"error":{"code":502`)
					lacks(t, "body", got.body, "denied")
				}
			})
		}
	}
}

func TestReportOnlyRefusesNothingButNeverWaivesAToken(t *testing.T) {
	t.Parallel()
	b := newBed(t).start(reasonSite("", "scopes base\npolicy {"+listRules+"report_only\n}"))
	token := b.token(jwt.MapClaims{"scope": "base"})
	for body, reason := range map[string]string{
		toolCall("denied"): "denied", toolCall("scoped"): "insufficient_scope", toolCall("claimed"): "wrong_claim",
		toolCall("matched"): "match_failed", rpc("x/y", "{}"): "unknown_method",
	} {
		b.wantReason(t, 200, reason, request{token: token, body: body})
		equal(t, "the upstream's body", b.upstream.last().body, body)
		b.wantLog("would refuse", `"outcome":"reported"`, `"reason":"`+reason+`"`)
		b.want(t, 401, request{body: body})
		b.want(t, 403, request{body: body, token: b.token(nil)})
	}
	b.want(t, 400, request{token: token, body: "{"})
}

// A server routes a result by its id, so a call that reuses a pending list's id can get that list.
func TestAListIsFilteredOnAnyRequestOfItsSession(t *testing.T) {
	t.Parallel()
	b := protected(t, "policy {"+listRules+"}")
	token := b.token(nil)
	call := inSession("POST", token, b.beginSession(t, token))
	call.body = toolCall("other")
	filtered := fullList("private", "open scoped matched other", "other", "open scoped other")
	const start = `{"id":7,"result":{"_meta":{},"content":[{"text":"`
	large, odd := start+strings.Repeat("x", 17<<20)+`"}]}}`, `{"id":7,"result":{"resources":["of an extension"]}}`
	for reply, want := range map[string]string{unfiltered: filtered, large: large, odd: odd} {
		b.upstream.serve(answerJSON(reply))
		equal(t, fmt.Sprintf("%.60s as JSON", reply), b.want(t, 200, call).body == want, true)
		b.upstream.serve(answer(200, "text/event-stream", "data: "+reply+"\r\n\r\ndata: "+unfiltered+"\n\n"))
		equal(t, fmt.Sprintf("%.60s as SSE", reply), b.want(t, 200, call).body == "data: "+want+"\r\n\r\ndata: "+filtered+"\n\n", true)
	}

	source := b.serveEvents()
	body := b.open(t.Context(), t, call)
	source.wantRelayed(t, body, "data: "+start)
	source.wantRelayed(t, body, "more")
}

func TestReportOnlyLogsAListOnAStreamThatNeverEnds(t *testing.T) {
	t.Parallel()
	b := protected(t, "policy {"+listRules+"report_only\n}")
	source := b.serveEvents()
	source.wantRelayed(t, b.open(t.Context(), t, request{method: "GET", token: b.token(nil)}), "data: "+fullList("private", "denied", "", "")+"\n\n")
	b.wantLog("would hide list entries", `"entries":["denied"]`)
}

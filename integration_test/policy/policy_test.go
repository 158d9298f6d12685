package policy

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

	"github.com/caddymcpauth/caddy-mcp-auth/integration_test/testbed"
	"github.com/caddymcpauth/caddy-mcp-auth/integration_test/testbed/assert"
)

func TestADeniedNameIsRefusedInEveryMethodThatCarriesIt(t *testing.T) {
	t.Parallel()
	b := testbed.New(t).Start(testbed.ReasonSite("", "policy {\ntool secret deny\nprompt secret deny\nresource file:///secret/* deny\n}"))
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
					call := strings.ReplaceAll(testbed.RPC(way.method, way.params), "NAME", name)
					for _, body := range []string{call, "[" + call + "]", strings.Replace(call, `"id":7,`, "", 1)} {
						b.Want(t, status, testbed.WithProtocolVersion(version, way.method, strings.ReplaceAll(way.header, "NAME", name), testbed.Request{Token: token, Body: body}))
					}
					batch := testbed.WithProtocolVersion(version, "", "", testbed.Request{Token: token, Body: "[" + testbed.ToolCall("open") + "," + call + "," + testbed.RPC("ping", "{}") + "]"})
					if version == "2026-07-28" {
						status = 400 // no Mcp-Method agrees with all three
					}
					b.Want(t, status, batch)
				}
			})
		}
	}

	got := b.WantReason(t, 403, "denied", testbed.Request{Token: token, Body: `{"id":"a\"b","method":"tools\/call","params":{"n\u0061me":"\u0073ecret"}}`})
	assert.Equal(t, "the body", got.Body, `{"jsonrpc":"2.0","id":"a\"b","error":{"code":403,"message":"The policy denies this request",`+
		`"data":{"error":"access_denied","error_description":"The policy denies this request"}}}`)
	assert.Equal(t, "the challenge", got.Challenge(), `Bearer resource_metadata="`+b.Origin+testbed.ResourceMetadataPath+`/mcp"`)
	for _, spelling := range []string{"file:///pub/../secret/x", "file://localhost/secret/x", "file:secret/x", `file:///secret\x`, "file:///%73ecret/x"} {
		b.Want(t, 403, testbed.Request{Token: token, Body: testbed.RPC("resources/read", `{"uri":`+testbed.ToJSON(spelling)+`}`)})
	}
}

func TestMalformedAndAmbiguousRequestsAreRefused(t *testing.T) {
	t.Parallel()
	b := testbed.New(t).Start(testbed.ReasonSite("", "max_body_size 2MiB\npolicy {\ntool open public\nmethod vendor/* allow\n}"))
	token := b.Token(nil)
	call := testbed.ToolCall("safe")
	headers := func(pairs ...string) testbed.Request {
		r := testbed.Request{Body: call, Header: http.Header{}}
		for i := 0; i < len(pairs); i += 2 {
			r.Header.Add(pairs[i], pairs[i+1])
		}
		return r
	}
	nested := func(depth int) string {
		return testbed.RPC("ping", strings.Repeat("[", depth-1)+strings.Repeat("]", depth-1))
	}
	const version, modern = "Mcp-Protocol-Version", "2026-07-28"
	for _, tc := range []struct {
		name    string
		request testbed.Request
		status  int
		reason  string
		body    string
	}{
		{"a key in another case", testbed.Request{Body: testbed.RPC("tools/call", `{"name":"safe","Name":"drop_db"}`)}, 400, "bad_message", `"id":7,"error":{"code":400`},
		{"a duplicate key", testbed.Request{Body: testbed.RPC("tools/call", `{"name":"safe","name":"drop_db"}`)}, 400, "bad_message", `"id":7`},
		{"trailing data", testbed.Request{Body: call + call}, 400, "bad_message", ""},
		{"invalid UTF-8", testbed.Request{Body: testbed.ToolCall("\xff")}, 400, "bad_message", ""},
		{"no JSON", testbed.Request{Body: "hello"}, 400, "bad_message", `"id":null`},
		{"512 levels", testbed.Request{Body: nested(512)}, 200, "ok", ""},
		{"513 levels", testbed.Request{Body: nested(513)}, 400, "bad_message", ""},
		{"GET with a body", testbed.Request{Method: "GET", Body: call}, 400, "bad_message", ""},
		{"DELETE with a body", testbed.Request{Method: "DELETE", Body: call}, 400, "bad_message", ""},
		{"an upgrade", testbed.Request{Method: "GET", Header: http.Header{"Upgrade": {"websocket"}, "Connection": {"Upgrade"}}}, 400, "bad_message", ""},
		{"PUT", testbed.Request{Method: "PUT", Body: call}, 405, "wrong_http_method", ""},
		{"gzip", headers("Content-Encoding", "gzip"), 415, "wrong_media_type", ""},
		{"text", headers("Content-Type", "text/plain"), 415, "wrong_media_type", ""},
		{"UTF-7", headers("Content-Type", "application/json; charset=utf-7"), 415, "wrong_media_type", ""},
		{"UTF-8", headers("Content-Type", `Application/JSON; charset="UTF-8"`), 200, "ok", ""},
		{"over 1 MiB", testbed.Request{Body: call + strings.Repeat(" ", 1<<20)}, 200, "ok", ""},

		{"another Mcp-Method", headers("Mcp-Method", "ping"), 400, "header_mismatch", `"code":-32020`},
		{"another Mcp-Name", headers("Mcp-Name", "drop_db"), 400, "header_mismatch", `"code":-32020`},
		{"two Mcp-Name", headers("Mcp-Name", "safe", "Mcp-Name", "drop_db"), 400, "header_mismatch", ""},
		{"Mcp-Name in base64", headers("Mcp-Name", "=?base64?"+base64.StdEncoding.EncodeToString([]byte("safe"))+"?="), 200, "ok", ""},
		{"Mcp-Name in bad base64", headers("Mcp-Name", "=?base64?c2FmZQ?="), 400, "header_mismatch", ""},
		{"no Mcp-Method", headers(version, modern, "Mcp-Name", "safe"), 400, "header_mismatch", ""},
		{"no Mcp-Name", headers(version, modern, "Mcp-Method", "tools/call"), 400, "header_mismatch", ""},
		{"a notification without them", testbed.Request{Body: `{"method":"notifications/cancelled"}`, Header: http.Header{version: {modern}}}, 200, "ok", ""},

		{"tasks/get", testbed.Request{Body: testbed.RPC("tasks/get", `{"taskId":"1"}`)}, 200, "ok", ""},
		{"a method that a rule allows", testbed.Request{Body: testbed.RPC("vendor/x", "[]")}, 200, "ok", ""},
		{"a method that 2026-07-28 has dropped", testbed.WithProtocolVersion(modern, "resources/subscribe", "", testbed.Request{Body: testbed.RPC("resources/subscribe", "{}")}), 404, "unknown_method", `"id":7,"error":{"code":-32601`},
		{"an unknown method under 2026-07-28", testbed.WithProtocolVersion(modern, "x/y", "", testbed.Request{Body: testbed.RPC("x/y", "{}")}), 404, "unknown_method", `"code":-32601`},
	} {
		t.Run(tc.name, func(t *testing.T) {
			tc.request.Token = token
			assert.Contains(t, "the body", b.WantReason(t, tc.status, tc.reason, tc.request).Body, tc.body)
			if tc.status == 200 {
				assert.Equal(t, "the upstream's body is the same", b.Upstream.LastRequest().Body == tc.request.Body, true)
			}
		})
	}

	before := b.Upstream.RequestCount()
	for _, method := range []string{"tasks/list", "x/y"} {
		assert.Contains(t, method, b.WantReason(t, 200, "unknown_method", testbed.Request{Token: token, Body: testbed.RPC(method, "{}")}).Body, `"id":7,"error":{"code":-32601`)
	}
	assert.Equal(t, "requests at the upstream", b.Upstream.RequestCount(), before)

	b.Want(t, 200, testbed.Request{Token: token, Body: "\uFEFF" + call, Header: http.Header{"Mcp-Param-Region": {"eu"}}})
	assert.Equal(t, "the upstream's body", b.Upstream.LastRequest().Body, call)
	assert.Equal(t, "Mcp-Param-Region", b.Upstream.LastRequest().Header.Get("Mcp-Param-Region"), "eu")

	// None of these bodies ever ends, so a refusal shows that it was not read to its end.
	head := "POST /mcp HTTP/1.1\nHost: x\nContent-Type: application/json\n"
	bearer := "Authorization: Bearer " + token + "\n"
	chunk := func(text string) string {
		return fmt.Sprintf("Transfer-Encoding: chunked\n\n%x\n%s\n", len(text), text)
	}
	assert.Equal(t, "a declared size over the limit", b.RawStatus(t, head+bearer+"Content-Length: 2097153\n\n"), 413)
	assert.Equal(t, "the same without a token", b.RawStatus(t, head+"Content-Length: 1048577\n\n"), 413)
	assert.Equal(t, "chunks over the limit", b.RawStatus(t, head+bearer+chunk(strings.Repeat(" ", 2<<20+1))), 413)
	assert.Equal(t, "chunks that nest too deep", b.RawStatus(t, head+bearer+chunk(strings.Repeat("[", 513))), 400)
}

func TestRulesDecideCallsAndChallengesNameTheScopesToRequest(t *testing.T) {
	t.Parallel()
	b := testbed.New(t).Start(testbed.ReasonSite("", `scopes base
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
		{testbed.ToolCall("read_repo"), "base", "", 200, "ok", ""},
		{testbed.ToolCall("unnamed"), "base admin", "", 403, "denied", ""},
		{testbed.RPC("resources/read", `{"uri":"file:///x"}`), "base", "", 403, "denied", ""},
		{testbed.RPC("initialize", "{}"), "base", "", 200, "ok", ""},
		{testbed.RPC("initialize", "{}"), "hint", "", 403, "insufficient_scope", "base hint"},
		{testbed.ToolCall("create_repo"), "base prompts unnamed", "", 403, "insufficient_scope", "base write prompts"},
		{testbed.ToolCall("create_repo"), "admin", "", 403, "insufficient_scope", "base write admin"},
		{testbed.ToolCall("create_repo"), "base admin", "", 200, "ok", ""},
		{testbed.ToolCall("delete_repo"), "base write", "admins", 403, "insufficient_scope", "base admin write"},
		{testbed.ToolCall("delete_repo"), "base", "staff", 403, "wrong_claim", ""},
		{testbed.ToolCall("delete_repo"), "base admin", "admins", 200, "ok", ""},
		{testbed.RPC("prompts/get", `{"name":"x"}`), "base get", "", 403, "insufficient_scope", "base get prompts"},
		{testbed.RPC("prompts/get", `{"name":"x"}`), "base prompts", "", 403, "insufficient_scope", "base get prompts"},
		{testbed.RPC("prompts/get", `{"name":"x"}`), "base prompts get", "", 200, "ok", ""},
		{"[" + testbed.ToolCall("create_repo") + "," + testbed.RPC("prompts/get", `{"name":"x"}`) + "]", "base", "", 403, "insufficient_scope", "base write get prompts"},
		{"[" + testbed.ToolCall("create_repo") + "," + testbed.ToolCall("unnamed") + "]", "base", "", 403, "denied", ""},
		{testbed.RPC("ping", "{}"), "base", "", 403, "denied", ""},
		{testbed.RPC("tasks/list", "{}"), "base", "", 200, "ok", ""},
		{testbed.ToolCall("create_repo"), "no token", "", 401, "no_token", "base hint write"},
		{testbed.ToolCall("create_repo"), "expired", "", 401, "expired", "base hint write"},
		{"{", "no token", "", 401, "no_token", "base hint"},
	} {
		t.Run(tc.body+" "+tc.scope, func(t *testing.T) {
			r := testbed.Request{Body: tc.body, Token: b.Token(jwt.MapClaims{"scope": tc.scope, "groups": tc.group})}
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
			assert.Equal(t, "the scopes to ask for", ask, tc.ask)
			assert.Equal(t, "the body is JSON-RPC", strings.Contains(got.Body, "jsonrpc"), tc.status != 401)
		})
	}
}

func TestMatchChecksArgumentsClaimsAndNames(t *testing.T) {
	t.Parallel()
	b := testbed.New(t).Start(strings.Replace(testbed.ReasonSite("", `policy {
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
	call := func(tool, arguments string) testbed.Request {
		return testbed.Request{Token: token, Body: testbed.RPC("tools/call", `{"name":"`+tool+`","arguments":`+arguments+`}`)}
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
				assert.Equal(t, "the upstream's body", b.Upstream.LastRequest().Body, r.Body)
			}
		})
	}
	for uri, status := range map[string]int{"user-1/a": 200, "user-2/a": 403, "user-1/../user-2/a": 403, "user-1/..%2Fuser-2/a": 403} {
		b.Want(t, status, testbed.Request{Token: token, Body: testbed.RPC("resources/read", `{"uri":"file:///home/`+uri+`"}`)})
	}
	b.Want(t, 200, testbed.Request{Token: token, Body: testbed.RPC("resources/read", `{"uri":"file:///home/user-1/%61?x"}`)})
	assert.Equal(t, "the name is as it was sent", b.Upstream.LastRequest().Header.Get("X-Call"), "resources/read|file:///home/user-1/%61?x|")
	for second, status := range map[string]int{"x://mine/2": 200, "x://other/2": 403} {
		b.Want(t, status, testbed.Request{Token: token, Body: testbed.RPC("subscriptions/listen", `{"notifications":{"resourceSubscriptions":["x://mine/1","`+second+`"]}}`)})
	}
	b.Want(t, 401, testbed.Request{Body: testbed.ToolCall("outside")})
	b.Want(t, 403, testbed.Request{Body: "[" + call("deploy", `{"env":"dev"}`).Body + "," + call("deploy", `{"env":"prod"}`).Body + "]", Token: token})

	b.Want(t, 200, call("deploy", `{"env":"{http.request.method}"}`))
	assert.Equal(t, "placeholders", b.Upstream.LastRequest().Header.Get("X-Call"), "tools/call|deploy|{http.request.method}")
	b.WantLog(`"reason":"match_failed"`, `"rule":"tool deploy"`, `"expected":"{http.mcp_auth.arguments.env}"`)
	assert.NotContains(t, "the log", b.Caddy.Log(), "hidden-argument", `"level":"error"`)
}

func TestAPublicRuleAdmitsAnonymousCallersOnlyToPublicOperations(t *testing.T) {
	t.Parallel()
	b := testbed.StartProtected(t, "scopes base\npolicy {\ntool search public\ntool debug deny\ntool mine allow\nprompt greet public\nresource docs://* public\n}")
	listen := func(wanted string) string { return testbed.RPC("subscriptions/listen", `{"notifications":`+wanted+`}`) }
	for status, bodies := range map[int][]string{
		200: {
			testbed.RPC("initialize", "{}"), testbed.RPC("server/discover", "{}"), testbed.RPC("ping", "{}"), testbed.RPC("logging/setLevel", "{}"), `{"method":"notifications/initialized"}`,
			testbed.RPC("tools/list", "{}"), testbed.RPC("prompts/list", "{}"), testbed.RPC("resources/list", "{}"), testbed.RPC("resources/templates/list", "{}"),
			testbed.ToolCall("search"), testbed.RPC("prompts/get", `{"name":"greet"}`), testbed.RPC("resources/read", `{"uri":"docs://a/b"}`),
			listen(`{"toolsListChanged":true,"taskIds":[]}`), listen(`{"resourceSubscriptions":["docs://a"]}`),
		},
		401: {
			testbed.ToolCall("mine"), testbed.ToolCall("debug"), testbed.ToolCall("unnamed"), testbed.RPC("resources/read", `{"uri":"file:///x"}`),
			testbed.RPC("tasks/get", `{"taskId":"1"}`), testbed.RPC("tasks/list", "{}"), testbed.RPC("skills/list", "{}"), testbed.RPC("x/y", "{}"),
			listen(`{"taskIds":["1"]}`), listen(`{"resourceSubscriptions":["docs://a","file:///x"]}`),
			"[" + testbed.ToolCall("search") + "," + testbed.ToolCall("mine") + "]",
		},
	} {
		for _, body := range bodies {
			t.Run(body, func(t *testing.T) { b.Want(t, status, testbed.Request{Body: body}) })
		}
	}
	assert.Equal(t, "the challenge of a GET", b.Want(t, 405, testbed.Request{Method: "GET"}).Challenge(), "")
	// A token that is sent is always checked.
	b.Want(t, 401, testbed.Request{Body: testbed.ToolCall("search"), Token: "junk"})
	b.Want(t, 403, testbed.Request{Body: testbed.ToolCall("search"), Token: b.Token(nil)})

	b.Reload(testbed.Site("", "policy {\ntool mine allow\n}"))
	b.Want(t, 401, testbed.Request{Body: testbed.RPC("initialize", "{}")})
	b.Want(t, 401, testbed.Request{Method: "GET"})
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

func TestListEntriesDependOnTheCallerAndTheListMode(t *testing.T) {
	t.Parallel()
	b := testbed.StartProtected(t, "")
	b.Upstream.SetHandler(testbed.RespondJSON(testbed.UnfilteredList))
	user, admin := b.Token(nil), b.Token(jwt.MapClaims{"scope": "more", "groups": "admins"})
	assert.Equal(t, "without a policy", b.Do(testbed.Request{Token: user, Body: testbed.RPC("tools/list", "{}")}).Body, testbed.UnfilteredList)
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
		b.Reload(testbed.Site("", "policy {"+listRules+tc.options+"\n}"))
		got := b.Want(t, 200, testbed.Request{Token: tc.token, Body: testbed.RPC("tools/list", `{"cursor":"page 2"}`)})
		assert.Equal(t, tc.options, got.Body, testbed.FullList("private", tc.tools, tc.prompts, tc.resources))
	}
	b.WantLog("would hide list entries", `"entries":["denied","claimed"`)
}

func TestListsAreFilteredInEveryResponseFormat(t *testing.T) {
	t.Parallel()
	filtered := testbed.FullList("private", "open scoped matched other", "other", "open scoped other")
	compress := func(text string) string {
		var packed bytes.Buffer
		w := gzip.NewWriter(&packed)
		testbed.Must(io.WriteString(w, text))
		testbed.Must(0, w.Close())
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
	events := func(body string) http.HandlerFunc {
		return testbed.Respond(200, "Text/Event-Stream; charset=utf-8", body)
	}
	event := func(data string) string {
		return "\uFEFFid: 1\r\ndata: " + strings.Replace(data, `"result"`, "\r\ndata: \"result\"", 1) + "\r\n\r\n"
	}
	layouts := map[string]string{
		"encode further in":  strings.Replace(testbed.Site("", "policy {"+listRules+"}"), "$PROXY", "encode gzip {\nminimum_length 1\n}\n$PROXY", 1),
		"encode further out": strings.Replace(testbed.Site("", "policy {"+listRules+"}"), "{", "{\nencode gzip {\nminimum_length 1\n}\nhandle {", 1) + "\n}",
	}
	for layout, config := range layouts {
		b := testbed.New(t).Start(config)
		for _, tc := range []struct {
			name, method string
			upstream     http.HandlerFunc
			status       int
			want         string
		}{
			{"JSON", "POST", testbed.RespondJSON(testbed.UnfilteredList), 200, filtered},
			{"a batch", "POST", testbed.RespondJSON("[" + testbed.UnfilteredList + ", {}]"), 200, "[" + filtered + ", {}]"},
			{"compressed JSON", "POST", encoded(false, testbed.RespondJSON, testbed.UnfilteredList), 200, filtered},
			{"SSE", "POST", events(event(testbed.UnfilteredList)), 200, event(filtered)},
			{"compressed SSE", "POST", encoded(true, events, event(testbed.UnfilteredList)), 200, event(filtered)},
			{"a GET stream", "GET", events(event(testbed.UnfilteredList)), 200, event(filtered)},
			{"the older transport's receipt", "POST", testbed.Respond(202, "text/plain", "Accepted"), 202, "Accepted"},
			{"an error", "POST", testbed.Respond(500, "text/plain", "oops"), 500, "oops"},
			{"broken JSON", "POST", testbed.RespondJSON(testbed.UnfilteredList[:len(testbed.UnfilteredList)-1]), 502, ""},
			{"another type", "POST", testbed.Respond(200, "text/plain", testbed.UnfilteredList), 502, ""},
			{"an encoding that nobody asked for", "POST", func(w http.ResponseWriter, r *http.Request) {
				w.Header().Set("Content-Encoding", "br")
				testbed.RespondJSON(testbed.UnfilteredList)(w, r)
			}, 502, ""},
			{"too much JSON", "POST", testbed.RespondJSON(testbed.UnfilteredList + strings.Repeat(" ", 16<<20)), 502, ""},
			{"a broken event", "POST", events(event(testbed.UnfilteredList[:len(testbed.UnfilteredList)-1])), 200, ""},
		} {
			t.Run(layout+" "+tc.name, func(t *testing.T) {
				b.Upstream.SetHandler(tc.upstream)
				r := testbed.Request{Method: tc.method, Token: b.Token(nil), Header: http.Header{"Accept-Encoding": {"gzip"}, "Last-Event-Id": {"0"}}}
				if tc.method == "POST" {
					r.Body = testbed.RPC("tools/list", "{}")
				}
				got := b.Do(r)
				if got.Header.Get("Content-Encoding") == "gzip" {
					got.Body = string(testbed.Must(io.ReadAll(testbed.Must(gzip.NewReader(strings.NewReader(got.Body))))))
				}
				assert.Equal(t, "status", got.Status, tc.status)
				if tc.want != "" {
					assert.Equal(t, "body", got.Body, tc.want)
				} else {
					assert.Contains(t, "body", got.Body, `"id":7,"error":{"code":502`)
					assert.NotContains(t, "body", got.Body, "denied")
				}
			})
		}
	}
}

func TestReportOnlyAdmitsWhatRulesRefuseButStillRequiresAToken(t *testing.T) {
	t.Parallel()
	b := testbed.New(t).Start(testbed.ReasonSite("", "scopes base\npolicy {"+listRules+"report_only\n}"))
	token := b.Token(jwt.MapClaims{"scope": "base"})
	for body, reason := range map[string]string{
		testbed.ToolCall("denied"): "denied", testbed.ToolCall("scoped"): "insufficient_scope", testbed.ToolCall("claimed"): "wrong_claim",
		testbed.ToolCall("matched"): "match_failed", testbed.RPC("x/y", "{}"): "unknown_method",
	} {
		b.WantReason(t, 200, reason, testbed.Request{Token: token, Body: body})
		assert.Equal(t, "the upstream's body", b.Upstream.LastRequest().Body, body)
		b.WantLog("would refuse", `"outcome":"reported"`, `"reason":"`+reason+`"`)
		b.Want(t, 401, testbed.Request{Body: body})
		b.Want(t, 403, testbed.Request{Body: body, Token: b.Token(nil)})
	}
	b.Want(t, 400, testbed.Request{Token: token, Body: "{"})
}

// A server routes a result by its id, so a call that reuses a pending list's id can get that list.
func TestAListIsFilteredOnAnyRequestOfItsSession(t *testing.T) {
	t.Parallel()
	b := testbed.StartProtected(t, "policy {"+listRules+"}")
	token := b.Token(nil)
	call := testbed.InSession("POST", token, b.BeginSession(t, token))
	call.Body = testbed.ToolCall("other")
	filtered := testbed.FullList("private", "open scoped matched other", "other", "open scoped other")
	const start = `{"id":7,"result":{"_meta":{},"content":[{"text":"`
	large, odd := start+strings.Repeat("x", 17<<20)+`"}]}}`, `{"id":7,"result":{"resources":["of an extension"]}}`
	for reply, want := range map[string]string{testbed.UnfilteredList: filtered, large: large, odd: odd} {
		b.Upstream.SetHandler(testbed.RespondJSON(reply))
		assert.Equal(t, fmt.Sprintf("%.60s as JSON", reply), b.Want(t, 200, call).Body == want, true)
		b.Upstream.SetHandler(testbed.Respond(200, "text/event-stream", "data: "+reply+"\r\n\r\ndata: "+testbed.UnfilteredList+"\n\n"))
		assert.Equal(t, fmt.Sprintf("%.60s as SSE", reply), b.Want(t, 200, call).Body == "data: "+want+"\r\n\r\ndata: "+filtered+"\n\n", true)
	}

	source := b.ServeEvents()
	body := b.OpenStream(t.Context(), t, call)
	source.WantRelayed(t, body, "data: "+start)
	source.WantRelayed(t, body, "more")
}

func TestReportOnlyLogsAListOnAStreamThatNeverEnds(t *testing.T) {
	t.Parallel()
	b := testbed.StartProtected(t, "policy {"+listRules+"report_only\n}")
	source := b.ServeEvents()
	source.WantRelayed(t, b.OpenStream(t.Context(), t, testbed.Request{Method: "GET", Token: b.Token(nil)}), "data: "+testbed.FullList("private", "denied", "", "")+"\n\n")
	b.WantLog("would hide list entries", `"entries":["denied"]`)
}

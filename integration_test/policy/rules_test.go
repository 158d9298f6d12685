package policy

import (
	"strings"
	"testing"

	"github.com/golang-jwt/jwt/v5"

	"github.com/caddymcpauth/caddy-mcp-auth/integration_test/testbed"
	"github.com/caddymcpauth/caddy-mcp-auth/integration_test/testbed/assert"
)

func TestADeniedNameIsRefusedInEveryMethodThatCarriesIt(t *testing.T) {
	t.Parallel()
	b := testbed.New(t).Start(testbed.ReasonSite("", `policy {
		tool secret deny
		prompt secret deny
		resource file:///secret/* deny
	}`))
	token := b.Token(nil)

	// In each row, NAME is replaced by a name that is denied and by one that is not.
	const uriParams = `{"uri":"file:///NAME/x"}`
	methods := []struct{ method, params, nameHeader string }{
		{"tools/call", `{"name":"NAME"}`, "NAME"},
		{"prompts/get", `{"name":"NAME"}`, "NAME"},
		{"resources/read", uriParams, "file:///NAME/x"},
		{"resources/subscribe", uriParams, ""},
		{"resources/unsubscribe", uriParams, ""},
		{"resources/directory/read", uriParams, ""},
		{"skills/get", uriParams, ""},
		{"completion/complete", `{"ref":{"type":"ref/prompt","name":"NAME"}}`, ""},
		{"completion/complete", `{"ref":{"type":"ref/resource","uri":"file:///NAME/{path}"}}`, ""},
		{"completion/complete", `{"ref":{"type":"ref/prompt","name":"other","uri":"file:///NAME/x"}}`, ""},
		{"subscriptions/listen", `{"notifications":{"resourceSubscriptions":["file:///other","file:///NAME/x"]}}`, ""},
	}
	for _, tc := range methods {
		for _, version := range []string{"", "2025-03-26", "2025-06-18", "2025-11-25", "2026-07-28", "2999-01-01"} {
			t.Run(tc.method+" "+version, func(t *testing.T) {
				for name, status := range map[string]int{"secret": 403, "open": 200} {
					call := strings.ReplaceAll(testbed.RPC(tc.method, tc.params), "NAME", name)
					notification := strings.Replace(call, `"id":7,`, "", 1)
					nameHeader := strings.ReplaceAll(tc.nameHeader, "NAME", name)
					for _, body := range []string{call, batch(call), notification} {
						request := testbed.Request{Token: token, Body: body}
						b.Want(t, status, testbed.WithProtocolVersion(version, tc.method, nameHeader, request))
					}

					mixedBatch := testbed.Request{Token: token, Body: batch(testbed.ToolCall("open"), call, testbed.RPC("ping", "{}"))}
					if version == "2026-07-28" {
						status = 400 // No Mcp-Method header can agree with all three messages.
					}
					b.Want(t, status, testbed.WithProtocolVersion(version, "", "", mixedBatch))
				}
			})
		}
	}

	t.Run("a name with JSON escapes", func(t *testing.T) {
		const call = `{"id":"a\"b","method":"tools\/call","params":{"n\u0061me":"\u0073ecret"}}`

		got := b.WantReason(t, 403, "denied", testbed.Request{Token: token, Body: call})

		const wantBody = `{"jsonrpc":"2.0","id":"a\"b","error":{"code":403,"message":"The policy denies this request",` +
			`"data":{"error":"access_denied","error_description":"The policy denies this request"}}}`
		assert.Equal(t, "the body", got.Body, wantBody)
		assert.Equal(t, "the challenge", got.Challenge(), `Bearer resource_metadata="`+b.Origin+testbed.ResourceMetadataPath+`/mcp"`)
	})

	t.Run("URIs that a server may normalize to a denied one", func(t *testing.T) {
		for _, uri := range []string{
			"file:///pub/../secret/x",
			"file://localhost/secret/x",
			"file:secret/x",
			`file:///secret\x`,
			"file:///%73ecret/x",
		} {
			b.Want(t, 403, testbed.Request{Token: token, Body: readResource(uri)})
		}
	})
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

	// In the scope column, these stand for a caller without a valid token.
	const noToken, expiredToken = "no token", "expired"
	var (
		initialize  = testbed.RPC("initialize", "{}")
		getPrompt   = testbed.RPC("prompts/get", `{"name":"x"}`)
		createRepo  = testbed.ToolCall("create_repo")
		deleteRepo  = testbed.ToolCall("delete_repo")
		unnamedTool = testbed.ToolCall("unnamed")
	)
	for _, tc := range []struct {
		body           string
		scope          string
		group          string
		status         int
		reason         string
		challengeScope string
	}{
		{testbed.ToolCall("read_repo"), "base", "", 200, "ok", ""},
		{unnamedTool, "base admin", "", 403, "denied", ""},
		{readResource("file:///x"), "base", "", 403, "denied", ""},
		{initialize, "base", "", 200, "ok", ""},
		{initialize, "hint", "", 403, "insufficient_scope", "base hint"},

		{createRepo, "base prompts unnamed", "", 403, "insufficient_scope", "base write prompts"},
		{createRepo, "admin", "", 403, "insufficient_scope", "base write admin"},
		{createRepo, "base admin", "", 200, "ok", ""},

		{deleteRepo, "base write", "admins", 403, "insufficient_scope", "base admin write"},
		{deleteRepo, "base", "staff", 403, "wrong_claim", ""},
		{deleteRepo, "base admin", "admins", 200, "ok", ""},

		{getPrompt, "base get", "", 403, "insufficient_scope", "base get prompts"},
		{getPrompt, "base prompts", "", 403, "insufficient_scope", "base get prompts"},
		{getPrompt, "base prompts get", "", 200, "ok", ""},

		{batch(createRepo, getPrompt), "base", "", 403, "insufficient_scope", "base write get prompts"},
		{batch(createRepo, unnamedTool), "base", "", 403, "denied", ""},

		{testbed.RPC("ping", "{}"), "base", "", 403, "denied", ""},
		{testbed.RPC("tasks/list", "{}"), "base", "", 200, "ok", ""},

		{createRepo, noToken, "", 401, "no_token", "base hint write"},
		{createRepo, expiredToken, "", 401, "expired", "base hint write"},
		{"{", noToken, "", 401, "no_token", "base hint"},
	} {
		t.Run(tc.body+" "+tc.scope, func(t *testing.T) {
			var token string
			switch tc.scope {
			case noToken:
			case expiredToken:
				token = b.Token(jwt.MapClaims{"exp": 1})
			default:
				token = b.Token(jwt.MapClaims{"scope": tc.scope, "groups": tc.group})
			}

			got := b.WantReason(t, tc.status, tc.reason, testbed.Request{Token: token, Body: tc.body})

			scopePrefix := `scope="`
			if tc.reason == "insufficient_scope" {
				scopePrefix = `, scope="` // The shorter prefix is also the end of error="insufficient_scope".
			}
			_, afterPrefix, _ := strings.Cut(got.Challenge(), scopePrefix)
			challengeScope, _, _ := strings.Cut(afterPrefix, `"`)
			assert.Equal(t, "the scopes to request", challengeScope, tc.challengeScope)
			assert.Equal(t, "the body is JSON-RPC", strings.Contains(got.Body, "jsonrpc"), tc.status != 401)
		})
	}
}

func TestAPublicRuleAdmitsAnonymousCallersOnlyToPublicOperations(t *testing.T) {
	t.Parallel()
	b := testbed.StartProtected(t, `scopes base
		policy {
			tool search public
			tool debug deny
			tool mine allow
			prompt greet public
			resource docs://* public
		}`)

	bodiesByStatus := map[int][]string{
		200: {
			testbed.RPC("initialize", "{}"),
			testbed.RPC("server/discover", "{}"),
			testbed.RPC("ping", "{}"),
			testbed.RPC("logging/setLevel", "{}"),
			`{"method":"notifications/initialized"}`,
			testbed.RPC("tools/list", "{}"),
			testbed.RPC("prompts/list", "{}"),
			testbed.RPC("resources/list", "{}"),
			testbed.RPC("resources/templates/list", "{}"),
			testbed.ToolCall("search"),
			testbed.RPC("prompts/get", `{"name":"greet"}`),
			readResource("docs://a/b"),
			listen(`{"toolsListChanged":true,"taskIds":[]}`),
			listen(`{"resourceSubscriptions":["docs://a"]}`),
		},
		401: {
			testbed.ToolCall("mine"),
			testbed.ToolCall("debug"),
			testbed.ToolCall("unnamed"),
			readResource("file:///x"),
			testbed.RPC("tasks/get", `{"taskId":"1"}`),
			testbed.RPC("tasks/list", "{}"),
			testbed.RPC("skills/list", "{}"),
			testbed.RPC("x/y", "{}"),
			listen(`{"taskIds":["1"]}`),
			listen(`{"resourceSubscriptions":["docs://a","file:///x"]}`),
			batch(testbed.ToolCall("search"), testbed.ToolCall("mine")),
		},
	}
	for status, bodies := range bodiesByStatus {
		for _, body := range bodies {
			t.Run(body, func(t *testing.T) { b.Want(t, status, testbed.Request{Body: body}) })
		}
	}

	// A challenge on a GET would make a client start a login that the user does not need.
	got := b.Want(t, 405, testbed.Request{Method: "GET"})
	assert.Equal(t, "the challenge of a GET", got.Challenge(), "")

	// A token that is sent is always checked, even for a public tool.
	b.Want(t, 401, testbed.Request{Body: testbed.ToolCall("search"), Token: "junk"})
	b.Want(t, 403, testbed.Request{Body: testbed.ToolCall("search"), Token: b.Token(nil)})

	// Without a public rule, every request needs a token.
	b.Reload(testbed.Site("", "policy {\ntool mine allow\n}"))
	b.Want(t, 401, testbed.Request{Body: testbed.RPC("initialize", "{}")})
	b.Want(t, 401, testbed.Request{Method: "GET"})
}

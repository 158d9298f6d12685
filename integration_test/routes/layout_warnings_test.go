package routes

import (
	"net/http"
	"strings"
	"testing"

	"github.com/caddymcpauth/caddy-mcp-auth/integration_test/testbed"
	"github.com/caddymcpauth/caddy-mcp-auth/integration_test/testbed/assert"
	"github.com/caddymcpauth/caddy-mcp-auth/internal/cli/report"
)

const longMethod = "AAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAA"

func expandLayout(directives string) string {
	return strings.NewReplacer("$B", testbed.BlockFor("", "/mcp", ""), " ; ", "\n").Replace(directives)
}

func TestAnUnguardedLayoutGetsAWarning(t *testing.T) {
	t.Parallel()
	for name, tc := range map[string]struct {
		before, site string
		around       testbed.Request // gets to the upstream with no token
		says         []string
	}{
		"a rewrite before the matcher": {site: testbed.BlockFor("/mcp", "/mcp", "") + "rewrite /mcp /mcp/ ; $PROXY", says: []string{"the path is /mcp/ by the time"}},
		"a block in route":             {site: "route { ; $B } ; handle /mcp* { ; $PROXY ; }", says: []string{"handle before route"}},
		"a proxy before the block":     {site: "route { ; $PROXY ; $B }", says: []string{"written order"}},
		"a named route's group": {
			before: "&(mcp) { ; route { ; handle /mcp/health { ; respond ok ; } ; handle { ; $B } ; $PROXY ; } ; } ; ",
			site:   "handle /mcp* { ; invoke mcp ; } ; handle { ; respond 404 ; }", says: []string{"named route"},
		},
		"a matcher for another path": {site: testbed.BlockFor("/mcp/*", "/mcp", "") + "$PROXY", says: []string{"a matcher on the way"}},
		"only POST":                  {site: "@post method POST ; " + testbed.BlockFor("@post", "/mcp", "") + "$PROXY", around: testbed.Request{Method: "GET"}, says: []string{"GET /mcp"}},
		"a header": {
			site:   "@key header X-Key sesame ; handle @key { ; $PROXY ; } ; handle { ; $B $PROXY ; }",
			around: testbed.Request{Header: http.Header{"X-Key": {"sesame"}}}, says: []string{"with the header X-Key"},
		},
		"an address":    {site: "@far not client_ip 127.0.0.1 ; " + testbed.BlockFor("@far", "/mcp", "") + "$PROXY", says: []string{"from 127.0.0.1"}},
		"a bad Host":    {site: "$B reverse_proxy 127.0.0.1:1 ; handle_errors { ; $PROXY ; }", around: testbed.Request{Host: "."}, says: []string{"handle_errors", "400"}},
		"a long method": {site: "$B reverse_proxy 127.0.0.1:1 ; handle_errors 405 { ; $PROXY ; }", around: testbed.Request{Method: longMethod}, says: []string{"405"}},
		"an error":      {site: "route { ; error /mcp 503 ; $B } ; handle_errors 503 { ; $PROXY ; }", says: []string{"POST /mcp"}},
		"dot segments that nothing sees": {
			site:   "@ours path /mcp* /.well-known/* ; handle @ours { ; $B $PROXY ; } ; handle { ; $PROXY ; }",
			around: testbed.Request{Path: "/mcp/../x"}, says: []string{"/mcp/../", "mcp_auth_metadata"},
		},
		"a rewrite in a bare proxy": {
			site:   testbed.BlockFor("/mcp*", "/mcp", "") + "reverse_proxy $UPSTREAM { ; rewrite /mcp/ ; }",
			around: testbed.Request{Path: "/anything"}, says: []string{"reaches it as /mcp/"},
		},
		"a stripped prefix": {
			site:   "mcp_auth_metadata ; handle_path /pub/* { ; $PROXY ; } ; handle { ; $B $PROXY ; }",
			around: testbed.Request{Path: "/pub/mcp"}, says: []string{"/pub/mcp reaches it as /mcp"},
		},
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			b, config := testbed.New(t), expandLayout(tc.before+":$PORT { ; "+tc.site+" ; }")
			path := b.WriteFile("Caddyfile", b.Config(config))
			validation := b.RunCommand("", "validate", "--config", path)
			assert.Equal(t, "exit code", validation.Code, 0)
			assert.Contains(t, "caddy validate", validation.Stderr, append(tc.says, testbed.WarningUnguarded, `"remedy"`)...)
			assert.NotContains(t, "caddy validate", validation.Stderr, "sesame")
			found, _ := b.RunExplain(t, path, b.Token(nil))
			assert.Contains(t, "explain", testbed.ToJSON(found.Steps), testbed.WarningUnguarded)

			b.Start(config).WantLog(`"level":"warn"`, testbed.WarningUnguarded, b.Resource)
			b.Do(tc.around)
			assert.Equal(t, "requests that got around the block", b.Upstream.RequestCount(), 1)
		})
	}
}

func TestUnservedMetadataOrAnUnreachedBlockGetsAWarning(t *testing.T) {
	t.Parallel()
	for site, says := range map[string]string{
		"handle /.well-known/* { ; respond 404 ; } ; handle { ; $B $PROXY ; }": testbed.WarningUnserved,
		"redir /.well-known/* /elsewhere ; $B $PROXY":                          testbed.WarningUnserved,
		"route { ; forward_auth $UPSTREAM { ; uri /ask ; } ; $B $PROXY ; }":    testbed.WarningUnserved,
		"mcp_auth_metadata ; handle /api/* { ; $B $PROXY ; }":                  testbed.WarningUnreached,
		"mcp_auth_metadata ; route { ; respond /mcp 404 ; $B $PROXY ; }":       testbed.WarningUnreached,
	} {
		b := testbed.New(t)
		log := b.RunCommand("", "validate", "--config", b.WriteFile("Caddyfile", b.Config(expandLayout(":$PORT { ; "+site+" ; }")))).Stderr
		assert.Contains(t, site, log, says)
		assert.NotContains(t, site, log, testbed.WarningUnguarded)
	}
}

func TestACorrectLayoutGetsNoWarning(t *testing.T) {
	t.Parallel()
	const other = "reverse_proxy 127.0.0.1:1"
	for _, config := range []string{
		":$PORT { ; $B $PROXY ; }",
		":$PORT { ; $B rewrite /mcp /mcp/ ; encode ; $PROXY ; }",
		":$PORT { ; " + testbed.BlockFor("/mcp*", "/mcp", "") + "rewrite /mcp /mcp/ ; $PROXY ; }",
		":$PORT { ; mcp_auth_metadata ; handle /health { ; $PROXY ; } ; handle { ; $B $PROXY ; } ; }",
		":$PORT { ; mcp_auth_metadata ; route { ; forward_auth 127.0.0.1:1 { ; uri /ask ; } ; $B $PROXY ; } ; }",
		":$PORT { ; mcp_auth_metadata ; @options method OPTIONS ; handle @options { ; $PROXY ; } ; handle { ; $B $PROXY ; } ; }",
		":$PORT { ; mcp_auth_metadata ; @page header Accept text/html* ; handle @page { ; " + other + " ; } ; handle { ; $B $PROXY ; } ; }",
		":$PORT { ; @near client_ip 10.0.0.0/8 ; handle @near { ; $B $PROXY ; } ; handle { ; abort ; } ; }",
		":$PORT { ; $B $PROXY ; handle_errors 502 503 { ; $B " + other + " ; } ; }",
		":$PORT { ; $B $PROXY ; handle_errors { ; rewrite * /{err.status_code} ; " + other + " ; } ; }",
		":$PORT { ; mcp_auth_metadata ; handle_path /a/* { ; " + testbed.BlockFor("", "/a/mcp", "") + "$PROXY ; } ; handle_path /b/* { ; " + testbed.BlockFor("", "/b/mcp", "") + "$PROXY ; } ; }",
		":$PORT { ; map {path} {kind} { ; /mcp tools ; } ; @tools vars {kind} tools ; " + testbed.BlockFor("@tools", "/mcp", "") + "$PROXY ; }",
		"&(mcp) { ; route { ; $B $PROXY ; } ; } ; :$PORT { ; invoke mcp ; }",
		"http://inner.example.com:$PORT { ; $B $PROXY ; } ; :$PORT { ; " + other + " ; }",
		"http://a.example.com:$PORT, https://a.example.com { ; tls internal ; @plain protocol http ; redir @plain https://{host}{uri} ; $B $PROXY ; }",
	} {
		b := testbed.New(t)
		result := b.RunCommand("", "validate", "--config", b.WriteFile("Caddyfile", b.Config(expandLayout(config))))
		assert.Contains(t, config, result.Stdout+result.Stderr, "Valid configuration")
		assert.NotContains(t, config, result.Stderr, testbed.WarningUnguarded, testbed.WarningUnserved, testbed.WarningUnreached)
	}
}

func TestAConfigThatFailsToLoadGetsNoLayoutWarning(t *testing.T) {
	t.Parallel()
	b := testbed.New(t)
	result := b.RunCommand("", "validate", "--config", b.WriteFile("Caddyfile", b.Config(expandLayout(":$PORT { ; route { ; $B @bad path_regexp ( ; respond @bad no ; $PROXY ; } ; }"))))
	assert.Equal(t, "exit code", result.Code, 1)
	assert.NotContains(t, "caddy validate", result.Stderr, testbed.WarningUnguarded, testbed.WarningUnserved, testbed.WarningUnreached)
}

func TestAStandbyBehindItsOwnBlockKeepsItsSessions(t *testing.T) {
	t.Parallel()
	for name, options := range map[string]string{"without a policy": "", "with one": "policy {\ntool drop deny\n}"} {
		t.Run(name, func(t *testing.T) {
			block := testbed.BlockFor("", "/mcp", options)
			b := testbed.New(t).Start(":$PORT {\n" + block + "reverse_proxy 127.0.0.1:" + testbed.FreePort(t) + "\nhandle_errors 502 {\n" + block + "$PROXY\n}\n}")
			b.Upstream.SetHandler(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
				w.Header().Set("Mcp-Session-Id", "standby-1")
				testbed.RespondJSON(`{"jsonrpc":"2.0","id":1,"result":{}}`)(w, r)
			}))
			call := testbed.Request{Token: b.Token(nil), Body: testbed.ToolCall("search")}
			id := b.Want(t, 200, call).Header.Get("Mcp-Session-Id")
			assert.Equal(t, id+" is sealed", strings.HasPrefix(id, "v1.u."), true)
			call.Header = http.Header{"Mcp-Session-Id": {id}}
			assert.Equal(t, "the echoed ID", b.Want(t, 200, call).Header.Get("Mcp-Session-Id"), id)
			assert.Equal(t, "the standby's ID", b.Upstream.LastRequest().Header.Get("Mcp-Session-Id"), "standby-1")
			assert.Equal(t, "the standby's body", b.Upstream.LastRequest().Body, call.Body)
			b.Want(t, 400, testbed.Request{Host: "."})
		})
	}
}

func TestOfTwoBlocksAtSiteLevelTheOneWithAMatcherRunsFirst(t *testing.T) {
	t.Parallel()
	site, third := testbed.BlockFor("", "/mcp", "upstream_token forward"), testbed.BlockFor("/third/*", "/mcp", "upstream_token strip")
	b := testbed.New(t).Start(":$PORT {\n" + site + third + "$PROXY\n}")
	call := testbed.Request{Path: "/third/x", Token: b.Token(nil)}
	b.Want(t, 200, call)
	assert.Equal(t, "as Caddy sorts them", b.Upstream.LastRequest().Header.Get("Authorization"), "Bearer "+call.Token)
	b.Reload(":$PORT {\nroute {\n" + site + third + "$PROXY\n}\n}")
	b.Want(t, 200, call)
	assert.Equal(t, "in a route", b.Upstream.LastRequest().Header.Get("Authorization"), "")
}

func TestExplainFollowsTheRoutes(t *testing.T) {
	t.Parallel()
	b := testbed.New(t)
	explain := func(site string, flags ...string) (report.Report, int) {
		return b.RunExplain(t, b.WriteFile("Caddyfile", b.Config(expandLayout(":$PORT { ; "+site+" ; }"))), b.Token(nil), flags...)
	}
	found, code := explain("vars zone inner ; rewrite /mcp /v2 ; "+testbed.BlockFor("", "/mcp", "policy {\ntool * match {\npath /v2\nvars zone inner\n}\n}")+"$PROXY", "--tool", "a")
	assert.Equal(t, "after a rewrite", testbed.ToJSON([]any{code, found.Steps[0].Name, found.Steps[0].Status, found.Reason}), `[0,"route","pass","ok"]`)

	found, code = explain("route { ; $B "+testbed.BlockFor("", "/other", "")+"$PROXY ; }", "--resource", b.Resource)
	assert.Equal(t, "with another resource's block on the way", testbed.ToJSON([]any{code, found.Reason}), `[1,"wrong_audience"]`)

	found, code = explain("route { ; $B } ; handle /mcp* { ; $PROXY ; }")
	assert.Equal(t, "around the block", testbed.ToJSON([]any{code, found.OK, found.Steps[1].Name, found.Steps[1].Status}), `[1,false,"route","failure"]`)

	found, _ = explain(testbed.BlockFor("", "/mcp", "policy {\ntool * match `!{http.request.body}.contains('<')`\n}")+"$PROXY", "--tool", "a", "--arguments", `{"x":"<"}`)
	assert.Equal(t, "a rule on the body", found.Reason, "match_failed")

	found, code = explain("mcp_auth_metadata ; handle /inner { ; $B $PROXY ; }")
	assert.Equal(t, "behind a proxy that changes the path", testbed.ToJSON([]any{code, found.Steps[0].Status, found.Reason}), `[0,"warning","ok"]`)
}

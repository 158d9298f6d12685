package integration

import (
	"net/http"
	"strings"
	"testing"

	"github.com/caddymcpauth/caddy-mcp-auth/internal/cli/report"
)

const (
	unguarded = "is unguarded"
	unserved  = "no route serves"
	unreached = "reaches this block"
)

const longMethod = "AAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAA"

func inLayout(directives string) string {
	return strings.NewReplacer("$B", blockFor("", "/mcp", ""), " ; ", "\n").Replace(directives)
}

func TestAnOpenLayoutIsWarnedOf(t *testing.T) {
	t.Parallel()
	for name, tc := range map[string]struct {
		before, site string
		around       request // gets to the upstream with no token
		says         []string
	}{
		"a rewrite before the matcher": {site: blockFor("/mcp", "/mcp", "") + "rewrite /mcp /mcp/ ; $PROXY", says: []string{"the path is /mcp/ by the time"}},
		"a block in route":             {site: "route { ; $B } ; handle /mcp* { ; $PROXY ; }", says: []string{"handle before route"}},
		"a proxy before the block":     {site: "route { ; $PROXY ; $B }", says: []string{"written order"}},
		"a named route's group": {
			before: "&(mcp) { ; route { ; handle /mcp/health { ; respond ok ; } ; handle { ; $B } ; $PROXY ; } ; } ; ",
			site:   "handle /mcp* { ; invoke mcp ; } ; handle { ; respond 404 ; }", says: []string{"named route"},
		},
		"a matcher for another path": {site: blockFor("/mcp/*", "/mcp", "") + "$PROXY", says: []string{"a matcher on the way"}},
		"only POST":                  {site: "@post method POST ; " + blockFor("@post", "/mcp", "") + "$PROXY", around: request{method: "GET"}, says: []string{"GET /mcp"}},
		"a header": {
			site:   "@key header X-Key sesame ; handle @key { ; $PROXY ; } ; handle { ; $B $PROXY ; }",
			around: request{header: http.Header{"X-Key": {"sesame"}}}, says: []string{"with the header X-Key"},
		},
		"an address":    {site: "@far not client_ip 127.0.0.1 ; " + blockFor("@far", "/mcp", "") + "$PROXY", says: []string{"from 127.0.0.1"}},
		"a bad Host":    {site: "$B reverse_proxy 127.0.0.1:1 ; handle_errors { ; $PROXY ; }", around: request{host: "."}, says: []string{"handle_errors", "400"}},
		"a long method": {site: "$B reverse_proxy 127.0.0.1:1 ; handle_errors 405 { ; $PROXY ; }", around: request{method: longMethod}, says: []string{"405"}},
		"an error":      {site: "route { ; error /mcp 503 ; $B } ; handle_errors 503 { ; $PROXY ; }", says: []string{"POST /mcp"}},
		"dot segments that nothing sees": {
			site:   "@ours path /mcp* /.well-known/* ; handle @ours { ; $B $PROXY ; } ; handle { ; $PROXY ; }",
			around: request{path: "/mcp/../x"}, says: []string{"/mcp/../", "mcp_auth_metadata"},
		},
		"a rewrite in a bare proxy": {
			site:   blockFor("/mcp*", "/mcp", "") + "reverse_proxy $UPSTREAM { ; rewrite /mcp/ ; }",
			around: request{path: "/anything"}, says: []string{"reaches it as /mcp/"},
		},
		"a stripped prefix": {
			site:   "mcp_auth_metadata ; handle_path /pub/* { ; $PROXY ; } ; handle { ; $B $PROXY ; }",
			around: request{path: "/pub/mcp"}, says: []string{"/pub/mcp reaches it as /mcp"},
		},
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			b, config := newBed(t), inLayout(tc.before+":$PORT { ; "+tc.site+" ; }")
			path := b.file("Caddyfile", b.config(config))
			validation := b.command("", "validate", "--config", path)
			equal(t, "exit code", validation.code, 0)
			contains(t, "caddy validate", validation.stderr, append(tc.says, unguarded, `"remedy"`)...)
			lacks(t, "caddy validate", validation.stderr, "sesame")
			found, _ := b.explain(t, path, b.token(nil))
			contains(t, "explain", toJSON(found.Steps), unguarded)

			b.start(config).wantLog(`"level":"warn"`, unguarded, b.resource)
			b.do(tc.around)
			equal(t, "requests that got around the block", b.upstream.count(), 1)
		})
	}
}

func TestAnUnservedURLIsWarnedOf(t *testing.T) {
	t.Parallel()
	for site, says := range map[string]string{
		"handle /.well-known/* { ; respond 404 ; } ; handle { ; $B $PROXY ; }": unserved,
		"redir /.well-known/* /elsewhere ; $B $PROXY":                          unserved,
		"route { ; forward_auth $UPSTREAM { ; uri /ask ; } ; $B $PROXY ; }":    unserved,
		"mcp_auth_metadata ; handle /api/* { ; $B $PROXY ; }":                  unreached,
		"mcp_auth_metadata ; route { ; respond /mcp 404 ; $B $PROXY ; }":       unreached,
	} {
		b := newBed(t)
		log := b.command("", "validate", "--config", b.file("Caddyfile", b.config(inLayout(":$PORT { ; "+site+" ; }")))).stderr
		contains(t, site, log, says)
		lacks(t, site, log, unguarded)
	}
}

func TestASoundLayoutGetsNoWarning(t *testing.T) {
	t.Parallel()
	const other = "reverse_proxy 127.0.0.1:1"
	for _, config := range []string{
		":$PORT { ; $B $PROXY ; }",
		":$PORT { ; $B rewrite /mcp /mcp/ ; encode ; $PROXY ; }",
		":$PORT { ; " + blockFor("/mcp*", "/mcp", "") + "rewrite /mcp /mcp/ ; $PROXY ; }",
		":$PORT { ; mcp_auth_metadata ; handle /health { ; $PROXY ; } ; handle { ; $B $PROXY ; } ; }",
		":$PORT { ; mcp_auth_metadata ; route { ; forward_auth 127.0.0.1:1 { ; uri /ask ; } ; $B $PROXY ; } ; }",
		":$PORT { ; mcp_auth_metadata ; @options method OPTIONS ; handle @options { ; $PROXY ; } ; handle { ; $B $PROXY ; } ; }",
		":$PORT { ; mcp_auth_metadata ; @page header Accept text/html* ; handle @page { ; " + other + " ; } ; handle { ; $B $PROXY ; } ; }",
		":$PORT { ; @near client_ip 10.0.0.0/8 ; handle @near { ; $B $PROXY ; } ; handle { ; abort ; } ; }",
		":$PORT { ; $B $PROXY ; handle_errors 502 503 { ; $B " + other + " ; } ; }",
		":$PORT { ; $B $PROXY ; handle_errors { ; rewrite * /{err.status_code} ; " + other + " ; } ; }",
		":$PORT { ; mcp_auth_metadata ; handle_path /a/* { ; " + blockFor("", "/a/mcp", "") + "$PROXY ; } ; handle_path /b/* { ; " + blockFor("", "/b/mcp", "") + "$PROXY ; } ; }",
		":$PORT { ; map {path} {kind} { ; /mcp tools ; } ; @tools vars {kind} tools ; " + blockFor("@tools", "/mcp", "") + "$PROXY ; }",
		"&(mcp) { ; route { ; $B $PROXY ; } ; } ; :$PORT { ; invoke mcp ; }",
		"http://inner.example.com:$PORT { ; $B $PROXY ; } ; :$PORT { ; " + other + " ; }",
		"http://a.example.com:$PORT, https://a.example.com { ; tls internal ; @plain protocol http ; redir @plain https://{host}{uri} ; $B $PROXY ; }",
	} {
		b := newBed(t)
		result := b.command("", "validate", "--config", b.file("Caddyfile", b.config(inLayout(config))))
		contains(t, config, result.stdout+result.stderr, "Valid configuration")
		lacks(t, config, result.stderr, unguarded, unserved, unreached)
	}
}

func TestALoadThatFailsWarnsOfNoLayout(t *testing.T) {
	t.Parallel()
	b := newBed(t)
	result := b.command("", "validate", "--config", b.file("Caddyfile", b.config(inLayout(":$PORT { ; route { ; $B @bad path_regexp ( ; respond @bad no ; $PROXY ; } ; }"))))
	equal(t, "exit code", result.code, 1)
	lacks(t, "caddy validate", result.stderr, unguarded, unserved, unreached)
}

func TestAStandbyBehindItsOwnBlockKeepsItsSessions(t *testing.T) {
	t.Parallel()
	for name, options := range map[string]string{"without a policy": "", "with one": "policy {\ntool drop deny\n}"} {
		t.Run(name, func(t *testing.T) {
			block := blockFor("", "/mcp", options)
			b := newBed(t).start(":$PORT {\n" + block + "reverse_proxy 127.0.0.1:" + freePort(t) + "\nhandle_errors 502 {\n" + block + "$PROXY\n}\n}")
			b.upstream.serve(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
				w.Header().Set("Mcp-Session-Id", "standby-1")
				answerJSON(`{"jsonrpc":"2.0","id":1,"result":{}}`)(w, r)
			}))
			call := request{token: b.token(nil), body: toolCall("search")}
			id := b.want(t, 200, call).header.Get("Mcp-Session-Id")
			equal(t, id+" is sealed", strings.HasPrefix(id, "v1.u."), true)
			call.header = http.Header{"Mcp-Session-Id": {id}}
			equal(t, "the echoed ID", b.want(t, 200, call).header.Get("Mcp-Session-Id"), id)
			equal(t, "the standby's ID", b.upstream.last().header.Get("Mcp-Session-Id"), "standby-1")
			equal(t, "the standby's body", b.upstream.last().body, call.body)
			b.want(t, 400, request{host: "."})
		})
	}
}

func TestOfTwoBlocksAtSiteLevelTheOneWithAMatcherRunsFirst(t *testing.T) {
	t.Parallel()
	site, third := blockFor("", "/mcp", "upstream_token forward"), blockFor("/third/*", "/mcp", "upstream_token strip")
	b := newBed(t).start(":$PORT {\n" + site + third + "$PROXY\n}")
	call := request{path: "/third/x", token: b.token(nil)}
	b.want(t, 200, call)
	equal(t, "as Caddy sorts them", b.upstream.last().header.Get("Authorization"), "Bearer "+call.token)
	b.reload(":$PORT {\nroute {\n" + site + third + "$PROXY\n}\n}")
	b.want(t, 200, call)
	equal(t, "in a route", b.upstream.last().header.Get("Authorization"), "")
}

func TestExplainFollowsTheRoutes(t *testing.T) {
	t.Parallel()
	b := newBed(t)
	explain := func(site string, flags ...string) (report.Report, int) {
		return b.explain(t, b.file("Caddyfile", b.config(inLayout(":$PORT { ; "+site+" ; }"))), b.token(nil), flags...)
	}
	found, code := explain("vars zone inner ; rewrite /mcp /v2 ; "+blockFor("", "/mcp", "policy {\ntool * match {\npath /v2\nvars zone inner\n}\n}")+"$PROXY", "--tool", "a")
	equal(t, "after a rewrite", toJSON([]any{code, found.Steps[0].Name, found.Steps[0].Status, found.Reason}), `[0,"route","pass","ok"]`)

	found, code = explain("route { ; $B "+blockFor("", "/other", "")+"$PROXY ; }", "--resource", b.resource)
	equal(t, "with another resource's block on the way", toJSON([]any{code, found.Reason}), `[1,"wrong_audience"]`)

	found, code = explain("route { ; $B } ; handle /mcp* { ; $PROXY ; }")
	equal(t, "around the block", toJSON([]any{code, found.OK, found.Steps[1].Name, found.Steps[1].Status}), `[1,false,"route","failure"]`)

	found, _ = explain(blockFor("", "/mcp", "policy {\ntool * match `!{http.request.body}.contains('<')`\n}")+"$PROXY", "--tool", "a", "--arguments", `{"x":"<"}`)
	equal(t, "a rule on the body", found.Reason, "match_failed")

	found, code = explain("mcp_auth_metadata ; handle /inner { ; $B $PROXY ; }")
	equal(t, "behind a proxy that changes the path", toJSON([]any{code, found.Steps[0].Status, found.Reason}), `[0,"warning","ok"]`)
}

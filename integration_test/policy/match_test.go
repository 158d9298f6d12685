package policy

import (
	"net/http"
	"strings"
	"testing"

	"github.com/golang-jwt/jwt/v5"

	"github.com/caddymcpauth/caddy-mcp-auth/integration_test/testbed"
	"github.com/caddymcpauth/caddy-mcp-auth/integration_test/testbed/assert"
)

// probe is a call of the tool x by a member of the team dev.
type probe struct {
	arguments, path string
	header          http.Header
	status          int
}

func wantProbes(t *testing.T, b *testbed.Bed, probes []probe) {
	t.Helper()
	token := b.Token(jwt.MapClaims{"team": "dev", "groups": []string{"admins"}, "custom:role": "admin"})
	for _, p := range probes {
		// Caddy goes through a matcher's keys in a random order.
		for range 8 {
			if got := b.Do(testbed.Request{Token: token, Path: p.path, Header: p.header, Body: testbed.RPC("tools/call", `{"name":"x","arguments":{`+p.arguments+`}}`)}); got.Status != p.status {
				t.Fatalf("%+v: got %d: %s", p, got.Status, got.Body)
			}
		}
	}
}

func TestMatchersInARuleAdmitOnlyWhatTheyDescribe(t *testing.T) {
	t.Parallel()
	const dev, prod = `"env":"dev"`, `"env":"prod"`
	refused, allowed := []probe{{status: 403}}, []probe{{status: 200}}
	b := testbed.StartProtected(t, "")
	for lines, probes := range map[string][]probe{
		// Every line holds.
		"vars {arg.env} dev ; vars {claim.team} dev":                       {{arguments: dev, status: 200}, {arguments: prod, status: 403}, {status: 403}},
		"vars {arg.env} dev ; vars {claim.team} ops":                       {{arguments: dev, status: 403}},
		"vars {arg.env} dev test ; vars {arg.env} dev prod":                {{arguments: dev, status: 200}, {arguments: prod, status: 403}},
		"vars_regexp {arg.env} ^dev ; vars_regexp {claim.team} ^dev":       {{arguments: dev, status: 200}, {arguments: prod, status: 403}},
		"vars_regexp {arg.env} ^d ; vars_regexp {arg.env} v$":              {{arguments: dev, status: 200}, {arguments: `"env":"v"`, status: 403}},
		"client_ip 127.0.0.0/8 ; client_ip 10.0.0.0/8":                     refused,
		"remote_ip 10.0.0.0/8 ; remote_ip private_ranges":                  refused,
		"client_ip 127.0.0.0/8 10.0.0.0/8":                                 allowed,
		"protocol https ; protocol http/1.1":                               refused,
		"protocol http ; protocol http/1.1":                                allowed,
		"method GET ; method POST":                                         refused,
		"host 127.0.0.1 ; host example.com":                                refused,
		"path /m* ; path *p":                                               {{status: 200}, {path: "/mx", status: 403}},
		"url_pattern /other ; url_pattern /mcp":                            refused,
		"query a=1 ; query a=2":                                            {{path: "/mcp?a=1", status: 403}, {path: "/mcp?a=1&a=2", status: 200}},
		"header X-A a* ; header X-A *z":                                    {{header: http.Header{"X-A": {"az"}}, status: 200}, {header: http.Header{"X-A": {"a"}}, status: 403}},
		"header X-A a ; header !X-A":                                       refused,
		"`{arg.env} != 'prod'` ; expression {arg.env} != 'test'":           {{arguments: dev, status: 200}, {arguments: prod, status: 403}},
		"not { ; not { ; vars {arg.env} dev ; vars {claim.team} x ; } ; }": {{arguments: dev, status: 403}},
		// In a not, any of Caddy's alternatives still refuses.
		"not { ; client_ip 10.0.0.0/8 ; client_ip 127.0.0.1 ; }":  refused,
		"not { ; vars {arg.env} prod ; vars {claim.team} ops ; }": {{arguments: dev, status: 200}, {arguments: prod, status: 403}, {status: 403}},

		// It sees what the upstream will.
		"header X-Auth-Team ops":                                {{header: http.Header{"X-Auth-Team": {"ops"}}, status: 403}},
		"header X-Auth-Team dev ; header X-Auth-Subject user-1": allowed,
		"header_regexp X-Auth-Role admin":                       {{header: http.Header{"X-Auth-Role": {"admin"}}, status: 403}},
		"expression {header.X-Auth-Team} == 'dev'":              {{header: http.Header{"X-Auth-Team": {"ops"}}, status: 200}},
		"header X-Forwarded-Proto https":                        {{header: http.Header{"X-Forwarded-Proto": {"https"}}, status: 403}},
		"header X-Env dev":                                      {{header: http.Header{"X-Env": {"dev"}}, status: 200}, {header: http.Header{"X-Env": {"dev"}, "Connection": {"X-Env"}}, status: 403}, {header: http.Header{"X-Env": {"dev", "prod"}}, status: 403}},
		"not header Origin *":                                   {{status: 200}, {header: http.Header{"Origin": {"https://app.example.com"}}, status: 403}},
		"query env=dev":                                         {{path: "/mcp?env=dev", status: 200}, {path: "/mcp?env=dev&env=prod", status: 403}},
		"not query env=prod":                                    {{status: 200}, {path: "/mcp?env=prod&x=%zz", status: 403}},
		"not path /admin/*":                                     {{status: 200}, {path: "/admin;x/mcp", status: 400}},
		"vars {arg.env} dev":                                    {{arguments: dev, path: "/mcp;x?y=%zz", status: 200}},

		"header_regexp X-Env ^(dev|test)$": {{header: http.Header{"X-Env": {"dev"}}, status: 200}, {header: http.Header{"X-Env": {"prod", "dev"}}, status: 403}},
		"expression {query.env} != 'prod'": {{path: "/mcp?env=x", status: 200}, {path: "/mcp?env=prod&env=x", status: 403}},

		// What the upstream won't get opens no not, nor does a list.
		"not header X-Env prod":                     {{status: 200}, {header: http.Header{"X-Env": {"prod"}, "Connection": {"X-Env"}}, status: 403}},
		"not header X-Auth-Request-Groups *guests*": {{status: 200}, {header: http.Header{"X-Auth-Request-Groups": {"guests"}}, status: 403}},
		"not header X-Forwarded-For 203.0.113.*":    {{status: 200}, {header: http.Header{"X-Forwarded-For": {"203.0.113.7"}}, status: 403}},
		"header !X-Forwarded-For":                   allowed,
		"not vars {claim.groups} admins":            refused,
		"not vars_regexp {claim.groups} ^admins$":   refused,
		"not vars {claim.groups} guests":            allowed,
		"not vars {arg.id} 1000000":                 {{arguments: `"id":1`, status: 200}, {arguments: `"id":1000000.0`, status: 403}, {arguments: `"id":[null,[1e6]]`, status: 403}},

		// What worked goes on working.
		"`vars({'{claim.custom:role}': 'admin'})`":                          allowed,
		`expression ph(req, "http.mcp_auth.claims.custom:role") == "admin"`: allowed,
		"`vars_regexp('\\{arg.sql}', '^SELECT ')`":                          {{arguments: `"sql":"SELECT * FROM t"`, status: 200}},
		"`{claim.team} == 'dev' || vars({'\\{arg.env}': 'dev'})`":           allowed,
		"`!vars({'\\{arg.env}': 'prod', '\\{claim.team}': 'ops'})`":         {{arguments: dev, status: 200}, {arguments: prod, status: 403}},
		"not host 127.0.0.1 127.0.0.1:443":                                  refused,
		"vars {arg.kind} file path query host":                              {{arguments: `"kind":"query"`, status: 200}},

		// A caller's text is no pattern, and a slip of the pen no null.
		"header X-Auth-Team {arg.team}":                                  {{arguments: `"team":"dev"`, status: 200}, {arguments: `"team":"*"`, status: 403}},
		"`header({'X-Auth-Team': '\\{arg.team}'})`":                      {{arguments: `"team":"dev"`, status: 200}, {arguments: `"team":"*"`, status: 403}},
		"expression {claims.team} != 'dev'":                              refused,
		"query team={arg.team}":                                          {{arguments: `"team":"*"`, path: "/mcp?team=ops", status: 403}},
		"path /{arg.team}":                                               {{arguments: `"team":"mcp"`, status: 200}, {arguments: `"team":"m?p"`, status: 403}},
		"expression {http.mcp.arguments.env} != 'prod'":                  {{arguments: prod, status: 403}},
		"expression {http.request.headers.X-Env} != 'bad'":               refused,
		`expression {arg.env}.matches('^d[a-z]{2}$') && '\{name}' != ''`: {{arguments: dev, status: 200}},
	} {
		t.Run(lines, func(t *testing.T) {
			b.Reload(testbed.RuleSite("tool x match { ; " + lines + " ; }"))
			wantProbes(t, b, probes)
		})
	}
	b.WantLog(`"level":"warn"`, "several lines of client_ip", `"rule":"tool x"`)
}

func TestEveryKeyOfVarsMustMatchInAJSONConfig(t *testing.T) {
	t.Parallel()
	config := func(match string) string {
		return `{"admin":{"config":{"persist":false}},"apps":{"http":{"servers":{"s":{"listen":["127.0.0.1:$PORT"],"routes":[{"handle":[
			{"handler":"mcp_auth","resource":"$RESOURCE","issuers":[{"url":"$ISSUER"}],"policy":{"tools":[{"pattern":"x","match":` + testbed.ShortPlaceholders.Replace(match) + `}]}},
			{"handler":"reverse_proxy","upstreams":[{"dial":"$UPSTREAM"}]}]}]}}}}}`
	}
	b := testbed.New(t).Start(config(`{"vars":{"{arg.env}":["dev"],"{claim.team}":["dev"]}}`))
	wantProbes(t, b, []probe{{arguments: `"env":"dev"`, status: 200}, {arguments: `"env":"prod"`, status: 403}})
	for _, match := range []string{`{"vars":{}}`, `{"header":{}}`, `{"not":[]}`} {
		if err := b.Caddy.Load(b.Config(config(match))); err == nil || !strings.Contains(err.Error(), "would match everything") {
			t.Errorf("%s: %v", match, err)
		}
	}
}

func TestMatchSeesTheBodyAndIdentityAfterForwardAuth(t *testing.T) {
	t.Parallel()
	gate := testbed.NewUpstream(t)
	rule := "policy {\ntool x match {\nexpression `!{http.request.body}.contains(\"DROP\") && {header.X-Auth-Subject} == 'user-1'`\n}\n}"
	b := testbed.New(t).Start(":$PORT {\nmcp_auth_metadata\nforward_auth " + gate.Address + " {\nuri /ask\n}\nhandle {\n" + testbed.BlockFor("", "/mcp", rule) + "$PROXY\n}\n}")
	wantProbes(t, b, []probe{{arguments: `"q":"DROP TABLE"`, status: 403}, {arguments: `"q":"SELECT"`, status: 200}})
	assert.Contains(t, "the upstream's body", b.Upstream.LastRequest().Body, "SELECT")
}

func TestMatchCapturesReachLaterHandlers(t *testing.T) {
	t.Parallel()
	b := testbed.New(t).Start(strings.Replace(testbed.RuleSite("tool x match vars_regexp env {arg.env} ^(dev|test)$"), "$PROXY", "request_header X-Env {re.env.1}{re.none.1}\n$PROXY", 1))
	wantProbes(t, b, []probe{{arguments: `"env":"dev"`, status: 200}})
	assert.Contains(t, "the capture", b.Upstream.LastRequest().Header.Get("X-Env"), "dev")
}

func TestClientIPIsTheProxysAddressUntilTheProxyIsTrusted(t *testing.T) {
	t.Parallel()
	config, far := testbed.RuleSite("tool x match client_ip private_ranges"), http.Header{"X-Forwarded-For": {"10.0.0.1, 203.0.113.7"}}
	b := testbed.New(t).Start(config)
	wantProbes(t, b, []probe{{header: far, status: 200}})
	b.GlobalOptions = "servers {\ntrusted_proxies static 127.0.0.1\ntrusted_proxies_strict\n}"
	b.Reload(config)
	wantProbes(t, b, []probe{{header: far, status: 403}})
}

func TestAMistakeThatWouldWeakenARuleStopsTheLoad(t *testing.T) {
	t.Parallel()
	b := testbed.StartProtected(t, "")
	const inQuotes, runOn, passesAll = "take the quotes away", "a line of its own", "would pass everything"
	for config, remedy := range map[string]string{
		testbed.RuleSite("tool x match expression `'{arg.env}' != 'prod'`"):                        inQuotes,
		testbed.RuleSite("tool x match expression `\"{arg.env}\" != 'prod'`"):                      inQuotes,
		testbed.RuleSite("tool x match not `{arg.env} == '''a {claim.team}'''`"):                   inQuotes,
		testbed.RuleSite("tool x match `'{claim.cognito:groups}' != 'guests'`"):                    "write ph(req, ",
		testbed.RuleSite("tool x match `!header({'X-Auth-Team': '{arg.team}'})`"):                  inQuotes,
		testbed.RuleSite("tool x match `vars({'a': 'b', 'c': 'd'})`"):                              "one vars() for each",
		testbed.RuleSite("tool wipe claim groups admins scopes write"):                             `{\n\tclaim groups admins\n\tscopes write\n}`,
		testbed.RuleSite("tool wipe scopes write claim groups admins"):                             runOn,
		testbed.RuleSite("tool wipe claim groups admins claim team ops"):                           runOn,
		testbed.RuleSite("tool wipe claim groups admins match client_ip 10.0.0.0/8"):               runOn,
		testbed.RuleSite("tool wipe { ; claim groups admins scopes write ; }"):                     runOn,
		testbed.RuleSite("tool wipe match path /mcp scopes write"):                                 runOn,
		testbed.Site("", "claim groups admins scopes write"):                                       runOn,
		testbed.RuleSite("tool x match vars {arg.env} dev client_ip 10.0.0.0/8"):                   runOn,
		testbed.RuleSite("tool x match { ; method POST protocol https ; }"):                        runOn,
		testbed.RuleSite("tool x match path /* header X-Env dev"):                                  runOn,
		testbed.RuleSite("tool x claim groups admins client_ip 10.0.0.0/8"):                        runOn,
		testbed.Site("", "metadata owner platform scopes admin"):                                   runOn,
		testbed.Site("", "claim groups admins dpop required"):                                      runOn,
		testbed.Site("audience api require_at_jwt", ""):                                            runOn,
		testbed.RuleSite("tool x match not vars http.mcp_auth.arguments.env prod"):                 passesAll,
		testbed.RuleSite("tool x match not vars {arg.a}/{arg.b} prod/db"):                          passesAll,
		testbed.RuleSite("tool x match not vars_regexp {arg.owner} ^{claim.team}$"):                passesAll,
		testbed.RuleSite("tool x match not header X-Env: prod"):                                    passesAll,
		testbed.RuleSite("tool x match not protocol HTTP"):                                         passesAll,
		testbed.RuleSite("tool x match not method tools/call"):                                     passesAll,
		testbed.RuleSite("tool x match not path admin/*"):                                          passesAll,
		testbed.RuleSite("tool x match not host public.example.com:443"):                           passesAll,
		testbed.RuleSite("tool x match protocol https or http"):                                    "at most 1",
		testbed.RuleSite("tool x match not { ; vars_regexp {arg.q} a ; vars_regexp {arg.q} b ; }"): "a not of its own",
	} {
		if err := b.Caddy.Load(b.Config(config)); err == nil || !strings.Contains(err.Error(), remedy) {
			t.Errorf("want %q from:\n%s\ngot: %v", remedy, config, err)
		}
	}
}

func TestAValueMayEqualTheNameOfAnOption(t *testing.T) {
	t.Parallel()
	b := testbed.StartProtected(t, "")
	for line, group := range map[string]string{
		"claim groups admins scopes": "scopes", "claim groups scopes admins": "scopes", "claim groups admins public": "public",
		"claim groups dev match admins": "match", "claim groups dev claim admins": "claim", `claim groups admins "scopes" write`: "write",
	} {
		b.Reload(testbed.RuleSite("tool x " + line))
		b.Want(t, 200, testbed.Request{Token: b.Token(jwt.MapClaims{"groups": group}), Body: testbed.ToolCall("x")})
		b.Want(t, 403, testbed.Request{Token: b.Token(jwt.MapClaims{"groups": "other"}), Body: testbed.ToolCall("x")})
	}
	b.Reload(testbed.Site("", "claim groups dev secret ops policy editors\nscopes read resource write"))
}

func TestAPatternThatCannotMatchAsIntendedGetsAWarning(t *testing.T) {
	t.Parallel()
	b := testbed.StartProtected(t, "claim email *@example.com")
	b.WantLog(`"level":"warn"`, "claim email has a *", "claim_like")
	b.Want(t, 403, testbed.Request{Token: b.Token(jwt.MapClaims{"email": "user-1@example.com"})})
	b.Want(t, 200, testbed.Request{Token: b.Token(jwt.MapClaims{"email": "*@example.com"})})
	for config, warning := range map[string]string{
		strings.Replace(testbed.Site("", ""), "$RESOURCE", "https://*.example.com/mcp", 1): "resource has a *",
		testbed.Site("audience api://*", ""):                                               "URL or audience",
		testbed.Site("", "scope_implies admin repo:*"):                                     "grants repo:*",
		testbed.RuleSite("tool x claim groups team-*"):                                     "claim groups has a *",
		testbed.RuleSite("tool delete_.* deny"):                                            `"rule":"tool delete_.*"`,
		testbed.RuleSite("tool drop,wipe deny"):                                            `"rule":"tool drop,wipe"`,
		testbed.RuleSite("resource /etc/* deny"):                                           "begin it with the scheme",
		testbed.RuleSite("method DELETE deny"):                                             "JSON-RPC method",
		testbed.RuleSite("tool x claim groups guests deny"):                                "deny is taken as a value",
		testbed.RuleSite("tool x match vars {arg.a}{arg.b} c"):                             "this can never match",
		testbed.RuleSite("tool x match expression {header.X-Key} == {env.MCP_AUTH_UNSET}"): "{env.MCP_AUTH_UNSET} is empty",
	} {
		b.Reload(config)
		b.WantLog(`"level":"warn"`, warning)
	}
	before := len(b.LogLines("a rule may not"))
	b.Reload(testbed.RuleSite("tool admin.* deny ; resource db://t?id=* deny ; tool x match { ; header X-A a ; header X-B b ; }"))
	b.Want(t, 401, testbed.Request{})
	assert.Equal(t, "warnings of sound rules", len(b.LogLines("a rule may not")), before)
}

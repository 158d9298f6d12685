package commands

import (
	"encoding/json"
	"maps"
	"strings"
	"testing"

	"github.com/golang-jwt/jwt/v5"

	"github.com/caddymcpauth/caddy-mcp-auth/integration_test/testbed"
	"github.com/caddymcpauth/caddy-mcp-auth/integration_test/testbed/assert"
)

func TestExplainAgreesWithTheLiveHandler(t *testing.T) {
	t.Parallel()
	type m = jwt.MapClaims
	b := testbed.New(t)
	c := b.ServeBackChannel("")
	config := testbed.ReasonSite(testbed.ClientCredentials+"introspection\njwks_cooldown 10ms", `scopes base
		claim team red
		upstream_token exchange
		policy {
			tool drop deny
			tool write scopes write
			tool admin claim groups admins
			tool deploy match {
				expression {http.mcp_auth.arguments.env} != "prod"
				client_ip 127.0.0.1
			}
			prompt secret deny
			resource file:///secret/* deny
		}`)
	b.Start(config)
	path := b.WriteFile("Caddyfile", b.Config(config))
	claims := func(changes m) m {
		all := m{"scope": "base", "team": "red"}
		maps.Copy(all, changes)
		return all
	}
	good := b.Token(claims(nil))

	// Each token has its own fault and all later ones, so the steps must be in the handler's order.
	faults := []struct {
		step   string
		claims m
	}{
		{"issuer", m{"iss": "https://stranger.example"}}, {"time", m{"exp": 1}}, {"purpose", m{"typ": "ID"}}, {"audience", m{"aud": "other"}},
		{"subject", m{"sub": 1}}, {"binding", m{"cnf": m{"jkt": "x"}}}, {"claim", m{"team": "blue"}}, {"scopes", m{"scope": ""}},
	}
	type row struct {
		token, flag, name, arguments, step, rule string
	}
	var rows []row
	for i, fault := range faults {
		changes := m{}
		for _, later := range faults[i:] {
			maps.Copy(changes, later.claims)
		}
		rows = append(rows, row{token: b.Token(claims(changes)), step: fault.step},
			row{token: c.Activate(b, "opaque-"+fault.step, claims(changes)).Token, step: fault.step})
	}
	stranger := testbed.NewSigner("ES256", "stranger")
	rows = append(rows,
		row{token: good}, row{token: c.Activate(b, "opaque-good", claims(nil)).Token},
		row{token: "eyJx.y.z", step: "format"}, row{token: "authelia_rt_x", step: "format"}, row{token: "opaque-unknown", step: "introspection"},
		row{token: stranger.Sign(m{"alg": "HS256"}, b.Claims(m{"exp": 1})), step: "header"},
		row{token: stranger.Sign(nil, b.Claims(m{"exp": 1})), step: "time"},
		row{token: stranger.Sign(nil, b.Claims(m{"typ": "ID"})), step: "signature"},
		row{good, "--tool", "other", "", "", "default allow"},
		row{good, "--tool", "drop", "", "rule", "tool drop"},
		row{good, "--tool", "write", "", "scopes", "tool write"},
		row{good, "--tool", "admin", "", "rule", "tool admin"},
		row{good, "--tool", "deploy", `{"env":"dev"}`, "", "tool deploy"},
		row{good, "--tool", "deploy", `{"env":"prod"}`, "rule", "tool deploy"},
		row{good, "--tool", "deploy", `{"env":"dev","Env":"prod"}`, "rule", "tool deploy"},
		row{good, "--prompt", "secret", "", "rule", "prompt secret"},
		row{good, "--uri", "file:///pub/../secret/x", "", "rule", "resource file:///secret/*"},
	)
	for _, tc := range rows {
		t.Run(tc.step+" "+tc.name, func(t *testing.T) {
			body, flags := testbed.RPC("initialize", "{}"), []string{}
			if method := map[string]string{"--tool": "tools/call", "--prompt": "prompts/get", "--uri": "resources/read"}[tc.flag]; method != "" {
				params := m{"name": tc.name, "uri": tc.name}
				if flags = []string{tc.flag, tc.name}; tc.arguments != "" {
					flags, params["arguments"] = append(flags, "--arguments", tc.arguments), json.RawMessage(tc.arguments)
				}
				body = testbed.RPC(method, testbed.ToJSON(params))
			}
			live := b.Do(testbed.Request{Token: tc.token, Body: body})
			found, code := b.RunExplain(t, path, tc.token, flags...)
			assert.Equal(t, "reason", found.Reason, live.Header.Get("X-Reason"))
			assert.Equal(t, "status", max(found.HTTPStatus, 200), live.Status)
			assert.Equal(t, "rule", found.Rule, tc.rule)
			last := found.Steps[len(found.Steps)-1]
			if tc.step == "" {
				assert.Equal(t, "the end", testbed.ToJSON([]any{code, found.OK, found.Outcome, last.Name}), `[0,true,"allowed","exchange"]`)
			} else {
				assert.Equal(t, "the end", testbed.ToJSON([]any{code, found.OK, found.Outcome, last.Name, last.Remedy != ""}), `[1,false,"refused","`+tc.step+`",true]`)
			}
		})
	}
	found, _ := b.RunExplain(t, path, good, "--tool", "deploy", "--arguments", `{"env":"dev"}`, "--client-ip", "::1")
	assert.Equal(t, "from another address", found.Reason, "match_failed")
}

func TestExplainReadsTokenFilesPrintsResultsAndReportsMisuse(t *testing.T) {
	t.Parallel()
	b := testbed.New(t)
	one := b.WriteFile("Caddyfile", b.Config(testbed.Site("", "")))
	two := b.WriteFile("two.conf", b.Config(testbed.Site("", "")+"\nhttp://other.example.com:$PORT {\nmcp_auth {\nresource https://other.example.com\nissuer $ISSUER\n}\n}"))
	token := b.Token(nil)
	run := func(args ...string) testbed.CommandResult {
		return b.RunCommand("", append([]string{"mcp-auth", "explain"}, args...)...)
	}

	forms := testbed.FileEncodings("Bearer " + token)
	forms["a header"], forms["quoted"] = "authorization: bearer "+token, `"`+token+`" `
	for form, content := range forms {
		result := run("--config", one, "--token-file", b.WriteFile("token", content))
		assert.Equal(t, form, result.Code, 0)
		assert.Contains(t, form, result.Stdout, "pass  audience", "expected: "+b.Resource, "allowed (reason: ok)")
	}

	path := b.WriteFile("token", token)
	result := run("--config", two, "--adapter", "caddyfile", "--resource", "https://other.example.com/", "--token-file", path)
	assert.Equal(t, "exit code", result.Code, 1)
	assert.Contains(t, "a refusal", result.Stdout, "FAIL  audience", "expected: https://other.example.com", `received: "`+b.Resource, "remedy: ", "refused (reason: wrong_audience, HTTP 401)")

	hostile := b.WriteFile("hostile", b.Token(jwt.MapClaims{"iss": "\x1b[2J\u009b\u202e\nallowed"}))
	for _, format := range []string{"--json=false", "--json"} {
		assert.NotContains(t, "the output", run("--config", one, "--token-file", hostile, format).Stdout, "\x1b", "\u009b", "\u202e", "\nallowed")
	}

	for cause, args := range map[string][]string{
		"are required":               {"--config", one},
		"--tool is empty":            {"--config", one, "--token-file", path, "--tool", ""},
		"unknown flag":               {"--nonsense"},
		"only one of --tool":         {"--config", one, "--token-file", path, "--tool", "a", "--uri", "b"},
		"takes a JSON object":        {"--config", one, "--token-file", path, "--tool", "a", "--arguments", "{"},
		"give --resource with":       {"--config", two, "--adapter", "caddyfile", "--token-file", path},
		"no mcp_auth block":          {"--config", b.WriteFile("none.json", "{}"), "--token-file", path},
		"resource is missing":        {"--config", b.WriteFile("Caddyfile.bad", ":80 {\nmcp_auth\n}"), "--token-file", path},
		"no such file":               {"--config", one, "--token-file", path + ".absent"},
		"not the token itself":       {"--config", one, "--token-file", token},
		"is empty":                   {"--config", one, "--token-file", b.WriteFile("empty", "Bearer \n")},
		"save only its access_token": {"--config", one, "--token-file", b.WriteFile("reply", `{"access_token":"`+token+`"}`)},
		"one token, on one line":     {"--config", one, "--token-file", b.WriteFile("wrapped", token[:76]+"\n"+token[76:])},
	} {
		result := run(args...)
		assert.Equal(t, "exit code when "+cause, result.Code, 2)
		assert.Contains(t, "the message", result.Stderr, cause)
		assert.NotContains(t, "the message", result.Stderr, token[len(token)-40:])
	}
	assert.Equal(t, "an unknown command", b.RunCommand("", "mcp-auth", "nonsense").Code, 2)
	assert.Equal(t, "help", strings.Contains(b.RunCommand("", "mcp-auth", "--help").Stdout, "explain"), true)
}

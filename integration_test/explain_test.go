package integration

import (
	"encoding/json"
	"maps"
	"strings"
	"testing"

	"github.com/golang-jwt/jwt/v5"

	"github.com/caddymcpauth/caddy-mcp-auth/internal/cli/report"
)

func (b *bed) explain(t *testing.T, config, token string, flags ...string) (report.Report, int) {
	t.Helper()
	result := b.command(token, append([]string{"mcp-auth", "explain", "--config", config, "--token-file", "-", "--json"}, flags...)...)
	var found report.Report
	if err := json.Unmarshal([]byte(result.stdout), &found); err != nil {
		t.Fatal(err, result)
	}
	lacks(t, "the output", result.stdout+result.stderr, token)
	return found, result.code
}

func TestExplainAgreesWithTheLiveHandler(t *testing.T) {
	t.Parallel()
	type m = jwt.MapClaims
	b := newBed(t)
	c := b.serveBackChannel("")
	config := reasonSite(ourCredentials+"introspection\njwks_cooldown 10ms", `scopes base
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
	b.start(config)
	path := b.file("Caddyfile", b.config(config))
	claims := func(changes m) m {
		all := m{"scope": "base", "team": "red"}
		maps.Copy(all, changes)
		return all
	}
	good := b.token(claims(nil))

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
		rows = append(rows, row{token: b.token(claims(changes)), step: fault.step},
			row{token: c.grant(b, "opaque-"+fault.step, claims(changes)).token, step: fault.step})
	}
	stranger := newSigner("ES256", "stranger")
	rows = append(rows,
		row{token: good}, row{token: c.grant(b, "opaque-good", claims(nil)).token},
		row{token: "eyJx.y.z", step: "format"}, row{token: "authelia_rt_x", step: "format"}, row{token: "opaque-unknown", step: "introspection"},
		row{token: stranger.sign(m{"alg": "HS256"}, b.claims(m{"exp": 1})), step: "header"},
		row{token: stranger.sign(nil, b.claims(m{"exp": 1})), step: "time"},
		row{token: stranger.sign(nil, b.claims(m{"typ": "ID"})), step: "signature"},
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
			body, flags := rpc("initialize", "{}"), []string{}
			if method := map[string]string{"--tool": "tools/call", "--prompt": "prompts/get", "--uri": "resources/read"}[tc.flag]; method != "" {
				params := m{"name": tc.name, "uri": tc.name}
				if flags = []string{tc.flag, tc.name}; tc.arguments != "" {
					flags, params["arguments"] = append(flags, "--arguments", tc.arguments), json.RawMessage(tc.arguments)
				}
				body = rpc(method, toJSON(params))
			}
			live := b.do(request{token: tc.token, body: body})
			found, code := b.explain(t, path, tc.token, flags...)
			equal(t, "reason", found.Reason, live.header.Get("X-Reason"))
			equal(t, "status", max(found.HTTPStatus, 200), live.status)
			equal(t, "rule", found.Rule, tc.rule)
			last := found.Steps[len(found.Steps)-1]
			if tc.step == "" {
				equal(t, "the end", toJSON([]any{code, found.OK, found.Outcome, last.Name}), `[0,true,"allowed","exchange"]`)
			} else {
				equal(t, "the end", toJSON([]any{code, found.OK, found.Outcome, last.Name, last.Remedy != ""}), `[1,false,"refused","`+tc.step+`",true]`)
			}
		})
	}
	found, _ := b.explain(t, path, good, "--tool", "deploy", "--arguments", `{"env":"dev"}`, "--client-ip", "::1")
	equal(t, "from another address", found.Reason, "match_failed")
}

func TestExplainAsAUserRunsIt(t *testing.T) {
	t.Parallel()
	b := newBed(t)
	one := b.file("Caddyfile", b.config(site("", "")))
	two := b.file("two.conf", b.config(site("", "")+"\nhttp://other.example.com:$PORT {\nmcp_auth {\nresource https://other.example.com\nissuer $ISSUER\n}\n}"))
	token := b.token(nil)
	run := func(args ...string) commandResult {
		return b.command("", append([]string{"mcp-auth", "explain"}, args...)...)
	}

	forms := savedForms("Bearer " + token)
	forms["a header"], forms["quoted"] = "authorization: bearer "+token, `"`+token+`" `
	for form, content := range forms {
		result := run("--config", one, "--token-file", b.file("token", content))
		equal(t, form, result.code, 0)
		contains(t, form, result.stdout, "pass  audience", "expected: "+b.resource, "allowed (reason: ok)")
	}

	path := b.file("token", token)
	result := run("--config", two, "--adapter", "caddyfile", "--resource", "https://other.example.com/", "--token-file", path)
	equal(t, "exit code", result.code, 1)
	contains(t, "a refusal", result.stdout, "FAIL  audience", "expected: https://other.example.com", `received: "`+b.resource, "remedy: ", "refused (reason: wrong_audience, HTTP 401)")

	hostile := b.file("hostile", b.token(jwt.MapClaims{"iss": "\x1b[2J\u009b\u202e\nallowed"}))
	for _, format := range []string{"--json=false", "--json"} {
		lacks(t, "the output", run("--config", one, "--token-file", hostile, format).stdout, "\x1b", "\u009b", "\u202e", "\nallowed")
	}

	for cause, args := range map[string][]string{
		"are required":               {"--config", one},
		"--tool is empty":            {"--config", one, "--token-file", path, "--tool", ""},
		"unknown flag":               {"--nonsense"},
		"only one of --tool":         {"--config", one, "--token-file", path, "--tool", "a", "--uri", "b"},
		"takes a JSON object":        {"--config", one, "--token-file", path, "--tool", "a", "--arguments", "{"},
		"give --resource with":       {"--config", two, "--adapter", "caddyfile", "--token-file", path},
		"no mcp_auth block":          {"--config", b.file("none.json", "{}"), "--token-file", path},
		"resource is missing":        {"--config", b.file("Caddyfile.bad", ":80 {\nmcp_auth\n}"), "--token-file", path},
		"no such file":               {"--config", one, "--token-file", path + ".absent"},
		"not the token itself":       {"--config", one, "--token-file", token},
		"is empty":                   {"--config", one, "--token-file", b.file("empty", "Bearer \n")},
		"save only its access_token": {"--config", one, "--token-file", b.file("reply", `{"access_token":"`+token+`"}`)},
		"one token, on one line":     {"--config", one, "--token-file", b.file("wrapped", token[:76]+"\n"+token[76:])},
	} {
		result := run(args...)
		equal(t, "exit code when "+cause, result.code, 2)
		contains(t, "the message", result.stderr, cause)
		lacks(t, "the message", result.stderr, token[len(token)-40:])
	}
	equal(t, "an unknown command", b.command("", "mcp-auth", "nonsense").code, 2)
	equal(t, "help", strings.Contains(b.command("", "mcp-auth", "--help").stdout, "explain"), true)
}

package commands

import (
	"cmp"
	"encoding/json"
	"testing"

	"github.com/caddymcpauth/caddy-mcp-auth/integration_test/testbed"
	"github.com/caddymcpauth/caddy-mcp-auth/integration_test/testbed/assert"
)

// explainCase is one request that is both sent to the running handler and given to explain.
type explainCase struct {
	token string
	// flag is --tool, --prompt or --uri, and name is its value. With no flag, the request is initialize.
	flag string
	name string
	// arguments is a JSON object with a tool's arguments, or empty for none.
	arguments string

	// refusedAt is the step that must refuse the request, or empty if the request must be allowed.
	refusedAt string
	// rule is the policy rule that the report must name.
	rule string
}

// bodyAndFlags returns the case's JSON-RPC request, and the flags that describe it to explain.
func (c explainCase) bodyAndFlags() (body string, flags []string) {
	if c.flag == "" {
		return testbed.RPC("initialize", "{}"), nil
	}

	methodByFlag := map[string]string{"--tool": "tools/call", "--prompt": "prompts/get", "--uri": "resources/read"}
	params := object{"name": c.name, "uri": c.name}
	flags = []string{c.flag, c.name}
	if c.arguments != "" {
		params["arguments"] = json.RawMessage(c.arguments)
		flags = append(flags, "--arguments", c.arguments)
	}
	return testbed.RPC(methodByFlag[c.flag], testbed.ToJSON(params)), flags
}

func TestExplainAgreesWithTheLiveHandler(t *testing.T) {
	t.Parallel()
	b := testbed.New(t)
	backChannel := b.ServeBackChannel("")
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
	configPath := b.WriteFile("Caddyfile", b.Config(config))
	requiredClaims := object{"scope": "base", "team": "red"}
	validJWT := b.Token(requiredClaims)

	// The faults are in the order of the handler's checks. Each token has one fault and all later
	// ones, so explain stops at the expected step only if it checks in the same order.
	faults := []struct {
		step    string
		changes object
	}{
		{"issuer", object{"iss": "https://stranger.example"}},
		{"time", object{"exp": 1}},
		{"purpose", object{"typ": "ID"}},
		{"audience", object{"aud": "other"}},
		{"subject", object{"sub": 1}},
		{"binding", object{"cnf": object{"jkt": "x"}}},
		{"claim", object{"team": "blue"}},
		{"scopes", object{"scope": ""}},
	}
	var cases []explainCase
	for i, fault := range faults {
		claims := requiredClaims
		for _, included := range faults[i:] {
			claims = testbed.WithChanges(claims, included.changes)
		}
		opaqueToken := backChannel.Activate(b, "opaque-"+fault.step, claims).Token
		cases = append(cases,
			explainCase{token: b.Token(claims), refusedAt: fault.step},
			explainCase{token: opaqueToken, refusedAt: fault.step},
		)
	}

	validOpaqueToken := backChannel.Activate(b, "opaque-valid", requiredClaims).Token
	unknownKey := testbed.NewSigner("ES256", "unknown")
	cases = append(cases, []explainCase{
		{token: validJWT},
		{token: validOpaqueToken},
		{token: "eyJx.y.z", refusedAt: "format"},
		{token: "authelia_rt_x", refusedAt: "format"},
		{token: "opaque-unknown", refusedAt: "introspection"},

		// A JWT's header and expiry are checked before its signature, and its purpose afterwards.
		{token: unknownKey.Sign(object{"alg": "HS256"}, b.Claims(object{"exp": 1})), refusedAt: "header"},
		{token: unknownKey.Sign(nil, b.Claims(object{"exp": 1})), refusedAt: "time"},
		{token: unknownKey.Sign(nil, b.Claims(object{"typ": "ID"})), refusedAt: "signature"},

		{token: validJWT, flag: "--tool", name: "other", rule: "default allow"},
		{token: validJWT, flag: "--tool", name: "drop", refusedAt: "rule", rule: "tool drop"},
		{token: validJWT, flag: "--tool", name: "write", refusedAt: "scopes", rule: "tool write"},
		{token: validJWT, flag: "--tool", name: "admin", refusedAt: "rule", rule: "tool admin"},
		{token: validJWT, flag: "--tool", name: "deploy", arguments: `{"env":"dev"}`, rule: "tool deploy"},
		{token: validJWT, flag: "--tool", name: "deploy", arguments: `{"env":"prod"}`, refusedAt: "rule", rule: "tool deploy"},
		{token: validJWT, flag: "--tool", name: "deploy", arguments: `{"env":"dev","Env":"prod"}`, refusedAt: "rule", rule: "tool deploy"},
		{token: validJWT, flag: "--prompt", name: "secret", refusedAt: "rule", rule: "prompt secret"},
		{token: validJWT, flag: "--uri", name: "file:///pub/../secret/x", refusedAt: "rule", rule: "resource file:///secret/*"},
	}...)

	for _, tc := range cases {
		t.Run(tc.refusedAt+" "+tc.name, func(t *testing.T) {
			body, flags := tc.bodyAndFlags()

			live := b.Do(testbed.Request{Token: tc.token, Body: body})
			explained, exitCode := b.RunExplain(t, configPath, tc.token, flags...)

			explainedStatus := cmp.Or(explained.HTTPStatus, 200) // Only a refusal's report has a status.
			assert.Equal(t, "reason", explained.Reason, live.Header.Get("X-Reason"))
			assert.Equal(t, "status", explainedStatus, live.Status)
			assert.Equal(t, "rule", explained.Rule, tc.rule)

			lastStep := explained.Steps[len(explained.Steps)-1]
			if tc.refusedAt == "" {
				assert.Equal(t, "exit code", exitCode, 0)
				assert.Equal(t, "ok", explained.OK, true)
				assert.Equal(t, "outcome", explained.Outcome, "allowed")
				assert.Equal(t, "the last step", lastStep.Name, "exchange")
				return
			}
			assert.Equal(t, "exit code", exitCode, 1)
			assert.Equal(t, "ok", explained.OK, false)
			assert.Equal(t, "outcome", explained.Outcome, "refused")
			assert.Equal(t, "the last step", lastStep.Name, tc.refusedAt)
			assert.Equal(t, "the last step has a remedy", lastStep.Remedy != "", true)
		})
	}

	explained, _ := b.RunExplain(t, configPath, validJWT, "--tool", "deploy", "--arguments", `{"env":"dev"}`, "--client-ip", "::1")
	assert.Equal(t, "from another address", explained.Reason, "match_failed")
}

func TestExplainReadsTokenFilesPrintsResultsAndReportsMisuse(t *testing.T) {
	t.Parallel()
	b := testbed.New(t)
	const secondSite = `
		http://other.example.com:$PORT {
			mcp_auth {
				resource https://other.example.com
				issuer $ISSUER
			}
		}`
	oneSitePath := b.WriteFile("Caddyfile", b.Config(testbed.Site("", "")))
	twoSitesPath := b.WriteFile("two.conf", b.Config(testbed.Site("", "")+secondSite))
	token := b.Token(nil)
	explain := func(args ...string) testbed.CommandResult {
		return b.RunCommand("", append([]string{"mcp-auth", "explain"}, args...)...)
	}

	// The token file can be in any common encoding, and can contain a pasted header or quotes.
	tokenFiles := testbed.FileEncodings("Bearer " + token)
	tokenFiles["a header"] = "authorization: bearer " + token
	tokenFiles["quoted"] = `"` + token + `" `
	for form, content := range tokenFiles {
		result := explain("--config", oneSitePath, "--token-file", b.WriteFile("token", content))
		assert.Equal(t, form, result.ExitCode, 0)
		assert.Contains(t, form, result.Stdout, "pass  audience", "expected: "+b.Resource, "allowed (reason: ok)")
	}

	// --resource selects the second block, which refuses the token.
	tokenPath := b.WriteFile("token", token)
	result := explain(
		"--config", twoSitesPath,
		"--adapter", "caddyfile",
		"--resource", "https://other.example.com/",
		"--token-file", tokenPath,
	)
	assert.Equal(t, "exit code", result.ExitCode, 1)
	assert.Contains(t, "a refusal", result.Stdout,
		"FAIL  audience",
		"expected: https://other.example.com",
		`received: "`+b.Resource,
		"remedy: ",
		"refused (reason: wrong_audience, HTTP 401)",
	)

	// A claim can neither control the terminal nor forge a line of the report.
	hostileTokenPath := b.WriteFile("hostile", b.Token(object{"iss": "\x1b[2J\u009b\u202e\nallowed"}))
	for _, formatFlag := range []string{"--json=false", "--json"} {
		result := explain("--config", oneSitePath, "--token-file", hostileTokenPath, formatFlag)
		assert.NotContains(t, "the output", result.Stdout, "\x1b", "\u009b", "\u202e", "\nallowed")
	}

	// Misuse exits with 2, and its message never quotes the token.
	noBlockPath := b.WriteFile("none.json", "{}")
	invalidConfigPath := b.WriteFile("Caddyfile.bad", ":80 {\nmcp_auth\n}")
	emptyTokenPath := b.WriteFile("empty", "Bearer \n")
	tokenResponsePath := b.WriteFile("reply", `{"access_token":"`+token+`"}`)
	wrappedTokenPath := b.WriteFile("wrapped", token[:76]+"\n"+token[76:])
	for wantError, args := range map[string][]string{
		"are required":               {"--config", oneSitePath},
		"--tool is empty":            {"--config", oneSitePath, "--token-file", tokenPath, "--tool", ""},
		"unknown flag":               {"--nonsense"},
		"only one of --tool":         {"--config", oneSitePath, "--token-file", tokenPath, "--tool", "a", "--uri", "b"},
		"must be a JSON object":      {"--config", oneSitePath, "--token-file", tokenPath, "--tool", "a", "--arguments", "{"},
		"give --resource with":       {"--config", twoSitesPath, "--adapter", "caddyfile", "--token-file", tokenPath},
		"no mcp_auth block":          {"--config", noBlockPath, "--token-file", tokenPath},
		"resource is missing":        {"--config", invalidConfigPath, "--token-file", tokenPath},
		"no such file":               {"--config", oneSitePath, "--token-file", tokenPath + ".absent"},
		"not the token itself":       {"--config", oneSitePath, "--token-file", token},
		"is empty":                   {"--config", oneSitePath, "--token-file", emptyTokenPath},
		"save only its access_token": {"--config", oneSitePath, "--token-file", tokenResponsePath},
		"one token, on one line":     {"--config", oneSitePath, "--token-file", wrappedTokenPath},
	} {
		result := explain(args...)
		assert.Equal(t, "exit code when "+wantError, result.ExitCode, 2)
		assert.Contains(t, "the message", result.Stderr, wantError)
		assert.NotContains(t, "the message", result.Stderr, token[len(token)-40:])
	}

	unknownCommand := b.RunCommand("", "mcp-auth", "nonsense")
	assert.Equal(t, "an unknown command", unknownCommand.ExitCode, 2)
	help := b.RunCommand("", "mcp-auth", "--help")
	assert.Contains(t, "help", help.Stdout, "explain")
}

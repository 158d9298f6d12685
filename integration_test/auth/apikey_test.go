package auth

import (
	"cmp"
	"crypto/sha256"
	"encoding/json"
	"fmt"
	"net/http"
	"regexp"
	"strings"
	"testing"

	"github.com/modelcontextprotocol/go-sdk/mcp"

	"github.com/caddymcpauth/caddy-mcp-auth/integration_test/testbed"
	"github.com/caddymcpauth/caddy-mcp-auth/integration_test/testbed/assert"
	"github.com/caddymcpauth/caddy-mcp-auth/internal/dev/sampleserver"
	"github.com/caddymcpauth/caddy-mcp-auth/internal/oauth/token"
)

// newAPIKey returns a new API key, and the api_key block that configures it with these options.
func newAPIKey(name, options string) (key, block string) {
	key = token.NewAPIKey()
	block = fmt.Sprintf("api_key %s {\nsha256 %x\n%s\n}\n", name, sha256.Sum256([]byte(key)), options)
	return key, block
}

// secretPart returns the part of an API key after the prefix that all keys share.
func secretPart(key string) string {
	return key[len("mcpk_"):]
}

// apiKeysOnlySite returns a Caddyfile like testbed.ReasonSite's, but with no issuer.
func apiKeysOnlySite(options string) string {
	return `:$PORT {
		mcp_auth {
			resource $RESOURCE
			` + options + `
		}
		header >X-Reason {http.mcp_auth.reason}
		$PROXY
	}`
}

func TestNewAPIKeyWorksAsPrintedUntilAReloadRemovesIt(t *testing.T) {
	t.Parallel()
	b := testbed.New(t)

	// Create one key with text output, which must show the key exactly once, and one with JSON output.
	textOutput := b.RunCommand("", "mcp-auth", "new-key", "ci")
	printedKeys := regexp.MustCompile(`mcpk_\w+`).FindAllString(textOutput.Stdout+textOutput.Stderr, -1)
	if textOutput.ExitCode != 0 || len(printedKeys) != 1 {
		t.Fatal(textOutput)
	}
	ciKey := printedKeys[0]
	ciBlock := regexp.MustCompile(`(?s)api_key ci \{.*`).FindString(textOutput.Stdout)

	jsonOutput := b.RunCommand("", "mcp-auth", "new-key", "--json", "bot@example.com")
	var bot struct{ Name, Key, SHA256, Caddyfile string }
	if err := json.Unmarshal([]byte(jsonOutput.Stdout), &bot); err != nil {
		t.Fatal(err)
	}

	// The printed blocks load beside an issuer. The hash in the config is not itself a valid key.
	b.Env = []string{"HASH=" + strings.ToUpper(bot.SHA256)}
	b.Start(testbed.ReasonSite("", ciBlock+bot.Caddyfile))
	b.WantReason(t, 200, "ok", testbed.Request{Token: b.Token(nil)})
	b.WantReason(t, 200, "ok", testbed.Request{Token: bot.Key})
	b.WantReason(t, 401, "unknown_api_key", testbed.Request{Token: "mcpk_" + bot.SHA256})

	// The SDK's client can send the key as a bearer token.
	b.Upstream.SetHandler(sampleserver.Handler(nil))
	client := mcp.NewClient(&mcp.Implementation{Name: "test", Version: "1"}, nil)
	transport := &mcp.StreamableClientTransport{
		Endpoint:   b.Resource,
		HTTPClient: &http.Client{Transport: testbed.BearerTransport(ciKey)},
	}
	session := testbed.Must(client.Connect(t.Context(), transport, nil))
	result := testbed.Must(session.CallTool(t.Context(), &mcp.CallToolParams{Name: "whoami"}))
	assert.Contains(t, "whoami", testbed.ToJSON(result), "ci", "api_key")
	_ = session.Close()

	// A reload removes the first key, and reads the second key's hash from the environment.
	b.Upstream.SetHandler(testbed.SessionServer)
	b.Reload(testbed.ReasonSite("", "api_key "+bot.Name+" {\nsha256 {env.HASH}\n}"))
	refused := b.WantReason(t, 401, "unknown_api_key", testbed.Request{Token: ciKey})
	assert.Contains(t, "the challenge", refused.Challenge(), `error="invalid_token"`)
	b.WantReason(t, 200, "ok", testbed.Request{Token: bot.Key})

	// With invalid arguments, the command neither prints a new key nor echoes one.
	for _, args := range [][]string{{}, {"a", "b"}, {""}, {"a b"}, {"{env.A}"}, {ciKey}} {
		misuse := b.RunCommand("", append([]string{"mcp-auth", "new-key"}, args...)...)
		assert.Equal(t, fmt.Sprint("exit code for ", args), misuse.ExitCode, 2)
		assert.NotContains(t, "the output", misuse.Stdout+misuse.Stderr, "mcpk_")
	}
}

func TestAPIKeyCallerIsSubjectToScopesClaimsRulesAndSessions(t *testing.T) {
	t.Parallel()
	key, keyBlock := newAPIKey("ci", `scopes write
		claim team red
		claim groups a b
		claim limit 100
		claim client_id runner
		claim email ci@example.com`)
	noScopeKey, noScopeBlock := newAPIKey("no-scope", "claim team red")
	noClaimKey, noClaimBlock := newAPIKey("no-claim", "scopes read")
	expiredKey, expiredBlock := newAPIKey("old", "expires 2020-01-01")
	_, zeroTimeBlock := newAPIKey("older", "expires 0001-01-01")
	b := testbed.New(t)
	config := testbed.ReasonSite("", keyBlock+noScopeBlock+noClaimBlock+expiredBlock+zeroTimeBlock+`scopes read
		scope_implies write read
		claim team red
		claim_header X-Groups groups
		policy {
			tool drop deny
			tool admin scopes admin
			tool mail claim_like email *@example.com
			tool robots claim iss api_key
			tool staff claim groups staff
			tool refund match expression {http.mcp_auth.arguments.amount} <= {http.mcp_auth.claims.limit} && "a" in {http.mcp_auth.claims.groups}
		}`)
	b.Start(config)
	configPath := b.WriteFile("Caddyfile", b.Config(config))

	// Keys that can never be admitted get a warning when the config loads.
	b.WantLog(`"level":"warn"`, "api_key old (and 1 more) has expired")
	b.WantLog(`"level":"warn"`, "api_key no-scope lacks one of the block's scopes")
	b.WantLog(`"level":"warn"`, "api_key no-claim lacks one of the block's claims")

	// The upstream gets the identity that the key's block configures.
	b.Want(t, 200, testbed.Request{Token: key, Header: http.Header{"X-Auth-Subject": {"forged"}}})
	assert.Equal(t, "the identity", testbed.ToJSON(upstreamIdentityHeaders(b)),
		`{"X-Auth-Client-Id":"runner","X-Auth-Issuer":"api_key","X-Auth-Scopes":"write read","X-Auth-Subject":"ci"}`)
	assert.Equal(t, "a claim", upstreamHeader(b, "X-Groups"), `["a","b"]`)

	// The running handler and the explain command reach the same decisions.
	jwtWithSameSubject := b.Token(object{"sub": "ci", "scope": "read", "team": "red"})
	for _, tc := range []struct {
		token, tool, arguments string
		status                 int
		reason, lastStep       string
	}{
		{key, "mail", "{}", 200, "ok", "scopes"},
		{key, "robots", "{}", 200, "ok", "scopes"},
		{key, "refund", `{"amount":100}`, 200, "ok", "scopes"},
		{key, "refund", `{"amount":101}`, 403, "match_failed", "rule"},
		{key, "drop", "{}", 403, "denied", "rule"},
		{key, "staff", "{}", 403, "wrong_claim", "rule"},
		{key, "admin", "{}", 403, "insufficient_scope", "scopes"},
		{noScopeKey, "x", "{}", 403, "insufficient_scope", "scopes"},
		{noClaimKey, "x", "{}", 403, "wrong_claim", "claim"},
		{expiredKey, "x", "{}", 401, "api_key_expired", "time"},
		{token.NewAPIKey(), "x", "{}", 401, "unknown_api_key", "api key"},
		{jwtWithSameSubject, "robots", "{}", 403, "wrong_claim", "rule"},
		{b.Token(object{"iss": "api_key", "sub": "ci"}), "x", "{}", 401, "unknown_issuer", "issuer"},
	} {
		t.Run(tc.tool+" "+tc.reason, func(t *testing.T) {
			body := testbed.RPC("tools/call", `{"name":"`+tc.tool+`","arguments":`+tc.arguments+`}`)
			b.WantReason(t, tc.status, tc.reason, testbed.Request{Token: tc.token, Body: body})

			explained, _ := b.RunExplain(t, configPath, tc.token, "--tool", tc.tool, "--arguments", tc.arguments)
			lastStep := explained.Steps[len(explained.Steps)-1]
			assert.Equal(t, "explain's reason", explained.Reason, tc.reason)
			assert.Equal(t, "explain's last step", lastStep.Name, tc.lastStep)
		})
	}
	b.WantLog(`"issuer":"api_key"`, `"subject":"ci"`, `"name":"admin"`, "add the scope to its api_key")

	// Lists are filtered for the key.
	const allTools = `{"jsonrpc":"2.0","id":7,"result":{"tools":[{"name":"drop"},{"name":"mail"},{"name":"staff"}]}}`
	b.Upstream.SetHandler(testbed.RespondJSON(allTools))
	list := b.Want(t, 200, testbed.Request{Token: key, Body: testbed.RPC("tools/list", "{}")})
	assert.Contains(t, "the list", list.Body, `"tools":[{"name":"mail"}]`)

	// The key and a JWT with the same subject cannot use each other's sessions.
	keySession := b.BeginSession(t, key)
	b.WantSessionWorks(t, key, keySession)
	b.Want(t, 404, testbed.InSession("POST", jwtWithSameSubject, keySession))
	jwtSession := b.BeginSession(t, jwtWithSameSubject)
	b.Want(t, 404, testbed.InSession("POST", key, jwtSession))
}

func TestAPIKeyNeverReachesTheUpstreamIssuerOrLog(t *testing.T) {
	t.Parallel()
	key, keyBlock := newAPIKey("ci", "")
	unknownKey := token.NewAPIKey()
	b := testbed.New(t)
	backChannel := b.ServeBackChannel("")
	b.GlobalOptions = "debug\nservers {\ntrace\n}"
	authBlock := func(options string) string {
		return `mcp_auth {
			resource $RESOURCE
			issuer $ISSUER {
				` + testbed.ClientCredentials + `
				introspection {
					always
				}
			}
			dpop optional
			` + options + `
		}
		`
	}
	// The X-Seen header tries to pass the credential to the upstream in three ways: from the request's
	// header, from the capture group of capturingPolicy's matcher, and from the plugin's own variable.
	siteWith := func(authBlocks string) string {
		return `:$PORT {
			log
			route {
				` + authBlocks + `
				reverse_proxy $UPSTREAM {
					header_up X-Seen "{header.Authorization} {re.sent.1} {vars.mcp_auth.client}"
				}
			}
		}`
	}
	const capturingPolicy = `policy {
		method ping {
			public
			match header_regexp sent Authorization (.*)
		}
	}`
	const matcherCase = "a matcher"
	issuerRequests := func() int {
		return b.Issuer.RequestCount("/introspect") + b.Issuer.RequestCount("/token")
	}
	invalidBearerTokens := []string{
		unknownKey, "mcpk_x", key + "x", key + ".a.b", "Bearer " + key, "Bearer" + key,
		`"` + key + `"`, "<" + key + ">", "token=" + key, "ci:" + key, strings.ToUpper(key),
	}
	headersWithoutBearer := []string{"DPoP " + key, "DPoP " + unknownKey, "DPoP ci:" + key, key, "Token " + key}
	b.Start(siteWith(authBlock("")))

	for _, tc := range []struct {
		name, authBlocks string
		status           int
	}{
		{"strip", authBlock(keyBlock), 200},
		{"forward", authBlock(keyBlock + "upstream_token forward"), 200},
		{"exchange", authBlock(keyBlock + "upstream_token exchange"), 200},
		{matcherCase, authBlock(keyBlock + capturingPolicy), 200},
		{"no keys", authBlock("upstream_token exchange"), 401},
		{
			name:       "a second block that forwards",
			authBlocks: authBlock(keyBlock+"upstream_token exchange") + authBlock(keyBlock+"upstream_token forward"),
			status:     200,
		},
		{
			name:       "a second block without the key",
			authBlocks: authBlock(keyBlock+"upstream_token forward") + authBlock(""),
			status:     401,
		},
	} {
		t.Run(tc.name, func(t *testing.T) {
			config := siteWith(tc.authBlocks)
			b.Reload(config)
			issuerRequestsBefore := issuerRequests()

			got := b.Want(t, tc.status, testbed.Request{Token: key})
			if got.Status == 200 {
				assert.NotContains(t, "the upstream's request", upstreamHeadersJSON(b), secretPart(key), `"Authorization"`)
			}

			for _, invalid := range invalidBearerTokens {
				b.Want(t, 401, testbed.Request{Token: invalid})
			}

			// Only the public rule may admit these requests, and only as anonymous ones.
			for _, authorization := range headersWithoutBearer {
				got := b.Do(requestWithAuthorization(authorization))
				if got.Status == 200 {
					assert.Equal(t, "the case that admits "+authorization, tc.name, matcherCase)
					assert.Equal(t, "the caller on a public method", upstreamHeader(b, "X-Auth-Subject"), "")
					assert.NotContains(t, "the upstream's request", upstreamHeadersJSON(b), secretPart(key))
				}
			}

			configPath := b.WriteFile("Caddyfile", b.Config(config))
			explained, _ := b.RunExplain(t, configPath, key)
			explainedStatus := cmp.Or(explained.HTTPStatus, 200) // Only a refusal's report has a status.
			assert.Equal(t, "explain's status", explainedStatus, tc.status)
			assert.NotContains(t, "explain", testbed.ToJSON(explained), `"exchange"`)
			assert.Equal(t, "requests to the issuer", issuerRequests(), issuerRequestsBefore)

			// As a control, an access token does reach the issuer and the matcher.
			b.Want(t, 200, backChannel.Activate(b, "opaque-"+testbed.Base64SHA256(tc.name), nil))
			assert.Equal(t, "an access token is sent to the issuer", issuerRequests() > issuerRequestsBefore, true)
			if tc.name == matcherCase {
				assert.Contains(t, "what a matcher gets of a token", upstreamHeader(b, "X-Seen"), "opaque-")
			}
		})
	}

	// Wait for each kind of log line that could contain a key before searching the log.
	b.WantLog("log.trace", `"msg":"mcp_auth"`)
	b.WantLog("log.access", `"subject":"ci"`)
	b.WantLog(`"level":"warn"`, "upstream_token forward does not apply to an api_key")
	b.WantLog("an API key after DPoP")
	b.WantLog("an API key with no Bearer before it")
	output := strings.ToLower(b.Caddy.Log() + getAdmin(b, "/config/") + getAdmin(b, "/metrics"))
	assert.NotContains(t, "the log and the admin API", output, secretPart(key)[:20], secretPart(unknownKey)[:20])
}

func TestBlockWithOnlyAPIKeysAdvertisesNoIssuer(t *testing.T) {
	t.Parallel()
	key, keyBlock := newAPIKey("ci", "")
	b := testbed.New(t).Start(apiKeysOnlySite(keyBlock))

	b.WantReason(t, 200, "ok", testbed.Request{Token: key})
	b.WantReason(t, 401, "no_token", testbed.Request{})
	b.WantReason(t, 401, "unknown_api_key", testbed.Request{Token: b.Token(nil)})
	b.WantLog("this block has no issuer")

	metadata := getBody(b, testbed.ResourceMetadataPath+"/mcp")
	assert.Equal(t, "the metadata", metadata, `{"resource":"`+b.Resource+`","bearer_methods_supported":["header"]}`)
	assert.Equal(t, "requests to the issuer", b.Issuer.RequestCount("*"), 0)
}

func TestCheckAndExplainAcceptAnAPIKey(t *testing.T) {
	t.Parallel()
	key, keyBlock := newAPIKey("ci", "scopes use")
	noScopeKey, noScopeBlock := newAPIKey("no-scope", "")
	expiredKey, expiredBlock := newAPIKey("old", "expires 2020-01-01")
	config := apiKeysOnlySite("scopes use\n" + keyBlock + noScopeBlock + expiredBlock)
	b := testbed.New(t).Start(config)
	b.Upstream.SetHandler(sampleserver.Handler(nil))

	for sentKey, wantOutput := range map[string]string{
		key:               "accepted",
		noScopeKey:        "add the scope to the key's api_key block",
		expiredKey:        "the API key has expired",
		token.NewAPIKey(): "the API key is not known",
	} {
		result := b.RunCommand(sentKey, "mcp-auth", "check", b.Resource, "--token-file", "-")

		assert.Equal(t, "check passes", result.ExitCode == 0, sentKey == key)
		assert.Contains(t, "check", result.Stdout, wantOutput)
		assert.NotContains(t, "check", result.Stdout+result.Stderr, secretPart(sentKey), "introspection", "log in again")
	}

	configPath := b.WriteFile("Caddyfile", b.Config(config))
	explainKeyFile := func(content string) testbed.CommandResult {
		keyPath := b.WriteFile("key", content)
		return b.RunCommand("", "mcp-auth", "explain", "--config", configPath, "--token-file", keyPath)
	}
	for encoding, content := range testbed.FileEncodings(key) {
		result := explainKeyFile(content)
		assert.Contains(t, encoding, result.Stdout, "pass  api key", "received: ci", "no expiry", "allowed (reason: ok)")
	}

	// A user may save the whole output of new-key by mistake.
	newKeyOutput := b.RunCommand("", "mcp-auth", "new-key", "ci").Stdout
	result := explainKeyFile(newKeyOutput)
	assert.Equal(t, "exit code for all that new-key printed", result.ExitCode, 2)
	assert.Contains(t, "the message", result.Stderr, "save only the word that begins with mcpk_")
}

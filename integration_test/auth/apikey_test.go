package auth

import (
	"crypto/sha256"
	"encoding/json"
	"fmt"
	"io"
	"net/http"
	"regexp"
	"strings"
	"testing"
	"time"

	"github.com/golang-jwt/jwt/v5"
	"github.com/modelcontextprotocol/go-sdk/mcp"

	"github.com/caddymcpauth/caddy-mcp-auth/integration_test/testbed"
	"github.com/caddymcpauth/caddy-mcp-auth/integration_test/testbed/assert"
	"github.com/caddymcpauth/caddy-mcp-auth/internal/dev/sampleserver"
	"github.com/caddymcpauth/caddy-mcp-auth/internal/oauth/token"
)

// newAPIKey returns a new key, and its block with these options.
func newAPIKey(name, options string) (key, block string) {
	key = token.NewAPIKey()
	return key, fmt.Sprintf("api_key %s {\nsha256 %x\n%s\n}\n", name, sha256.Sum256([]byte(key)), options)
}

// apiKeysOnlySite is a reasonSite without an issuer.
func apiKeysOnlySite(options string) string {
	return strings.Replace(testbed.ReasonSite("", options), "issuer $ISSUER {\n\n}\n", "", 1)
}

func TestNewAPIKeyWorksAsPrintedUntilAReloadRemovesIt(t *testing.T) {
	t.Parallel()
	b := testbed.New(t)
	printed := b.RunCommand("", "mcp-auth", "new-key", "ci")
	keys := regexp.MustCompile(`mcpk_\w+`).FindAllString(printed.Stdout+printed.Stderr, -1)
	if printed.Code != 0 || len(keys) != 1 {
		t.Fatal(printed)
	}
	var other struct{ Name, Key, SHA256, Caddyfile string }
	if err := json.Unmarshal([]byte(b.RunCommand("", "mcp-auth", "new-key", "--json", "bot@example.com").Stdout), &other); err != nil {
		t.Fatal(err)
	}
	b.Env = []string{"HASH=" + strings.ToUpper(other.SHA256)}
	b.Start(testbed.ReasonSite("", regexp.MustCompile(`(?s)api_key ci \{.*`).FindString(printed.Stdout)+other.Caddyfile))
	b.WantReason(t, 200, "ok", testbed.Request{Token: b.Token(nil)})
	b.WantReason(t, 200, "ok", testbed.Request{Token: other.Key})
	b.WantReason(t, 401, "unknown_api_key", testbed.Request{Token: "mcpk_" + other.SHA256})

	b.Upstream.SetHandler(sampleserver.Handler(nil))
	session := testbed.Must(mcp.NewClient(&mcp.Implementation{Name: "test", Version: "1"}, nil).Connect(t.Context(),
		&mcp.StreamableClientTransport{Endpoint: b.Resource, HTTPClient: &http.Client{Transport: testbed.BearerTransport(keys[0])}}, nil))
	assert.Contains(t, "whoami", testbed.ToJSON(testbed.Must(session.CallTool(t.Context(), &mcp.CallToolParams{Name: "whoami"}))), "ci", "api_key")
	_ = session.Close()

	b.Upstream.SetHandler(testbed.SessionServer)
	b.Reload(testbed.ReasonSite("", "api_key "+other.Name+" {\nsha256 {env.HASH}\n}"))
	assert.Contains(t, "the challenge", b.WantReason(t, 401, "unknown_api_key", testbed.Request{Token: keys[0]}).Challenge(), `error="invalid_token"`)
	b.WantReason(t, 200, "ok", testbed.Request{Token: other.Key})

	for _, args := range [][]string{{}, {"a", "b"}, {""}, {"a b"}, {"{env.A}"}, {keys[0]}} {
		misuse := b.RunCommand("", append([]string{"mcp-auth", "new-key"}, args...)...)
		assert.Equal(t, fmt.Sprint("exit code for ", args), misuse.Code, 2)
		assert.NotContains(t, "the output", misuse.Stdout+misuse.Stderr, "mcpk_")
	}
}

func TestAPIKeyCallerIsSubjectToScopesClaimsRulesAndSessions(t *testing.T) {
	t.Parallel()
	key, ci := newAPIKey("ci", "scopes write\nclaim team red\nclaim groups a b\nclaim limit 100\nclaim client_id runner\nclaim email ci@example.com")
	noScope, second := newAPIKey("no-scope", "claim team red")
	noClaim, third := newAPIKey("no-claim", "scopes read")
	old, fourth := newAPIKey("old", "expires 2020-01-01")
	_, fifth := newAPIKey("older", "expires 0001-01-01")
	b := testbed.New(t)
	config := testbed.ReasonSite("", ci+second+third+fourth+fifth+`scopes read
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
	path := b.Start(config).WriteFile("Caddyfile", b.Config(config))
	b.WantLog(`"level":"warn"`, "api_key old (and 1 more) has expired")
	b.WantLog(`"level":"warn"`, "api_key no-scope lacks one of the block's scopes")
	b.WantLog(`"level":"warn"`, "api_key no-claim lacks one of the block's claims")

	b.Want(t, 200, testbed.Request{Token: key, Header: http.Header{"X-Auth-Subject": {"forged"}}})
	assert.Equal(t, "the identity", testbed.ToJSON(identityHeaders(b.Upstream.LastRequest().Header)),
		`{"X-Auth-Client-Id":"runner","X-Auth-Issuer":"api_key","X-Auth-Scopes":"write read","X-Auth-Subject":"ci"}`)
	assert.Equal(t, "a claim", b.Upstream.LastRequest().Header.Get("X-Groups"), `["a","b"]`)

	namesake := b.Token(jwt.MapClaims{"sub": "ci", "scope": "read", "team": "red"})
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
		{noScope, "x", "{}", 403, "insufficient_scope", "scopes"},
		{noClaim, "x", "{}", 403, "wrong_claim", "claim"},
		{old, "x", "{}", 401, "api_key_expired", "time"},
		{token.NewAPIKey(), "x", "{}", 401, "unknown_api_key", "api key"},
		{namesake, "robots", "{}", 403, "wrong_claim", "rule"},
		{b.Token(jwt.MapClaims{"iss": "api_key", "sub": "ci"}), "x", "{}", 401, "unknown_issuer", "issuer"},
	} {
		t.Run(tc.tool+" "+tc.reason, func(t *testing.T) {
			b.WantReason(t, tc.status, tc.reason, testbed.Request{Token: tc.token, Body: testbed.RPC("tools/call", `{"name":"`+tc.tool+`","arguments":`+tc.arguments+`}`)})
			found, _ := b.RunExplain(t, path, tc.token, "--tool", tc.tool, "--arguments", tc.arguments)
			assert.Equal(t, "explain", found.Reason+" at "+found.Steps[len(found.Steps)-1].Name, tc.reason+" at "+tc.lastStep)
		})
	}
	b.WantLog(`"issuer":"api_key"`, `"subject":"ci"`, `"name":"admin"`, "add the scope to its api_key")

	b.Upstream.SetHandler(testbed.RespondJSON(`{"jsonrpc":"2.0","id":7,"result":{"tools":[{"name":"drop"},{"name":"mail"},{"name":"staff"}]}}`))
	assert.Contains(t, "the list", b.Want(t, 200, testbed.Request{Token: key, Body: testbed.RPC("tools/list", "{}")}).Body, `"tools":[{"name":"mail"}]`)

	id := b.BeginSession(t, key)
	b.WantSessionWorks(t, key, id)
	b.Want(t, 404, testbed.InSession("POST", namesake, id))
	b.Want(t, 404, testbed.InSession("POST", key, b.BeginSession(t, namesake)))
}

func TestAPIKeyNeverReachesTheUpstreamIssuerOrLog(t *testing.T) {
	t.Parallel()
	key, ci := newAPIKey("ci", "")
	wrong := token.NewAPIKey()
	b := testbed.New(t)
	c := b.ServeBackChannel("")
	b.GlobalOptions = "debug\nservers {\ntrace\n}"
	block := func(options string) string {
		return "mcp_auth {\nresource $RESOURCE\nissuer $ISSUER {\n" + testbed.ClientCredentials + "introspection {\nalways\n}\n}\ndpop optional\n" + options + "\n}\n"
	}
	// The matcher and the proxy both try to hand the header on.
	siteOf := func(blocks string) string {
		return ":$PORT {\nlog\nroute {\n" + blocks + "reverse_proxy $UPSTREAM {\nheader_up X-Seen \"{header.Authorization} {re.sent.1} {vars.mcp_auth.client}\"\n}\n}\n}"
	}
	const capture = "policy {\nmethod ping {\npublic\nmatch header_regexp sent Authorization (.*)\n}\n}"
	b.Start(siteOf(block("")))
	for _, tc := range []struct {
		name, blocks string
		status       int
	}{
		{"strip", block(ci), 200},
		{"forward", block(ci + "upstream_token forward"), 200},
		{"exchange", block(ci + "upstream_token exchange"), 200},
		{"a matcher", block(ci + capture), 200},
		{"no keys", block("upstream_token exchange"), 401},
		{"a second block that forwards", block(ci+"upstream_token exchange") + block(ci+"upstream_token forward"), 200},
		{"a second block without the key", block(ci+"upstream_token forward") + block(""), 401},
	} {
		t.Run(tc.name, func(t *testing.T) {
			b.Reload(siteOf(tc.blocks))
			calls := func() int { return b.Issuer.RequestCount("/introspect") + b.Issuer.RequestCount("/token") }
			before := calls()
			if b.Want(t, tc.status, testbed.Request{Token: key}).Status == 200 {
				assert.NotContains(t, "the upstream's request", testbed.ToJSON(b.Upstream.LastRequest().Header), key[5:], `"Authorization"`)
			}
			for _, sent := range []string{wrong, "mcpk_x", key + "x", key + ".a.b", "Bearer " + key, "Bearer" + key, `"` + key + `"`, "<" + key + ">", "token=" + key, "ci:" + key, strings.ToUpper(key)} {
				b.Want(t, 401, testbed.Request{Token: sent})
			}
			for _, sent := range []string{"DPoP " + key, "DPoP " + wrong, "DPoP ci:" + key, key, "Token " + key} {
				if b.Do(testbed.Request{Header: http.Header{"Authorization": {sent}}}).Status == 200 {
					assert.Equal(t, "the caller on a public method", tc.name+b.Upstream.LastRequest().Header.Get("X-Auth-Subject"), "a matcher")
					assert.NotContains(t, "the upstream's request", testbed.ToJSON(b.Upstream.LastRequest().Header), key[5:])
				}
			}
			path := b.WriteFile("Caddyfile", b.Config(siteOf(tc.blocks)))
			found, _ := b.RunExplain(t, path, key)
			assert.Equal(t, "explain's status", max(found.HTTPStatus, 200), tc.status)
			assert.NotContains(t, "explain", testbed.ToJSON(found), `"exchange"`)
			assert.Equal(t, "calls to the issuer", calls(), before)

			b.Want(t, 200, c.Activate(b, "opaque-"+testbed.Base64SHA256(tc.name), nil))
			assert.Equal(t, "a token is shown to the issuer", calls() > before, true)
			if tc.name == "a matcher" {
				assert.Contains(t, "what a matcher gets of a token", b.Upstream.LastRequest().Header.Get("X-Seen"), "opaque-")
			}
		})
	}
	b.WantLog("log.trace", `"msg":"mcp_auth"`)
	b.WantLog("log.access", `"subject":"ci"`)
	b.WantLog(`"level":"warn"`, "upstream_token forward does not apply to an api_key")
	b.WantLog("an API key after DPoP")
	b.WantLog("an API key with no Bearer before it")
	assert.NotContains(t, "the log and the admin API", strings.ToLower(b.Caddy.Log()+testbed.Must(b.Caddy.Get("/config/"))+testbed.Must(b.Caddy.Get("/metrics"))), key[5:25], wrong[5:25])
}

func TestBlockWithOnlyAPIKeysAdvertisesNoIssuer(t *testing.T) {
	t.Parallel()
	key, ci := newAPIKey("ci", "")
	b := testbed.New(t).Start(apiKeysOnlySite(ci))
	b.WantReason(t, 200, "ok", testbed.Request{Token: key})
	b.WantReason(t, 401, "no_token", testbed.Request{})
	b.WantReason(t, 401, "unknown_api_key", testbed.Request{Token: b.Token(nil)})
	b.WantLog("this block has no issuer")
	assert.Equal(t, "the metadata", b.Do(testbed.Request{Method: "GET", Path: testbed.ResourceMetadataPath + "/mcp"}).Body, `{"resource":"`+b.Resource+`","bearer_methods_supported":["header"]}`)
	assert.Equal(t, "calls to the issuer", b.Issuer.RequestCount("*"), 0)
}

func TestCheckAndExplainAcceptAnAPIKey(t *testing.T) {
	t.Parallel()
	key, ci := newAPIKey("ci", "scopes use")
	noScope, second := newAPIKey("no-scope", "")
	old, third := newAPIKey("old", "expires 2020-01-01")
	config := apiKeysOnlySite("scopes use\n" + ci + second + third)
	b := testbed.New(t).Start(config)
	b.Upstream.SetHandler(sampleserver.Handler(nil))
	for sent, want := range map[string]string{key: "accepted", noScope: "add the scope to its api_key", old: "the API key has expired", token.NewAPIKey(): "the API key is not known"} {
		result := b.RunCommand(sent, "mcp-auth", "check", b.Resource, "--token-file", "-")
		assert.Equal(t, "check passes", result.Code == 0, sent == key)
		assert.Contains(t, "check", result.Stdout, want)
		assert.NotContains(t, "check", result.Stdout+result.Stderr, sent[5:], "introspection", "log in again")
	}

	path := b.WriteFile("Caddyfile", b.Config(config))
	explain := func(content string) testbed.CommandResult {
		return b.RunCommand("", "mcp-auth", "explain", "--config", path, "--token-file", b.WriteFile("key", content))
	}
	for form, content := range testbed.FileEncodings(key) {
		assert.Contains(t, form, explain(content).Stdout, "pass  api key", "received: ci", "no expiry", "allowed (reason: ok)")
	}
	whole := explain(b.RunCommand("", "mcp-auth", "new-key", "ci").Stdout)
	assert.Equal(t, "exit code for all that new-key printed", whole.Code, 2)
	assert.Contains(t, "the message", whole.Stderr, "save only the word that begins with mcpk_")
}

func TestStreamWithAnAPIKeyEndsOnlyWhenTheKeyExpires(t *testing.T) {
	t.Parallel()
	lasting, first := newAPIKey("lasting", "")
	b := testbed.StartProtected(t, first+"end_streams_at_expiry\nleeway 0s")
	source := b.ServeEvents()
	body := b.OpenStream(t.Context(), t, testbed.Request{Method: "GET", Token: lasting})
	source.WantRelayed(t, body, "data: before\n\n")
	time.Sleep(200 * time.Millisecond)
	source.WantRelayed(t, body, "data: after\n\n")

	expiry := time.Now().Add(5 * time.Second)
	ending, second := newAPIKey("ending", "expires "+expiry.Format(time.RFC3339Nano))
	source = b.ServeEvents()
	b.Reload(testbed.ReasonSite("", second+"end_streams_at_expiry\nleeway 1h"))
	body = b.OpenStream(t.Context(), t, testbed.Request{Method: "GET", Token: ending})
	source.WantRelayed(t, body, "data: before\n\n")
	if rest, err := io.ReadAll(body); err != nil || len(rest) > 0 || time.Until(expiry) > 10*time.Millisecond {
		t.Errorf("the stream ended with %q and %v, %s before its key", rest, err, time.Until(expiry))
	}
	testbed.Eventually(t, "the key's expiry", func() bool { return time.Now().After(expiry) })
	b.WantReason(t, 401, "api_key_expired", testbed.Request{Token: ending})
}

package integration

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

	"github.com/caddymcpauth/caddy-mcp-auth/internal/dev/sampleserver"
	"github.com/caddymcpauth/caddy-mcp-auth/internal/oauth/token"
)

// apiKey returns a new key, and its block with these options.
func apiKey(name, options string) (key, block string) {
	key = token.NewAPIKey()
	return key, fmt.Sprintf("api_key %s {\nsha256 %x\n%s\n}\n", name, sha256.Sum256([]byte(key)), options)
}

// keysOnlySite is a reasonSite without an issuer.
func keysOnlySite(options string) string {
	return strings.Replace(reasonSite("", options), "issuer $ISSUER {\n\n}\n", "", 1)
}

func TestANewKeyWorksAsPrintedUntilAReloadWithdrawsIt(t *testing.T) {
	t.Parallel()
	b := newBed(t)
	printed := b.command("", "mcp-auth", "new-key", "ci")
	keys := regexp.MustCompile(`mcpk_\w+`).FindAllString(printed.stdout+printed.stderr, -1)
	if printed.code != 0 || len(keys) != 1 {
		t.Fatal(printed)
	}
	var other struct{ Name, Key, SHA256, Caddyfile string }
	if err := json.Unmarshal([]byte(b.command("", "mcp-auth", "new-key", "--json", "bot@example.com").stdout), &other); err != nil {
		t.Fatal(err)
	}
	b.env = []string{"HASH=" + strings.ToUpper(other.SHA256)}
	b.start(reasonSite("", regexp.MustCompile(`(?s)api_key ci \{.*`).FindString(printed.stdout)+other.Caddyfile))
	b.wantReason(t, 200, "ok", request{token: b.token(nil)})
	b.wantReason(t, 200, "ok", request{token: other.Key})
	b.wantReason(t, 401, "unknown_api_key", request{token: "mcpk_" + other.SHA256})

	b.upstream.serve(sampleserver.Handler(nil))
	session := must(mcp.NewClient(&mcp.Implementation{Name: "test", Version: "1"}, nil).Connect(t.Context(),
		&mcp.StreamableClientTransport{Endpoint: b.resource, HTTPClient: &http.Client{Transport: bearerTransport(keys[0])}}, nil))
	contains(t, "whoami", toJSON(must(session.CallTool(t.Context(), &mcp.CallToolParams{Name: "whoami"}))), "ci", "api_key")
	_ = session.Close()

	b.upstream.serve(sessionServer)
	b.reload(reasonSite("", "api_key "+other.Name+" {\nsha256 {env.HASH}\n}"))
	contains(t, "the challenge", b.wantReason(t, 401, "unknown_api_key", request{token: keys[0]}).challenge(), `error="invalid_token"`)
	b.wantReason(t, 200, "ok", request{token: other.Key})

	for _, args := range [][]string{{}, {"a", "b"}, {""}, {"a b"}, {"{env.A}"}, {keys[0]}} {
		misuse := b.command("", append([]string{"mcp-auth", "new-key"}, args...)...)
		equal(t, fmt.Sprint("exit code for ", args), misuse.code, 2)
		lacks(t, "the output", misuse.stdout+misuse.stderr, "mcpk_")
	}
}

func TestAKeysHolderIsACallerLikeAnyOther(t *testing.T) {
	t.Parallel()
	key, ci := apiKey("ci", "scopes write\nclaim team red\nclaim groups a b\nclaim limit 100\nclaim client_id runner\nclaim email ci@example.com")
	noScope, second := apiKey("no-scope", "claim team red")
	noClaim, third := apiKey("no-claim", "scopes read")
	old, fourth := apiKey("old", "expires 2020-01-01")
	_, fifth := apiKey("older", "expires 0001-01-01")
	b := newBed(t)
	config := reasonSite("", ci+second+third+fourth+fifth+`scopes read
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
	path := b.start(config).file("Caddyfile", b.config(config))
	b.wantLog(`"level":"warn"`, "api_key old (and 1 more) has expired")
	b.wantLog(`"level":"warn"`, "api_key no-scope lacks one of the block's scopes")
	b.wantLog(`"level":"warn"`, "api_key no-claim lacks one of the block's claims")

	b.want(t, 200, request{token: key, header: http.Header{"X-Auth-Subject": {"forged"}}})
	equal(t, "the identity", toJSON(providerIdentity(b.upstream.last().header)),
		`{"X-Auth-Client-Id":"runner","X-Auth-Issuer":"api_key","X-Auth-Scopes":"write read","X-Auth-Subject":"ci"}`)
	equal(t, "a claim", b.upstream.last().header.Get("X-Groups"), `["a","b"]`)

	namesake := b.token(jwt.MapClaims{"sub": "ci", "scope": "read", "team": "red"})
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
		{b.token(jwt.MapClaims{"iss": "api_key", "sub": "ci"}), "x", "{}", 401, "unknown_issuer", "issuer"},
	} {
		t.Run(tc.tool+" "+tc.reason, func(t *testing.T) {
			b.wantReason(t, tc.status, tc.reason, request{token: tc.token, body: rpc("tools/call", `{"name":"`+tc.tool+`","arguments":`+tc.arguments+`}`)})
			found, _ := b.explain(t, path, tc.token, "--tool", tc.tool, "--arguments", tc.arguments)
			equal(t, "explain", found.Reason+" at "+found.Steps[len(found.Steps)-1].Name, tc.reason+" at "+tc.lastStep)
		})
	}
	b.wantLog(`"issuer":"api_key"`, `"subject":"ci"`, `"name":"admin"`, "add the scope to its api_key")

	b.upstream.serve(answerJSON(`{"jsonrpc":"2.0","id":7,"result":{"tools":[{"name":"drop"},{"name":"mail"},{"name":"staff"}]}}`))
	contains(t, "the list", b.want(t, 200, request{token: key, body: rpc("tools/list", "{}")}).body, `"tools":[{"name":"mail"}]`)

	id := b.beginSession(t, key)
	b.wantSessionWorks(t, key, id)
	b.want(t, 404, inSession("POST", namesake, id))
	b.want(t, 404, inSession("POST", key, b.beginSession(t, namesake)))
}

func TestAKeyGoesNoFurtherThanTheBlock(t *testing.T) {
	t.Parallel()
	key, ci := apiKey("ci", "")
	wrong := token.NewAPIKey()
	b := newBed(t)
	c := b.serveBackChannel("")
	b.globals = "debug\nservers {\ntrace\n}"
	block := func(options string) string {
		return "mcp_auth {\nresource $RESOURCE\nissuer $ISSUER {\n" + ourCredentials + "introspection {\nalways\n}\n}\ndpop optional\n" + options + "\n}\n"
	}
	// The matcher and the proxy both try to hand the header on.
	siteOf := func(blocks string) string {
		return ":$PORT {\nlog\nroute {\n" + blocks + "reverse_proxy $UPSTREAM {\nheader_up X-Seen \"{header.Authorization} {re.sent.1} {vars.mcp_auth.client}\"\n}\n}\n}"
	}
	const capture = "policy {\nmethod ping {\npublic\nmatch header_regexp sent Authorization (.*)\n}\n}"
	b.start(siteOf(block("")))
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
			b.reload(siteOf(tc.blocks))
			calls := func() int { return b.issuer.count("/introspect") + b.issuer.count("/token") }
			before := calls()
			if b.want(t, tc.status, request{token: key}).status == 200 {
				lacks(t, "the upstream's request", toJSON(b.upstream.last().header), key[5:], `"Authorization"`)
			}
			for _, sent := range []string{wrong, "mcpk_x", key + "x", key + ".a.b", "Bearer " + key, "Bearer" + key, `"` + key + `"`, "<" + key + ">", "token=" + key, "ci:" + key, strings.ToUpper(key)} {
				b.want(t, 401, request{token: sent})
			}
			for _, sent := range []string{"DPoP " + key, "DPoP " + wrong, "DPoP ci:" + key, key, "Token " + key} {
				if b.do(request{header: http.Header{"Authorization": {sent}}}).status == 200 {
					equal(t, "the caller on a public method", tc.name+b.upstream.last().header.Get("X-Auth-Subject"), "a matcher")
					lacks(t, "the upstream's request", toJSON(b.upstream.last().header), key[5:])
				}
			}
			path := b.file("Caddyfile", b.config(siteOf(tc.blocks)))
			found, _ := b.explain(t, path, key)
			equal(t, "explain's status", max(found.HTTPStatus, 200), tc.status)
			lacks(t, "explain", toJSON(found), `"exchange"`)
			equal(t, "calls to the issuer", calls(), before)

			b.want(t, 200, c.grant(b, "opaque-"+hashOf(tc.name), nil))
			equal(t, "a token is shown to the issuer", calls() > before, true)
			if tc.name == "a matcher" {
				contains(t, "what a matcher gets of a token", b.upstream.last().header.Get("X-Seen"), "opaque-")
			}
		})
	}
	b.wantLog("log.trace", `"msg":"mcp_auth"`)
	b.wantLog("log.access", `"subject":"ci"`)
	b.wantLog(`"level":"warn"`, "upstream_token forward does not apply to an api_key")
	b.wantLog("an API key after DPoP")
	b.wantLog("an API key with no Bearer before it")
	lacks(t, "the log and the admin API", strings.ToLower(b.caddy.Log()+must(b.caddy.Get("/config/"))+must(b.caddy.Get("/metrics"))), key[5:25], wrong[5:25])
}

func TestABlockWithOnlyKeysNamesNoIssuer(t *testing.T) {
	t.Parallel()
	key, ci := apiKey("ci", "")
	b := newBed(t).start(keysOnlySite(ci))
	b.wantReason(t, 200, "ok", request{token: key})
	b.wantReason(t, 401, "no_token", request{})
	b.wantReason(t, 401, "unknown_api_key", request{token: b.token(nil)})
	b.wantLog("this block has no issuer")
	equal(t, "the metadata", b.do(request{method: "GET", path: wellKnown + "/mcp"}).body, `{"resource":"`+b.resource+`","bearer_methods_supported":["header"]}`)
	equal(t, "calls to the issuer", b.issuer.count("*"), 0)
}

func TestCheckAndExplainTakeAKeyFile(t *testing.T) {
	t.Parallel()
	key, ci := apiKey("ci", "scopes use")
	noScope, second := apiKey("no-scope", "")
	old, third := apiKey("old", "expires 2020-01-01")
	config := keysOnlySite("scopes use\n" + ci + second + third)
	b := newBed(t).start(config)
	b.upstream.serve(sampleserver.Handler(nil))
	for sent, want := range map[string]string{key: "accepted", noScope: "add the scope to its api_key", old: "the API key has expired", token.NewAPIKey(): "the API key is not known"} {
		result := b.command(sent, "mcp-auth", "check", b.resource, "--token-file", "-")
		equal(t, "check passes", result.code == 0, sent == key)
		contains(t, "check", result.stdout, want)
		lacks(t, "check", result.stdout+result.stderr, sent[5:], "introspection", "log in again")
	}

	path := b.file("Caddyfile", b.config(config))
	explain := func(content string) commandResult {
		return b.command("", "mcp-auth", "explain", "--config", path, "--token-file", b.file("key", content))
	}
	for form, content := range savedForms(key) {
		contains(t, form, explain(content).stdout, "pass  api key", "received: ci", "no expiry", "allowed (reason: ok)")
	}
	whole := explain(b.command("", "mcp-auth", "new-key", "ci").stdout)
	equal(t, "exit code for all that new-key printed", whole.code, 2)
	contains(t, "the message", whole.stderr, "save only the word that begins with mcpk_")
}

func TestAStreamEndsWithItsKeyOnlyIfThatExpires(t *testing.T) {
	t.Parallel()
	lasting, first := apiKey("lasting", "")
	b := protected(t, first+"end_streams_at_expiry\nleeway 0s")
	source := b.serveEvents()
	body := b.open(t.Context(), t, request{method: "GET", token: lasting})
	source.wantRelayed(t, body, "data: before\n\n")
	time.Sleep(200 * time.Millisecond)
	source.wantRelayed(t, body, "data: after\n\n")

	expiry := time.Now().Add(5 * time.Second)
	ending, second := apiKey("ending", "expires "+expiry.Format(time.RFC3339Nano))
	source = b.serveEvents()
	b.reload(reasonSite("", second+"end_streams_at_expiry\nleeway 1h"))
	body = b.open(t.Context(), t, request{method: "GET", token: ending})
	source.wantRelayed(t, body, "data: before\n\n")
	if rest, err := io.ReadAll(body); err != nil || len(rest) > 0 || time.Until(expiry) > 10*time.Millisecond {
		t.Errorf("the stream ended with %q and %v, %s before its key", rest, err, time.Until(expiry))
	}
	eventually(t, "the key's expiry", func() bool { return time.Now().After(expiry) })
	b.wantReason(t, 401, "api_key_expired", request{token: ending})
}

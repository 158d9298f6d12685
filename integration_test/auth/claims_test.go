package auth

import (
	"net/http"
	"os"
	"regexp"
	"strings"
	"testing"

	"github.com/golang-jwt/jwt/v5"

	"github.com/caddymcpauth/caddy-mcp-auth/integration_test/testbed"
	"github.com/caddymcpauth/caddy-mcp-auth/integration_test/testbed/assert"
)

func TestClaimLikeAppliesToBlocksRulesAndLists(t *testing.T) {
	t.Parallel()
	type m = jwt.MapClaims
	config := testbed.ReasonSite("", "claim_like email *@example.com *@*.example.com\nclaim email_verified true\npolicy {\ntool deploy claim_like groups ops-*\n}")
	b := testbed.New(t).Start(config)
	path := b.WriteFile("Caddyfile", b.Config(config))
	for name, tc := range map[string]struct {
		claims                m
		status                int
		step, expected, tools string
	}{
		"a member":         {m{"email": "A@Example.com", "email_verified": true, "groups": []string{"x", "ops-eu"}}, 200, "scopes", "none", `[{"name":"deploy"},{"name":"x"}]`},
		"another group":    {m{"email": "a@eu.example.com", "email_verified": true, "groups": []string{"dev-ops-eu"}}, 403, "rule", "groups like ops-*", `[{"name":"x"}]`},
		"another domain":   {m{"email": "a@badexample.com", "email_verified": true}, 403, "claim", "email like *@example.com or *@*.example.com", ""},
		"no verified mail": {m{"email": "a@example.com"}, 403, "claim", "email_verified: true", ""},
	} {
		t.Run(name, func(t *testing.T) {
			token := b.Token(tc.claims)
			b.Want(t, tc.status, testbed.Request{Token: token, Body: testbed.ToolCall("deploy")})
			found, _ := b.RunExplain(t, path, token, "--tool", "deploy")
			last := found.Steps[len(found.Steps)-1]
			assert.Equal(t, "explain", last.Name+": "+last.Expected, tc.step+": "+tc.expected)

			b.Upstream.SetHandler(testbed.RespondJSON(`{"jsonrpc":"2.0","id":7,"result":{"tools":[{"name":"deploy"},{"name":"x"}]}}`))
			if list := (testbed.Request{Token: token, Body: testbed.RPC("tools/list", "{}")}); tc.tools == "" {
				b.WantReason(t, 403, "wrong_claim", list)
			} else {
				assert.Contains(t, "the list", b.Want(t, 200, list).Body, `"tools":`+tc.tools)
			}
		})
	}
	assert.NotContains(t, "the log", b.Caddy.Log(), "claim_like")
	for line, warning := range map[string]string{
		"claim email *@example.com":                     "or use claim_like",
		"claim_like email *example.com":                 "has *example.com, which matches addresses at others' domains",
		"claim_like email *@example.*":                  "has *@example.*, which matches addresses at others' domains",
		"claim_like email *@*.com":                      "has *@*.com, which matches addresses at others' domains",
		"claim_like email .*@example.com":               "only * is special",
		"policy {\ntool x claim_like groups a* deny\n}": "deny is taken as a value",
	} {
		b.Reload(testbed.Site("", line))
		b.WantLog(`"level":"warn"`, warning)
	}
}

func TestSubjectClaimIdentifiesTheCallerOfJWTsAndOpaqueTokens(t *testing.T) {
	t.Parallel()
	type m = jwt.MapClaims
	b := testbed.New(t)
	c := b.ServeBackChannel("")
	config := testbed.ReasonSite(testbed.ClientCredentials+"introspection\nsubject_claim common_name", "")
	path := b.Start(config).WriteFile("Caddyfile", b.Config(config))
	for kind, issue := range map[string]func(name string, claims m) string{
		"jwt":    func(_ string, claims m) string { return b.Token(claims) },
		"opaque": func(name string, claims m) string { return c.Activate(b, "opaque-"+name, claims).Token },
	} {
		t.Run(kind, func(t *testing.T) {
			service := issue("a", m{"sub": "", "common_name": "service-a"})
			id := b.BeginSession(t, service)
			assert.Equal(t, "the subject", b.Upstream.LastRequest().Header.Get("X-Auth-Subject"), "service-a")
			b.Want(t, 404, testbed.InSession("POST", issue("b", m{"sub": "", "common_name": "service-b"}), id))
			b.WantReason(t, 401, "no_subject", testbed.Request{Token: issue("user", nil)})
			found, _ := b.RunExplain(t, path, service)
			assert.Contains(t, "explain", testbed.ToJSON(found), `"expected":"common_name","received":"service-a"`)
		})
	}
}

func TestTheCloudflareRecipeTakesTheTokenFromItsHeader(t *testing.T) {
	t.Parallel()
	route := regexp.MustCompile("(?s)## Cloudflare Access.*?```text\n(.*?)```").FindStringSubmatch(string(testbed.Must(os.ReadFile(providerPage))))[1]
	b := testbed.New(t).Start(":$PORT {\n" + strings.NewReplacer("...", "resource $RESOURCE\nissuer $ISSUER", "localhost:8000", "$UPSTREAM").Replace(route) + "}")
	token := b.Token(nil)
	b.Want(t, 200, testbed.Request{Token: "the client's own", Header: http.Header{"Cf-Access-Jwt-Assertion": {token}}})
	assert.NotContains(t, "the upstream's request", testbed.ToJSON(b.Upstream.LastRequest().Header), token)
	b.Want(t, 401, testbed.Request{Token: token})
}

func TestAnOriginThatMatchesAPatternGetsCORS(t *testing.T) {
	t.Parallel()
	b := testbed.New(t)
	b.Env = []string{"DOMAIN=example.com", "SUFFIX=com"}
	b.Start(testbed.Site("", "allow_origins moz-extension://* https://*.{env.DOMAIN} http://localhost:* https://*.github.io"))
	b.WantLog(`"level":"warn"`, "anybody can get a host under github.io")
	for origin, granted := range map[string]bool{
		"moz-extension://0b5e7c1a": true, "https://app.example.com": true, "http://localhost:6274": true,
		"chrome-extension://a": false, "https://badexample.com": false, "http://localhost.other.test:6274": false, "null": false,
	} {
		t.Run(origin, func(t *testing.T) {
			header := http.Header{"Origin": {origin}}
			preflight, call, named := 403, 403, ""
			if granted {
				preflight, call, named = 204, 200, origin
			}
			assert.Equal(t, "the preflight's grant", b.Want(t, preflight, testbed.Request{Method: "OPTIONS", Header: header}).Header.Get("Access-Control-Allow-Origin"), named)
			assert.Equal(t, "the call's grant", b.Want(t, call, testbed.Request{Token: b.Token(nil), Header: header}).Header.Get("Access-Control-Allow-Origin"), named)
		})
	}
	err := b.Caddy.Load(b.Config(testbed.Site("", "allow_origins https://*.{env.SUFFIX}")))
	if err == nil || !strings.Contains(err.Error(), "not yours") {
		t.Errorf("a pattern that is too wide once resolved gave %v", err)
	}
}

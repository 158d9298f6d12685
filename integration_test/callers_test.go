package integration

import (
	"net/http"
	"os"
	"regexp"
	"strings"
	"testing"

	"github.com/golang-jwt/jwt/v5"
)

func TestClaimLikeGuardsABlockARuleAndItsList(t *testing.T) {
	t.Parallel()
	type m = jwt.MapClaims
	config := reasonSite("", "claim_like email *@example.com *@*.example.com\nclaim email_verified true\npolicy {\ntool deploy claim_like groups ops-*\n}")
	b := newBed(t).start(config)
	path := b.file("Caddyfile", b.config(config))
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
			token := b.token(tc.claims)
			b.want(t, tc.status, request{token: token, body: toolCall("deploy")})
			found, _ := b.explain(t, path, token, "--tool", "deploy")
			last := found.Steps[len(found.Steps)-1]
			equal(t, "explain", last.Name+": "+last.Expected, tc.step+": "+tc.expected)

			b.upstream.serve(answerJSON(`{"jsonrpc":"2.0","id":7,"result":{"tools":[{"name":"deploy"},{"name":"x"}]}}`))
			if list := (request{token: token, body: rpc("tools/list", "{}")}); tc.tools == "" {
				b.wantReason(t, 403, "wrong_claim", list)
			} else {
				contains(t, "the list", b.want(t, 200, list).body, `"tools":`+tc.tools)
			}
		})
	}
	lacks(t, "the log", b.caddy.Log(), "claim_like")
	for line, warning := range map[string]string{
		"claim email *@example.com":                     "or use claim_like",
		"claim_like email *example.com":                 "has *example.com, which matches addresses at others' domains",
		"claim_like email *@example.*":                  "has *@example.*, which matches addresses at others' domains",
		"claim_like email *@*.com":                      "has *@*.com, which matches addresses at others' domains",
		"claim_like email .*@example.com":               "only * is special",
		"policy {\ntool x claim_like groups a* deny\n}": "deny is taken as a value",
	} {
		b.reload(site("", line))
		b.wantLog(`"level":"warn"`, warning)
	}
}

func TestSubjectClaimNamesTheCallerOfAnyToken(t *testing.T) {
	t.Parallel()
	type m = jwt.MapClaims
	b := newBed(t)
	c := b.serveBackChannel("")
	config := reasonSite(ourCredentials+"introspection\nsubject_claim common_name", "")
	path := b.start(config).file("Caddyfile", b.config(config))
	for kind, issue := range map[string]func(name string, claims m) string{
		"jwt":    func(_ string, claims m) string { return b.token(claims) },
		"opaque": func(name string, claims m) string { return c.grant(b, "opaque-"+name, claims).token },
	} {
		t.Run(kind, func(t *testing.T) {
			service := issue("a", m{"sub": "", "common_name": "service-a"})
			id := b.beginSession(t, service)
			equal(t, "the subject", b.upstream.last().header.Get("X-Auth-Subject"), "service-a")
			b.want(t, 404, inSession("POST", issue("b", m{"sub": "", "common_name": "service-b"}), id))
			b.wantReason(t, 401, "no_subject", request{token: issue("user", nil)})
			found, _ := b.explain(t, path, service)
			contains(t, "explain", toJSON(found), `"expected":"common_name","received":"service-a"`)
		})
	}
}

func TestTheCloudflareRecipeTakesTheTokenFromItsHeader(t *testing.T) {
	t.Parallel()
	route := regexp.MustCompile("(?s)## Cloudflare Access.*?```text\n(.*?)```").FindStringSubmatch(string(must(os.ReadFile(providerPage))))[1]
	b := newBed(t).start(":$PORT {\n" + strings.NewReplacer("...", "resource $RESOURCE\nissuer $ISSUER", "localhost:8000", "$UPSTREAM").Replace(route) + "}")
	token := b.token(nil)
	b.want(t, 200, request{token: "the client's own", header: http.Header{"Cf-Access-Jwt-Assertion": {token}}})
	lacks(t, "the upstream's request", toJSON(b.upstream.last().header), token)
	b.want(t, 401, request{token: token})
}

func TestAnOriginThatMatchesAPatternGetsCORS(t *testing.T) {
	t.Parallel()
	b := newBed(t)
	b.env = []string{"DOMAIN=example.com", "SUFFIX=com"}
	b.start(site("", "allow_origins moz-extension://* https://*.{env.DOMAIN} http://localhost:* https://*.github.io"))
	b.wantLog(`"level":"warn"`, "anybody can get a host under github.io")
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
			equal(t, "the preflight's grant", b.want(t, preflight, request{method: "OPTIONS", header: header}).header.Get("Access-Control-Allow-Origin"), named)
			equal(t, "the call's grant", b.want(t, call, request{token: b.token(nil), header: header}).header.Get("Access-Control-Allow-Origin"), named)
		})
	}
	err := b.caddy.Load(b.config(site("", "allow_origins https://*.{env.SUFFIX}")))
	if err == nil || !strings.Contains(err.Error(), "not yours") {
		t.Errorf("a pattern that is too wide once resolved gave %v", err)
	}
}

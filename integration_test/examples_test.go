package integration

import (
	"net/http"
	"os"
	"path/filepath"
	"regexp"
	"strings"
	"testing"

	"github.com/caddyserver/caddy/v2/caddyconfig/caddyfile"
	"github.com/golang-jwt/jwt/v5"

	"github.com/caddymcpauth/caddy-mcp-auth/internal/dev/mockidp"
	"github.com/caddymcpauth/caddy-mcp-auth/internal/dev/sampleserver"
)

func exampleText(name string) string {
	return string(must(os.ReadFile(filepath.Join("..", "examples", name+".Caddyfile"))))
}

// startExample runs a file of examples/ with only its addresses changed: the usual ones, and pairs of others.
func (b *bed) startExample(name string, addresses ...string) *bed {
	b.t.Helper()
	config := strings.NewReplacer(append(addresses, "\nmcp.example.com {", "\n:$PORT {", "https://mcp.example.com", "$ORIGIN",
		"https://auth.example.com", "$ISSUER", "localhost:8000", "$UPSTREAM", "127.0.0.1:8000", "$UPSTREAM")...).Replace(exampleText(name))
	if outside := regexp.MustCompile(`(?m)^\s*((issuer|jwks_url) https:.*|provider github \{)`).FindString(config); outside != "" {
		b.t.Fatalf("Caddy would call a host that is not the test's: %s", outside)
	}
	b.start(config)
	for _, line := range b.logLines(`"level":"warn"`) {
		if strings.Contains(line, `mcp_auth"`) || strings.Contains(line, `mcp_login"`) {
			b.t.Errorf("the example loads with a warning: %s", line)
		}
	}
	return b
}

var mcpUse = jwt.MapClaims{"scope": "mcp:use"}

func TestEveryExampleIsFormattedAndHasATest(t *testing.T) {
	t.Parallel()
	var tests strings.Builder
	for _, path := range must(filepath.Glob("*examples*_test.go")) {
		tests.Write(must(os.ReadFile(path)))
	}
	for _, file := range must(os.ReadDir("../examples")) {
		name := strings.TrimSuffix(file.Name(), ".Caddyfile")
		equal(t, name+" after caddy fmt", string(caddyfile.Format([]byte(exampleText(name)))), exampleText(name))
		equal(t, name+" is run", strings.Contains(tests.String(), `startExample("`+name+`"`), true)
	}
}

func TestExampleOpensTheHealthProbeAndNothingElse(t *testing.T) {
	t.Parallel()
	b := newBed(t).startExample("health-probe")
	b.want(t, 200, request{method: "GET", path: "/healthz", header: http.Header{"X-Auth-Subject": {"admin"}}})
	equal(t, "the probe's path", b.upstream.last().uri, "/healthz")
	equal(t, "the made-up subject", b.upstream.last().header.Get("X-Auth-Subject"), "")
	b.want(t, 200, request{method: "HEAD", path: "/healthz"})
	for _, c := range []struct {
		method, path string
		status       int
	}{
		{"POST", "/healthz", 401},
		{"POST", "/mcp", 401},
		{"GET", "/mcp", 401},
		{"GET", "/healthz/x", 401},
		{"GET", "/mcp/../healthz", 400},
		{"GET", "/HEALTHZ", 400},
	} {
		t.Run(c.method+" "+c.path, func(t *testing.T) { b.want(t, c.status, request{method: c.method, path: c.path}) })
	}
	b.upstream.serve(sampleserver.Handler(nil))
	checkURL(t, b, b.resource, b.token(mcpUse)).flags()
}

func TestExampleAsksForALoginAtOnceOnlyAtItsSecondURL(t *testing.T) {
	t.Parallel()
	b := newBed(t).startExample("always-login")
	const path = "/login/mcp"
	second := b.issuer.token(b.origin+path, mcpUse)
	for _, body := range []string{rpc("initialize", "{}"), toolCall("search_docs")} {
		b.want(t, 200, request{body: body})
		contains(t, "the challenge", b.want(t, 401, request{path: path, body: body}).challenge(), wellKnown+path, `scope="mcp:use"`)
		b.want(t, 200, request{path: path, body: body, token: second})
		equal(t, "the upstream's path", b.upstream.last().uri, "/mcp")
	}
	b.want(t, 401, request{body: toolCall("whoami")})
	b.want(t, 403, request{body: toolCall("debug_dump"), token: b.token(mcpUse)})
	b.want(t, 403, request{body: toolCall("debug_dump"), token: second, path: path})

	b.upstream.serve(sampleserver.Handler(nil))
	checkURL(t, b, b.resource, b.token(mcpUse)).flags("public")
	checkURL(t, b, b.origin+path, second).flags()
}

func TestExampleGivesTheUpstreamItsKeyAndKeepsItFromClients(t *testing.T) {
	t.Parallel()
	const key = "the-upstreams-own-key"
	b := newBed(t)
	b.env, b.globals = []string{"UPSTREAM_KEY=" + key}, "debug"
	b.startExample("upstream-key")
	b.want(t, 200, request{token: b.token(mcpUse)})
	equal(t, "Authorization", b.upstream.last().header.Get("Authorization"), "Bearer "+key)
	equal(t, "the subject", b.upstream.last().header.Get("X-Auth-Subject"), "user-1")
	b.want(t, 401, request{})
	b.want(t, 401, request{token: key})
	b.want(t, 405, request{method: "TRACE", token: b.token(mcpUse)})

	b.upstream.serve(answer(401, "text/plain", "a stale key"))
	stale := b.do(request{token: b.token(mcpUse)})
	equal(t, "the status with a stale key", stale.status, 502)
	equal(t, "its challenge", stale.challenge(), "")
	b.wantLog(`"warn"`, "upstream_unauthorized")
	lacks(t, "the log and the config", b.caddy.Log()+must(b.caddy.Get("/config/")), key)
}

func TestExampleTakesTheTokenFromCloudflaresHeaderAlone(t *testing.T) {
	t.Parallel()
	const team, tag = "https://your-team.cloudflareaccess.com", "your-application-aud-tag"
	b := newBed(t).startExample("cloudflare-access", team+"/cdn-cgi/access/certs", "$ISSUER/jwks", team, "$ISSUER")
	assertion := func(audience, email string) string {
		return b.issuer.token("", jwt.MapClaims{"aud": []string{audience}, "type": "app", "email": email, "client_id": nil})
	}
	through := func(token, tool string) request {
		return request{token: "opaque-to-all-but-access", body: toolCall(tool),
			header: http.Header{"Cf-Access-Jwt-Assertion": {token}, "Cookie": {"CF_Authorization=" + token}}}
	}
	user := assertion(tag, "user@example.com")
	b.want(t, 200, through(user, "search"))
	seen := b.upstream.last().header
	equal(t, "the subject", seen.Get("X-Auth-Subject"), "user-1")
	equal(t, "the address", seen.Get("X-Auth-Email"), "user@example.com")
	lacks(t, "the upstream's headers", toJSON(seen), user, "opaque")

	service := b.issuer.token(tag, jwt.MapClaims{"sub": "", "common_name": "ci.access", "client_id": nil})
	b.want(t, 200, through(service, "search"))
	equal(t, "a service's subject", b.upstream.last().header.Get("X-Auth-Subject"), "ci.access")

	b.want(t, 403, through(user, "delete_all"))
	b.want(t, 403, through(service, "delete_all"))
	b.want(t, 200, through(assertion(tag, "admin@example.com"), "delete_all"))
	b.want(t, 401, through(assertion("another-application", "admin@example.com"), "search"))
	b.want(t, 401, request{})
	b.want(t, 401, request{token: user})
}

func TestExampleKeepsEachTenantToItsOwnHost(t *testing.T) {
	t.Parallel()
	b, second := newBed(t), newUpstream(t)
	b.startExample("tenants", "\t{args[0]}.example.com {", "\thttp://{args[0]}.example.com:$PORT {", "localhost:8001", second.address)
	call := func(host, audience, tenant string) request {
		return request{host: host + ".example.com", token: b.issuer.token("https://"+audience+".example.com/mcp", jwt.MapClaims{"scope": "mcp:use", "tenant": tenant})}
	}
	for name, server := range map[string]*upstream{"acme": b.upstream, "globex": second} {
		b.want(t, 200, call(name, name, name))
		equal(t, "requests to the server of "+name, server.count(), 1)
		contains(t, "the metadata", b.do(request{method: "GET", host: name + ".example.com", path: wellKnown + "/mcp"}).body, `"https://`+name+`.example.com/mcp"`)
	}
	b.want(t, 401, call("acme", "globex", "globex"))
	b.want(t, 403, call("acme", "acme", "globex"))
	b.do(call("initech", "acme", "acme"))
	equal(t, "requests to both servers", b.upstream.count()+second.count(), 2)
}

func TestExampleGivesGitHubUsersTheRolesOfTheirTeams(t *testing.T) {
	t.Parallel()
	b := newLoginBed(t, mockidp.GitHub)
	b.env = []string{"GITHUB_CLIENT_ID=" + b.idp.ClientID, "GITHUB_CLIENT_SECRET=" + b.idp.ClientSecret}
	b.startExample("github-teams", "provider github {", "provider github "+b.idp.URL+" {")
	b.upstream.serve(answerJSON(`{"jsonrpc":"2.0","id":7,"result":{"tools":[{"name":"list_issues"},{"name":"create_issue"},{"name":"delete_repo"}]}}`))
	asked := regexp.MustCompile(`scope="(.*?)"`).FindStringSubmatch(b.want(t, 401, request{}).challenge())[1]

	for _, c := range []struct {
		user, team string
		standing   mockidp.Membership
		tools      string
	}{
		{"member", "acme/sales", mockidp.Active, "list_issues"},
		{"developer", "acme/developers", mockidp.Active, "list_issues create_issue"},
		{"operator", "acme/ops", mockidp.Active, "list_issues create_issue delete_repo"},
		{"invited", "acme/ops", mockidp.Pending, "list_issues"},
	} {
		t.Run(c.user, func(t *testing.T) {
			b.idp.SetMembership(c.user, "acme", mockidp.Active)
			b.idp.SetMembership(c.user, c.team, c.standing)
			client := b.newClient()
			client.Scope = asked
			tokens, err := client.Login(t.Context(), b.browser(c.user))
			if err != nil {
				t.Fatal(err)
			}
			list := b.want(t, 200, request{token: tokens.AccessToken, body: rpc("tools/list", "{}")}).body
			equal(t, "the name that the server gets", b.upstream.last().header.Get("X-Auth-Login"), c.user)
			for _, tool := range []string{"list_issues", "create_issue", "delete_repo"} {
				status := 403
				if strings.Contains(c.tools, tool) {
					status = 200
				}
				b.want(t, status, request{token: tokens.AccessToken, body: toolCall(tool)})
				equal(t, tool+" is listed", strings.Contains(list, tool), status == 200)
			}
		})
	}
	equal(t, "the status for a user outside the organization", b.stoppedAt("stranger").Status, 403)
}

package docs

import (
	"net/http"
	"os"
	"path/filepath"
	"regexp"
	"strings"
	"testing"

	"github.com/caddyserver/caddy/v2/caddyconfig/caddyfile"
	"github.com/golang-jwt/jwt/v5"

	"github.com/caddymcpauth/caddy-mcp-auth/integration_test/testbed"
	"github.com/caddymcpauth/caddy-mcp-auth/integration_test/testbed/assert"
	"github.com/caddymcpauth/caddy-mcp-auth/internal/dev/mockidp"
	"github.com/caddymcpauth/caddy-mcp-auth/internal/dev/sampleserver"
)

var mcpUse = jwt.MapClaims{"scope": "mcp:use"}

func TestEveryExampleIsFormattedAndHasATest(t *testing.T) {
	t.Parallel()
	var tests strings.Builder
	for _, path := range testbed.Must(filepath.Glob("../*/*examples*_test.go")) {
		tests.Write(testbed.Must(os.ReadFile(path)))
	}
	for _, file := range testbed.Must(os.ReadDir("../../examples")) {
		name := strings.TrimSuffix(file.Name(), ".Caddyfile")
		assert.Equal(t, name+" after caddy fmt", string(caddyfile.Format([]byte(testbed.ReadExample(name)))), testbed.ReadExample(name))
		assert.Equal(t, name+" is run", strings.Contains(tests.String(), `StartExample("`+name+`"`), true)
	}
}

func TestExampleOpensTheHealthProbeAndNothingElse(t *testing.T) {
	t.Parallel()
	b := testbed.New(t).StartExample("health-probe")
	b.Want(t, 200, testbed.Request{Method: "GET", Path: "/healthz", Header: http.Header{"X-Auth-Subject": {"admin"}}})
	assert.Equal(t, "the probe's path", b.Upstream.LastRequest().URI, "/healthz")
	assert.Equal(t, "the made-up subject", b.Upstream.LastRequest().Header.Get("X-Auth-Subject"), "")
	b.Want(t, 200, testbed.Request{Method: "HEAD", Path: "/healthz"})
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
		t.Run(c.method+" "+c.path, func(t *testing.T) { b.Want(t, c.status, testbed.Request{Method: c.method, Path: c.path}) })
	}
	b.Upstream.SetHandler(sampleserver.Handler(nil))
	testbed.RunCheck(t, b, b.Resource, b.Token(mcpUse)).WantProblemsAt()
}

func TestExampleRequiresALoginFromTheStartOnlyAtItsSecondURL(t *testing.T) {
	t.Parallel()
	b := testbed.New(t).StartExample("always-login")
	const path = "/login/mcp"
	second := b.Issuer.Token(b.Origin+path, mcpUse)
	for _, body := range []string{testbed.RPC("initialize", "{}"), testbed.ToolCall("search_docs")} {
		b.Want(t, 200, testbed.Request{Body: body})
		assert.Contains(t, "the challenge", b.Want(t, 401, testbed.Request{Path: path, Body: body}).Challenge(), testbed.ResourceMetadataPath+path, `scope="mcp:use"`)
		b.Want(t, 200, testbed.Request{Path: path, Body: body, Token: second})
		assert.Equal(t, "the upstream's path", b.Upstream.LastRequest().URI, "/mcp")
	}
	b.Want(t, 401, testbed.Request{Body: testbed.ToolCall("whoami")})
	b.Want(t, 403, testbed.Request{Body: testbed.ToolCall("debug_dump"), Token: b.Token(mcpUse)})
	b.Want(t, 403, testbed.Request{Body: testbed.ToolCall("debug_dump"), Token: second, Path: path})

	b.Upstream.SetHandler(sampleserver.Handler(nil))
	testbed.RunCheck(t, b, b.Resource, b.Token(mcpUse)).WantProblemsAt("public")
	testbed.RunCheck(t, b, b.Origin+path, second).WantProblemsAt()
}

func TestExampleGivesTheUpstreamItsKeyAndKeepsItFromClients(t *testing.T) {
	t.Parallel()
	const key = "the-upstreams-own-key"
	b := testbed.New(t)
	b.Env, b.GlobalOptions = []string{"UPSTREAM_KEY=" + key}, "debug"
	b.StartExample("upstream-key")
	b.Want(t, 200, testbed.Request{Token: b.Token(mcpUse)})
	assert.Equal(t, "Authorization", b.Upstream.LastRequest().Header.Get("Authorization"), "Bearer "+key)
	assert.Equal(t, "the subject", b.Upstream.LastRequest().Header.Get("X-Auth-Subject"), "user-1")
	b.Want(t, 401, testbed.Request{})
	b.Want(t, 401, testbed.Request{Token: key})
	b.Want(t, 405, testbed.Request{Method: "TRACE", Token: b.Token(mcpUse)})

	b.Upstream.SetHandler(testbed.Respond(401, "text/plain", "a stale key"))
	stale := b.Do(testbed.Request{Token: b.Token(mcpUse)})
	assert.Equal(t, "the status with a stale key", stale.Status, 502)
	assert.Equal(t, "its challenge", stale.Challenge(), "")
	b.WantLog(`"warn"`, "upstream_unauthorized")
	assert.NotContains(t, "the log and the config", b.Caddy.Log()+testbed.Must(b.Caddy.Get("/config/")), key)
}

func TestExampleAcceptsATokenOnlyInCloudflaresHeader(t *testing.T) {
	t.Parallel()
	const team, tag = "https://your-team.cloudflareaccess.com", "your-application-aud-tag"
	b := testbed.New(t).StartExample("cloudflare-access", team+"/cdn-cgi/access/certs", "$ISSUER/jwks", team, "$ISSUER")
	assertion := func(audience, email string) string {
		return b.Issuer.Token("", jwt.MapClaims{"aud": []string{audience}, "type": "app", "email": email, "client_id": nil})
	}
	through := func(token, tool string) testbed.Request {
		return testbed.Request{Token: "opaque-to-all-but-access", Body: testbed.ToolCall(tool),
			Header: http.Header{"Cf-Access-Jwt-Assertion": {token}, "Cookie": {"CF_Authorization=" + token}}}
	}
	user := assertion(tag, "user@example.com")
	b.Want(t, 200, through(user, "search"))
	seen := b.Upstream.LastRequest().Header
	assert.Equal(t, "the subject", seen.Get("X-Auth-Subject"), "user-1")
	assert.Equal(t, "the address", seen.Get("X-Auth-Email"), "user@example.com")
	assert.NotContains(t, "the upstream's headers", testbed.ToJSON(seen), user, "opaque")

	service := b.Issuer.Token(tag, jwt.MapClaims{"sub": "", "common_name": "ci.access", "client_id": nil})
	b.Want(t, 200, through(service, "search"))
	assert.Equal(t, "a service's subject", b.Upstream.LastRequest().Header.Get("X-Auth-Subject"), "ci.access")

	b.Want(t, 403, through(user, "delete_all"))
	b.Want(t, 403, through(service, "delete_all"))
	b.Want(t, 200, through(assertion(tag, "admin@example.com"), "delete_all"))
	b.Want(t, 401, through(assertion("another-application", "admin@example.com"), "search"))
	b.Want(t, 401, testbed.Request{})
	b.Want(t, 401, testbed.Request{Token: user})
}

func TestExampleKeepsEachTenantToItsOwnHost(t *testing.T) {
	t.Parallel()
	b, second := testbed.New(t), testbed.NewUpstream(t)
	b.StartExample("tenants", "\t{args[0]}.example.com {", "\thttp://{args[0]}.example.com:$PORT {", "localhost:8001", second.Address)
	call := func(host, audience, tenant string) testbed.Request {
		return testbed.Request{Host: host + ".example.com", Token: b.Issuer.Token("https://"+audience+".example.com/mcp", jwt.MapClaims{"scope": "mcp:use", "tenant": tenant})}
	}
	for name, server := range map[string]*testbed.Upstream{"acme": b.Upstream, "globex": second} {
		b.Want(t, 200, call(name, name, name))
		assert.Equal(t, "requests to the server of "+name, server.RequestCount(), 1)
		assert.Contains(t, "the metadata", b.Do(testbed.Request{Method: "GET", Host: name + ".example.com", Path: testbed.ResourceMetadataPath + "/mcp"}).Body, `"https://`+name+`.example.com/mcp"`)
	}
	b.Want(t, 401, call("acme", "globex", "globex"))
	b.Want(t, 403, call("acme", "acme", "globex"))
	b.Do(call("initech", "acme", "acme"))
	assert.Equal(t, "requests to both servers", b.Upstream.RequestCount()+second.RequestCount(), 2)
}

func TestExampleGivesGitHubUsersTheRolesOfTheirTeams(t *testing.T) {
	t.Parallel()
	b := testbed.NewLoginBed(t, mockidp.GitHub)
	b.Env = []string{"GITHUB_CLIENT_ID=" + b.Provider.ClientID, "GITHUB_CLIENT_SECRET=" + b.Provider.ClientSecret}
	b.StartExample("github-teams", "provider github {", "provider github "+b.Provider.URL+" {")
	b.Upstream.SetHandler(testbed.RespondJSON(`{"jsonrpc":"2.0","id":7,"result":{"tools":[{"name":"list_issues"},{"name":"create_issue"},{"name":"delete_repo"}]}}`))
	asked := regexp.MustCompile(`scope="(.*?)"`).FindStringSubmatch(b.Want(t, 401, testbed.Request{}).Challenge())[1]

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
			b.Provider.SetMembership(c.user, "acme", mockidp.Active)
			b.Provider.SetMembership(c.user, c.team, c.standing)
			client := b.NewClient()
			client.Scope = asked
			tokens, err := client.Login(t.Context(), b.NewBrowser(c.user))
			if err != nil {
				t.Fatal(err)
			}
			list := b.Want(t, 200, testbed.Request{Token: tokens.AccessToken, Body: testbed.RPC("tools/list", "{}")}).Body
			assert.Equal(t, "the name that the server gets", b.Upstream.LastRequest().Header.Get("X-Auth-Login"), c.user)
			for _, tool := range []string{"list_issues", "create_issue", "delete_repo"} {
				status := 403
				if strings.Contains(c.tools, tool) {
					status = 200
				}
				b.Want(t, status, testbed.Request{Token: tokens.AccessToken, Body: testbed.ToolCall(tool)})
				assert.Equal(t, tool+" is listed", strings.Contains(list, tool), status == 200)
			}
		})
	}
	assert.Equal(t, "the status for a user outside the organization", b.WantLoginStopped("stranger").Status, 403)
}

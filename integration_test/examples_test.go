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

func ReadExample(name string) string {
	return string(Must(os.ReadFile(filepath.Join("..", "examples", name+".Caddyfile"))))
}

// StartExample runs a file of examples/ with only its addresses changed: the usual ones, and pairs of others.
func (b *Bed) StartExample(name string, addresses ...string) *Bed {
	b.T.Helper()
	config := strings.NewReplacer(append(addresses, "\nmcp.example.com {", "\n:$PORT {", "https://mcp.example.com", "$ORIGIN",
		"https://auth.example.com", "$ISSUER", "localhost:8000", "$UPSTREAM", "127.0.0.1:8000", "$UPSTREAM")...).Replace(ReadExample(name))
	if outside := regexp.MustCompile(`(?m)^\s*((issuer|jwks_url) https:.*|provider github \{)`).FindString(config); outside != "" {
		b.T.Fatalf("Caddy would call a host that is not the test's: %s", outside)
	}
	b.Start(config)
	for _, line := range b.LogLines(`"level":"warn"`) {
		if strings.Contains(line, `mcp_auth"`) || strings.Contains(line, `mcp_login"`) {
			b.T.Errorf("the example loads with a warning: %s", line)
		}
	}
	return b
}

var mcpUse = jwt.MapClaims{"scope": "mcp:use"}

func TestEveryExampleIsFormattedAndHasATest(t *testing.T) {
	t.Parallel()
	var tests strings.Builder
	for _, path := range Must(filepath.Glob("*examples*_test.go")) {
		tests.Write(Must(os.ReadFile(path)))
	}
	for _, file := range Must(os.ReadDir("../examples")) {
		name := strings.TrimSuffix(file.Name(), ".Caddyfile")
		Equal(t, name+" after caddy fmt", string(caddyfile.Format([]byte(ReadExample(name)))), ReadExample(name))
		Equal(t, name+" is run", strings.Contains(tests.String(), `startExample("`+name+`"`), true)
	}
}

func TestExampleOpensTheHealthProbeAndNothingElse(t *testing.T) {
	t.Parallel()
	b := New(t).StartExample("health-probe")
	b.Want(t, 200, Request{Method: "GET", Path: "/healthz", Header: http.Header{"X-Auth-Subject": {"admin"}}})
	Equal(t, "the probe's path", b.Upstream.LastRequest().URI, "/healthz")
	Equal(t, "the made-up subject", b.Upstream.LastRequest().Header.Get("X-Auth-Subject"), "")
	b.Want(t, 200, Request{Method: "HEAD", Path: "/healthz"})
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
		t.Run(c.method+" "+c.path, func(t *testing.T) { b.Want(t, c.status, Request{Method: c.method, Path: c.path}) })
	}
	b.Upstream.SetHandler(sampleserver.Handler(nil))
	RunCheck(t, b, b.Resource, b.Token(mcpUse)).WantProblemsAt()
}

func TestExampleAsksForALoginAtOnceOnlyAtItsSecondURL(t *testing.T) {
	t.Parallel()
	b := New(t).StartExample("always-login")
	const path = "/login/mcp"
	second := b.Issuer.Token(b.Origin+path, mcpUse)
	for _, body := range []string{RPC("initialize", "{}"), ToolCall("search_docs")} {
		b.Want(t, 200, Request{Body: body})
		Contains(t, "the challenge", b.Want(t, 401, Request{Path: path, Body: body}).Challenge(), ResourceMetadataPath+path, `scope="mcp:use"`)
		b.Want(t, 200, Request{Path: path, Body: body, Token: second})
		Equal(t, "the upstream's path", b.Upstream.LastRequest().URI, "/mcp")
	}
	b.Want(t, 401, Request{Body: ToolCall("whoami")})
	b.Want(t, 403, Request{Body: ToolCall("debug_dump"), Token: b.Token(mcpUse)})
	b.Want(t, 403, Request{Body: ToolCall("debug_dump"), Token: second, Path: path})

	b.Upstream.SetHandler(sampleserver.Handler(nil))
	RunCheck(t, b, b.Resource, b.Token(mcpUse)).WantProblemsAt("public")
	RunCheck(t, b, b.Origin+path, second).WantProblemsAt()
}

func TestExampleGivesTheUpstreamItsKeyAndKeepsItFromClients(t *testing.T) {
	t.Parallel()
	const key = "the-upstreams-own-key"
	b := New(t)
	b.Env, b.GlobalOptions = []string{"UPSTREAM_KEY=" + key}, "debug"
	b.StartExample("upstream-key")
	b.Want(t, 200, Request{Token: b.Token(mcpUse)})
	Equal(t, "Authorization", b.Upstream.LastRequest().Header.Get("Authorization"), "Bearer "+key)
	Equal(t, "the subject", b.Upstream.LastRequest().Header.Get("X-Auth-Subject"), "user-1")
	b.Want(t, 401, Request{})
	b.Want(t, 401, Request{Token: key})
	b.Want(t, 405, Request{Method: "TRACE", Token: b.Token(mcpUse)})

	b.Upstream.SetHandler(Respond(401, "text/plain", "a stale key"))
	stale := b.Do(Request{Token: b.Token(mcpUse)})
	Equal(t, "the status with a stale key", stale.Status, 502)
	Equal(t, "its challenge", stale.Challenge(), "")
	b.WantLog(`"warn"`, "upstream_unauthorized")
	NotContains(t, "the log and the config", b.Caddy.Log()+Must(b.Caddy.Get("/config/")), key)
}

func TestExampleTakesTheTokenFromCloudflaresHeaderAlone(t *testing.T) {
	t.Parallel()
	const team, tag = "https://your-team.cloudflareaccess.com", "your-application-aud-tag"
	b := New(t).StartExample("cloudflare-access", team+"/cdn-cgi/access/certs", "$ISSUER/jwks", team, "$ISSUER")
	assertion := func(audience, email string) string {
		return b.Issuer.Token("", jwt.MapClaims{"aud": []string{audience}, "type": "app", "email": email, "client_id": nil})
	}
	through := func(token, tool string) Request {
		return Request{Token: "opaque-to-all-but-access", Body: ToolCall(tool),
			Header: http.Header{"Cf-Access-Jwt-Assertion": {token}, "Cookie": {"CF_Authorization=" + token}}}
	}
	user := assertion(tag, "user@example.com")
	b.Want(t, 200, through(user, "search"))
	seen := b.Upstream.LastRequest().Header
	Equal(t, "the subject", seen.Get("X-Auth-Subject"), "user-1")
	Equal(t, "the address", seen.Get("X-Auth-Email"), "user@example.com")
	NotContains(t, "the upstream's headers", ToJSON(seen), user, "opaque")

	service := b.Issuer.Token(tag, jwt.MapClaims{"sub": "", "common_name": "ci.access", "client_id": nil})
	b.Want(t, 200, through(service, "search"))
	Equal(t, "a service's subject", b.Upstream.LastRequest().Header.Get("X-Auth-Subject"), "ci.access")

	b.Want(t, 403, through(user, "delete_all"))
	b.Want(t, 403, through(service, "delete_all"))
	b.Want(t, 200, through(assertion(tag, "admin@example.com"), "delete_all"))
	b.Want(t, 401, through(assertion("another-application", "admin@example.com"), "search"))
	b.Want(t, 401, Request{})
	b.Want(t, 401, Request{Token: user})
}

func TestExampleKeepsEachTenantToItsOwnHost(t *testing.T) {
	t.Parallel()
	b, second := New(t), NewUpstream(t)
	b.StartExample("tenants", "\t{args[0]}.example.com {", "\thttp://{args[0]}.example.com:$PORT {", "localhost:8001", second.Address)
	call := func(host, audience, tenant string) Request {
		return Request{Host: host + ".example.com", Token: b.Issuer.Token("https://"+audience+".example.com/mcp", jwt.MapClaims{"scope": "mcp:use", "tenant": tenant})}
	}
	for name, server := range map[string]*Upstream{"acme": b.Upstream, "globex": second} {
		b.Want(t, 200, call(name, name, name))
		Equal(t, "requests to the server of "+name, server.RequestCount(), 1)
		Contains(t, "the metadata", b.Do(Request{Method: "GET", Host: name + ".example.com", Path: ResourceMetadataPath + "/mcp"}).Body, `"https://`+name+`.example.com/mcp"`)
	}
	b.Want(t, 401, call("acme", "globex", "globex"))
	b.Want(t, 403, call("acme", "acme", "globex"))
	b.Do(call("initech", "acme", "acme"))
	Equal(t, "requests to both servers", b.Upstream.RequestCount()+second.RequestCount(), 2)
}

func TestExampleGivesGitHubUsersTheRolesOfTheirTeams(t *testing.T) {
	t.Parallel()
	b := NewLoginBed(t, mockidp.GitHub)
	b.Env = []string{"GITHUB_CLIENT_ID=" + b.Provider.ClientID, "GITHUB_CLIENT_SECRET=" + b.Provider.ClientSecret}
	b.StartExample("github-teams", "provider github {", "provider github "+b.Provider.URL+" {")
	b.Upstream.SetHandler(RespondJSON(`{"jsonrpc":"2.0","id":7,"result":{"tools":[{"name":"list_issues"},{"name":"create_issue"},{"name":"delete_repo"}]}}`))
	asked := regexp.MustCompile(`scope="(.*?)"`).FindStringSubmatch(b.Want(t, 401, Request{}).Challenge())[1]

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
			list := b.Want(t, 200, Request{Token: tokens.AccessToken, Body: RPC("tools/list", "{}")}).Body
			Equal(t, "the name that the server gets", b.Upstream.LastRequest().Header.Get("X-Auth-Login"), c.user)
			for _, tool := range []string{"list_issues", "create_issue", "delete_repo"} {
				status := 403
				if strings.Contains(c.tools, tool) {
					status = 200
				}
				b.Want(t, status, Request{Token: tokens.AccessToken, Body: ToolCall(tool)})
				Equal(t, tool+" is listed", strings.Contains(list, tool), status == 200)
			}
		})
	}
	Equal(t, "the status for a user outside the organization", b.WantLoginStopped("stranger").Status, 403)
}

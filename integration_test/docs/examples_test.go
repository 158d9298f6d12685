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

// withUseScope gives a token the scope that the examples require.
var withUseScope = jwt.MapClaims{"scope": "mcp:use"}

func TestEveryExampleIsFormattedAndHasATest(t *testing.T) {
	t.Parallel()
	var testSource strings.Builder
	for _, path := range testbed.Must(filepath.Glob("../*/*examples*_test.go")) {
		testSource.WriteString(readFile(path))
	}

	for _, file := range testbed.Must(os.ReadDir(repoRoot + "/examples")) {
		name := strings.TrimSuffix(file.Name(), ".Caddyfile")
		example := testbed.ReadExample(name)
		formatted := string(caddyfile.Format([]byte(example)))
		assert.Equal(t, name+" after caddy fmt", formatted, example)

		hasTest := strings.Contains(testSource.String(), `StartExample("`+name+`"`)
		assert.Equal(t, name+" is run", hasTest, true)
	}
}

func TestExampleOpensTheHealthProbeAndNothingElse(t *testing.T) {
	t.Parallel()
	b := testbed.New(t).StartExample("health-probe")

	b.Want(t, 200, testbed.Request{Method: "GET", Path: "/healthz", Header: http.Header{"X-Auth-Subject": {"admin"}}})
	forwarded := b.Upstream.LastRequest()
	assert.Equal(t, "the probe's path", forwarded.URI, "/healthz")
	assert.Equal(t, "the made-up subject", forwarded.Header.Get("X-Auth-Subject"), "")
	b.Want(t, 200, testbed.Request{Method: "HEAD", Path: "/healthz"})

	for _, tc := range []struct {
		method string
		path   string
		status int
	}{
		{"POST", "/healthz", 401},
		{"POST", "/mcp", 401},
		{"GET", "/mcp", 401},
		{"GET", "/healthz/x", 401},
		{"GET", "/mcp/../healthz", 400},
		{"GET", "/HEALTHZ", 400},
	} {
		t.Run(tc.method+" "+tc.path, func(t *testing.T) {
			b.Want(t, tc.status, testbed.Request{Method: tc.method, Path: tc.path})
		})
	}

	// With a real MCP server, the check command finds no problem.
	b.Upstream.SetHandler(sampleserver.Handler(nil))
	testbed.RunCheck(t, b, b.Resource, b.Token(withUseScope)).WantProblemsAt()
}

func TestExampleRequiresALoginFromTheStartOnlyAtItsSecondURL(t *testing.T) {
	t.Parallel()
	b := testbed.New(t).StartExample("always-login")
	const secondPath = "/login/mcp"
	firstURLToken := b.Token(withUseScope)
	secondURLToken := b.Issuer.Token(b.Origin+secondPath, withUseScope)

	// What is public at the first URL needs a token at the second.
	for _, body := range []string{testbed.RPC("initialize", "{}"), testbed.ToolCall("search_docs")} {
		b.Want(t, 200, testbed.Request{Body: body})

		got := b.Want(t, 401, testbed.Request{Path: secondPath, Body: body})
		assert.Contains(t, "the challenge", got.Challenge(), testbed.ResourceMetadataPath+secondPath, `scope="mcp:use"`)

		b.Want(t, 200, testbed.Request{Path: secondPath, Body: body, Token: secondURLToken})
		assert.Equal(t, "the upstream's path", b.Upstream.LastRequest().URI, "/mcp")
	}

	// Other tools need a token at the first URL too, and a denied tool is denied at both.
	b.Want(t, 401, testbed.Request{Body: testbed.ToolCall("whoami")})
	b.Want(t, 403, testbed.Request{Body: testbed.ToolCall("debug_dump"), Token: firstURLToken})
	b.Want(t, 403, testbed.Request{Body: testbed.ToolCall("debug_dump"), Token: secondURLToken, Path: secondPath})

	// The check command warns about the public rule only at the first URL.
	b.Upstream.SetHandler(sampleserver.Handler(nil))
	testbed.RunCheck(t, b, b.Resource, firstURLToken).WantProblemsAt("public")
	testbed.RunCheck(t, b, b.Origin+secondPath, secondURLToken).WantProblemsAt()
}

func TestExampleGivesTheUpstreamItsKeyAndKeepsItFromClients(t *testing.T) {
	t.Parallel()
	const upstreamKey = "the-upstreams-own-key"
	b := testbed.New(t)
	b.Env = []string{"UPSTREAM_KEY=" + upstreamKey}
	b.GlobalOptions = "debug"
	b.StartExample("upstream-key")
	token := b.Token(withUseScope)

	b.Want(t, 200, testbed.Request{Token: token})
	forwarded := b.Upstream.LastRequest()
	assert.Equal(t, "Authorization", forwarded.Header.Get("Authorization"), "Bearer "+upstreamKey)
	assert.Equal(t, "the subject", forwarded.Header.Get("X-Auth-Subject"), "user-1")

	b.Want(t, 401, testbed.Request{})
	b.Want(t, 401, testbed.Request{Token: upstreamKey})

	// The response to a TRACE would echo the request, and the key with it.
	b.Want(t, 405, testbed.Request{Method: "TRACE", Token: token})

	// If the upstream refuses its key, a new login would not help, so the client gets no challenge.
	b.Upstream.SetHandler(testbed.Respond(401, "text/plain", "a stale key"))
	got := b.Do(testbed.Request{Token: token})
	assert.Equal(t, "the status with a stale key", got.Status, 502)
	assert.Equal(t, "its challenge", got.Challenge(), "")
	b.WantLog(`"warn"`, "upstream_unauthorized")

	assert.NotContains(t, "the log", b.Caddy.Log(), upstreamKey)
	assert.NotContains(t, "the config", testbed.Must(b.Caddy.Get("/config/")), upstreamKey)
}

func TestExampleAcceptsATokenOnlyInCloudflaresHeader(t *testing.T) {
	t.Parallel()
	const (
		teamURL     = "https://your-team.cloudflareaccess.com"
		audienceTag = "your-application-aud-tag"
	)
	b := testbed.New(t).StartExample("cloudflare-access",
		teamURL+"/cdn-cgi/access/certs", "$ISSUER/jwks",
		teamURL, "$ISSUER",
	)
	tokenFor := func(audience, email string) string {
		return b.Issuer.Token("", jwt.MapClaims{"aud": []string{audience}, "type": "app", "email": email, "client_id": nil})
	}
	// callThroughAccess returns a tool call as Cloudflare Access forwards it.
	callThroughAccess := func(token, tool string) testbed.Request {
		return testbed.Request{
			Token:  "opaque-to-all-but-access",
			Body:   testbed.ToolCall(tool),
			Header: http.Header{"Cf-Access-Jwt-Assertion": {token}, "Cookie": {"CF_Authorization=" + token}},
		}
	}
	userToken := tokenFor(audienceTag, "user@example.com")
	adminToken := tokenFor(audienceTag, "admin@example.com")
	otherApplicationsToken := tokenFor("another-application", "admin@example.com")
	serviceToken := b.Issuer.Token(audienceTag, jwt.MapClaims{"sub": "", "common_name": "ci.access", "client_id": nil})

	b.Want(t, 200, callThroughAccess(userToken, "search"))
	forwarded := b.Upstream.LastRequest().Header
	assert.Equal(t, "the subject", forwarded.Get("X-Auth-Subject"), "user-1")
	assert.Equal(t, "the address", forwarded.Get("X-Auth-Email"), "user@example.com")
	assert.NotContains(t, "the upstream's headers", testbed.ToJSON(forwarded), userToken, "opaque")

	b.Want(t, 200, callThroughAccess(serviceToken, "search"))
	assert.Equal(t, "a service's subject", b.Upstream.LastRequest().Header.Get("X-Auth-Subject"), "ci.access")

	b.Want(t, 403, callThroughAccess(userToken, "delete_all"))
	b.Want(t, 403, callThroughAccess(serviceToken, "delete_all"))
	b.Want(t, 200, callThroughAccess(adminToken, "delete_all"))
	b.Want(t, 401, callThroughAccess(otherApplicationsToken, "search"))

	// A request without Cloudflare's header is refused, even with a valid token in Authorization.
	b.Want(t, 401, testbed.Request{})
	b.Want(t, 401, testbed.Request{Token: userToken})
}

func TestExampleKeepsEachTenantToItsOwnHost(t *testing.T) {
	t.Parallel()
	b := testbed.New(t)
	globexServer := testbed.NewUpstream(t)
	b.StartExample("tenants",
		"\t{args[0]}.example.com {", "\thttp://{args[0]}.example.com:$PORT {",
		"localhost:8001", globexServer.Address,
	)
	// Each argument is the name of a tenant.
	call := func(host, audience, tenantClaim string) testbed.Request {
		claims := jwt.MapClaims{"scope": "mcp:use", "tenant": tenantClaim}
		token := b.Issuer.Token("https://"+audience+".example.com/mcp", claims)
		return testbed.Request{Host: host + ".example.com", Token: token}
	}

	for tenant, server := range map[string]*testbed.Upstream{"acme": b.Upstream, "globex": globexServer} {
		b.Want(t, 200, call(tenant, tenant, tenant))
		assert.Equal(t, "requests to the server of "+tenant, server.RequestCount(), 1)

		metadata := b.Do(testbed.Request{Method: "GET", Host: tenant + ".example.com", Path: testbed.ResourceMetadataPath + "/mcp"})
		assert.Contains(t, "the metadata", metadata.Body, `"https://`+tenant+`.example.com/mcp"`)
	}

	// Another tenant's audience, another tenant's claim, and an unknown host reach no server.
	b.Want(t, 401, call("acme", "globex", "globex"))
	b.Want(t, 403, call("acme", "acme", "globex"))
	b.Do(call("initech", "acme", "acme"))
	assert.Equal(t, "requests to both servers", b.Upstream.RequestCount()+globexServer.RequestCount(), 2)
}

func TestExampleGivesGitHubUsersTheRolesOfTheirTeams(t *testing.T) {
	t.Parallel()
	b := testbed.NewLoginBed(t, mockidp.GitHub)
	b.Env = []string{"GITHUB_CLIENT_ID=" + b.Provider.ClientID, "GITHUB_CLIENT_SECRET=" + b.Provider.ClientSecret}
	b.StartExample("github-teams", "provider github {", "provider github "+b.Provider.URL+" {")
	const allTools = `{"jsonrpc":"2.0","id":7,"result":{"tools":[{"name":"list_issues"},{"name":"create_issue"},{"name":"delete_repo"}]}}`
	b.Upstream.SetHandler(testbed.RespondJSON(allTools))

	// Like a real client, each login requests the scopes that the challenge names.
	challenge := b.Want(t, 401, testbed.Request{}).Challenge()
	challengeScope := regexp.MustCompile(`scope="(.*?)"`).FindStringSubmatch(challenge)[1]

	for _, tc := range []struct {
		user         string
		team         string
		membership   mockidp.Membership
		allowedTools string
	}{
		{"member", "acme/sales", mockidp.Active, "list_issues"},
		{"developer", "acme/developers", mockidp.Active, "list_issues create_issue"},
		{"operator", "acme/ops", mockidp.Active, "list_issues create_issue delete_repo"},
		{"invited", "acme/ops", mockidp.Pending, "list_issues"},
	} {
		t.Run(tc.user, func(t *testing.T) {
			b.Provider.SetMembership(tc.user, "acme", mockidp.Active)
			b.Provider.SetMembership(tc.user, tc.team, tc.membership)
			client := b.NewClient()
			client.Scope = challengeScope
			tokens, err := client.Login(t.Context(), b.NewBrowser(tc.user))
			if err != nil {
				t.Fatal(err)
			}

			list := b.Want(t, 200, testbed.Request{Token: tokens.AccessToken, Body: testbed.RPC("tools/list", "{}")})
			assert.Equal(t, "the name that the server gets", b.Upstream.LastRequest().Header.Get("X-Auth-Login"), tc.user)

			for _, tool := range []string{"list_issues", "create_issue", "delete_repo"} {
				isAllowed := strings.Contains(tc.allowedTools, tool)
				status := 403
				if isAllowed {
					status = 200
				}
				b.Want(t, status, testbed.Request{Token: tokens.AccessToken, Body: testbed.ToolCall(tool)})
				assert.Equal(t, tool+" is listed", strings.Contains(list.Body, tool), isAllowed)
			}
		})
	}

	page := b.WantLoginStopped("stranger")
	assert.Equal(t, "the status for a user outside the organization", page.Status, 403)
}

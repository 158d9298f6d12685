package commands

import (
	"net/http"
	"testing"

	"github.com/modelcontextprotocol/go-sdk/mcp"

	"github.com/caddymcpauth/caddy-mcp-auth/integration_test/testbed"
	"github.com/caddymcpauth/caddy-mcp-auth/internal/cli/report"
	"github.com/caddymcpauth/caddy-mcp-auth/internal/dev/sampleserver"
)

func TestCheckPassesCorrectConfigs(t *testing.T) {
	for _, tc := range []struct {
		name          string
		config        string
		resourcePath  string
		serverOptions mcp.StreamableHTTPOptions
		// wantStatelessStep is text in the step for protocol version 2026-07-28.
		wantStatelessStep string
	}{
		{
			name:              "plain",
			config:            testbed.Site("", "scopes use"),
			resourcePath:      "/mcp",
			wantStatelessStep: "not offered",
		},
		{
			name:              "JSON responses",
			config:            testbed.Site("", "scopes use"),
			resourcePath:      "/mcp",
			serverOptions:     mcp.StreamableHTTPOptions{JSONResponse: true},
			wantStatelessStep: "not offered",
		},
		{
			name:              "stateless",
			config:            testbed.Site("", "scopes use"),
			resourcePath:      "/mcp",
			serverOptions:     mcp.StreamableHTTPOptions{Stateless: true},
			wantStatelessStep: "server/discover, tools/list (tools: 4)",
		},
		{
			name: "handle_path",
			config: testbed.SiteWith(
				"mcp_auth_metadata",
				directiveBlock("handle_path /a/*", authBlock, "$PROXY"),
				directiveBlock("handle_path /b/*", replaceFirst(authBlock, "$RESOURCE", "$ORIGIN/b/mcp"), "$PROXY"),
			),
			resourcePath:      "/a/mcp",
			wantStatelessStep: "not offered",
		},
	} {
		t.Run(tc.name, func(t *testing.T) {
			b := testbed.New(t)
			b.Resource = b.Origin + tc.resourcePath
			b.Upstream.SetHandler(sampleserver.Handler(&tc.serverOptions))
			b.Start(tc.config)

			got := checkWithoutToken(t, b)
			got.WantProblemsAt("token")
			got.WantStep(report.Warning, "token", "--token-file")

			got = checkWithToken(t, b)
			got.WantProblemsAt()
			got.WantStep(report.Pass, "mcp 2025-11-25", "initialize, tools/list (tools: 4)")
			got.WantStep(report.Pass, "mcp 2026-07-28", tc.wantStatelessStep)
		})
	}
}

func TestCheckWarnsThatAPublicRuleKeepsSomeClientsFromLoggingIn(t *testing.T) {
	b := newSampleServerBed(t).Start(testbed.Site("", publicToolOptions))
	for isStateless, wantStatelessStep := range map[bool]string{
		false: "not offered",
		true:  "server/discover, tools/list (tools: 4)",
	} {
		b.Upstream.SetHandler(sampleserver.Handler(&mcp.StreamableHTTPOptions{Stateless: isStateless}))
		checkWithoutToken(t, b).WantProblemsAt("public", "token")

		got := checkWithToken(t, b)
		got.WantProblemsAt("public")
		got.WantStep(report.Warning, "public", "never log in", "second URL")
		got.WantStep(report.Pass, "mcp 2025-11-25", "initialize, tools/list (tools: 4)")
		got.WantStep(report.Pass, "mcp 2026-07-28", wantStatelessStep)
	}

	b.Reload(testbed.Site("", noPublicToolOptions))
	checkWithToken(t, b).WantProblemsAt()
}

func TestCheckNamesMistakesInTheCaddyfile(t *testing.T) {
	b := newSampleServerBed(t).Start(testbed.Site("", ""))
	closedAddress := "127.0.0.1:" + testbed.FreePort(t)
	siteWithEditedBlock := func(old, replacement string) string {
		return testbed.SiteWith(replaceFirst(authBlock, old, replacement), "$PROXY")
	}
	// This proxy sends a public host name to the upstream, as Caddy does by default on a real site.
	proxyWithPublicHost := directiveBlock("reverse_proxy $UPSTREAM", "header_up Host mcp.example.com")

	for _, tc := range []struct {
		name       string
		config     string
		failedStep string
		wantText   []string
	}{
		{
			name:       "no auth",
			config:     testbed.SiteWith("$PROXY"),
			failedStep: "401",
			wantText:   []string{"no auth"},
		},
		{
			name:       "no route",
			config:     testbed.SiteWith(directiveBlock("handle /other", "$PROXY")),
			failedStep: "401",
			wantText:   []string{"empty 200"},
		},
		{
			name:       "login page",
			config:     testbed.SiteWith("redir $ISSUER/authorize"),
			failedStep: "401",
			wantText:   []string{"redirects to " + b.Issuer.URL},
		},
		{
			name:       "other auth",
			config:     testbed.SiteWith("header WWW-Authenticate Basic", "respond 401"),
			failedStep: "challenge",
			wantText:   []string{"no Bearer"},
		},
		{
			name: "any Authorization header skips the block",
			config: testbed.SiteWith(
				"mcp_auth_metadata",
				"@bare not header Authorization *",
				directiveBlock("handle @bare", authBlock),
				"$PROXY",
			),
			failedStep: "bad token",
			wantText:   []string{"accepted"},
		},
		{
			name:       "matcher",
			config:     siteWithEditedBlock("mcp_auth", "mcp_auth /mcp"),
			failedStep: "spellings",
			wantText:   []string{"at /mcp/messages /mcp/sse /messages /sse", "matcher"},
		},
		{
			name:       "matcher and public tools",
			config:     replaceFirst(testbed.Site("", publicToolOptions), "mcp_auth", "mcp_auth /mcp"),
			failedStep: "spellings",
			wantText:   []string{"/sse"},
		},
		{
			name: "metadata 404",
			config: testbed.SiteWith(
				directiveBlock("handle /mcp", authBlock, "$PROXY"),
				directiveBlock("handle", "respond 404"),
			),
			failedStep: "metadata",
			wantText:   []string{"HTTP 404", "mcp_auth_metadata"},
		},
		{
			name:       "metadata with no route",
			config:     testbed.SiteWith(directiveBlock("handle_path /mcp*", authBlock, "$PROXY")),
			failedStep: "metadata",
			wantText:   []string{"mcp_auth_metadata"},
		},
		{
			name:       "resource with a slash",
			config:     siteWithEditedBlock("$RESOURCE", "$RESOURCE/"),
			failedStep: "resource",
			wantText:   []string{"final slash"},
		},
		{
			name:       "resource with no path",
			config:     siteWithEditedBlock("$RESOURCE", "$ORIGIN"),
			failedStep: "resource",
			wantText:   []string{"not this URL"},
		},
		{
			name:       "resource at an internal address",
			config:     siteWithEditedBlock("$RESOURCE", "http://"+closedAddress+"/mcp"),
			failedStep: "metadata",
			wantText:   []string{"another origin", "URL that clients use"},
		},
		{
			name:       "issuer with a slash",
			config:     siteWithEditedBlock("$ISSUER", "$ISSUER/"),
			failedStep: "issuer",
			wantText:   []string{"final slash"},
		},
		{
			name:       "issuer down",
			config:     siteWithEditedBlock("$ISSUER", "http://"+closedAddress),
			failedStep: "issuer",
			wantText:   []string{"refused"},
		},
		{
			name:       "keys unreachable",
			config:     testbed.Site("jwks_url http://"+closedAddress, "scopes use"),
			failedStep: "token",
			wantText:   []string{"HTTP 503", "jwks_url", "ca_file"},
		},
		{
			name:       "claim",
			config:     testbed.Site("", "scopes use\nclaim groups admins"),
			failedStep: "token",
			wantText:   []string{"more scope would not help", "required claim"},
		},
		{
			name:       "DPoP",
			config:     testbed.Site("", "scopes use\ndpop required"),
			failedStep: "cause",
			wantText:   []string{"DPoP"},
		},
		{
			name:       "Host",
			config:     testbed.SiteWith(authBlock, proxyWithPublicHost),
			failedStep: "mcp 2025-11-25",
			wantText:   []string{"refuses the Host", "header_up Host {upstream_hostport}"},
		},
		{
			name:       "upstream down",
			config:     testbed.SiteWith(authBlock, "reverse_proxy "+closedAddress),
			failedStep: "mcp 2025-11-25",
			wantText:   []string{"HTTP 502", "start the upstream"},
		},
	} {
		t.Run(tc.name, func(t *testing.T) {
			b.Reload(tc.config)
			got := checkWithToken(t, b)
			got.WantStep(report.Failure, tc.failedStep, tc.wantText...)
		})
	}

	t.Run("Host, with public tools and no token", func(t *testing.T) {
		b.Reload(replaceFirst(testbed.Site("", publicToolOptions), "$PROXY", proxyWithPublicHost))

		got := checkWithoutToken(t, b)

		got.WantProblemsAt("public", "token", "mcp 2025-11-25")
		got.WantStep(report.Failure, "mcp 2025-11-25", "header_up Host {upstream_hostport}")
	})

	t.Run("no scopes", func(t *testing.T) {
		b.Reload(testbed.Site("", ""))

		got := checkWithToken(t, b)

		got.WantProblemsAt("scopes")
		got.WantStep(report.Warning, "scopes", "scopes_supported")
	})

	t.Run("unguarded HTTP+SSE", func(t *testing.T) {
		mux := http.NewServeMux()
		mux.Handle("/mcp", sampleserver.Handler(nil))
		mux.Handle("GET /sse", singlePathSSEServer())
		mux.Handle("POST /messages", singlePathSSEServer())
		b.Upstream.SetHandler(mux)
		b.Reload(siteWithEditedBlock("mcp_auth", "mcp_auth /mcp*"))

		got := checkWithToken(t, b)

		got.WantProblemsAt("spellings")
		got.WantStep(report.Failure, "spellings", "at /messages /sse")
	})
}

package routes

import (
	"cmp"
	"net/http"
	"strings"
	"testing"

	"github.com/caddymcpauth/caddy-mcp-auth/integration_test/testbed"
	"github.com/caddymcpauth/caddy-mcp-auth/integration_test/testbed/assert"
)

func TestAPathThatCouldGetAroundABlockIsRefused(t *testing.T) {
	t.Parallel()
	guarded := func(directive, path string) string {
		return directive + " {\n" + testbed.BlockFor("", path, "") + "$PROXY\n}\n"
	}
	for name, tc := range map[string]struct {
		site, tokenFor   string
		refused, allowed []string
	}{
		"two teams": {
			site: "mcp_auth_metadata\n" + guarded("handle /admin/*", "/admin/mcp") + guarded("handle /team/*", "/team/mcp"), tokenFor: "/team/mcp",
			refused: []string{
				"/admin/mcp/../../team/mcp", "/admin/mcp/%2e%2e/%2E%2e/team/mcp", "/admin/mcp/..%2f..%2Fteam/mcp", `/team/..\admin/mcp`, "/team/..%5cadmin/mcp",
				"/team/..;/admin/mcp", "/team/%252e%252e/admin/mcp", "/team/.%09./admin/mcp", "/team/./mcp", "/team/mcp/..", "//team/admin/mcp",
				"/team%2Fmcp", "/%74eam/mcp", "/TEAM/mcp", "x:http://x/admin/mcp", "http://x/admin/../team/mcp",
			},
			allowed: []string{
				"/team/mcp", "/team/mcp/", "/team/", "/team/a%20b", "/team/caf%C3%A9", "/team/a..b/.c/...", "/team/Upper", "/team/a%2Fb", "/team/a;b=1",
				"/team/mcp?next=/../x", "http://x/team/mcp", "/team/100%25",
			},
		},
		"a matcher before a bare proxy": {
			site:    testbed.BlockFor("/mcp*", "/mcp", "") + "$PROXY",
			refused: []string{"/mcp/../x", "/x/../mcp", "//x/mcp", "/;x/mcp", "/%5Cmcp", "/%256dcp"},
			allowed: []string{"/x", "/X/y%2Fz;v=1", "/x//y"},
		},
		"an exact matcher": {
			site:    testbed.BlockFor("/mcp", "/mcp", "") + "$PROXY",
			refused: []string{"/mcp/", "/MCP/", "/mcp;x", "/mcp%0A", "/mcp%00", "/mcp%3Fx", "/mcp#x", "/mcp.", "/mcp%20"},
		},
		"a regular expression": {
			site:    "@mcp path_regexp ^/mcp\n" + testbed.BlockFor("@mcp", "/mcp", "") + "$PROXY",
			refused: []string{"/MCP", "/Mcp/messages"},
		},
		"an open path beside a block for the rest": {
			site:    "mcp_auth_metadata\nhandle /Health {\n$PROXY\n}\nhandle /keep {\n$PROXY\n}\n" + guarded("handle", "/mcp"),
			refused: []string{"/health", "/HEALTH", "/%48ealth", "//Health", "/%E2%84%AAeep"},
			allowed: []string{"/Health", "/keep"},
		},
		"a resource with an odd path of its own": {
			site: "mcp_auth_metadata\n" + guarded("handle /A/b/*", "/A%2Fb/m;v=1") + guarded("handle", "/mcp"), tokenFor: "/A%2Fb/m;v=1",
			allowed: []string{"/A%2Fb/m;v=1"},
		},
		"a rewrite with a caller's text": {
			site: "rewrite /go /team/{query.to}\n" + testbed.BlockFor("", "/team/mcp", "") + "$PROXY", tokenFor: "/team/mcp",
			refused: []string{"/go?to=../admin/mcp"},
			allowed: []string{"/go?to=mcp"},
		},
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			b := testbed.New(t).Start(":$PORT {\n" + tc.site + "\n}")
			var token string
			if tc.tokenFor != "" {
				token = b.Issuer.Token(b.Origin+tc.tokenFor, nil)
			}
			for _, target := range tc.refused {
				status, arrived := b.PostRaw(t, target, token)
				assert.Equal(t, target, testbed.ToJSON([]any{status, arrived}), "[400,false]")
			}
			for _, target := range tc.allowed {
				status, arrived := b.PostRaw(t, target, token)
				assert.Equal(t, target, testbed.ToJSON([]any{status, arrived}), "[200,true]")
			}
			if tc.refused != nil {
				b.WantLog(`"reason":"ambiguous_path"`, `"received":"a `)
			}
		})
	}
}

func TestOddPathsToAnUnguardedServerPassUnchanged(t *testing.T) {
	t.Parallel()
	neighbour := testbed.NewUpstream(t)
	b := testbed.New(t).Start(":$PORT {\nmcp_auth_metadata\nhandle /app/* {\nreverse_proxy " + neighbour.Address + "\n}\nhandle {\n" + testbed.BlockFor("", "/mcp", "") + "$PROXY\n}\n}")
	for _, target := range []string{"/App/Login", "/app/a%2Fb", "/app//x;jsessionid=1", "//app/x"} {
		status, arrived := b.PostRaw(t, target, "")
		assert.Equal(t, target, testbed.ToJSON([]any{status, arrived, neighbour.LastRequest().URI}), testbed.ToJSON([]any{200, false, target}))
	}
}

func TestAnotherServersMetadataGoesToItsOwnRoute(t *testing.T) {
	t.Parallel()
	neighbour := testbed.NewUpstream(t)
	neighbour.SetHandler(testbed.RespondJSON(`{"resource":"the neighbour's"}`))
	route := "handle " + testbed.ResourceMetadataPath + "/other/* {\nreverse_proxy " + neighbour.Address + "\n}\n"
	for name, tc := range map[string]struct {
		site   string
		status int
	}{
		"beside a matcher":                {testbed.BlockFor("/mcp*", "/mcp", "") + route + "$PROXY", 200},
		"beside handle":                   {"mcp_auth_metadata\n" + route + "handle {\n" + testbed.BlockFor("", "/mcp", "") + "$PROXY\n}", 200},
		"behind a block for the site":     {testbed.BlockFor("", "/mcp", "") + route + "$PROXY", 200},
		"with no route of its own":        {testbed.BlockFor("/mcp*", "/mcp", "") + "$PROXY", 404},
		"with the guarded server unknown": {testbed.BlockFor("", "/mcp", "") + "handle /.well-known/* {\n$PROXY\n}\nhandle /inner {\n$PROXY\n}", 404},
		"routed to the guarded server":    {testbed.BlockFor("", "/mcp", "") + "handle /.well-known/* {\n$PROXY\n}\n$PROXY", 404},
	} {
		t.Run(name, func(t *testing.T) {
			b := testbed.New(t).Start(":$PORT {\n" + tc.site + "\n}")
			got := b.Want(t, tc.status, testbed.Request{Method: "GET", Path: testbed.ResourceMetadataPath + "/other/mcp"})
			assert.Contains(t, "the answer", got.Body, cmp.Or(map[int]string{200: "the neighbour's"}[tc.status], "not_found"))
			assert.Contains(t, "our own", b.Do(testbed.Request{Method: "GET", Path: testbed.ResourceMetadataPath + "/mcp"}).Body, b.Resource)
			b.Want(t, 404, testbed.Request{Method: "GET", Path: testbed.ResourceMetadataPath + "/third/mcp"})
			b.Want(t, 404, testbed.Request{Path: testbed.ResourceMetadataPath + "/other/mcp"})
			assert.Equal(t, "requests at the guarded server", b.Upstream.RequestCount(), 0)
		})
	}

	b := testbed.New(t).Start(":$PORT {\n" + testbed.BlockFor("", "/mcp", "") + route + "$PROXY\n}")
	b.Do(testbed.Request{Method: "GET", Path: testbed.ResourceMetadataPath + "/other/mcp", Token: "forged", Header: http.Header{"X-Auth-Subject": {"forged"}}})
	assert.NotContains(t, "what passed the block", testbed.ToJSON(neighbour.LastRequest().Header), "forged")
}

func TestAnOddPathThatCostsTooMuchToCheckIsRefused(t *testing.T) {
	t.Parallel()
	const fiveQuirks = "/a%2Fb/c%5Cd/e./f//%67"
	letters := func(n int) string { return strings.Repeat("a", n) }
	guarded := func(path string) string { return testbed.BlockFor("", path, "") + "$PROXY\n}\n" }
	b := testbed.New(t).Start(":$PORT {\nmcp_auth_metadata\nhandle /team/* {\n" + guarded("/team/mcp") +
		"@files path_regexp ^/files/(.*)$\nhandle @files {\n" + guarded("/files/mcp") + "}")
	for _, row := range []struct {
		name, service, rest string
		want                int
	}{
		{"a long plain path", "/team", "/" + letters(12<<10), 200},
		{"a long plain path under a regular expression", "/files", "/A" + letters(12<<10), 200},
		{"a URL as an ID", "/files", "/x//https%3A%2F%2Fexample.com%2Fa%20b", 200},
		{"300 escapes", "/team", "/a%2F" + strings.Repeat("%E6%96%87", 100), 200},
		{"600 escapes", "/team", "/" + strings.Repeat("%E6%96%87", 200), 400},
		{"10 KiB with an escape", "/team", "/a%20" + letters(10<<10), 400},
		{"10 KiB with a semicolon", "/team", "/a;" + letters(10<<10), 400},
		{"10 KiB with a doubled slash", "/team", "/a//" + letters(10<<10), 400},
		{"32 short readings", "/team", fiveQuirks, 200},
		{"32 readings of 700 bytes", "/team", "/" + letters(700) + fiveQuirks, 400},
		{"2 readings of 4 KiB", "/team", "/a%2F" + letters(4<<10), 200},
		{"2 readings of 4 KiB under a regular expression", "/files", "/a%2F" + letters(4<<10), 400},
	} {
		status, arrived := b.PostRaw(t, row.service+row.rest, b.Issuer.Token(b.Origin+row.service+"/mcp", nil))
		assert.Equal(t, row.name, testbed.ToJSON([]any{status, arrived}), testbed.ToJSON([]any{row.want, row.want == 200}))
	}
	b.WantLog(`"reason":"ambiguous_path"`, "too much work")
}

func TestAPathIsCheckedAgainAfterAHeaderHasChanged(t *testing.T) {
	t.Parallel()
	// The first check sees no X-Zone header, and so does not come to the block for /admin/*.
	b := testbed.New(t).Start(":$PORT {\nroute {\nmcp_auth_metadata\n" + testbed.BlockFor("", "/mcp", "claim_header X-Zone sub") + "mcp_auth_metadata\n" +
		"@admin {\nheader X-Zone *\npath /admin/*\n}\n" + testbed.BlockFor("@admin", "/admin/mcp", "") + "$PROXY\n}\n}")
	token := b.Issuer.Token(b.Origin+"/mcp", nil)
	for target, want := range map[string]string{"/admin": "[400,false]", "/other": "[200,true]"} {
		status, arrived := b.PostRaw(t, target, token)
		assert.Equal(t, target, testbed.ToJSON([]any{status, arrived}), want)
	}
}

package routes

import (
	"net/http"
	"strings"
	"testing"

	"github.com/caddymcpauth/caddy-mcp-auth/integration_test/testbed"
	"github.com/caddymcpauth/caddy-mcp-auth/integration_test/testbed/assert"
)

// wantTargetStatus sends a POST with exactly this request target. It checks the status, and that the
// request reached the bed's upstream if and only if that status is 200.
func wantTargetStatus(t *testing.T, b *testbed.Bed, target, token string, want int) {
	t.Helper()
	status, reachedUpstream := b.PostRaw(t, target, token)
	if status != want || reachedUpstream != (want == 200) {
		t.Errorf("%.100s (%d bytes): got status %d, want %d; reached the upstream: %t", target, len(target), status, want, reachedUpstream)
	}
}

// Caddy routes by a decoded and cleaned path, but forwards the original, which a server may read as
// a path that another block guards.
func TestAPathThatCouldGetAroundABlockIsRefused(t *testing.T) {
	t.Parallel()
	for name, tc := range map[string]struct {
		directives string

		// tokenFor is the path of the resource that the caller has a token for. If it is empty, the
		// caller is anonymous.
		tokenFor string

		refused []string
		allowed []string
	}{
		"two teams": {
			directives: "mcp_auth_metadata ; " +
				guardedRoute("handle /admin/*", "/admin/mcp") +
				guardedRoute("handle /team/*", "/team/mcp"),
			tokenFor: "/team/mcp",
			refused: []string{
				// Dot segments, however they are written.
				"/admin/mcp/../../team/mcp",
				"/admin/mcp/%2e%2e/%2E%2e/team/mcp",
				"/admin/mcp/..%2f..%2Fteam/mcp",
				`/team/..\admin/mcp`,
				"/team/..%5cadmin/mcp",
				"/team/..;/admin/mcp",
				"/team/%252e%252e/admin/mcp",
				"/team/.%09./admin/mcp",
				"/team/./mcp",
				"/team/mcp/..",

				// Paths that are under /team for Caddy, but not for every server.
				"//team/admin/mcp",
				"/team%2Fmcp",
				"/%74eam/mcp",
				"/TEAM/mcp",

				// Targets with a scheme.
				"x:http://x/admin/mcp",
				"http://x/admin/../team/mcp",
			},
			allowed: []string{
				"/team/mcp",
				"/team/mcp/",
				"/team/",
				"/team/a%20b",
				"/team/caf%C3%A9",
				"/team/a..b/.c/...",
				"/team/Upper",
				"/team/a%2Fb",
				"/team/a;b=1",
				"/team/mcp?next=/../x",
				"http://x/team/mcp",
				"/team/100%25",
			},
		},
		"a matcher before a bare proxy": {
			directives: testbed.BlockFor("/mcp*", "/mcp", "") + "$PROXY",
			refused:    []string{"/mcp/../x", "/x/../mcp", "//x/mcp", "/;x/mcp", "/%5Cmcp", "/%256dcp"},
			allowed:    []string{"/x", "/X/y%2Fz;v=1", "/x//y"},
		},
		"an exact matcher": {
			directives: testbed.BlockFor("/mcp", "/mcp", "") + "$PROXY",
			refused:    []string{"/mcp/", "/MCP/", "/mcp;x", "/mcp%0A", "/mcp%00", "/mcp%3Fx", "/mcp#x", "/mcp.", "/mcp%20"},
		},
		"a regular expression": {
			directives: "@mcp path_regexp ^/mcp ; " + testbed.BlockFor("@mcp", "/mcp", "") + "$PROXY",
			refused:    []string{"/MCP", "/Mcp/messages"},
		},
		"an open path beside a block for the rest": {
			directives: "mcp_auth_metadata ; handle /Health { ; $PROXY ; } ; handle /keep { ; $PROXY ; } ; " +
				guardedRoute("handle", "/mcp"),
			// %E2%84%AA is the Kelvin sign, whose lower case is k.
			refused: []string{"/health", "/HEALTH", "/%48ealth", "//Health", "/%E2%84%AAeep"},
			allowed: []string{"/Health", "/keep"},
		},
		"a resource with an odd path of its own": {
			directives: "mcp_auth_metadata ; " + guardedRoute("handle /A/b/*", "/A%2Fb/m;v=1") + guardedRoute("handle", "/mcp"),
			tokenFor:   "/A%2Fb/m;v=1",
			allowed:    []string{"/A%2Fb/m;v=1"},
		},
		"a rewrite with a caller's text": {
			directives: "rewrite /go /team/{query.to} ; " + testbed.BlockFor("", "/team/mcp", "") + "$PROXY",
			tokenFor:   "/team/mcp",
			refused:    []string{"/go?to=../admin/mcp"},
			allowed:    []string{"/go?to=mcp"},
		},
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			b := testbed.New(t).Start(site(tc.directives))
			var token string
			if tc.tokenFor != "" {
				token = b.Issuer.Token(b.Origin+tc.tokenFor, nil)
			}

			for _, target := range tc.refused {
				wantTargetStatus(t, b, target, token, 400)
			}
			for _, target := range tc.allowed {
				wantTargetStatus(t, b, target, token, 200)
			}

			if tc.refused != nil {
				b.WantLog(`"reason":"ambiguous_path"`, `"received":"a `)
			}
		})
	}
}

// Express routes /admin like /admin/ and /sse/ like /sse, and ignores the case of a path.
func TestAnotherCaseOrFinalSlashDoesNotGetAroundABlock(t *testing.T) {
	t.Parallel()
	longPath := "/x/" + strings.Repeat("a", 8<<10)
	otherServer := testbed.NewUpstream(t)
	for _, tc := range []struct {
		name string

		// directives uses the abbreviations of newSiteLayout.
		directives string

		refused []string
		allowed []string
	}{
		{
			name:       "a prefix",
			directives: "BLOCK /admin/* ; PROXY",
			refused:    []string{"/admin", "/ADMIN", "/admin;v=1"},
			allowed:    []string{"/admins", "/x/admin"},
		},
		{
			name:       "exact paths",
			directives: "@ours path /mcp /sse ; BLOCK @ours ; PROXY",
			refused:    []string{"/sse/", "/SSE/"},
			allowed:    []string{"/sse/x", "/x/"},
		},
		{
			name:       "a glob",
			directives: "BLOCK /*/t*s ; PROXY",
			refused:    []string{"/a/tasks/"},
			allowed:    []string{"/a/task/"},
		},
		{
			name:       "a regular expression",
			directives: "@ours path_regexp ^/Admin/ ; BLOCK @ours ; PROXY",
			refused:    []string{"/admin/sse", "/ADMIN/sse", "/Admin"},
			allowed:    []string{"/other"},
		},
		{
			name:       "inside handle_path",
			directives: "handle_path /api/* { ; BLOCK /admin/* ; PROXY ; }",
			refused:    []string{"/api/admin"},
			allowed:    []string{"/api/other"},
		},
		{
			name:       "a path with a route of its own",
			directives: "handle /admin { ; PROXY ; } ; handle /admin/* { ; BLOCK ; PROXY ; }",
			allowed:    []string{"/admin"},
		},
		{
			name:       "an open path, by not",
			directives: "@rest not path /status ; BLOCK @rest ; PROXY",
			allowed:    []string{"/status"},
		},
		{
			name:       "an open path, by an expression",
			directives: "@rest `!path('/status')` ; BLOCK @rest ; PROXY",
			allowed:    []string{"/status"},
		},
		{
			name:       "too long for its number of variants",
			directives: "BLOCK /admin/* ; PROXY",
			refused:    []string{longPath + "%2Fb%61;c"},
			allowed:    []string{longPath + "%2Fb", "/x/a%2Fb%61;c"},
		},
		{
			name:       "another server",
			directives: "handle /admin/* { ; BLOCK ; reverse_proxy " + otherServer.Address + " ; } ; handle { ; PROXY ; }",
			allowed:    []string{"/admin"},
		},
	} {
		t.Run(tc.name, func(t *testing.T) {
			// Each row has a config of its own, because one site's patterns can take another
			// site's paths off the fast path.
			layout := newSiteLayout(0, "/mcp", "", "mcp_auth_metadata ; "+tc.directives)
			b := startLayouts(t, layout)

			for _, path := range tc.refused {
				b.Want(t, http.StatusBadRequest, testbed.Request{Host: layout.host, Path: path})
			}
			for _, path := range tc.allowed {
				b.Want(t, http.StatusOK, testbed.Request{Host: layout.host, Path: path})
				assert.Equal(t, "what the upstream got", b.Upstream.LastRequest().URI, strings.TrimPrefix(path, "/api"))
			}
		})
	}
}

func TestOddPathsToAnUnguardedServerPassUnchanged(t *testing.T) {
	t.Parallel()
	otherServer := testbed.NewUpstream(t)
	b := testbed.New(t).Start(site(`
		mcp_auth_metadata
		handle /app/* {
			reverse_proxy ` + otherServer.Address + `
		}
		handle {
			$BLOCK
			$PROXY
		}`))

	for _, target := range []string{"/App/Login", "/app/a%2Fb", "/app//x;jsessionid=1", "//app/x"} {
		status, reachedGuardedServer := b.PostRaw(t, target, "")

		assert.Equal(t, "the status of "+target, status, 200)
		assert.Equal(t, target+" reached the guarded server", reachedGuardedServer, false)
		assert.Equal(t, "what the other server got", otherServer.LastRequest().URI, target)
	}
}

func TestAnOddPathThatCostsTooMuchToCheckIsRefused(t *testing.T) {
	t.Parallel()
	b := testbed.New(t).Start(site("mcp_auth_metadata ; " +
		guardedRoute("handle /team/*", "/team/mcp") +
		"@files path_regexp ^/files/(.*)$ ; " +
		guardedRoute("handle @files", "/files/mcp")))

	// A server may read each of these five oddities in two ways, which makes 32 path variants.
	const fiveOddities = "/a%2Fb/c%5Cd/e./f//%67"
	letters := func(n int) string { return strings.Repeat("a", n) }
	for _, tc := range []struct {
		name   string
		prefix string
		rest   string
		status int
	}{
		{"a long plain path", "/team", "/" + letters(12<<10), 200},
		{"a long plain path under a regular expression", "/files", "/A" + letters(12<<10), 200},
		{"a URL as an ID", "/files", "/x//https%3A%2F%2Fexample.com%2Fa%20b", 200},
		{"300 escapes", "/team", "/a%2F" + strings.Repeat("%E6%96%87", 100), 200},
		{"600 escapes", "/team", "/" + strings.Repeat("%E6%96%87", 200), 400},
		{"10 KiB with an escape", "/team", "/a%20" + letters(10<<10), 400},
		{"10 KiB with a semicolon", "/team", "/a;" + letters(10<<10), 400},
		{"10 KiB with a doubled slash", "/team", "/a//" + letters(10<<10), 400},
		{"32 short variants", "/team", fiveOddities, 200},
		{"32 variants of 700 bytes", "/team", "/" + letters(700) + fiveOddities, 400},
		{"2 variants of 4 KiB", "/team", "/a%2F" + letters(4<<10), 200},
		{"2 variants of 4 KiB under a regular expression", "/files", "/a%2F" + letters(4<<10), 400},
	} {
		t.Run(tc.name, func(t *testing.T) {
			token := b.Issuer.Token(b.Origin+tc.prefix+"/mcp", nil)
			wantTargetStatus(t, b, tc.prefix+tc.rest, token, tc.status)
		})
	}
	b.WantLog(`"reason":"ambiguous_path"`, "too much work")
}

// At the first mcp_auth_metadata, the request has no X-Zone header, so no variant of /admin leads to
// the block for /admin/*. The first block then sets that header, and the path becomes ambiguous.
func TestAPathIsCheckedAgainAfterAHeaderHasChanged(t *testing.T) {
	t.Parallel()
	b := testbed.New(t).Start(site(`route {
		mcp_auth_metadata
		` + testbed.BlockFor("", "/mcp", "claim_header X-Zone sub") + `
		mcp_auth_metadata
		@admin {
			header X-Zone *
			path /admin/*
		}
		` + testbed.BlockFor("@admin", "/admin/mcp", "") + `
		$PROXY
	}`))
	token := b.Issuer.Token(b.Origin+"/mcp", nil)

	wantTargetStatus(t, b, "/admin", token, 400)
	wantTargetStatus(t, b, "/other", token, 200)
}

package routes

import (
	"net/http"
	"strings"
	"testing"

	"github.com/caddymcpauth/caddy-mcp-auth/integration_test/testbed"
	"github.com/caddymcpauth/caddy-mcp-auth/integration_test/testbed/assert"
)

// Express takes /admin for /admin/, /sse/ for /sse, and any case for the one that a route has.
func TestAnotherCaseOrFinalSlashDoesNotGetAroundABlock(t *testing.T) {
	t.Parallel()
	long := "/x/" + strings.Repeat("a", 8<<10)
	neighbour := testbed.NewUpstream(t)
	rows := []struct {
		name, site      string
		refused, passed []string
	}{
		{"a prefix", "BLOCK /admin/* ; PROXY", []string{"/admin", "/ADMIN", "/admin;v=1"}, []string{"/admins", "/x/admin"}},
		{"exact paths", "@ours path /mcp /sse ; BLOCK @ours ; PROXY", []string{"/sse/", "/SSE/"}, []string{"/sse/x", "/x/"}},
		{"a glob", "BLOCK /*/t*s ; PROXY", []string{"/a/tasks/"}, []string{"/a/task/"}},
		{"a regular expression", "@ours path_regexp ^/Admin/ ; BLOCK @ours ; PROXY", []string{"/admin/sse", "/ADMIN/sse", "/Admin"}, []string{"/other"}},
		{"inside handle_path", "handle_path /api/* { ; BLOCK /admin/* ; PROXY ; }", []string{"/api/admin"}, []string{"/api/other"}},
		{"a path with a route of its own", "handle /admin { ; PROXY ; } ; handle /admin/* { ; BLOCK ; PROXY ; }", nil, []string{"/admin"}},
		{"an open path, by not", "@rest not path /status ; BLOCK @rest ; PROXY", nil, []string{"/status"}},
		{"an open path, by an expression", "@rest `!path('/status')` ; BLOCK @rest ; PROXY", nil, []string{"/status"}},
		{"too long for its readings", "BLOCK /admin/* ; PROXY", []string{long + "%2Fb%61;c"}, []string{long + "%2Fb", "/x/a%2Fb%61;c"}},
		{"another server", "handle /admin/* { ; BLOCK ; reverse_proxy " + neighbour.Address + " ; } ; handle { ; PROXY ; }", nil, []string{"/admin"}},
	}
	for _, row := range rows {
		t.Run(row.name, func(t *testing.T) {
			// A config each, since one site's patterns can take another's paths off the fast path.
			layout := newSiteLayout(0, "/mcp", "", "mcp_auth_metadata ; "+row.site)
			b := startLayouts(t, layout)
			for _, path := range row.refused {
				b.Want(t, http.StatusBadRequest, testbed.Request{Host: layout.host, Path: path})
			}
			for _, path := range row.passed {
				b.Want(t, http.StatusOK, testbed.Request{Host: layout.host, Path: path})
				assert.Equal(t, "what the upstream got", b.Upstream.LastRequest().URI, strings.TrimPrefix(path, "/api"))
			}
		})
	}
}

package routes

import (
	"net/http"
	"strings"
	"testing"

	"github.com/caddymcpauth/caddy-mcp-auth/integration_test/testbed"
	"github.com/caddymcpauth/caddy-mcp-auth/integration_test/testbed/assert"
)

// The request passes the site's block, fails at a server that is down, and then passes the block in
// handle_errors on its way to the standby, which is the bed's upstream.
func TestAStandbyBehindItsOwnBlockKeepsItsSessions(t *testing.T) {
	t.Parallel()
	for name, options := range map[string]string{
		"without a policy": "",
		"with a policy":    "policy {\ntool drop deny\n}",
	} {
		t.Run(name, func(t *testing.T) {
			block := testbed.BlockFor("", "/mcp", options)
			b := testbed.New(t).Start(site(block + `
				reverse_proxy 127.0.0.1:` + testbed.FreePort(t) + `
				handle_errors 502 {
					` + block + `
					$PROXY
				}`))
			b.Upstream.SetHandler(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
				w.Header().Set(testbed.SessionHeader, "standby-1")
				testbed.RespondJSON(`{"jsonrpc":"2.0","id":1,"result":{}}`)(w, r)
			}))
			call := testbed.Request{Token: b.Token(nil), Body: testbed.ToolCall("search")}

			got := b.Want(t, 200, call)
			sessionID := got.Header.Get(testbed.SessionHeader)
			assert.Equal(t, sessionID+" is sealed", strings.HasPrefix(sessionID, "v1.u."), true)

			call.Header = http.Header{testbed.SessionHeader: {sessionID}}
			got = b.Want(t, 200, call)
			forwarded := b.Upstream.LastRequest()
			assert.Equal(t, "the echoed ID", got.Header.Get(testbed.SessionHeader), sessionID)
			assert.Equal(t, "the standby's ID", forwarded.Header.Get(testbed.SessionHeader), "standby-1")
			assert.Equal(t, "the standby's body", forwarded.Body, call.Body)

			// An error that Caddy raises before any route does not lead to the standby.
			b.Want(t, 400, testbed.Request{Host: "."})
		})
	}
}

// The block that runs later decides upstream_token, so the Authorization header shows the order.
func TestOfTwoBlocksAtSiteLevelTheOneWithAMatcherRunsFirst(t *testing.T) {
	t.Parallel()
	siteWideBlock := testbed.BlockFor("", "/mcp", "upstream_token forward")
	narrowBlock := testbed.BlockFor("/third/*", "/mcp", "upstream_token strip")
	directives := siteWideBlock + narrowBlock + "$PROXY"
	b := testbed.New(t).Start(site(directives))
	call := testbed.Request{Path: "/third/x", Token: b.Token(nil)}

	b.Want(t, 200, call)
	assert.Equal(t, "as Caddy sorts them", b.Upstream.LastRequest().Header.Get("Authorization"), "Bearer "+call.Token)

	// Inside route, the blocks run in the order in which they are written.
	b.Reload(site("route { ; " + directives + " ; }"))
	b.Want(t, 200, call)
	assert.Equal(t, "in a route", b.Upstream.LastRequest().Header.Get("Authorization"), "")
}

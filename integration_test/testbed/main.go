// Package testbed starts what an integration test needs: a real Caddy in a child process, an
// issuer, an upstream and a mock identity provider, all on loopback. It also sends requests to them
// and checks the responses. Each package beside it uses it.
package testbed

import (
	"testing"

	// The test binary is also the Caddy that the tests start, so it needs Caddy's modules and ours.
	_ "github.com/caddyserver/caddy/v2/modules/standard"

	_ "github.com/caddymcpauth/caddy-mcp-auth"
	"github.com/caddymcpauth/caddy-mcp-auth/internal/dev/caddyproc"
)

// Main runs a package's tests or, in a child process that a test has started, Caddy.
// Each package's TestMain must call it.
func Main(m *testing.M) {
	caddyproc.RunIfChild()
	m.Run()
}

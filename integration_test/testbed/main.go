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

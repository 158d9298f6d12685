// Package login tests mcp_login through a real Caddy, with a mock identity provider behind it.
// The tests on Redis need the build tag interop.
package login

import (
	"testing"

	"github.com/caddymcpauth/caddy-mcp-auth/integration_test/testbed"
)

func TestMain(m *testing.M) { testbed.Main(m) }

// Package auth tests, through a real Caddy, how mcp_auth verifies tokens and API keys, binds
// sessions, changes the request for the upstream, and survives reloads.
package auth

import (
	"testing"

	"github.com/caddymcpauth/caddy-mcp-auth/integration_test/testbed"
)

func TestMain(m *testing.M) { testbed.Main(m) }

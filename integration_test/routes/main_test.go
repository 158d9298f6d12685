// Package routes tests mcp_auth among the other routes of a real Caddy: ambiguous paths,
// metadata for several resources, and the warnings about layouts that leave a server open.
package routes

import (
	"testing"

	"github.com/caddymcpauth/caddy-mcp-auth/integration_test/testbed"
)

func TestMain(m *testing.M) { testbed.Main(m) }

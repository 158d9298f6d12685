// Package docs tests that every config in the docs, the examples and the messages of the plugin
// loads in a real Caddy, and that the links between pages work.
package docs

import (
	"testing"

	"github.com/caddymcpauth/caddy-mcp-auth/integration_test/testbed"
)

func TestMain(m *testing.M) { testbed.Main(m) }

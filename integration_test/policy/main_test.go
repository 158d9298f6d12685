// Package policy tests, through a real Caddy, the rules for tools, prompts, resources and
// methods, and the filtering of lists.
package policy

import (
	"testing"

	"github.com/caddymcpauth/caddy-mcp-auth/integration_test/testbed"
)

func TestMain(m *testing.M) { testbed.Main(m) }

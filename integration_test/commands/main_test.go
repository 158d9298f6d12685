// Package commands tests `caddy mcp-auth check` and `caddy mcp-auth explain` as a user runs them.
package commands

import (
	"testing"

	"github.com/caddymcpauth/caddy-mcp-auth/integration_test/testbed"
)

func TestMain(m *testing.M) { testbed.Main(m) }

//go:build interop

// Package interop tests the plugin with software from other projects: the TypeScript SDKs, client
// applications, oidc-provider, Dex, Express, Chromium and the MCP conformance suite. The folders
// node, apps and dex pin those programs.
package interop

import (
	"testing"

	"github.com/caddymcpauth/caddy-mcp-auth/integration_test/testbed"
)

func TestMain(m *testing.M) { testbed.Main(m) }

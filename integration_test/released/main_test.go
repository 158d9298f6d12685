// Package released tests that the public names and the stored data of every release still work.
// The README in ../testdata/released describes the fixtures.
package released

import (
	"testing"

	"github.com/caddymcpauth/caddy-mcp-auth/integration_test/testbed"
)

func TestMain(m *testing.M) { testbed.Main(m) }

//go:build interop

package interop

import (
	"os"
	"path/filepath"
	"testing"

	"github.com/caddymcpauth/caddy-mcp-auth/integration_test/testbed"
	"github.com/caddymcpauth/caddy-mcp-auth/integration_test/testbed/assert"
)

// Node strips the types without checking them.
func TestInteropScriptsTypeCheck(t *testing.T) {
	t.Parallel()
	if output, err := runPackageCommand(t, "tsc", "--noEmit"); err != nil {
		t.Errorf("tsc: %v\n%s", err, output)
	}
}

// A download address would tie the lock file to the registry of whoever last wrote it.
func TestInteropLockFileNamesNoRegistry(t *testing.T) {
	t.Parallel()
	assert.NotContains(t, "package-lock.json", string(testbed.Must(os.ReadFile(filepath.Join(scriptsDir, "package-lock.json")))), `"resolved"`)
}

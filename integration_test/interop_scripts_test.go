//go:build interop

package integration

import (
	"os"
	"path/filepath"
	"testing"
)

// Node strips the types without checking them.
func TestInteropScriptsTypeCheck(t *testing.T) {
	t.Parallel()
	if output, err := interopRun(t, "tsc", "--noEmit"); err != nil {
		t.Errorf("tsc: %v\n%s", err, output)
	}
}

// A download address would tie the lock file to the registry of whoever last wrote it.
func TestInteropLockFileNamesNoRegistry(t *testing.T) {
	t.Parallel()
	NotContains(t, "package-lock.json", string(Must(os.ReadFile(filepath.Join(interopDir, "package-lock.json")))), `"resolved"`)
}

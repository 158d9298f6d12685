//go:build interop

package interop

import (
	"context"
	"crypto/sha256"
	"encoding/hex"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/caddymcpauth/caddy-mcp-auth/integration_test/testbed"
	"github.com/caddymcpauth/caddy-mcp-auth/integration_test/testbed/assert"
)

// scriptsDir has the TypeScript scripts and their npm packages, one of which is Node itself. appsDir
// has the packages of the MCP applications and servers.
var (
	scriptsDir    = testbed.Must(filepath.Abs("node"))
	scriptsBinDir = filepath.Join(scriptsDir, "node_modules", ".bin")

	appsDir     = testbed.Must(filepath.Abs("apps"))
	appsModules = filepath.Join(appsDir, "node_modules")
)

// Node strips the scripts' types without checking them.
func TestInteropScriptsTypeCheck(t *testing.T) {
	t.Parallel()
	if output, err := runPackageCommand(t, "tsc", "--noEmit"); err != nil {
		t.Errorf("tsc: %v\n%s", err, output)
	}
}

// A download address would tie a lock file to the registry of whoever last wrote it.
func TestInteropScriptsLockFileNamesNoRegistry(t *testing.T) {
	t.Parallel()
	assert.NotContains(t, "package-lock.json", string(readLockFile(scriptsDir)), `"resolved"`)
}

func TestInteropApplicationsLockFileNamesNoRegistry(t *testing.T) {
	t.Parallel()
	assert.NotContains(t, "package-lock.json", string(readLockFile(appsDir)), `"resolved"`)
}

// installScriptPackages runs `npm ci` in scriptsDir, unless the packages there were installed from
// the current lock file.
var installScriptPackages = sync.OnceValue(func() error {
	// Listing the scripts tells go test's cache that the results depend on them.
	if _, err := os.ReadDir(scriptsDir); err != nil {
		return err
	}

	return installIfStale(scriptsDir, func() error {
		if output, err := runNPMCI(scriptsDir, 8*time.Minute, "--include=dev"); err != nil {
			return fmt.Errorf("the interop tests need npm and its registry; npm ci: %w\n%s", err, output)
		}
		if _, err := os.Stat(filepath.Join(scriptsBinDir, "node")); err != nil {
			return fmt.Errorf("the package node needs its install script, which npm did not run: %w", err)
		}
		return nil
	})
})

// installApplications runs `npm ci` in appsDir, unless the packages there were installed from the
// current lock file. It runs no install script, because that would run an application's code outside
// the namespaces of runIsolated. The applications use the Node that installScriptPackages installs.
var installApplications = sync.OnceValue(func() error {
	return installIfStale(appsDir, func() error {
		output, err := runNPMCI(appsDir, 10*time.Minute, "--include=dev", "--include=optional", "--ignore-scripts")
		if err != nil {
			return fmt.Errorf("the tests with applications need npm and its registry; npm ci: %w\n%s", err, output)
		}
		return extendMcpcTimeout()
	})
})

// installIfStale calls install, unless node_modules in dir came from the lock file that dir has now.
// After a successful install, it notes the lock file's hash in node_modules for the next run.
func installIfStale(dir string, install func() error) error {
	sum := sha256.Sum256(readLockFile(dir))
	lockHash := hex.EncodeToString(sum[:])
	hashFile := filepath.Join(dir, "node_modules", ".lock-sha256")
	if installedHash, _ := os.ReadFile(hashFile); string(installedHash) == lockHash {
		return nil
	}

	if err := install(); err != nil {
		return err
	}
	return os.WriteFile(hashFile, []byte(lockHash), 0o600)
}

func readLockFile(dir string) []byte {
	return testbed.Must(os.ReadFile(filepath.Join(dir, "package-lock.json")))
}

// runNPMCI runs `npm ci` with flags in dir, and returns all that npm printed.
func runNPMCI(dir string, timeout time.Duration, flags ...string) ([]byte, error) {
	ctx, cancel := context.WithTimeout(context.Background(), timeout)
	defer cancel()
	args := slices.Concat([]string{"ci"}, flags, []string{"--no-audit", "--no-fund", "--no-update-notifier"})
	cmd := exec.CommandContext(ctx, "npm", args...)
	cmd.Dir = dir
	cmd.WaitDelay = testbed.Timeout
	return cmd.CombinedOutput()
}

// extendMcpcTimeout edits the installed mcpc so that it waits 90 seconds for its daemon. A busy
// machine exceeds mcpc's own 5 seconds, and mcpc has no option for that timeout.
func extendMcpcTimeout() error {
	const (
		shortWait = "waitForFile(socketPath, { timeoutMs: 5000 })"
		longWait  = "waitForFile(socketPath, { timeoutMs: 90000 })"
	)
	file := filepath.Join(appsModules, "@apify", "mcpc", "dist", "lib", "bridge-manager.js")
	source := string(testbed.Must(os.ReadFile(file)))
	if !strings.Contains(source, shortWait) {
		return fmt.Errorf("%s no longer has %s", file, shortWait)
	}
	return os.WriteFile(file, []byte(strings.Replace(source, shortWait, longWait, 1)), 0o600)
}

// packageCommand returns a command for a program in scriptsBinDir, which will run on the pinned
// Node. It installs the packages first if they are missing.
func packageCommand(ctx context.Context, t *testing.T, program string, args ...string) *exec.Cmd {
	t.Helper()
	if err := installScriptPackages(); err != nil {
		t.Fatal(err)
	}

	cmd := exec.CommandContext(ctx, filepath.Join(scriptsBinDir, program), args...)
	cmd.Dir = scriptsDir
	cmd.WaitDelay = testbed.Timeout
	cmd.Env = append(os.Environ(), "PATH="+scriptsBinDir+string(os.PathListSeparator)+os.Getenv("PATH"))
	return cmd
}

// runPackageCommand runs a program in scriptsBinDir until it exits, and returns all that it printed.
func runPackageCommand(t *testing.T, program string, args ...string) (string, error) {
	t.Helper()
	ctx, cancel := context.WithCancel(t.Context())
	defer cancel()
	cmd := packageCommand(ctx, t, program, args...)

	// The timer starts only here, so that the time for an install does not count.
	timer := time.AfterFunc(2*slowTimeout, cancel)
	defer timer.Stop()
	output, err := cmd.CombinedOutput()
	return string(output), err
}

//go:build interop

package interop

import (
	"bufio"
	"context"
	"crypto/sha256"
	"encoding/hex"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"os"
	"os/exec"
	"path/filepath"
	"sync"
	"testing"
	"time"

	"github.com/caddymcpauth/caddy-mcp-auth/integration_test/testbed"
)

// slowTimeout allows for Node or Chromium starting on a busy machine.
const slowTimeout = 4 * testbed.Timeout

var (
	scriptsDir    = testbed.Must(filepath.Abs("node"))
	scriptsBinDir = filepath.Join(scriptsDir, "node_modules", ".bin")
)

// installScriptPackages runs `npm ci`, unless node_modules came from this very lock file.
var installScriptPackages = sync.OnceValue(func() error {
	// Listing the scripts tells go test's cache that the results depend on them.
	if _, err := os.ReadDir(scriptsDir); err != nil {
		return err
	}
	sum := sha256.Sum256(testbed.Must(os.ReadFile(filepath.Join(scriptsDir, "package-lock.json"))))
	stamp, want := filepath.Join(scriptsDir, "node_modules", ".lock-sha256"), hex.EncodeToString(sum[:])
	if got, _ := os.ReadFile(stamp); string(got) == want {
		return nil
	}
	ctx, cancel := context.WithTimeout(context.Background(), 8*time.Minute)
	defer cancel()
	cmd := exec.CommandContext(ctx, "npm", "ci", "--include=dev", "--no-audit", "--no-fund", "--no-update-notifier")
	cmd.Dir, cmd.WaitDelay = scriptsDir, testbed.Timeout
	if output, err := cmd.CombinedOutput(); err != nil {
		return fmt.Errorf("the interop tests need npm and its registry; npm ci: %w\n%s", err, output)
	}
	if _, err := os.Stat(filepath.Join(scriptsBinDir, "node")); err != nil {
		return fmt.Errorf("the package node needs its install script, which npm did not run: %w", err)
	}
	return os.WriteFile(stamp, []byte(want), 0o600)
})

// packageCommand returns a command of an installed package, which runs on the pinned Node.
func packageCommand(ctx context.Context, t *testing.T, name string, args ...string) *exec.Cmd {
	t.Helper()
	if err := installScriptPackages(); err != nil {
		t.Fatal(err)
	}
	cmd := exec.CommandContext(ctx, filepath.Join(scriptsBinDir, name), args...)
	cmd.Dir, cmd.WaitDelay = scriptsDir, testbed.Timeout
	cmd.Env = append(os.Environ(), "PATH="+scriptsBinDir+string(os.PathListSeparator)+os.Getenv("PATH"))
	return cmd
}

// runPackageCommand runs such a command to its end, and returns all that it printed.
func runPackageCommand(t *testing.T, name string, args ...string) (string, error) {
	t.Helper()
	ctx, cancel := context.WithCancel(t.Context())
	defer cancel()
	cmd := packageCommand(ctx, t, name, args...)
	defer time.AfterFunc(2*slowTimeout, cancel).Stop() // the time for an install does not count
	output, err := cmd.CombinedOutput()
	return string(output), err
}

// startInBackground starts a command that has the test's context, and shows its output if the test fails.
func startInBackground(t *testing.T, what string, cmd *exec.Cmd) {
	t.Helper()
	var output tailBuffer
	cmd.Stdout, cmd.Stderr = &output, &output
	if err := cmd.Start(); err != nil {
		t.Fatalf("starting %s: %v", what, err)
	}
	t.Cleanup(func() {
		_ = cmd.Wait() // the end of the context has ended it
		if t.Failed() && len(output) > 0 {
			t.Logf("the end of the output of %s:\n%s", what, output)
		}
	})
}

// tailBuffer keeps the end of what is written to it.
type tailBuffer []byte

func (o *tailBuffer) Write(p []byte) (int, error) {
	all := append(*o, p...)
	*o = all[max(0, len(all)-4000):]
	return len(p), nil
}

// script is a running script, which obeys commands as interop/peer.ts describes.
type script struct {
	t            *testing.T
	fileName     string
	commands     io.Writer
	responsePipe *os.File
	responses    *bufio.Reader
}

func startScript(t *testing.T, fileName string, settings any) *script {
	t.Helper()
	cmd := packageCommand(t.Context(), t, "node", fileName, testbed.ToJSON(settings))
	ours, theirs, err := os.Pipe()
	if err != nil {
		t.Fatal(err)
	}
	defer func() { _ = theirs.Close() }()
	t.Cleanup(func() { _ = ours.Close() })
	cmd.ExtraFiles = []*os.File{theirs}
	peer := &script{t, fileName, testbed.Must(cmd.StdinPipe()), ours, bufio.NewReader(ours)}
	startInBackground(t, fileName, cmd)
	return peer
}

// tryCommand decodes a command's result into result, or returns what the command threw.
func (p *script) tryCommand(command string, argument, result any) error {
	p.t.Helper()
	reply := struct {
		Result any
		Error  string
	}{Result: result}
	_, sendErr := fmt.Fprintln(p.commands, testbed.ToJSON(map[string]any{"command": command, "argument": argument}))
	deadlineErr := p.responsePipe.SetReadDeadline(time.Now().Add(slowTimeout))
	line, readErr := p.responses.ReadBytes('\n')
	if err := errors.Join(sendErr, deadlineErr, readErr, json.Unmarshal(line, &reply)); err != nil {
		p.t.Fatalf("%s did not answer %s: %v", p.fileName, command, err)
	}
	if reply.Error != "" {
		return errors.New(reply.Error)
	}
	return nil
}

// sendCommand returns the result of a command that must succeed.
func sendCommand[Result any](p *script, command string, argument any) Result {
	p.t.Helper()
	var result Result
	if err := p.tryCommand(command, argument, &result); err != nil {
		p.t.Fatalf("%s, %s: %v", p.fileName, command, err)
	}
	return result
}

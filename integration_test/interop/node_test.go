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

// interopPatience allows for Node or Chromium starting on a busy machine.
const interopPatience = 4 * testbed.Timeout

var (
	interopDir = testbed.Must(filepath.Abs("node"))
	interopBin = filepath.Join(interopDir, "node_modules", ".bin")
)

// interopInstall runs `npm ci`, unless node_modules came from this very lock file.
var interopInstall = sync.OnceValue(func() error {
	// Listing the scripts tells go test's cache that the results depend on them.
	if _, err := os.ReadDir(interopDir); err != nil {
		return err
	}
	sum := sha256.Sum256(testbed.Must(os.ReadFile(filepath.Join(interopDir, "package-lock.json"))))
	stamp, want := filepath.Join(interopDir, "node_modules", ".lock-sha256"), hex.EncodeToString(sum[:])
	if got, _ := os.ReadFile(stamp); string(got) == want {
		return nil
	}
	ctx, cancel := context.WithTimeout(context.Background(), 8*time.Minute)
	defer cancel()
	cmd := exec.CommandContext(ctx, "npm", "ci", "--include=dev", "--no-audit", "--no-fund", "--no-update-notifier")
	cmd.Dir, cmd.WaitDelay = interopDir, testbed.Timeout
	if output, err := cmd.CombinedOutput(); err != nil {
		return fmt.Errorf("the interop tests need npm and its registry; npm ci: %w\n%s", err, output)
	}
	if _, err := os.Stat(filepath.Join(interopBin, "node")); err != nil {
		return fmt.Errorf("the package node needs its install script, which npm did not run: %w", err)
	}
	return os.WriteFile(stamp, []byte(want), 0o600)
})

// interopCommand returns a command of an installed package, which runs on the pinned Node.
func interopCommand(ctx context.Context, t *testing.T, name string, args ...string) *exec.Cmd {
	t.Helper()
	if err := interopInstall(); err != nil {
		t.Fatal(err)
	}
	cmd := exec.CommandContext(ctx, filepath.Join(interopBin, name), args...)
	cmd.Dir, cmd.WaitDelay = interopDir, testbed.Timeout
	cmd.Env = append(os.Environ(), "PATH="+interopBin+string(os.PathListSeparator)+os.Getenv("PATH"))
	return cmd
}

// interopRun runs such a command to its end, and returns all that it printed.
func interopRun(t *testing.T, name string, args ...string) (string, error) {
	t.Helper()
	ctx, cancel := context.WithCancel(t.Context())
	defer cancel()
	cmd := interopCommand(ctx, t, name, args...)
	defer time.AfterFunc(2*interopPatience, cancel).Stop() // the time for an install does not count
	output, err := cmd.CombinedOutput()
	return string(output), err
}

// interopBackground starts a command that has the test's context, and shows its output if the test fails.
func interopBackground(t *testing.T, what string, cmd *exec.Cmd) {
	t.Helper()
	var output interopOutput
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

// interopOutput keeps the end of what is written to it.
type interopOutput []byte

func (o *interopOutput) Write(p []byte) (int, error) {
	all := append(*o, p...)
	*o = all[max(0, len(all)-4000):]
	return len(p), nil
}

// interopPeer is a running script, which obeys commands as interop/peer.ts describes.
type interopPeer struct {
	t        *testing.T
	script   string
	commands io.Writer
	pipe     *os.File
	replies  *bufio.Reader
}

func interopStart(t *testing.T, script string, settings any) *interopPeer {
	t.Helper()
	cmd := interopCommand(t.Context(), t, "node", script, testbed.ToJSON(settings))
	ours, theirs, err := os.Pipe()
	if err != nil {
		t.Fatal(err)
	}
	defer func() { _ = theirs.Close() }()
	t.Cleanup(func() { _ = ours.Close() })
	cmd.ExtraFiles = []*os.File{theirs}
	peer := &interopPeer{t, script, testbed.Must(cmd.StdinPipe()), ours, bufio.NewReader(ours)}
	interopBackground(t, script, cmd)
	return peer
}

// try decodes a command's result into result, or returns what the command threw.
func (p *interopPeer) try(command string, argument, result any) error {
	p.t.Helper()
	reply := struct {
		Result any
		Error  string
	}{Result: result}
	_, sendErr := fmt.Fprintln(p.commands, testbed.ToJSON(map[string]any{"command": command, "argument": argument}))
	deadlineErr := p.pipe.SetReadDeadline(time.Now().Add(interopPatience))
	line, readErr := p.replies.ReadBytes('\n')
	if err := errors.Join(sendErr, deadlineErr, readErr, json.Unmarshal(line, &reply)); err != nil {
		p.t.Fatalf("%s did not answer %s: %v", p.script, command, err)
	}
	if reply.Error != "" {
		return errors.New(reply.Error)
	}
	return nil
}

// interopAsk returns the result of a command that must succeed.
func interopAsk[Result any](p *interopPeer, command string, argument any) Result {
	p.t.Helper()
	var result Result
	if err := p.try(command, argument, &result); err != nil {
		p.t.Fatalf("%s, %s: %v", p.script, command, err)
	}
	return result
}

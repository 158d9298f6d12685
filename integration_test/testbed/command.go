package testbed

import (
	"bytes"
	"context"
	"encoding/json"
	"errors"
	"os/exec"
	"strings"
	"testing"

	"github.com/caddymcpauth/caddy-mcp-auth/integration_test/testbed/assert"
	"github.com/caddymcpauth/caddy-mcp-auth/internal/cli/report"
	"github.com/caddymcpauth/caddy-mcp-auth/internal/dev/caddyproc"
)

// CommandResult is the output and the exit code of one run of the caddy command.
type CommandResult struct {
	Stdout   string
	Stderr   string
	ExitCode int
}

// RunCommand runs `caddy args...` with the bed's home folder and environment, and waits for it to
// exit. An exit code other than 0 does not fail the test.
func (b *Bed) RunCommand(stdin string, args ...string) CommandResult {
	b.T.Helper()
	ctx, cancel := context.WithTimeout(b.T.Context(), 4*Timeout)
	defer cancel()

	var stdout, stderr bytes.Buffer
	cmd := Must(caddyproc.Command(ctx, b.Home, args...))
	cmd.Env = append(cmd.Env, b.Env...)
	cmd.Stdin = strings.NewReader(stdin)
	cmd.Stdout = &stdout
	cmd.Stderr = &stderr

	if err := cmd.Run(); err != nil && !errors.As(err, new(*exec.ExitError)) {
		b.T.Fatal(err)
	}
	return CommandResult{Stdout: stdout.String(), Stderr: stderr.String(), ExitCode: cmd.ProcessState.ExitCode()}
}

// RunExplain runs `caddy mcp-auth explain` on a config file and an access token, and returns the
// report and the exit code. It checks that the output does not reveal the token.
func (b *Bed) RunExplain(t *testing.T, configPath, token string, flags ...string) (report.Report, int) {
	t.Helper()
	args := append([]string{"mcp-auth", "explain", "--config", configPath, "--token-file", "-", "--json"}, flags...)
	result := b.RunCommand(token, args...)

	var explanation report.Report
	if err := json.Unmarshal([]byte(result.Stdout), &explanation); err != nil {
		t.Fatal(err, result)
	}
	assert.NotContains(t, "the output", result.Stdout+result.Stderr, token)
	return explanation, result.ExitCode
}

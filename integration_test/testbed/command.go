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

// CommandResult is how a run of the caddy command ended.
type CommandResult struct {
	Stdout, Stderr string
	Code           int
}

// RunCommand runs `caddy args...` to its end.
func (b *Bed) RunCommand(stdin string, args ...string) CommandResult {
	b.T.Helper()
	ctx, cancel := context.WithTimeout(b.T.Context(), 4*Timeout)
	defer cancel()
	cmd := Must(caddyproc.Command(ctx, b.Home, args...))
	var stdout, stderr bytes.Buffer
	cmd.Env, cmd.Stdin, cmd.Stdout, cmd.Stderr = append(cmd.Env, b.Env...), strings.NewReader(stdin), &stdout, &stderr
	if err := cmd.Run(); err != nil && !errors.As(err, new(*exec.ExitError)) {
		b.T.Fatal(err)
	}
	return CommandResult{stdout.String(), stderr.String(), cmd.ProcessState.ExitCode()}
}

func (b *Bed) RunExplain(t *testing.T, config, token string, flags ...string) (report.Report, int) {
	t.Helper()
	result := b.RunCommand(token, append([]string{"mcp-auth", "explain", "--config", config, "--token-file", "-", "--json"}, flags...)...)
	var found report.Report
	if err := json.Unmarshal([]byte(result.Stdout), &found); err != nil {
		t.Fatal(err, result)
	}
	assert.NotContains(t, "the output", result.Stdout+result.Stderr, token)
	return found, result.Code
}

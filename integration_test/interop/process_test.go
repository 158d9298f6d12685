//go:build interop

package interop

import (
	"os/exec"
	"testing"

	"github.com/caddymcpauth/caddy-mcp-auth/integration_test/testbed"
)

// slowTimeout is the time limit for a step that may have to wait while Node or Chromium starts on a
// busy machine.
const slowTimeout = 4 * testbed.Timeout

// startInBackground starts cmd, and logs the end of its output under name if the test fails. cmd
// must have the test's context, because the test's cleanup waits for the process to exit.
func startInBackground(t *testing.T, name string, cmd *exec.Cmd) {
	t.Helper()
	var output tailBuffer
	cmd.Stdout = &output
	cmd.Stderr = &output
	if err := cmd.Start(); err != nil {
		t.Fatalf("starting %s: %v", name, err)
	}

	t.Cleanup(func() {
		_ = cmd.Wait() // The error only says that the context was canceled.
		if t.Failed() && len(output) > 0 {
			t.Logf("the end of the output of %s:\n%s", name, output)
		}
	})
}

const tailBufferSize = 4000

// tailBuffer is a writer that keeps only the last tailBufferSize bytes.
type tailBuffer []byte

func (b *tailBuffer) Write(p []byte) (int, error) {
	all := append(*b, p...)
	*b = all[max(0, len(all)-tailBufferSize):]
	return len(p), nil
}

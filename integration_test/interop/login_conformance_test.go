//go:build interop

package interop

import (
	"bufio"
	"context"
	"encoding/json"
	"io/fs"
	"net/http"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/caddymcpauth/caddy-mcp-auth/integration_test/testbed"
	"github.com/caddymcpauth/caddy-mcp-auth/integration_test/testbed/assert"
)

func TestInteropLoginPassesTheAuthorizationServerScenarios(t *testing.T) {
	t.Parallel()
	b := testbed.StartWithLogin(t, "allow anyone")
	port, results := testbed.FreePort(t), t.TempDir()
	client := b.NewClient()
	client.RedirectURI = "http://127.0.0.1:" + port + "/callback"
	if err := testbed.Must(client.Register(t.Context(), nil)).Err(); err != nil {
		t.Fatal(err)
	}

	if err := installScriptPackages(); err != nil { // before the clock starts
		t.Fatal(err)
	}
	ctx, cancel := context.WithTimeout(t.Context(), slowTimeout)
	defer cancel()
	cmd := packageCommand(ctx, t, "conformance", "authorization",
		"--url", b.Origin, "--client-id", client.ID, "--resource", b.Resource, "--port", port, "--output-dir", results)
	lines := bufio.NewScanner(testbed.Must(cmd.StdoutPipe()))
	cmd.Stderr = cmd.Stdout
	if err := cmd.Start(); err != nil {
		t.Fatal(err)
	}
	var output strings.Builder
	for lines.Scan() {
		output.WriteString(lines.Text() + "\n")
		if !strings.HasPrefix(lines.Text(), b.Origin+"/oauth/authorize?") {
			continue
		}
		browser := b.NewBrowser("alice")
		back, err := browser.Visit(ctx, lines.Text(), client.RedirectURI)
		if err != nil {
			t.Fatal(err)
		}
		// The suite prints the URL before it listens.
		testbed.Eventually(t, "the suite's callback", func() bool {
			page, err := browser.Get(ctx, back.String())
			return err == nil && page.Status == http.StatusOK
		})
	}
	if err := cmd.Wait(); err != nil {
		t.Errorf("the suite: %v\n%s", err, &output)
	}

	var passed []string
	for _, name := range testbed.Must(fs.Glob(os.DirFS(results), "*/checks.json")) {
		var checks []checkResult
		if err := json.Unmarshal(testbed.Must(os.ReadFile(filepath.Join(results, name))), &checks); err != nil {
			t.Fatal(err)
		}
		for _, check := range checks {
			if !check.passed() {
				t.Errorf("%s: %s: %s", check.ID, check.Status, check.ErrorMessage)
			}
			passed = append(passed, check.ID)
		}
	}
	t.Logf("checks: %s", passed)
	assert.Contains(t, "the checks that ran", strings.Join(passed, " "), "authorization-server-metadata", "authorization-code-grant")
}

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
	"github.com/caddymcpauth/caddy-mcp-auth/internal/dev/loginclient"
)

func TestInteropLoginPassesTheAuthorizationServerScenarios(t *testing.T) {
	t.Parallel()
	b := testbed.StartWithLogin(t, "allow anyone")
	callbackPort := testbed.FreePort(t)
	resultsDir := t.TempDir()
	client := b.NewClient()
	client.RedirectURI = "http://127.0.0.1:" + callbackPort + "/callback"
	registration := testbed.Must(client.Register(t.Context(), nil))
	testbed.WantSuccess(t, registration)

	runAuthorizationScenarios(t, b, client, callbackPort, resultsDir)

	var checkIDs []string
	for _, name := range testbed.Must(fs.Glob(os.DirFS(resultsDir), "*/checks.json")) {
		saved := testbed.Must(os.ReadFile(filepath.Join(resultsDir, name)))
		var checks []checkResult
		if err := json.Unmarshal(saved, &checks); err != nil {
			t.Fatal(err)
		}
		for _, check := range checks {
			if !check.passed() {
				t.Errorf("%s: %s: %s", check.ID, check.Status, check.ErrorMessage)
			}
			checkIDs = append(checkIDs, check.ID)
		}
	}
	t.Logf("checks: %s", checkIDs)
	assert.Contains(t, "the checks that ran", strings.Join(checkIDs, " "), "authorization-server-metadata", "authorization-code-grant")
}

// runAuthorizationScenarios runs the conformance suite's authorization server scenarios against the
// bed's mcp_login, and plays the user at each authorization URL that the suite prints. The suite
// acts as client, listens for the redirect on callbackPort, and saves its results in resultsDir.
func runAuthorizationScenarios(t *testing.T, b *testbed.LoginBed, client *loginclient.Client, callbackPort, resultsDir string) {
	t.Helper()
	// The install comes first, so that its time does not count toward the timeout.
	if err := installScriptPackages(); err != nil {
		t.Fatal(err)
	}
	ctx, cancel := context.WithTimeout(t.Context(), slowTimeout)
	defer cancel()

	cmd := packageCommand(ctx, t, "conformance", "authorization",
		"--url", b.Origin,
		"--client-id", client.ID,
		"--resource", b.Resource,
		"--port", callbackPort,
		"--output-dir", resultsDir)
	lines := bufio.NewScanner(testbed.Must(cmd.StdoutPipe()))
	cmd.Stderr = cmd.Stdout
	if err := cmd.Start(); err != nil {
		t.Fatal(err)
	}

	var output strings.Builder
	for lines.Scan() {
		line := lines.Text()
		output.WriteString(line + "\n")
		if !strings.HasPrefix(line, b.Origin+"/oauth/authorize?") {
			continue
		}

		browser := b.NewBrowser("alice")
		callback, err := browser.Visit(ctx, line, client.RedirectURI)
		if err != nil {
			t.Fatal(err)
		}
		// The suite prints the URL before it listens for the redirect.
		testbed.Eventually(t, "the suite's callback", func() bool {
			page, err := browser.Get(ctx, callback.String())
			return err == nil && page.Status == http.StatusOK
		})
	}
	if err := cmd.Wait(); err != nil {
		t.Errorf("the suite: %v\n%s", err, &output)
	}
}

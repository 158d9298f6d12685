//go:build interop

package integration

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
)

func TestInteropLoginPassesTheAuthorizationServerScenarios(t *testing.T) {
	t.Parallel()
	b := withLogin(t, "allow anyone")
	port, results := freePort(t), t.TempDir()
	client := b.newClient()
	client.RedirectURI = "http://127.0.0.1:" + port + "/callback"
	if err := must(client.Register(t.Context(), nil)).Err(); err != nil {
		t.Fatal(err)
	}

	if err := interopInstall(); err != nil { // before the clock starts
		t.Fatal(err)
	}
	ctx, cancel := context.WithTimeout(t.Context(), interopPatience)
	defer cancel()
	cmd := interopCommand(ctx, t, "conformance", "authorization",
		"--url", b.origin, "--client-id", client.ID, "--resource", b.resource, "--port", port, "--output-dir", results)
	lines := bufio.NewScanner(must(cmd.StdoutPipe()))
	cmd.Stderr = cmd.Stdout
	if err := cmd.Start(); err != nil {
		t.Fatal(err)
	}
	var output strings.Builder
	for lines.Scan() {
		output.WriteString(lines.Text() + "\n")
		if !strings.HasPrefix(lines.Text(), b.origin+"/oauth/authorize?") {
			continue
		}
		browser := b.browser("alice")
		back, err := browser.Visit(ctx, lines.Text(), client.RedirectURI)
		if err != nil {
			t.Fatal(err)
		}
		// The suite prints the URL before it listens.
		eventually(t, "the suite's callback", func() bool {
			page, err := browser.Get(ctx, back.String())
			return err == nil && page.Status == http.StatusOK
		})
	}
	if err := cmd.Wait(); err != nil {
		t.Errorf("the suite: %v\n%s", err, &output)
	}

	var passed []string
	for _, name := range must(fs.Glob(os.DirFS(results), "*/checks.json")) {
		var checks []interopCheck
		if err := json.Unmarshal(must(os.ReadFile(filepath.Join(results, name))), &checks); err != nil {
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
	contains(t, "the checks that ran", strings.Join(passed, " "), "authorization-server-metadata", "authorization-code-grant")
}

package main

import (
	"context"
	"fmt"
	"io"
	"net"
	"net/http"
	"os"
	"regexp"
	"strings"
	"testing"
)

func TestWalkthroughPassesAndLeavesNoFiles(t *testing.T) {
	temp := t.TempDir()
	t.Setenv("TMPDIR", temp)
	var out strings.Builder
	if err := run(t.Context(), options{once: true}, &out); err != nil {
		t.Fatalf("%v\n%s", err, &out)
	}

	for _, want := range []string{
		"mcp_auth {",
		temp,
		"401 Unauthorized",
		`error="insufficient_scope"`,
		"Bearer eyJ",
		"All steps passed.",
	} {
		if !strings.Contains(out.String(), want) {
			t.Errorf("the output lacks %q:\n%s", want, &out)
		}
	}
	if regexp.MustCompile(`eyJ[\w-]{10}`).MatchString(out.String()) {
		t.Errorf("the output contains a token that was not shortened:\n%s", &out)
	}
	if left, err := os.ReadDir(temp); err != nil || len(left) > 0 {
		t.Errorf("left behind: %v, %v", left, err)
	}
}

// writerFunc is an io.Writer that passes each write to a function, so that a test can act at the
// moment when the demo prints its URL.
type writerFunc func(string)

func (f writerFunc) Write(p []byte) (int, error) {
	f(string(p))
	return len(p), nil
}

func TestDemoServesThePrintedURLUntilInterrupted(t *testing.T) {
	ctx, interrupt := context.WithCancel(t.Context())
	defer interrupt()
	var status int
	out := writerFunc(func(text string) {
		if !strings.Contains(text, "your own MCP client") {
			return
		}
		defer interrupt()
		words := strings.Fields(text)
		resource := words[len(words)-1]
		resp, err := http.Post(resource, "application/json",
			strings.NewReader(`{"jsonrpc":"2.0","id":1,"method":"tools/call","params":{"name":"whoami"}}`))
		if err != nil {
			t.Error(err)
			return
		}
		_ = resp.Body.Close()
		status = resp.StatusCode
	})

	err := run(ctx, options{}, out)
	if err != nil || status != http.StatusUnauthorized {
		t.Errorf("got status %d and error %v, want 401 and a clean stop", status, err)
	}
}

func TestBusyPortErrorNamesTheFlagToChange(t *testing.T) {
	busy, err := net.Listen("tcp", "127.0.0.1:0")
	if err != nil {
		t.Fatal(err)
	}
	defer func() { _ = busy.Close() }()
	port := busy.Addr().(*net.TCPAddr).Port

	for flagName, opts := range map[string]options{
		"-port":          {once: true, port: port},
		"-issuer-port":   {once: true, issuerPort: port},
		"-upstream-port": {once: true, upstreamPort: port},
	} {
		want := fmt.Sprintf("port %d is in use: choose another with %s,", port, flagName)
		if err := run(t.Context(), opts, io.Discard); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("got %v, want %q", err, want)
		}
	}
}

// Caddy binds with SO_REUSEPORT, so without the demo's own check the second start would succeed.
func TestSecondDemoDoesNotShareCaddysPort(t *testing.T) {
	first := startTestStack(t, options{})
	var port int
	if _, err := fmt.Sscanf(first.resource, "http://127.0.0.1:%d/mcp", &port); err != nil {
		t.Fatal(err)
	}

	err := run(t.Context(), options{once: true, port: port}, io.Discard)
	if err == nil || !strings.Contains(err.Error(), "is in use") {
		t.Errorf("got %v, want a busy port", err)
	}
}

//go:build interop

package interop

import (
	"bufio"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"net/url"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"github.com/caddymcpauth/caddy-mcp-auth/integration_test/testbed"
)

// openedURLsFile is the file in an account's home that lists the URLs opened in the browser.
const openedURLsFile = "opened"

// userAccount is a new account on a user's computer, in which applications run. It has an empty home
// folder, a minimal environment, and a browser that the test plays.
type userAccount struct {
	t    *testing.T
	home string
	env  []string
}

// newUserAccount returns an account whose browser only records the URLs that it is given, until
// playBrowser is called. It must be called inside runIsolated.
func newUserAccount(t *testing.T) *userAccount {
	t.Helper()
	if !isIsolated() {
		t.Fatal("an application may run only inside runIsolated")
	}
	a := &userAccount{t: t, home: testbed.Must(os.MkdirTemp("", "home"))}

	urlsFile := a.writeFile(openedURLsFile, "")
	browser := a.writeFile("bin/xdg-open", "#!/bin/sh\nprintf '%s\\n' \"$1\" >>'"+urlsFile+"'\n")
	pathDirs := []string{filepath.Dir(browser), filepath.Join(appsModules, ".bin"), scriptsBinDir, "/usr/bin", "/bin"}
	a.env = []string{
		"HOME=" + a.home,
		"TMPDIR=" + a.home,
		"BROWSER=" + browser,
		"DO_NOT_TRACK=1",
		"NO_UPDATE_NOTIFIER=1",
		"NO_COLOR=1",
		"NODE_COMPILE_CACHE=" + filepath.Join(appsModules, ".compiled"),
		"PATH=" + strings.Join(pathDirs, ":"),
	}
	return a
}

// writeFile writes an executable file in the account's home, and returns its path.
func (a *userAccount) writeFile(name, content string) string {
	a.t.Helper()
	file := filepath.Join(a.home, name)
	if err := os.MkdirAll(filepath.Dir(file), 0o700); err != nil {
		a.t.Fatal(err)
	}
	if err := os.WriteFile(file, []byte(content), 0o700); err != nil {
		a.t.Fatal(err)
	}
	return file
}

// openedURLs returns the URLs that applications have opened in the browser, oldest first.
func (a *userAccount) openedURLs() []string {
	text := string(testbed.Must(os.ReadFile(filepath.Join(a.home, openedURLsFile))))
	completeLines := text[:strings.LastIndexByte(text, '\n')+1]
	return strings.Fields(completeLines)
}

// authorizeFunc logs the user in at an authorization URL. It returns the callback URL to which the
// authorization server redirects, without requesting that URL.
type authorizeFunc func(authorizationURL string) (callbackURL string, err error)

// playBrowser starts a goroutine that, until the test ends, logs the user in at each URL that an
// application opens, and then delivers the redirect to the application.
func (a *userAccount) playBrowser(authorize authorizeFunc) {
	ctx := a.t.Context()
	done := make(chan struct{})
	a.t.Cleanup(func() { <-done })

	go func() {
		defer close(done)
		handled := 0
		for ctx.Err() == nil {
			for _, authorizationURL := range a.openedURLs()[handled:] {
				handled++
				callbackURL, err := authorize(authorizationURL)
				if err == nil {
					err = a.deliverCallback(callbackURL)
				}
				if err != nil && ctx.Err() == nil {
					a.t.Errorf("the browser: %v", err)
				}
			}
			time.Sleep(50 * time.Millisecond)
		}
	}()
}

// deliverCallback requests an application's callback URL. It retries, because some applications open
// the browser before they listen.
func (a *userAccount) deliverCallback(callbackURL string) error {
	deadline := time.Now().Add(testbed.Timeout)
	for {
		response, err := testbed.PlainClient.Get(callbackURL)
		if err == nil {
			return response.Body.Close()
		}
		if time.Now().After(deadline) || a.t.Context().Err() != nil {
			return err
		}
		time.Sleep(100 * time.Millisecond)
	}
}

// redirectURIOf returns the parameter redirect_uri of an authorization URL.
func redirectURIOf(authorizationURL string) string {
	return testbed.Must(url.Parse(authorizationURL)).Query().Get("redirect_uri")
}

// command returns a command that runs in the account's home and environment. program is an absolute
// path, or the name of a program that installApplications has installed.
func (a *userAccount) command(ctx context.Context, program string, args ...string) *exec.Cmd {
	if !filepath.IsAbs(program) {
		program = filepath.Join(appsModules, ".bin", program)
	}
	cmd := exec.CommandContext(ctx, program, args...)
	cmd.Dir = a.home
	cmd.Env = a.env
	cmd.WaitDelay = time.Second
	return cmd
}

// run runs a program until it exits, and returns its standard output. If the program fails, the
// error includes what it printed.
func (a *userAccount) run(program string, args ...string) (string, error) {
	ctx, cancel := context.WithTimeout(a.t.Context(), slowTimeout)
	defer cancel()
	cmd := a.command(ctx, program, args...)
	var stderr tailBuffer
	cmd.Stderr = &stderr

	stdout, err := cmd.Output()
	a.t.Logf("%s %s: %v\n%.1500s\n%s", filepath.Base(program), strings.Join(args, " "), err, stdout, stderr)
	// ErrWaitDelay is no failure: a daemon that the program started may keep its output open.
	if err != nil && !errors.Is(err, exec.ErrWaitDelay) {
		return "", fmt.Errorf("%s: %w\n%s%s", filepath.Base(program), err, stdout, stderr)
	}
	return string(stdout), nil
}

// jsonRPCProcess is a running program that speaks JSON-RPC on its standard input and output, with
// one message on each line.
type jsonRPCProcess struct {
	stdin  io.Writer
	lastID int

	// stdout reads from stdoutPipe, which is kept for setting deadlines.
	stdout     *bufio.Reader
	stdoutPipe *os.File
}

// startJSONRPC runs a program that speaks JSON-RPC, until the test ends.
func (a *userAccount) startJSONRPC(program string, args ...string) *jsonRPCProcess {
	a.t.Helper()
	cmd := a.command(a.t.Context(), program, args...)
	readEnd, writeEnd, err := os.Pipe()
	if err != nil {
		a.t.Fatal(err)
	}
	defer func() { _ = writeEnd.Close() }()
	var stderr tailBuffer
	cmd.Stdout = writeEnd
	cmd.Stderr = &stderr
	process := &jsonRPCProcess{
		stdin:      testbed.Must(cmd.StdinPipe()),
		stdout:     bufio.NewReader(readEnd),
		stdoutPipe: readEnd,
	}

	if err := cmd.Start(); err != nil {
		a.t.Fatal(err)
	}
	a.t.Cleanup(func() {
		_ = cmd.Wait() // The error only says that the context was canceled.
		_ = readEnd.Close()
		a.t.Logf("the end of the errors of %s:\n%s", program, stderr)
	})
	return process
}

// notify sends a notification that has no params.
func (p *jsonRPCProcess) notify(method string) error {
	_, err := fmt.Fprintf(p.stdin, `{"jsonrpc":"2.0","method":%q}`+"\n", method)
	return err
}

// request sends a request whose params are a JSON text, and returns the response's result as JSON.
// It skips every other line that the program prints.
func (p *jsonRPCProcess) request(method, params string) (string, error) {
	p.lastID++
	_, sendErr := fmt.Fprintf(p.stdin, `{"jsonrpc":"2.0","id":%d,"method":%q,"params":%s}`+"\n", p.lastID, method, params)
	deadlineErr := p.stdoutPipe.SetReadDeadline(time.Now().Add(slowTimeout))
	if err := errors.Join(sendErr, deadlineErr); err != nil {
		return "", err
	}

	for {
		line, err := p.stdout.ReadBytes('\n')
		if err != nil {
			return "", fmt.Errorf("no response to %s: %w", method, err)
		}
		var message struct {
			ID     int
			Method string
			Result json.RawMessage
			Error  json.RawMessage
		}
		isMessage := json.Unmarshal(line, &message) == nil
		if !isMessage || message.Method != "" || message.ID != p.lastID {
			continue
		}

		if message.Error != nil {
			return "", fmt.Errorf("%s: %s", method, message.Error)
		}
		return string(message.Result), nil
	}
}

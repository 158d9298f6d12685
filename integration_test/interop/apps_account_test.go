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
	"net"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/caddymcpauth/caddy-mcp-auth/integration_test/testbed"
)

// isolatedVar marks the copy of the test binary that runs inside the namespaces.
const isolatedVar = "MCP_AUTH_TEST_ISOLATED"

var (
	appsDir     = testbed.Must(filepath.Abs("apps"))
	appsModules = filepath.Join(appsDir, "node_modules")
)

// installApplications runs `npm ci`, unless node_modules came from this very lock file. It runs no install
// script, since an application's would run it outside the namespace. Node is that of interopInstall.
var installApplications = sync.OnceValue(func() error {
	sum := sha256.Sum256(testbed.Must(os.ReadFile(filepath.Join(appsDir, "package-lock.json"))))
	stamp, want := filepath.Join(appsModules, ".lock-sha256"), hex.EncodeToString(sum[:])
	if got, _ := os.ReadFile(stamp); string(got) == want {
		return nil
	}
	ctx, cancel := context.WithTimeout(context.Background(), 10*time.Minute)
	defer cancel()
	cmd := exec.CommandContext(ctx, "npm", "ci", "--include=dev", "--include=optional", "--ignore-scripts", "--no-audit", "--no-fund", "--no-update-notifier")
	cmd.Dir, cmd.WaitDelay = appsDir, testbed.Timeout
	if output, err := cmd.CombinedOutput(); err != nil {
		return fmt.Errorf("the tests with applications need npm and its registry; npm ci: %w\n%s", err, output)
	}
	if err := extendMcpcTimeout(); err != nil {
		return err
	}
	return os.WriteFile(stamp, []byte(want), 0o600)
})

// extendMcpcTimeout lengthens the 5 seconds that mcpc waits for its daemon, which a busy machine exceeds. It has no option for that.
func extendMcpcTimeout() error {
	const wait = "waitForFile(socketPath, { timeoutMs: 5000 })"
	path := filepath.Join(appsModules, "@apify", "mcpc", "dist", "lib", "bridge-manager.js")
	source := string(testbed.Must(os.ReadFile(path)))
	if !strings.Contains(source, wait) {
		return fmt.Errorf("%s no longer has %s", path, wait)
	}
	return os.WriteFile(path, []byte(strings.Replace(source, wait, "waitForFile(socketPath, { timeoutMs: 90000 })", 1)), 0o600)
}

// runIsolated runs a test in a new copy of the test binary, in a network namespace that has only loopback. So an
// application reaches nothing but the test's servers, and its fixed ports are free. A PID namespace ends its daemons.
func runIsolated(t *testing.T, test func(*testing.T)) {
	t.Helper()
	if os.Getenv(isolatedVar) != "" {
		for _, device := range testbed.Must(net.Interfaces()) {
			if device.Flags&net.FlagUp != 0 && device.Flags&net.FlagLoopback == 0 {
				t.Fatalf("the test is not isolated: %s is up", device.Name)
			}
		}
		test(t)
		return
	}
	t.Parallel()
	if err := errors.Join(installScriptPackages(), installApplications()); err != nil {
		t.Fatal(err)
	}
	only := "^" + strings.ReplaceAll(regexp.QuoteMeta(t.Name()), "/", "$/^") + "$"
	// The shell stays as process 1, to reap orphans. The parent removes the temporary files, once no daemon can write one.
	cmd := exec.CommandContext(t.Context(), "unshare", "--map-root-user", "--net", "--pid", "--kill-child", "--mount-proc",
		"sh", "-c", `ip link set lo up && "$@"; exit $?`, "sh", testbed.Must(os.Executable()), "-test.run", only, "-test.v", "-test.timeout", "10m")
	// A short name, since applications make sockets in their homes.
	temp := testbed.Must(os.MkdirTemp("", "app"))
	defer func() { _ = os.RemoveAll(temp) }()
	cmd.Env = append(os.Environ(), isolatedVar+"=1", "TMPDIR="+temp, "PATH="+os.Getenv("PATH")+":/usr/sbin:/sbin")
	output, err := cmd.CombinedOutput()
	if err != nil || !strings.Contains(string(output), "--- PASS: "+t.Name()+" ") {
		t.Fatalf("in its namespaces, which need Linux, unshare and ip, the test did not pass: %v\n%s", err, output)
	}
	t.Logf("%s", output)
}

// userAccount is a new user's account: an empty home, a bare environment, and a browser that the test plays.
type userAccount struct {
	t   *testing.T
	dir string
	env []string
}

func newUserAccount(t *testing.T) *userAccount {
	t.Helper()
	if os.Getenv(isolatedVar) == "" {
		t.Fatal("an application may run only inside isolated")
	}
	h := &userAccount{t: t, dir: testbed.Must(os.MkdirTemp("", "home"))}
	h.write("opened", "")
	browser := h.write("bin/xdg-open", "#!/bin/sh\nprintf '%s\\n' \"$1\" >>'"+h.dir+"/opened'\n")
	h.env = []string{
		"HOME=" + h.dir, "TMPDIR=" + h.dir, "BROWSER=" + browser, "DO_NOT_TRACK=1", "NO_UPDATE_NOTIFIER=1", "NO_COLOR=1",
		"NODE_COMPILE_CACHE=" + filepath.Join(appsModules, ".compiled"),
		"PATH=" + strings.Join([]string{filepath.Dir(browser), filepath.Join(appsModules, ".bin"), scriptsBinDir, "/usr/bin", "/bin"}, ":"),
	}
	return h
}

func (h *userAccount) write(name, content string) string {
	h.t.Helper()
	path := filepath.Join(h.dir, name)
	if err := errors.Join(os.MkdirAll(filepath.Dir(path), 0o700), os.WriteFile(path, []byte(content), 0o700)); err != nil {
		h.t.Fatal(err)
	}
	return path
}

// opened returns the URLs that the application has sent the user to.
func (h *userAccount) opened() []string {
	text := string(testbed.Must(os.ReadFile(filepath.Join(h.dir, "opened"))))
	return strings.Fields(text[:strings.LastIndexByte(text, '\n')+1])
}

// browse has the user log in wherever the application sends them. approve returns the URL that a login leads back to.
func (h *userAccount) browse(approve func(address string) (string, error)) {
	done := make(chan struct{})
	h.t.Cleanup(func() { <-done })
	go func() {
		defer close(done)
		for seen := 0; h.t.Context().Err() == nil; time.Sleep(50 * time.Millisecond) {
			for _, address := range h.opened()[seen:] {
				seen++
				back, err := approve(address)
				if err == nil {
					err = h.visit(back)
				}
				if err != nil && h.t.Context().Err() == nil {
					h.t.Errorf("the browser: %v", err)
				}
			}
		}
	}()
}

// visit tries until the application listens: some open the browser first.
func (h *userAccount) visit(callback string) error {
	for deadline := time.Now().Add(testbed.Timeout); ; time.Sleep(100 * time.Millisecond) {
		resp, err := testbed.PlainClient.Get(callback)
		if err == nil {
			return resp.Body.Close()
		}
		if time.Now().After(deadline) || h.t.Context().Err() != nil {
			return err
		}
	}
}

func (h *userAccount) command(ctx context.Context, program string, args ...string) *exec.Cmd {
	if !filepath.IsAbs(program) {
		program = filepath.Join(appsModules, ".bin", program)
	}
	cmd := exec.CommandContext(ctx, program, args...)
	cmd.Dir, cmd.Env, cmd.WaitDelay = h.dir, h.env, time.Second
	return cmd
}

// run runs a program to its end, and returns its standard output. An error has all that it printed.
func (h *userAccount) run(program string, args ...string) (string, error) {
	ctx, cancel := context.WithTimeout(h.t.Context(), slowTimeout)
	defer cancel()
	cmd := h.command(ctx, program, args...)
	var stderr tailBuffer
	cmd.Stderr = &stderr
	stdout, err := cmd.Output()
	h.t.Logf("%s %s: %v\n%.1500s\n%s", filepath.Base(program), strings.Join(args, " "), err, stdout, stderr)
	// A daemon that it started may keep its output open.
	if err != nil && !errors.Is(err, exec.ErrWaitDelay) {
		return "", fmt.Errorf("%s: %w\n%s%s", filepath.Base(program), err, stdout, stderr)
	}
	return string(stdout), nil
}

// jsonRPCProcess is a running program that speaks JSON-RPC on its standard input and output.
type jsonRPCProcess struct {
	in     io.Writer
	out    *os.File
	lines  *bufio.Reader
	lastID int
}

func (h *userAccount) pipe(program string, args ...string) *jsonRPCProcess {
	h.t.Helper()
	cmd := h.command(h.t.Context(), program, args...)
	ours, theirs, err := os.Pipe()
	if err != nil {
		h.t.Fatal(err)
	}
	defer func() { _ = theirs.Close() }()
	var stderr tailBuffer
	cmd.Stdout, cmd.Stderr = theirs, &stderr
	p := &jsonRPCProcess{in: testbed.Must(cmd.StdinPipe()), out: ours, lines: bufio.NewReader(ours)}
	if err := cmd.Start(); err != nil {
		h.t.Fatal(err)
	}
	h.t.Cleanup(func() {
		_, _ = cmd.Wait(), ours.Close() // the end of the context has ended it
		h.t.Logf("the end of the errors of %s:\n%s", program, stderr)
	})
	return p
}

func (p *jsonRPCProcess) notify(method string) error {
	_, err := fmt.Fprintf(p.in, `{"jsonrpc":"2.0","method":%q}`+"\n", method)
	return err
}

// request returns the result of a request, and passes over all other messages.
func (p *jsonRPCProcess) request(method, params string) (string, error) {
	p.lastID++
	_, err := fmt.Fprintf(p.in, `{"jsonrpc":"2.0","id":%d,"method":%q,"params":%s}`+"\n", p.lastID, method, params)
	if err := errors.Join(err, p.out.SetReadDeadline(time.Now().Add(slowTimeout))); err != nil {
		return "", err
	}
	for {
		line, err := p.lines.ReadBytes('\n')
		if err != nil {
			return "", fmt.Errorf("no answer to %s: %w", method, err)
		}
		var reply struct {
			ID            int
			Method        string
			Result, Error json.RawMessage
		}
		switch {
		case json.Unmarshal(line, &reply) != nil, reply.Method != "", reply.ID != p.lastID:
		case reply.Error != nil:
			return "", fmt.Errorf("%s: %s", method, reply.Error)
		default:
			return string(reply.Result), nil
		}
	}
}

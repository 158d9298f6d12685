// Package caddyproc runs a real Caddy as a child process on loopback, for tests,
// benchmarks and soaks. The child is the calling program itself, so nothing has
// to be built: that program imports the modules it wants and calls RunIfChild first.
package caddyproc

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"io"
	"math/rand/v2"
	"net"
	"net/http"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"sync"
	"syscall"
	"time"

	caddycmd "github.com/caddyserver/caddy/v2/cmd"
)

const (
	childVar     = "CADDYPROC_CHILD"
	startTimeout = time.Minute
	maxLogSize   = 32 << 20
)

// RunIfChild is Caddy's main function in a child, and returns at once elsewhere.
func RunIfChild() {
	role := os.Getenv(childVar)
	if role == "" {
		return
	}
	if role == "server" {
		// The parent holds the other end of stdin, so a server never outlives it.
		go func() {
			_, _ = io.Copy(io.Discard, os.Stdin)
			os.Exit(1)
		}()
	}
	caddycmd.Main()
	os.Exit(0)
}

// Command returns `caddy args...`, with everything that Caddy saves kept under home.
func Command(ctx context.Context, home string, args ...string) (*exec.Cmd, error) {
	self, err := os.Executable()
	if err != nil {
		return nil, err
	}
	cmd := exec.CommandContext(ctx, self, args...)
	cmd.Env = append(os.Environ(), childVar+"=command", "XDG_DATA_HOME="+home, "XDG_CONFIG_HOME="+home)
	return cmd, nil
}

// FreePort picks from a range below the one for outgoing connections, because an outgoing
// connection could otherwise take the port before Caddy listens on it.
const (
	firstPort = 12000
	portCount = 20000
)

// reservations keeps the sockets that reserve ports open until the process ends.
var reservations sync.Map

// FreePort returns a free loopback port that it has not returned before, in this process or in
// another that is still running.
//
// Test packages run at the same time, and Caddy listens with SO_REUSEPORT, so two tests with one
// port would get each other's requests. Each port is therefore reserved by binding the UDP port that
// is portCount above it.
func FreePort() (int, error) {
	for range 1000 {
		port := firstPort + rand.IntN(portCount)
		reservation, err := net.ListenPacket("udp", fmt.Sprintf("127.0.0.1:%d", port+portCount))
		if err != nil {
			continue
		}
		reservations.Store(port, reservation)

		listener, err := net.Listen("tcp", fmt.Sprintf("127.0.0.1:%d", port))
		if err == nil {
			return port, listener.Close()
		}
	}
	return 0, errors.New("no free port on loopback")
}

// Process is a running Caddy.
type Process struct {
	// Admin is the URL of its admin API.
	Admin string

	cmd    *exec.Cmd
	log    logBuffer
	exited chan struct{}
}

// Start runs Caddy with a Caddyfile or a JSON config, and waits until it serves. Its storage
// is under home. The config must not set the admin address, and should bind to loopback.
func Start(home, config string, env ...string) (*Process, error) {
	port, err := FreePort()
	if err != nil {
		return nil, err
	}
	path := filepath.Join(home, fmt.Sprintf("Caddyfile.%d", port))
	if isJSON(config) {
		path = filepath.Join(home, fmt.Sprintf("%d.json", port))
	}
	if err := os.WriteFile(path, []byte(config), 0o600); err != nil {
		return nil, err
	}
	admin := fmt.Sprintf("127.0.0.1:%d", port)
	p := &Process{Admin: "http://" + admin, exited: make(chan struct{})}
	if p.cmd, err = Command(context.Background(), home, "run", "--config", path); err != nil {
		return nil, err
	}
	p.cmd.Env = append(append(p.cmd.Env, childVar+"=server", "CADDY_ADMIN="+admin), env...)
	p.cmd.Stdout, p.cmd.Stderr = &p.log, &p.log
	if _, err := p.cmd.StdinPipe(); err != nil {
		return nil, err
	}
	if err := p.cmd.Start(); err != nil {
		return nil, err
	}
	go func() {
		_ = p.cmd.Wait() // its log says why it ended
		close(p.exited)
	}()

	for deadline := time.After(startTimeout); !strings.Contains(p.Log(), "serving initial configuration"); {
		select {
		case <-time.After(10 * time.Millisecond):
		case <-p.exited:
			return nil, fmt.Errorf("caddy did not start:\n%s", p.Log())
		case <-deadline:
			p.Kill()
			return nil, fmt.Errorf("caddy did not start in %s:\n%s", startTimeout, p.Log())
		}
	}
	return p, nil
}

func isJSON(config string) bool {
	return strings.HasPrefix(strings.Join(strings.Fields(config), ""), `{"`)
}

// Load replaces the config through the admin API, even with the same one.
func (p *Process) Load(config string) error {
	header := http.Header{"Content-Type": {"text/caddyfile"}, "Cache-Control": {"must-revalidate"}}
	if isJSON(config) {
		header.Set("Content-Type", "application/json")
	}
	body, err := p.call(http.MethodPost, "/load", header, config)
	// After a warning of the adapter, Caddy has sent 200 before it knows of an error.
	if err == nil && strings.Contains(body, `{"error":`) {
		err = errors.New(body)
	}
	return err
}

// Get returns the admin API's answer at path.
func (p *Process) Get(path string) (string, error) {
	return p.call(http.MethodGet, path, http.Header{}, "")
}

// Delete sends the admin API a DELETE.
func (p *Process) Delete(path string) error {
	_, err := p.call(http.MethodDelete, path, http.Header{}, "")
	return err
}

// call tries again once: each load replaces the admin server in the background, which resets a connection that arrives just then.
func (p *Process) call(method, path string, header http.Header, body string) (string, error) {
	answer, err := p.callOnce(method, path, header, body)
	if errors.Is(err, syscall.ECONNRESET) || errors.Is(err, io.EOF) {
		return p.callOnce(method, path, header, body)
	}
	return answer, err
}

func (p *Process) callOnce(method, path string, header http.Header, body string) (string, error) {
	req, err := http.NewRequest(method, p.Admin+path, strings.NewReader(body))
	if err != nil {
		return "", err
	}
	req.Header, req.Close = header, true // a reload replaces the admin server
	resp, err := (&http.Client{Timeout: startTimeout}).Do(req)
	if err != nil {
		return "", err
	}
	defer func() { _ = resp.Body.Close() }()
	answer, err := io.ReadAll(resp.Body)
	if err == nil && resp.StatusCode != http.StatusOK {
		err = fmt.Errorf("%s %s: %s: %s", method, path, resp.Status, answer)
	}
	return string(answer), err
}

// PID returns the process's ID.
func (p *Process) PID() int { return p.cmd.Process.Pid }

// Kill ends the process at once, and waits until it is gone.
func (p *Process) Kill() {
	_ = p.cmd.Process.Kill() // it may have ended already
	<-p.exited
}

// Log returns the first 32 MiB of what the process has printed.
func (p *Process) Log() string {
	p.log.mu.Lock()
	defer p.log.mu.Unlock()
	return p.log.data.String()
}

type logBuffer struct {
	mu   sync.Mutex
	data bytes.Buffer
}

func (l *logBuffer) Write(p []byte) (int, error) {
	l.mu.Lock()
	defer l.mu.Unlock()
	l.data.Write(p[:min(len(p), maxLogSize-l.data.Len())])
	return len(p), nil
}

package testbed

import (
	"io"
	"net"
	"net/http"
	"os"
	"path/filepath"
	"strconv"
	"strings"
	"testing"
	"time"

	"github.com/caddymcpauth/caddy-mcp-auth/internal/dev/caddyproc"
)

// Timeout limits the wait for anything that must happen. It can be generous, because no test passes
// by waiting until it is over.
const Timeout = 30 * time.Second

// Bed is one Caddy, with an issuer for it to trust and an upstream for it to guard. A test may
// change the fields between New and Start.
type Bed struct {
	// T is the test that created the bed. Everything that the bed starts stops when T ends.
	T *testing.T

	Issuer   *Issuer
	Upstream *Upstream

	// Caddy is nil until Start is called.
	Caddy *caddyproc.Process

	// Client sends the bed's requests.
	Client *http.Client

	// Home is the folder that contains Caddy's storage and config files.
	Home string

	// Port is the loopback port that is reserved for Caddy's site.
	Port string

	// Origin is the scheme, host and port of Caddy's site.
	Origin string

	// Resource is the URL of the protected resource: Origin + "/mcp", unless a test sets another.
	Resource string

	// GlobalOptions has lines to add to the global options of every Caddyfile.
	GlobalOptions string

	// Env has NAME=value entries to add to the environment of Caddy and of its commands.
	Env []string
}

// New returns a bed whose issuer and upstream are running, and whose Caddy is not started yet.
func New(t *testing.T) *Bed {
	t.Helper()
	b := &Bed{
		T:        t,
		Issuer:   NewIssuer(t),
		Upstream: NewUpstream(t),
		Client:   NewPlainClient(),
		Home:     t.TempDir(),
		Port:     FreePort(t),
	}
	b.Origin = "http://127.0.0.1:" + b.Port
	b.Resource = b.Origin + "/mcp"
	return b
}

// StartProtected starts a bed with one mcp_auth block, which has these options besides its resource
// and issuer.
func StartProtected(t *testing.T, options string) *Bed {
	t.Helper()
	return New(t).Start(Site("", options))
}

// NewInstance returns a bed for another Caddy with the same resource, issuer and upstream, but its
// own port and origin. That Caddy is not started yet. It shares b's storage if home is b.Home.
func (b *Bed) NewInstance(home string) *Bed {
	other := *b
	other.Home = home
	other.Port = FreePort(b.T)
	other.Client = NewPlainClient()
	other.Origin = "http://127.0.0.1:" + other.Port
	return &other
}

// Start runs Caddy with config, as completed by Bed.Config, and returns b once Caddy is serving.
// When the test ends, Caddy is killed, and a panic or a data race in its log fails the test.
func (b *Bed) Start(config string) *Bed {
	b.T.Helper()
	process, err := caddyproc.Start(b.Home, b.Config(config), b.Env...)
	if err != nil {
		b.T.Fatal(err)
	}
	b.Caddy = process

	b.T.Cleanup(func() {
		process.Kill()
		output := process.Log()
		if strings.Contains(output, "panic") || strings.Contains(output, "DATA RACE") {
			b.T.Error("Caddy panicked, or has a data race")
		}
		if b.T.Failed() {
			const tailSize = 6000
			b.T.Logf("the end of Caddy's log:\n%s", output[max(0, len(output)-tailSize):])
		}
	})
	return b
}

// Reload replaces the running Caddy's config, and returns once only the new config accepts
// connections. It stops the test if the config does not load.
func (b *Bed) Reload(config string) {
	b.T.Helper()

	// Caddy stops the old server in the background, and drops a connection that arrives just then.
	// The old server closes its listener before its idle connections, so the end of an idle
	// connection shows that the listener is closed.
	idleConn, idleErr := net.Dial("tcp", "127.0.0.1:"+b.Port)
	if idleErr == nil {
		defer func() { _ = idleConn.Close() }()
		_ = idleConn.SetDeadline(time.Now().Add(Timeout))
		_, _ = io.WriteString(idleConn, "OPTIONS * HTTP/1.1\r\nHost: x\r\n\r\n")
		_, idleErr = idleConn.Read(make([]byte, 1))
	}

	if err := b.Caddy.Load(b.Config(config)); err != nil {
		b.T.Fatal(err)
	}

	if idleErr == nil {
		_, _ = io.Copy(io.Discard, idleConn)
	}
	b.Client.CloseIdleConnections()
}

// WriteFile writes a file in the bed's home folder, and returns its path. It replaces the file
// atomically, so that a running Caddy never reads half of the content.
func (b *Bed) WriteFile(name, content string) string {
	b.T.Helper()
	path := filepath.Join(b.Home, name)
	tempPath := path + ".new"
	if err := os.WriteFile(tempPath, []byte(content), 0o600); err != nil {
		b.T.Fatal(err)
	}
	if err := os.Rename(tempPath, path); err != nil {
		b.T.Fatal(err)
	}
	return path
}

// FreePort returns a loopback port that nothing listens on, and that no other test will be given.
func FreePort(t *testing.T) string {
	t.Helper()
	return strconv.Itoa(Must(caddyproc.FreePort()))
}

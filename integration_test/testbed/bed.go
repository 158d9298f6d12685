package testbed

import (
	"errors"
	"io"
	"net"
	"net/http"
	"os"
	"path/filepath"
	"strconv"
	"strings"
	"testing"
	"time"

	"github.com/golang-jwt/jwt/v5"

	"github.com/caddymcpauth/caddy-mcp-auth/internal/dev/caddyproc"
)

const (
	ResourceMetadataPath = "/.well-known/oauth-protected-resource"
	Timeout              = 30 * time.Second // for anything that must happen; no test passes by waiting it out
)

// Bed is a Caddy with an issuer and an upstream. In its configs, $PORT, $ORIGIN,
// $RESOURCE, $ISSUER and $UPSTREAM stand for its own, and $PROXY for the usual reverse_proxy.
type Bed struct {
	T        *testing.T
	Issuer   *Issuer
	Upstream *Upstream
	Caddy    *caddyproc.Process
	Client   *http.Client

	Home          string // Caddy's storage and configs
	Port          string
	Origin        string
	Resource      string   // origin + "/mcp", unless a test sets another
	GlobalOptions string   // more global options
	Env           []string // more of Caddy's environment
}

func New(t *testing.T) *Bed {
	t.Helper()
	b := &Bed{T: t, Issuer: NewIssuer(t), Upstream: NewUpstream(t), Client: NewPlainClient(), Home: t.TempDir(), Port: FreePort(t)}
	b.Origin = "http://127.0.0.1:" + b.Port
	b.Resource = b.Origin + "/mcp"
	return b
}

// StartProtected starts a bed with one block that has these options besides resource and issuer.
func StartProtected(t *testing.T, options string) *Bed {
	t.Helper()
	return New(t).Start(Site("", options))
}

func FreePort(t *testing.T) string {
	t.Helper()
	return strconv.Itoa(Must(caddyproc.FreePort()))
}

func (b *Bed) Start(config string) *Bed {
	b.T.Helper()
	process, err := caddyproc.Start(b.Home, b.Config(config), b.Env...)
	if err != nil {
		b.T.Fatal(err)
	}
	b.Caddy = process
	b.T.Cleanup(func() {
		process.Kill()
		log := process.Log()
		if strings.Contains(log, "panic") || strings.Contains(log, "DATA RACE") {
			b.T.Error("Caddy panicked, or has a data race")
		}
		if b.T.Failed() {
			b.T.Logf("the end of Caddy's log:\n%s", log[max(0, len(log)-6000):])
		}
	})
	return b
}

func (b *Bed) Reload(config string) {
	b.T.Helper()
	// Caddy stops the old server in the background, and drops a connection that arrives just then.
	// That server closes its listener before its idle connections, so one of those tells when it is over.
	idle, err := net.Dial("tcp", "127.0.0.1:"+b.Port)
	if err == nil {
		defer func() { _ = idle.Close() }()
		_ = idle.SetDeadline(time.Now().Add(Timeout))
		_, _ = io.WriteString(idle, "OPTIONS * HTTP/1.1\r\nHost: x\r\n\r\n")
		_, err = idle.Read(make([]byte, 1))
	}
	if err := b.Caddy.Load(b.Config(config)); err != nil {
		b.T.Fatal(err)
	}
	if err == nil {
		_, _ = io.Copy(io.Discard, idle)
	}
	b.Client.CloseIdleConnections()
}

// Token is good for the bed's resource, but for what claims change. A nil value removes a claim.
func (b *Bed) Token(claims jwt.MapClaims) string {
	return b.Issuer.Token(b.Resource, claims)
}

// WriteFile writes a file in the bed's home, and returns its path.
func (b *Bed) WriteFile(name, content string) string {
	b.T.Helper()
	path := filepath.Join(b.Home, name)
	// A reader must never see half of it.
	if err := errors.Join(os.WriteFile(path+".new", []byte(content), 0o600), os.Rename(path+".new", path)); err != nil {
		b.T.Fatal(err)
	}
	return path
}

// NewInstance is another Caddy for the same resource, issuer and upstream.
func (b *Bed) NewInstance(home string) *Bed {
	other := *b
	other.Home, other.Port, other.Client = home, FreePort(b.T), NewPlainClient()
	other.Origin = "http://127.0.0.1:" + other.Port
	return &other
}

// Package integration tests the plugin through a real Caddy, which runs as a child process.
package integration

import (
	"bytes"
	"context"
	"encoding/json"
	"errors"
	"io"
	"net"
	"net/http"
	"os"
	"os/exec"
	"path/filepath"
	"strconv"
	"strings"
	"testing"
	"time"

	_ "github.com/caddyserver/caddy/v2/modules/standard"
	"github.com/golang-jwt/jwt/v5"

	_ "github.com/caddymcpauth/caddy-mcp-auth"
	"github.com/caddymcpauth/caddy-mcp-auth/internal/dev/caddyproc"
)

func TestMain(m *testing.M) {
	caddyproc.RunIfChild()
	os.Exit(m.Run())
}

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

// Site is a Caddyfile with one block.
func Site(issuerOptions, options string) string {
	return ":$PORT {\nmcp_auth {\nresource $RESOURCE\nissuer $ISSUER {\n" + issuerOptions + "\n}\n" + options + "\n}\n$PROXY\n}"
}

func FreePort(t *testing.T) string {
	t.Helper()
	return strconv.Itoa(Must(caddyproc.FreePort()))
}

func (b *Bed) Expand(text string) string {
	text = strings.ReplaceAll(text, "$PROXY", "reverse_proxy $UPSTREAM {\nheader_up Host {upstream_hostport}\n}")
	return strings.NewReplacer("$PORT", b.Port, "$ORIGIN", b.Origin, "$RESOURCE", b.Resource,
		"$ISSUER", b.Issuer.URL, "$UPSTREAM", b.Upstream.Address).Replace(text)
}

// Config completes a Caddyfile with global options, and leaves JSON as it is.
func (b *Bed) Config(text string) string {
	if !strings.HasPrefix(text, `{"`) {
		text = "{\nauto_https off\ndefault_bind 127.0.0.1\npersist_config off\nskip_install_trust\n" + b.GlobalOptions + "\n}\n" + text
	}
	return b.Expand(text)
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

// CommandResult is how a run of the caddy command ended.
type CommandResult struct {
	Stdout, Stderr string
	Code           int
}

// RunCommand runs `caddy args...` to its end.
func (b *Bed) RunCommand(stdin string, args ...string) CommandResult {
	b.T.Helper()
	ctx, cancel := context.WithTimeout(b.T.Context(), 4*Timeout)
	defer cancel()
	cmd := Must(caddyproc.Command(ctx, b.Home, args...))
	var stdout, stderr bytes.Buffer
	cmd.Env, cmd.Stdin, cmd.Stdout, cmd.Stderr = append(cmd.Env, b.Env...), strings.NewReader(stdin), &stdout, &stderr
	if err := cmd.Run(); err != nil && !errors.As(err, new(*exec.ExitError)) {
		b.T.Fatal(err)
	}
	return CommandResult{stdout.String(), stderr.String(), cmd.ProcessState.ExitCode()}
}

// LogLines returns the lines of Caddy's log that have all of parts.
func (b *Bed) LogLines(parts ...string) []string {
	var found []string
lines:
	for line := range strings.Lines(b.Caddy.Log()) {
		for _, part := range parts {
			if !strings.Contains(line, part) {
				continue lines
			}
		}
		found = append(found, line)
	}
	return found
}

// WantLog waits for a line of the log that has all of parts, and returns the last.
func (b *Bed) WantLog(parts ...string) string {
	b.T.Helper()
	Eventually(b.T, "a log line with "+strings.Join(parts, " and "), func() bool { return b.LogLines(parts...) != nil })
	lines := b.LogLines(parts...)
	return lines[len(lines)-1]
}

func Eventually(t *testing.T, what string, holds func() bool) {
	t.Helper()
	for deadline := time.Now().Add(Timeout); !holds(); time.Sleep(20 * time.Millisecond) {
		if time.Now().After(deadline) {
			t.Fatalf("gave up waiting for %s", what)
		}
	}
}

// Must is for calls that fail only if the test itself is broken.
func Must[T any](value T, err error) T {
	if err != nil {
		panic(err)
	}
	return value
}

func ToJSON(value any) string { return string(Must(json.Marshal(value))) }

func Equal[T comparable](t *testing.T, what string, got, want T) {
	t.Helper()
	if got != want {
		t.Errorf("%s:\n got %v\nwant %v", what, got, want)
	}
}

func Contains(t *testing.T, what, text string, parts ...string) {
	t.Helper()
	for _, part := range parts {
		if !strings.Contains(text, part) {
			t.Errorf("%s lacks %q:\n%s", what, part, text)
		}
	}
}

func NotContains(t *testing.T, what, text string, parts ...string) {
	t.Helper()
	for _, part := range parts {
		if strings.Contains(text, part) {
			t.Errorf("%s has %q:\n%.2000s", what, part, text)
		}
	}
}

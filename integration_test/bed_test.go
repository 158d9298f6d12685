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
	wellKnown = "/.well-known/oauth-protected-resource"
	patience  = 30 * time.Second // for anything that must happen; no test passes by waiting it out
)

// bed is a Caddy with an issuer and an upstream. In its configs, $PORT, $ORIGIN,
// $RESOURCE, $ISSUER and $UPSTREAM stand for its own, and $PROXY for the usual reverse_proxy.
type bed struct {
	t        *testing.T
	issuer   *testIssuer
	upstream *upstream
	caddy    *caddyproc.Process
	client   *http.Client

	home     string // Caddy's storage and configs
	port     string
	origin   string
	resource string   // origin + "/mcp", unless a test sets another
	globals  string   // more global options
	env      []string // more of Caddy's environment
}

func newBed(t *testing.T) *bed {
	t.Helper()
	b := &bed{t: t, issuer: newIssuer(t), upstream: newUpstream(t), client: newPlainClient(), home: t.TempDir(), port: freePort(t)}
	b.origin = "http://127.0.0.1:" + b.port
	b.resource = b.origin + "/mcp"
	return b
}

// protected starts a bed with one block that has these options besides resource and issuer.
func protected(t *testing.T, options string) *bed {
	t.Helper()
	return newBed(t).start(site("", options))
}

// site is a Caddyfile with one block.
func site(issuerOptions, options string) string {
	return ":$PORT {\nmcp_auth {\nresource $RESOURCE\nissuer $ISSUER {\n" + issuerOptions + "\n}\n" + options + "\n}\n$PROXY\n}"
}

func freePort(t *testing.T) string {
	t.Helper()
	return strconv.Itoa(must(caddyproc.FreePort()))
}

func (b *bed) expand(text string) string {
	text = strings.ReplaceAll(text, "$PROXY", "reverse_proxy $UPSTREAM {\nheader_up Host {upstream_hostport}\n}")
	return strings.NewReplacer("$PORT", b.port, "$ORIGIN", b.origin, "$RESOURCE", b.resource,
		"$ISSUER", b.issuer.url, "$UPSTREAM", b.upstream.address).Replace(text)
}

// config completes a Caddyfile with global options, and leaves JSON as it is.
func (b *bed) config(text string) string {
	if !strings.HasPrefix(text, `{"`) {
		text = "{\nauto_https off\ndefault_bind 127.0.0.1\npersist_config off\nskip_install_trust\n" + b.globals + "\n}\n" + text
	}
	return b.expand(text)
}

func (b *bed) start(config string) *bed {
	b.t.Helper()
	process, err := caddyproc.Start(b.home, b.config(config), b.env...)
	if err != nil {
		b.t.Fatal(err)
	}
	b.caddy = process
	b.t.Cleanup(func() {
		process.Kill()
		log := process.Log()
		if strings.Contains(log, "panic") || strings.Contains(log, "DATA RACE") {
			b.t.Error("Caddy panicked, or has a data race")
		}
		if b.t.Failed() {
			b.t.Logf("the end of Caddy's log:\n%s", log[max(0, len(log)-6000):])
		}
	})
	return b
}

func (b *bed) reload(config string) {
	b.t.Helper()
	// Caddy stops the old server in the background, and drops a connection that arrives just then.
	// That server closes its listener before its idle connections, so one of those tells when it is over.
	idle, err := net.Dial("tcp", "127.0.0.1:"+b.port)
	if err == nil {
		defer func() { _ = idle.Close() }()
		_ = idle.SetDeadline(time.Now().Add(patience))
		_, _ = io.WriteString(idle, "OPTIONS * HTTP/1.1\r\nHost: x\r\n\r\n")
		_, err = idle.Read(make([]byte, 1))
	}
	if err := b.caddy.Load(b.config(config)); err != nil {
		b.t.Fatal(err)
	}
	if err == nil {
		_, _ = io.Copy(io.Discard, idle)
	}
	b.client.CloseIdleConnections()
}

// token is good for the bed's resource, but for what claims change. A nil value removes a claim.
func (b *bed) token(claims jwt.MapClaims) string {
	return b.issuer.token(b.resource, claims)
}

// file writes a file in the bed's home, and returns its path.
func (b *bed) file(name, content string) string {
	b.t.Helper()
	path := filepath.Join(b.home, name)
	// A reader must never see half of it.
	if err := errors.Join(os.WriteFile(path+".new", []byte(content), 0o600), os.Rename(path+".new", path)); err != nil {
		b.t.Fatal(err)
	}
	return path
}

// commandResult is how a run of the caddy command ended.
type commandResult struct {
	stdout, stderr string
	code           int
}

// command runs `caddy args...` to its end.
func (b *bed) command(stdin string, args ...string) commandResult {
	b.t.Helper()
	ctx, cancel := context.WithTimeout(b.t.Context(), 4*patience)
	defer cancel()
	cmd := must(caddyproc.Command(ctx, b.home, args...))
	var stdout, stderr bytes.Buffer
	cmd.Env, cmd.Stdin, cmd.Stdout, cmd.Stderr = append(cmd.Env, b.env...), strings.NewReader(stdin), &stdout, &stderr
	if err := cmd.Run(); err != nil && !errors.As(err, new(*exec.ExitError)) {
		b.t.Fatal(err)
	}
	return commandResult{stdout.String(), stderr.String(), cmd.ProcessState.ExitCode()}
}

// logLines returns the lines of Caddy's log that have all of parts.
func (b *bed) logLines(parts ...string) []string {
	var found []string
lines:
	for line := range strings.Lines(b.caddy.Log()) {
		for _, part := range parts {
			if !strings.Contains(line, part) {
				continue lines
			}
		}
		found = append(found, line)
	}
	return found
}

// wantLog waits for a line of the log that has all of parts, and returns the last.
func (b *bed) wantLog(parts ...string) string {
	b.t.Helper()
	eventually(b.t, "a log line with "+strings.Join(parts, " and "), func() bool { return b.logLines(parts...) != nil })
	lines := b.logLines(parts...)
	return lines[len(lines)-1]
}

func eventually(t *testing.T, what string, holds func() bool) {
	t.Helper()
	for deadline := time.Now().Add(patience); !holds(); time.Sleep(20 * time.Millisecond) {
		if time.Now().After(deadline) {
			t.Fatalf("gave up waiting for %s", what)
		}
	}
}

// must is for calls that fail only if the test itself is broken.
func must[T any](value T, err error) T {
	if err != nil {
		panic(err)
	}
	return value
}

func toJSON(value any) string { return string(must(json.Marshal(value))) }

func equal[T comparable](t *testing.T, what string, got, want T) {
	t.Helper()
	if got != want {
		t.Errorf("%s:\n got %v\nwant %v", what, got, want)
	}
}

func contains(t *testing.T, what, text string, parts ...string) {
	t.Helper()
	for _, part := range parts {
		if !strings.Contains(text, part) {
			t.Errorf("%s lacks %q:\n%s", what, part, text)
		}
	}
}

func lacks(t *testing.T, what, text string, parts ...string) {
	t.Helper()
	for _, part := range parts {
		if strings.Contains(text, part) {
			t.Errorf("%s has %q:\n%.2000s", what, part, text)
		}
	}
}

//go:build interop

package interop

import (
	"cmp"
	"encoding/json"
	"net/http"
	"net/http/httptest"
	"os"
	"os/exec"
	"path/filepath"
	"testing"
	"time"

	"github.com/caddymcpauth/caddy-mcp-auth/integration_test/testbed"
	"github.com/caddymcpauth/caddy-mcp-auth/integration_test/testbed/assert"
)

func TestInteropBrowserOnAnAllowedOrigin(t *testing.T) {
	t.Parallel()
	b, provider := newBedWithProvider(t, providerSettings{})
	startSDKServer(b, sdkGo, protocol2025)
	page := serveClientPage(t, b.Resource)
	b.Start(testbed.Site("", "scopes mcp:use\nallow_origins "+page.origin))

	report := page.visit(t)
	assert.Contains(t, "the challenge", report.Challenge, "401 Bearer", `scope="mcp:use"`, `resource_metadata="`+b.Origin+testbed.ResourceMetadataPath+`/mcp"`)
	assert.Contains(t, "the call", report.Call, "X-Auth-Subject: user-1", "Authorization: absent")
	assert.Equal(t, "logins", provider.loginCount(), 1)
	assert.Equal(t, "the upstream's Origin", b.Upstream.LastRequest().Header.Get("Origin"), "")
}

func TestInteropBrowserOnAnotherOrigin(t *testing.T) {
	t.Parallel()
	b, provider := newBedWithProvider(t, providerSettings{})
	startSDKServer(b, sdkGo, protocol2025)
	page := serveClientPage(t, b.Resource)
	// With a public tool, nothing but its origin keeps the page from the upstream.
	b.Start(testbed.Site("", "allow_origins https://app.example.com\npolicy {\ntool whoami public\n}"))

	report := page.visit(t)
	assert.Equal(t, "the challenge", report.Challenge, "TypeError: Failed to fetch")
	assert.Contains(t, "the call", report.Call, "Failed to fetch")
	assert.Equal(t, "the answer to a POST with no preflight", report.BlindPost, "opaque")
	testbed.Eventually(t, "the refusal of all three", func() bool { return len(b.LogLines("foreign_origin", page.origin)) >= 3 })
	assert.Equal(t, "requests that reached the upstream", b.Upstream.RequestCount(), 0)
	assert.Equal(t, "logins", provider.loginCount(), 0)
}

// clientPage serves interop/browser-page.ts on an origin of its own.
type clientPage struct {
	origin  string
	reports chan pageReport
}

// pageReport has the result, or the error, of each thing that the page tried.
type pageReport struct {
	Challenge, BlindPost, Call string
}

func serveClientPage(t *testing.T, resource string) clientPage {
	t.Helper()
	bundle := filepath.Join(t.TempDir(), "page.js")
	if output, err := runPackageCommand(t, "esbuild", "browser-page.ts", "--bundle", "--format=esm", "--outfile="+bundle); err != nil {
		t.Fatalf("esbuild: %v\n%s", err, output)
	}
	reports := make(chan pageReport, 1)
	mux := http.NewServeMux()
	mux.Handle("GET /{$}", testbed.Respond(http.StatusOK, "text/html",
		`<!doctype html><body data-resource="`+resource+`"><script type="module" src="/page.js"></script>`))
	mux.Handle("GET /page.js", testbed.Respond(http.StatusOK, "text/javascript", string(testbed.Must(os.ReadFile(bundle)))))
	mux.HandleFunc("POST /report", func(_ http.ResponseWriter, r *http.Request) {
		var report pageReport
		if err := json.NewDecoder(r.Body).Decode(&report); err != nil {
			t.Errorf("the page's report: %v", err)
		}
		select {
		case reports <- report:
		default:
			t.Error("the page reported more than once")
		}
	})
	server := httptest.NewServer(mux)
	t.Cleanup(server.Close)
	return clientPage{server.URL, reports}
}

// visit opens the page in headless Chromium, and waits for its report.
func (p clientPage) visit(t *testing.T) pageReport {
	t.Helper()
	home := t.TempDir()
	args := []string{
		"--headless", "--disable-gpu", "--no-first-run", "--disable-dev-shm-usage", "--user-data-dir=" + home,
		// Chromium calls home by itself. These leave it only loopback.
		"--disable-quic", "--disable-background-networking", "--disable-component-update", "--disable-sync",
		"--no-proxy-server", "--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1",
	}
	if os.Geteuid() == 0 {
		args = append(args, "--no-sandbox") // it won't start as root otherwise
	}
	cmd := exec.CommandContext(t.Context(), findChromium(t), append(args, p.origin)...)
	cmd.Env = append(os.Environ(), "XDG_CONFIG_HOME="+home, "XDG_CACHE_HOME="+home)
	// Interrupted, it ends its helpers too, so that none writes to the directory while that is removed.
	cmd.Cancel, cmd.WaitDelay = func() error { return cmd.Process.Signal(os.Interrupt) }, testbed.Timeout
	startInBackground(t, "Chromium", cmd)

	select {
	case report := <-p.reports:
		return report
	case <-time.After(slowTimeout):
		t.Fatal("gave up waiting for the page's report")
		return pageReport{}
	}
}

func findChromium(t *testing.T) string {
	t.Helper()
	path, err := exec.LookPath(cmp.Or(os.Getenv("CHROMIUM"), "chromium"))
	if err != nil {
		t.Fatalf("this test needs Chromium: put chromium on PATH, or its path in CHROMIUM: %v", err)
	}
	return path
}

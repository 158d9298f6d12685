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

func TestInteropPageOnAnAllowedOriginLogsInAndCallsATool(t *testing.T) {
	t.Parallel()
	b, provider := newBedWithProvider(t, providerSettings{})
	startSDKServer(b, sdkGo, protocol2025)
	page := serveClientPage(t, b.Resource)
	b.Start(testbed.Site("", "scopes mcp:use\nallow_origins "+page.origin))

	report := page.visit(t)

	metadataURL := b.Origin + testbed.ResourceMetadataPath + "/mcp"
	assert.Contains(t, "the challenge", report.Challenge, "401 Bearer", `scope="mcp:use"`, `resource_metadata="`+metadataURL+`"`)
	assert.Contains(t, "the call", report.ToolCall, "X-Auth-Subject: user-1", "Authorization: absent")
	assert.Equal(t, "logins", provider.loginCount(), 1)
	assert.Equal(t, "the upstream's Origin", b.Upstream.LastRequest().Header.Get("Origin"), "")
}

func TestInteropPageOnAnotherOriginCannotReachTheUpstream(t *testing.T) {
	t.Parallel()
	b, provider := newBedWithProvider(t, providerSettings{})
	startSDKServer(b, sdkGo, protocol2025)
	page := serveClientPage(t, b.Resource)
	// The tool is public, so only the check of Origin keeps the page from the upstream.
	b.Start(testbed.Site("", `allow_origins https://app.example.com
		policy {
			tool whoami public
		}`))

	report := page.visit(t)

	assert.Equal(t, "the challenge", report.Challenge, "TypeError: Failed to fetch")
	assert.Contains(t, "the call", report.ToolCall, "Failed to fetch")
	assert.Equal(t, "the response to a POST with no preflight", report.PostWithoutPreflight, "opaque")
	testbed.Eventually(t, "the refusal of all three requests", func() bool {
		return len(b.LogLines("foreign_origin", page.origin)) >= 3
	})
	assert.Equal(t, "requests that reached the upstream", b.Upstream.RequestCount(), 0)
	assert.Equal(t, "logins", provider.loginCount(), 0)
}

// clientPage is a web page that runs the MCP client in node/browser-page.ts, on an origin of its own.
type clientPage struct {
	origin  string
	reports chan pageReport
}

// pageReport has the result, or the error, of each request that a clientPage tried.
type pageReport struct {
	// Challenge is the status and the WWW-Authenticate header for a request with no token.
	Challenge string

	// PostWithoutPreflight is the type of the response to a fetch in the mode no-cors.
	PostWithoutPreflight string

	// ToolCall is the result of the tool whoami, as JSON.
	ToolCall string
}

// serveClientPage bundles node/browser-page.ts, and serves it until the test ends as a page that
// will connect to resource.
func serveClientPage(t *testing.T, resource string) clientPage {
	t.Helper()
	bundleFile := filepath.Join(t.TempDir(), "page.js")
	output, err := runPackageCommand(t, "esbuild", "browser-page.ts", "--bundle", "--format=esm", "--outfile="+bundleFile)
	if err != nil {
		t.Fatalf("esbuild: %v\n%s", err, output)
	}
	bundle := string(testbed.Must(os.ReadFile(bundleFile)))
	html := `<!doctype html><body data-resource="` + resource + `"><script type="module" src="/page.js"></script>`

	reports := make(chan pageReport, 1)
	mux := http.NewServeMux()
	mux.Handle("GET /{$}", testbed.Respond(http.StatusOK, "text/html", html))
	mux.Handle("GET /page.js", testbed.Respond(http.StatusOK, "text/javascript", bundle))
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
	return clientPage{origin: server.URL, reports: reports}
}

// visit opens the page in headless Chromium, and waits for the page's report.
func (p clientPage) visit(t *testing.T) pageReport {
	t.Helper()
	profileDir := t.TempDir()
	args := []string{
		"--headless", "--disable-gpu", "--no-first-run", "--disable-dev-shm-usage", "--user-data-dir=" + profileDir,
		// Chromium makes requests of its own to the internet. These flags limit it to loopback.
		"--disable-quic", "--disable-background-networking", "--disable-component-update", "--disable-sync",
		"--no-proxy-server", "--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1",
	}
	if os.Geteuid() == 0 {
		args = append(args, "--no-sandbox") // Chromium does not start as root without this flag.
	}

	cmd := exec.CommandContext(t.Context(), findChromium(t), append(args, p.origin)...)
	cmd.Env = append(os.Environ(), "XDG_CONFIG_HOME="+profileDir, "XDG_CACHE_HOME="+profileDir)
	// On an interrupt Chromium ends its child processes too, so that none of them writes to the
	// profile while the test removes it.
	cmd.Cancel = func() error { return cmd.Process.Signal(os.Interrupt) }
	cmd.WaitDelay = testbed.Timeout
	startInBackground(t, "Chromium", cmd)

	select {
	case report := <-p.reports:
		return report
	case <-time.After(slowTimeout):
		t.Fatal("gave up waiting for the page's report")
		return pageReport{}
	}
}

// findChromium returns the path of the program that the environment variable CHROMIUM names, or else
// of chromium on PATH. It fails the test if there is no such program.
func findChromium(t *testing.T) string {
	t.Helper()
	program, err := exec.LookPath(cmp.Or(os.Getenv("CHROMIUM"), "chromium"))
	if err != nil {
		t.Fatalf("this test needs Chromium: put chromium on PATH, or its path in CHROMIUM: %v", err)
	}
	return program
}

//go:build interop

package interop

import (
	"bytes"
	"encoding/json"
	"fmt"
	"io"
	"log"
	"maps"
	"net"
	"net/http"
	"net/http/httptest"
	"net/http/httputil"
	"net/url"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"testing"

	"github.com/golang-jwt/jwt/v5"

	"github.com/caddymcpauth/caddy-mcp-auth/integration_test/testbed"
	"github.com/caddymcpauth/caddy-mcp-auth/integration_test/testbed/assert"
)

// conformancePolicies need no rule for any scenario's sake, but for the names that `default deny` would refuse.
var conformancePolicies = map[string]string{
	"no policy": "",
	"default allow": `policy {
		tool test_simple_text public
		tool debug_* deny
		tool test_* scopes mcp:test
		prompt test_* claim sub user-1
		resource file:///* deny
	}`,
	"default deny": `policy {
		default deny
		list usable
		tool test_* allow
		tool json_schema_2020_12_tool allow
		prompt test_* allow
		resource test://* allow
	}`,
}

func TestInteropConformanceLosesNothingThroughThePlugin(t *testing.T) {
	t.Parallel()
	server := filepath.Join(t.TempDir(), "everything-server")
	build := exec.CommandContext(t.Context(), "go", "build", "-o", server, "github.com/modelcontextprotocol/go-sdk/conformance/everything-server")
	if output, err := build.CombinedOutput(); err != nil {
		t.Fatalf("building the conformance server: %v\n%s", err, output)
	}

	for _, c := range []struct {
		version           string
		scenarios, checks int      // the least that must pass directly
		among             []string // scenarios that must be among them
	}{
		{protocol2025, 30, 75, []string{"dns-rebinding-protection", "server-session-lifecycle", "tools-call-sampling"}},
		{protocol2026, 37, 150, []string{"dns-rebinding-protection", "http-header-validation", "http-custom-header-server-validation"}},
	} {
		t.Run(c.version, func(t *testing.T) {
			t.Parallel()
			direct := runServerScenarios(t, c.version, "http://"+startConformanceServer(t, server, c.version)+"/mcp")
			passed := direct.passedScenarios()
			t.Logf("directly: %s", direct)
			if len(passed) < c.scenarios || direct.passedCheckCount() < c.checks {
				t.Errorf("too little passes directly to compare with: %s", direct)
			}
			for _, scenario := range c.among {
				assert.Equal(t, scenario+" passes directly", slices.Contains(passed, scenario), true)
			}

			for name, policy := range conformancePolicies {
				t.Run(name, func(t *testing.T) {
					b := testbed.New(t)
					b.Upstream = &testbed.Upstream{Address: startConformanceServer(t, server, c.version)}
					startTokenProxy(b)
					b.Start(testbed.Site("", "scopes mcp:use\n"+policy))

					// Some checks listen for less than a second, which a busy machine can miss. They get more tries.
					through := runServerScenarios(t, c.version, b.Resource)
					for try := 0; try < 2 && through.regressionsFrom(direct) != nil; try++ {
						t.Logf("trying again for:\n%s", strings.Join(through.regressionsFrom(direct), "\n"))
						through.keepBest(runServerScenarios(t, c.version, b.Resource))
					}
					t.Logf("through the plugin: %s", through)
					for _, loss := range through.regressionsFrom(direct) {
						t.Error(loss)
					}
				})
			}
		})
	}
}

// startConformanceServer starts the Go SDK's conformance server, and returns its address.
func startConformanceServer(t *testing.T, binary, version string) string {
	t.Helper()
	address := "127.0.0.1:" + testbed.FreePort(t)
	startInBackground(t, "the conformance server",
		exec.CommandContext(t.Context(), binary, "-http", address, fmt.Sprintf("-stateless=%t", version == protocol2026)))
	testbed.Eventually(t, "the conformance server", func() bool {
		conn, err := net.Dial("tcp", address)
		return err == nil && conn.Close() == nil
	})
	return address
}

// startTokenProxy moves the bed's resource to a proxy that adds a token, since the suite can't send one.
func startTokenProxy(b *testbed.Bed) {
	hop := httptest.NewUnstartedServer(nil)
	b.Resource = "http://" + hop.Listener.Addr().String() + "/mcp"
	token, caddy := b.Token(jwt.MapClaims{"scope": "mcp:use mcp:test"}), testbed.Must(url.Parse(b.Origin))
	proxy := &httputil.ReverseProxy{
		FlushInterval: -1,
		ErrorLog:      log.New(io.Discard, "", 0), // the suite hangs up on streams
		Rewrite: func(r *httputil.ProxyRequest) {
			r.SetURL(caddy)
			r.Out.Host = r.In.Host
			r.Out.Header.Set("Authorization", "Bearer "+token)
		},
	}
	hop.Config.Handler = http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		// net/http closes a body once the answer begins, which would break a proxy that was still reading it.
		body, _ := io.ReadAll(r.Body)
		r.Body = io.NopCloser(bytes.NewReader(body))
		proxy.ServeHTTP(w, r)
	})
	hop.Start()
	b.T.Cleanup(func() { hop.CloseClientConnections(); hop.Close() })
}

type checkKey struct {
	scenario, id string
	nth          int // a scenario may make one check several times
}

type checkResult struct {
	ID, Status, ErrorMessage string
}

func (c checkResult) passed() bool { return c.Status == "SUCCESS" }

// suiteResults is the outcome of a run of the suite.
type suiteResults map[checkKey]checkResult

var resultDirPattern = regexp.MustCompile(`^server-(.+)-\d{4}-\d\d-\d\dT[\d-]+Z$`)

// runServerScenarios runs every server scenario of a revision against a URL.
func runServerScenarios(t *testing.T, version, address string) suiteResults {
	t.Helper()
	dir := t.TempDir()
	// A failed check fails the command too, so only the results tell whether it ran.
	output, err := runPackageCommand(t, "conformance", "server", "--url", address, "--requirements", version, "--output-dir", dir)
	checks := suiteResults{}
	for _, entry := range testbed.Must(os.ReadDir(dir)) {
		var list []checkResult
		saved, _ := os.ReadFile(filepath.Join(dir, entry.Name(), "checks.json"))
		scenario := resultDirPattern.FindStringSubmatch(entry.Name())
		if scenario == nil || json.Unmarshal(saved, &list) != nil {
			t.Fatalf("the suite left no results in %s: %v\n%s", entry.Name(), err, output)
		}
		seen := map[string]int{}
		for _, check := range list {
			seen[check.ID]++
			checks[checkKey{scenario[1], check.ID, seen[check.ID]}] = check
		}
	}
	if len(checks) == 0 {
		t.Fatalf("the suite did not run: %v\n%s", err, output)
	}
	return checks
}

func (c suiteResults) passedCheckCount() (n int) {
	for _, check := range c {
		if check.passed() {
			n++
		}
	}
	return n
}

// passedScenarios returns those in which something passed and nothing failed.
func (c suiteResults) passedScenarios() []string {
	passed, failed := map[string]bool{}, map[string]bool{}
	for name, check := range c {
		passed[name.scenario] = passed[name.scenario] || check.passed()
		failed[name.scenario] = failed[name.scenario] || check.Status == "FAILURE"
	}
	maps.DeleteFunc(passed, func(scenario string, ok bool) bool { return !ok || failed[scenario] })
	return slices.Sorted(maps.Keys(passed))
}

func (c suiteResults) String() string {
	return fmt.Sprintf("%d scenarios and %d checks pass", len(c.passedScenarios()), c.passedCheckCount())
}

// regressionsFrom describes each check that passes directly but not here, or that fails here in a scenario that passes directly.
func (c suiteResults) regressionsFrom(direct suiteResults) []string {
	var losses []string
	clean := direct.passedScenarios()
	all := maps.Clone(direct)
	maps.Copy(all, c)
	for name := range all {
		check := c[name]
		if direct[name].passed() && !check.passed() || check.Status == "FAILURE" && slices.Contains(clean, name.scenario) {
			losses = append(losses, fmt.Sprintf("%s, %s: %q directly, %q through the plugin: %s",
				name.scenario, name.id, direct[name].Status, check.Status, check.ErrorMessage))
		}
	}
	slices.Sort(losses)
	return losses
}

// keepBest replaces each scenario that did better in another run.
func (c suiteResults) keepBest(other suiteResults) {
	gain := map[string]int{}
	for sign, checks := range map[int]suiteResults{-1: c, 1: other} {
		for name, check := range checks {
			if check.passed() {
				gain[name.scenario] += sign
			}
		}
	}
	maps.DeleteFunc(c, func(name checkKey, _ checkResult) bool { return gain[name.scenario] > 0 })
	for name, check := range other {
		if gain[name.scenario] > 0 {
			c[name] = check
		}
	}
}

//go:build interop

package interop

import (
	"bytes"
	"encoding/json"
	"fmt"
	"io"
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

// conformancePolicies are the policies under which the conformance suite runs. No scenario needs a
// rule of its own, except that under `default deny` the suite's names must be allowed.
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

// The suite runs against the Go SDK's conformance server, first directly and then through the plugin.
func TestInteropConformanceChecksThatPassDirectlyPassThroughThePlugin(t *testing.T) {
	t.Parallel()
	const serverPackage = "github.com/modelcontextprotocol/go-sdk/conformance/everything-server"
	serverBinary := filepath.Join(t.TempDir(), "everything-server")
	build := exec.CommandContext(t.Context(), "go", "build", "-o", serverBinary, serverPackage)
	if output, err := build.CombinedOutput(); err != nil {
		t.Fatalf("building the conformance server: %v\n%s", err, output)
	}

	for _, tc := range []struct {
		version string

		// At least this much must pass directly, or the comparison would prove little.
		minScenarios      int
		minChecks         int
		requiredScenarios []string
	}{
		{
			version:           protocol2025,
			minScenarios:      30,
			minChecks:         75,
			requiredScenarios: []string{"dns-rebinding-protection", "server-session-lifecycle", "tools-call-sampling"},
		},
		{
			version:           protocol2026,
			minScenarios:      37,
			minChecks:         150,
			requiredScenarios: []string{"dns-rebinding-protection", "http-header-validation", "http-custom-header-server-validation"},
		},
	} {
		t.Run(tc.version, func(t *testing.T) {
			t.Parallel()
			serverAddress := startConformanceServer(t, serverBinary, tc.version)
			direct := runServerScenarios(t, tc.version, "http://"+serverAddress+"/mcp")
			t.Logf("directly: %s", direct)

			passed := direct.passedScenarios()
			if len(passed) < tc.minScenarios || direct.passedCheckCount() < tc.minChecks {
				t.Errorf("too little passes directly to compare with: %s", direct)
			}
			for _, scenario := range tc.requiredScenarios {
				assert.Equal(t, scenario+" passes directly", slices.Contains(passed, scenario), true)
			}

			for name, policy := range conformancePolicies {
				t.Run(name, func(t *testing.T) {
					b := testbed.New(t)
					b.Upstream = &testbed.Upstream{Address: startConformanceServer(t, serverBinary, tc.version)}
					startTokenProxy(b)
					b.Start(testbed.Site("", "scopes mcp:use\n"+policy))

					wantNoRegressions(t, tc.version, b.Resource, direct)
				})
			}
		})
	}
}

// wantNoRegressions runs the suite against a resource behind the plugin, and fails the test for each
// check that does worse than in the direct run. Some checks listen for less than a second, which a
// busy machine can miss, so it retries and keeps each scenario's best run.
func wantNoRegressions(t *testing.T, version, resource string, direct suiteResults) {
	t.Helper()
	const maxRetries = 2
	proxied := runServerScenarios(t, version, resource)
	for range maxRetries {
		regressions := proxied.regressionsFrom(direct)
		if regressions == nil {
			break
		}
		t.Logf("trying again for:\n%s", strings.Join(regressions, "\n"))
		proxied.keepBest(runServerScenarios(t, version, resource))
	}

	t.Logf("through the plugin: %s", proxied)
	for _, regression := range proxied.regressionsFrom(direct) {
		t.Error(regression)
	}
}

// startConformanceServer starts the Go SDK's conformance server for a revision of MCP. It returns
// the server's address once the server listens.
func startConformanceServer(t *testing.T, binary, version string) string {
	t.Helper()
	address := "127.0.0.1:" + testbed.FreePort(t)
	statelessFlag := fmt.Sprintf("-stateless=%t", version == protocol2026)
	cmd := exec.CommandContext(t.Context(), binary, "-http", address, statelessFlag)
	startInBackground(t, "the conformance server", cmd)

	testbed.Eventually(t, "the conformance server", func() bool {
		conn, err := net.Dial("tcp", address)
		return err == nil && conn.Close() == nil
	})
	return address
}

// startTokenProxy starts a proxy in front of Caddy that adds an access token to every request,
// because the suite can't send one. It changes b.Resource to the proxy's URL, so call it before the
// bed is started.
func startTokenProxy(b *testbed.Bed) {
	server := httptest.NewUnstartedServer(nil)
	b.Resource = "http://" + server.Listener.Addr().String() + "/mcp"
	token := b.Token(jwt.MapClaims{"scope": "mcp:use mcp:test"})
	caddyURL := testbed.Must(url.Parse(b.Origin))

	proxy := &httputil.ReverseProxy{
		FlushInterval: -1,
		ErrorLog:      testbed.QuietLog, // The suite disconnects in the middle of streams.
		Rewrite: func(r *httputil.ProxyRequest) {
			r.SetURL(caddyURL)
			r.Out.Host = r.In.Host
			r.Out.Header.Set("Authorization", "Bearer "+token)
		},
	}
	server.Config.Handler = http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		// net/http closes a request's body once the response begins, which would break a proxy that
		// was still reading the body.
		body, _ := io.ReadAll(r.Body)
		r.Body = io.NopCloser(bytes.NewReader(body))
		proxy.ServeHTTP(w, r)
	})

	server.Start()
	b.T.Cleanup(func() {
		server.CloseClientConnections()
		server.Close()
	})
}

// resultDirPattern matches the name of the folder in which the suite saves a server scenario's
// results. Its group is the scenario's name.
var resultDirPattern = regexp.MustCompile(`^server-(.+)-\d{4}-\d\d-\d\dT[\d-]+Z$`)

// runServerScenarios runs every server scenario of a revision of MCP against serverURL. It fails
// the test only if the suite left no results, and not for a failed check.
func runServerScenarios(t *testing.T, version, serverURL string) suiteResults {
	t.Helper()
	dir := t.TempDir()
	// A failed check fails the command too, so only the saved results tell whether the suite ran.
	output, runErr := runPackageCommand(t, "conformance", "server", "--url", serverURL, "--requirements", version, "--output-dir", dir)

	results := suiteResults{}
	for _, entry := range testbed.Must(os.ReadDir(dir)) {
		var checks []checkResult
		saved, _ := os.ReadFile(filepath.Join(dir, entry.Name(), "checks.json"))
		match := resultDirPattern.FindStringSubmatch(entry.Name())
		if match == nil || json.Unmarshal(saved, &checks) != nil {
			t.Fatalf("the suite left no results in %s: %v\n%s", entry.Name(), runErr, output)
		}

		occurrences := map[string]int{}
		for _, check := range checks {
			occurrences[check.ID]++
			key := checkKey{scenario: match[1], id: check.ID, occurrence: occurrences[check.ID]}
			results[key] = check
		}
	}
	if len(results) == 0 {
		t.Fatalf("the suite did not run: %v\n%s", runErr, output)
	}
	return results
}

// checkKey identifies the same check in different runs of the conformance suite.
type checkKey struct {
	scenario string
	id       string

	// occurrence counts from 1, because a scenario may make one check several times.
	occurrence int
}

// checkResult is an entry of the suite's checks.json. Its status may be neither a pass nor a failure.
type checkResult struct {
	ID           string
	Status       string
	ErrorMessage string
}

func (c checkResult) passed() bool { return c.Status == "SUCCESS" }

func (c checkResult) failed() bool { return c.Status == "FAILURE" }

// suiteResults has the result of every check in one run of the conformance suite.
type suiteResults map[checkKey]checkResult

func (r suiteResults) String() string {
	return fmt.Sprintf("%d scenarios and %d checks pass", len(r.passedScenarios()), r.passedCheckCount())
}

func (r suiteResults) passedCheckCount() int {
	count := 0
	for _, check := range r {
		if check.passed() {
			count++
		}
	}
	return count
}

// passedChecksByScenario counts the checks that passed. A scenario with no such check has no entry.
func (r suiteResults) passedChecksByScenario() map[string]int {
	counts := map[string]int{}
	for key, check := range r {
		if check.passed() {
			counts[key.scenario]++
		}
	}
	return counts
}

// passedScenarios returns the sorted names of the scenarios in which some check passed and none
// failed.
func (r suiteResults) passedScenarios() []string {
	scenarios := r.passedChecksByScenario()
	for key, check := range r {
		if check.failed() {
			delete(scenarios, key.scenario)
		}
	}
	return slices.Sorted(maps.Keys(scenarios))
}

// regressionsFrom describes each check that passes in the direct run but not in r, or that fails in
// r although its scenario passes in the direct run. It returns nil if there is no such check.
func (r suiteResults) regressionsFrom(direct suiteResults) []string {
	passedDirectly := direct.passedScenarios()
	inEitherRun := maps.Clone(direct)
	maps.Copy(inEitherRun, r)

	var regressions []string
	for key := range inEitherRun {
		check := r[key]
		stoppedPassing := direct[key].passed() && !check.passed()
		breaksScenario := check.failed() && slices.Contains(passedDirectly, key.scenario)
		if stoppedPassing || breaksScenario {
			regressions = append(regressions, fmt.Sprintf("%s, %s: %q directly, %q through the plugin: %s",
				key.scenario, key.id, direct[key].Status, check.Status, check.ErrorMessage))
		}
	}
	slices.Sort(regressions)
	return regressions
}

// keepBest replaces the results of each scenario in which more checks passed in the other run.
func (r suiteResults) keepBest(other suiteResults) {
	passedHere := r.passedChecksByScenario()
	passedInOther := other.passedChecksByScenario()
	otherIsBetter := func(key checkKey) bool { return passedInOther[key.scenario] > passedHere[key.scenario] }

	maps.DeleteFunc(r, func(key checkKey, _ checkResult) bool { return otherIsBetter(key) })
	for key, check := range other {
		if otherIsBetter(key) {
			r[key] = check
		}
	}
}

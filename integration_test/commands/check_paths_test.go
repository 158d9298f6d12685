package commands

import (
	"encoding/pem"
	"io"
	"net/http"
	"net/http/httptest"
	"net/url"
	"path"
	"regexp"
	"slices"
	"strings"
	"sync"
	"testing"

	whatwg "github.com/nlnwa/whatwg-url/url"

	"github.com/caddymcpauth/caddy-mcp-auth/integration_test/testbed"
	"github.com/caddymcpauth/caddy-mcp-auth/integration_test/testbed/assert"
	"github.com/caddymcpauth/caddy-mcp-auth/internal/cli/report"
	"github.com/caddymcpauth/caddy-mcp-auth/internal/dev/sampleserver"
)

// pathInterpreter gives the place that a proxy or a server takes a request's target for.
type pathInterpreter func(target string) string

func pathAsSent(target string) string { return target }

func decodedPath(target string) string { return testbed.Must(url.PathUnescape(target)) }

func cleanedPath(target string) string { return path.Clean(decodedPath(target)) }

// caddyPath is how Caddy's path matcher reads.
func caddyPath(target string) string { return strings.ToLower(cleanedPath(target)) }

// javaScriptPath is JavaScript's new URL(target, base).pathname.
func javaScriptPath(target string) string {
	return testbed.Must(whatwg.ParseRef("http://localhost", target)).Pathname()
}

// servletPath drops each segment's parameters first.
func servletPath(target string) string {
	return cleanedPath(regexp.MustCompile(`;[^/]*`).ReplaceAllString(target, ""))
}

func TestCheckFindsPathsAroundAGuard(t *testing.T) {
	b := testbed.New(t)
	server := sampleserver.Handler(nil)
	for name, c := range map[string]struct {
		path          string
		guard, server pathInterpreter
		mounted       bool // the server takes all that is below its path
		open          []string
	}{
		"a server on a prefix":        {"/mcp", caddyPath, pathAsSent, true, []string{"/mcp/../x", "/mcp/%2e%2e/x", "/mcp/..%2fx"}},
		"a server on a deeper prefix": {"/a/mcp", caddyPath, pathAsSent, true, []string{"/a/mcp/../x", "/a/mcp/../../x"}},
		"new URL":                     {"/mcp", caddyPath, javaScriptPath, false, []string{`/x\..\mcp`, "//x.invalid/mcp", `/\x.invalid/mcp`, "/x%2fx/../mcp"}},
		"a servlet":                   {"/a/mcp", caddyPath, servletPath, false, []string{"/x/..;/a/mcp", "/a;x/mcp"}},
		"a guard that does not clean": {"/mcp", pathAsSent, cleanedPath, false, []string{"/x/../mcp", "/x/%2e%2e/mcp", "/x/..%2fmcp", "/./mcp", "//mcp", "/%6dcp"}},
		"a guard that minds case":     {"/mcp", cleanedPath, strings.ToLower, false, []string{"/MCP"}},
	} {
		t.Run(name, func(t *testing.T) {
			b.Origin = "http://" + b.Upstream.Address
			metadata := testbed.RespondJSON(testbed.ToJSON(map[string]any{"resource": b.Origin + c.path, "authorization_servers": []string{b.Issuer.URL}, "scopes_supported": []string{"use"}}))
			b.Upstream.SetHandler(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
				switch place := c.server(r.RequestURI); {
				case strings.HasPrefix(r.RequestURI, testbed.ResourceMetadataPath):
					metadata(w, r)
				case strings.HasPrefix(c.guard(r.RequestURI), c.path):
					w.Header().Set("WWW-Authenticate", `Bearer resource_metadata="`+b.Origin+testbed.ResourceMetadataPath+c.path+`"`)
					w.WriteHeader(http.StatusUnauthorized)
				case place == c.path, c.mounted && strings.HasPrefix(place, c.path+"/"):
					server.ServeHTTP(w, r)
				default:
					http.NotFound(w, r)
				}
			}))
			got := testbed.RunCheck(t, b, b.Origin+c.path, "").WantProblemsAt("spellings", "token").WantStep(report.Failure, "spellings", "reached with no token")
			for _, open := range c.open {
				if !slices.Contains(strings.Fields(got.Step("spellings").Detail), open) {
					t.Errorf("%s was not found:\n%s", open, got.Text)
				}
			}
		})
	}
}

func TestCheckSendsALimitedNumberOfPathVariantsUnchanged(t *testing.T) {
	for _, protocol := range []string{"HTTP/1.1", "HTTP/2.0"} {
		t.Run(protocol, func(t *testing.T) {
			b := testbed.New(t)
			token := validToken(b)
			var mu sync.Mutex
			requests := map[string]int{}
			server := httptest.NewUnstartedServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
				assert.Equal(t, "the protocol", r.Proto, protocol)
				_, _ = io.Copy(io.Discard, r.Body)
				if r.RequestURI == "/a/b/mcp" || strings.HasPrefix(r.RequestURI, testbed.ResourceMetadataPath) {
					w.WriteHeader(http.StatusUnauthorized)
					return
				}
				assert.NotContains(t, "Authorization at "+r.RequestURI, r.Header.Get("Authorization"), token)
				mu.Lock()
				defer mu.Unlock()
				requests[r.RequestURI]++
				// A session with no result makes a probe as long as it can be.
				w.Header().Set("Mcp-Session-Id", "1")
				w.WriteHeader(http.StatusNotFound)
			}))
			server.EnableHTTP2 = protocol == "HTTP/2.0"
			server.StartTLS()
			defer server.Close()
			ca := b.WriteFile("ca.pem", string(pem.EncodeToMemory(&pem.Block{Type: "CERTIFICATE", Bytes: server.Certificate().Raw})))

			got := testbed.RunCheck(t, b, server.URL+"/a/b/mcp", token, "--ca-file", ca).WantStep(report.Pass, "spellings", "20 paths")
			mu.Lock()
			defer mu.Unlock()
			assert.Equal(t, "paths", len(requests), 27)
			for target, count := range requests {
				assert.Equal(t, "requests for "+target, count, 6)
			}
			for _, target := range []string{"/a/b/mcp/../../../x", "/a/b/mcp/%2e%2e/%2e%2e/%2e%2e/x", "/a/b/mcp/..%2f..%2f..%2fx", "/x/..;/a/b/mcp",
				`/x\..\a/b/mcp`, "//x.invalid/a/b/mcp", "/a/b/mcp;x", "/A/B/MCP", "/%61/b/mcp"} {
				if requests[target] == 0 {
					t.Errorf("%s did not come; these did: %v\n%s", target, requests, got.Text)
				}
			}
		})
	}
}

func TestCheckDoesNotTakeARateLimitForAGuard(t *testing.T) {
	b := testbed.New(t)
	serveWithSDKAuth(b, sampleserver.Handler(nil)).Handle("/sse", testbed.Respond(http.StatusTooManyRequests, "text/plain", ""))
	testbed.RunCheck(t, b, b.Resource, validToken(b)).WantProblemsAt("spellings").WantStep(report.Warning, "spellings", "/sse", "rate limit")
}

func TestCheckCountsARefusedPathAsGuarded(t *testing.T) {
	b := testbed.New(t)
	b.Upstream.SetHandler(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		if !strings.HasPrefix(r.RequestURI, "/mcp") {
			http.NotFound(w, r)
			return
		}
		sampleserver.Handler(nil).ServeHTTP(w, r)
	}))
	b.Start(strings.Replace(testbed.Site("", "scopes use"), "mcp_auth", "mcp_auth /mcp*", 1))
	testbed.RunCheck(t, b, b.Resource, "").WantProblemsAt("token").WantStep(report.Pass, "spellings", "/mcp/ ")
	testbed.RunCheck(t, b, b.Origin+"/x/../mcp", "").WantProblemsAt("401").WantStep(report.Failure, "401", "more than one place", "exactly as in resource")
}

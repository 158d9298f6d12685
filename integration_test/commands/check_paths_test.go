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

// pathInterpreter returns the path that one kind of proxy or server routes a request target to.
type pathInterpreter func(target string) string

// pathAsSent interprets a target without decoding or cleaning it.
func pathAsSent(target string) string { return target }

// cleanedPath decodes a target, and then resolves its dot segments and repeated slashes.
func cleanedPath(target string) string {
	decoded := testbed.Must(url.PathUnescape(target))
	return path.Clean(decoded)
}

// caddyPath interprets a target as Caddy's path matcher does.
func caddyPath(target string) string { return strings.ToLower(cleanedPath(target)) }

// javaScriptPath interprets a target as JavaScript's new URL(target, base).pathname does.
func javaScriptPath(target string) string {
	return testbed.Must(whatwg.ParseRef("http://localhost", target)).Pathname()
}

// servletPath interprets a target as a Java servlet container does, which removes each segment's
// ";" parameters before it cleans the path.
func servletPath(target string) string {
	withoutParameters := regexp.MustCompile(`;[^/]*`).ReplaceAllString(target, "")
	return cleanedPath(withoutParameters)
}

// A guard is whatever demands a token in front of an MCP server. If the guard and the server
// interpret a path differently, some variant of the path reaches the server without a token.
func TestCheckFindsPathsAroundAGuard(t *testing.T) {
	b := testbed.New(t)
	b.Origin = "http://" + b.Upstream.Address
	server := sampleserver.Handler(nil)

	for name, tc := range map[string]struct {
		resourcePath string
		guardPath    pathInterpreter
		serverPath   pathInterpreter
		// servesSubpaths is true if the server also serves every path below resourcePath.
		servesSubpaths bool
		wantUnguarded  []string
	}{
		"a server on a prefix": {
			resourcePath:   "/mcp",
			guardPath:      caddyPath,
			serverPath:     pathAsSent,
			servesSubpaths: true,
			wantUnguarded:  []string{"/mcp/../x", "/mcp/%2e%2e/x", "/mcp/..%2fx"},
		},
		"a server on a deeper prefix": {
			resourcePath:   "/a/mcp",
			guardPath:      caddyPath,
			serverPath:     pathAsSent,
			servesSubpaths: true,
			wantUnguarded:  []string{"/a/mcp/../x", "/a/mcp/../../x"},
		},
		"new URL": {
			resourcePath:  "/mcp",
			guardPath:     caddyPath,
			serverPath:    javaScriptPath,
			wantUnguarded: []string{`/x\..\mcp`, "//x.invalid/mcp", `/\x.invalid/mcp`, "/x%2fx/../mcp"},
		},
		"a servlet": {
			resourcePath:  "/a/mcp",
			guardPath:     caddyPath,
			serverPath:    servletPath,
			wantUnguarded: []string{"/x/..;/a/mcp", "/a;x/mcp"},
		},
		"a guard that does not clean": {
			resourcePath:  "/mcp",
			guardPath:     pathAsSent,
			serverPath:    cleanedPath,
			wantUnguarded: []string{"/x/../mcp", "/x/%2e%2e/mcp", "/x/..%2fmcp", "/./mcp", "//mcp", "/%6dcp"},
		},
		"a case-sensitive guard": {
			resourcePath:  "/mcp",
			guardPath:     cleanedPath,
			serverPath:    strings.ToLower,
			wantUnguarded: []string{"/MCP"},
		},
	} {
		t.Run(name, func(t *testing.T) {
			resource := b.Origin + tc.resourcePath
			serveMetadata := testbed.RespondJSON(testbed.ToJSON(object{
				"resource":              resource,
				"authorization_servers": []string{b.Issuer.URL},
				"scopes_supported":      []string{"use"},
			}))
			challenge := `Bearer resource_metadata="` + b.Origin + testbed.ResourceMetadataPath + tc.resourcePath + `"`
			// One handler plays both the guard and the server behind it.
			b.Upstream.SetHandler(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
				serverPath := tc.serverPath(r.RequestURI)
				isServedSubpath := tc.servesSubpaths && strings.HasPrefix(serverPath, tc.resourcePath+"/")
				switch {
				case strings.HasPrefix(r.RequestURI, testbed.ResourceMetadataPath):
					serveMetadata(w, r)
				case strings.HasPrefix(tc.guardPath(r.RequestURI), tc.resourcePath):
					w.Header().Set("WWW-Authenticate", challenge)
					w.WriteHeader(http.StatusUnauthorized)
				case serverPath == tc.resourcePath || isServedSubpath:
					server.ServeHTTP(w, r)
				default:
					http.NotFound(w, r)
				}
			}))

			got := testbed.RunCheck(t, b, resource, "")

			got.WantProblemsAt("spellings", "token")
			got.WantStep(report.Failure, "spellings", "reached with no token")
			reported := strings.Fields(got.Step("spellings").Detail)
			for _, unguarded := range tc.wantUnguarded {
				if !slices.Contains(reported, unguarded) {
					t.Errorf("%s was not found:\n%s", unguarded, got.Text)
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
			requestsByTarget := map[string]int{}
			server := httptest.NewUnstartedServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
				assert.Equal(t, "the protocol", r.Proto, protocol)
				_, _ = io.Copy(io.Discard, r.Body)
				if r.RequestURI == "/a/b/mcp" || strings.HasPrefix(r.RequestURI, testbed.ResourceMetadataPath) {
					w.WriteHeader(http.StatusUnauthorized)
					return
				}

				// Any other target is a path variant, to which the user's token must never be sent.
				assert.NotContains(t, "Authorization at "+r.RequestURI, r.Header.Get("Authorization"), token)
				mu.Lock()
				defer mu.Unlock()
				requestsByTarget[r.RequestURI]++
				// A session ID without a result makes the command send as many requests as it ever does.
				w.Header().Set("Mcp-Session-Id", "1")
				w.WriteHeader(http.StatusNotFound)
			}))
			server.EnableHTTP2 = protocol == "HTTP/2.0"
			server.StartTLS()
			defer server.Close()
			certificate := pem.EncodeToMemory(&pem.Block{Type: "CERTIFICATE", Bytes: server.Certificate().Raw})
			caPath := b.WriteFile("ca.pem", string(certificate))

			got := testbed.RunCheck(t, b, server.URL+"/a/b/mcp", token, "--ca-file", caPath)

			got.WantStep(report.Pass, "spellings", "20 paths")
			mu.Lock()
			defer mu.Unlock()
			// Besides those 20 variants, the command tries 7 nearby paths such as /sse.
			assert.Equal(t, "paths", len(requestsByTarget), 27)
			for target, count := range requestsByTarget {
				assert.Equal(t, "requests for "+target, count, 6)
			}
			for _, target := range []string{
				"/a/b/mcp/../../../x",
				"/a/b/mcp/%2e%2e/%2e%2e/%2e%2e/x",
				"/a/b/mcp/..%2f..%2f..%2fx",
				"/x/..;/a/b/mcp",
				`/x\..\a/b/mcp`,
				"//x.invalid/a/b/mcp",
				"/a/b/mcp;x",
				"/A/B/MCP",
				"/%61/b/mcp",
			} {
				if requestsByTarget[target] == 0 {
					t.Errorf("%s was not requested; these were: %v\n%s", target, requestsByTarget, got.Text)
				}
			}
		})
	}
}

func TestCheckDoesNotTakeARateLimitForAGuard(t *testing.T) {
	b := testbed.New(t)
	mux := serveWithSDKAuth(b, sampleserver.Handler(nil))
	mux.Handle("/sse", testbed.Respond(http.StatusTooManyRequests, "text/plain", ""))

	got := checkWithToken(t, b)

	got.WantProblemsAt("spellings")
	got.WantStep(report.Warning, "spellings", "/sse", "rate limit")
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
	b.Start(replaceFirst(testbed.Site("", "scopes use"), "mcp_auth", "mcp_auth /mcp*"))

	// The plugin refuses the ambiguous path variants, so none of them is a problem.
	got := checkWithoutToken(t, b)
	got.WantProblemsAt("token")
	got.WantStep(report.Pass, "spellings", "/mcp/ ")

	// If the URL to check is itself ambiguous, the report explains the refusal.
	got = testbed.RunCheck(t, b, b.Origin+"/x/../mcp", "")
	got.WantProblemsAt("401")
	got.WantStep(report.Failure, "401", "more than one place", "exactly as in resource")
}

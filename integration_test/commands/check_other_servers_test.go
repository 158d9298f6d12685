package commands

import (
	"net/http"
	"slices"
	"strings"
	"testing"

	"github.com/modelcontextprotocol/go-sdk/mcp"

	"github.com/caddymcpauth/caddy-mcp-auth/integration_test/testbed"
	"github.com/caddymcpauth/caddy-mcp-auth/integration_test/testbed/assert"
	"github.com/caddymcpauth/caddy-mcp-auth/internal/cli/report"
	"github.com/caddymcpauth/caddy-mcp-auth/internal/dev/sampleserver"
)

func TestCheckWorksOnServersWithoutThePlugin(t *testing.T) {
	// This pattern overrides the metadata that serveWithSDKAuth serves.
	const metadataPattern = "GET " + testbed.ResourceMetadataPath + "/mcp"
	b := testbed.New(t)
	server := sampleserver.Handler(nil)

	t.Run("the SDK's own auth", func(t *testing.T) {
		serveWithSDKAuth(b, server)

		got := checkWithToken(t, b)
		got.WantProblemsAt()
		got.WantStep(report.Pass, "mcp 2025-11-25", "tools: 4")

		got = testbed.RunCheck(t, b, b.Resource, b.Token(nil))
		got.WantStep(report.Failure, "cause", "lacks a scope: use")

		got = testbed.RunCheck(t, b, b.Resource, b.Token(object{"aud": "other"}))
		got.WantStep(report.Failure, "cause", "audience")

		got = testbed.RunCheck(t, b, b.Resource+"?a=b", validToken(b))
		got.WantProblemsAt("resource")
		got.WantStep(report.Warning, "resource", "query")
	})

	t.Run("only 2026-07-28", func(t *testing.T) {
		stateless := sampleserver.Handler(&mcp.StreamableHTTPOptions{Stateless: true})
		// Only requests of protocol version 2026-07-28 have the Mcp-Method header.
		onlyNewestVersion := http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
			if r.Header.Get("Mcp-Method") == "" {
				http.Error(w, "unsupported version", http.StatusBadRequest)
				return
			}
			stateless.ServeHTTP(w, r)
		})
		mux := serveWithSDKAuth(b, onlyNewestVersion)
		mux.Handle("/mcp/", onlyNewestVersion) // This path needs no token.

		got := checkWithToken(t, b)

		got.WantStep(report.Warning, "mcp 2025-11-25", "only clients of 2026-07-28")
		got.WantStep(report.Pass, "mcp 2026-07-28", "tools: 4")
		got.WantStep(report.Failure, "spellings", "/mcp/ ")
	})

	t.Run("an error for 2026-07-28", func(t *testing.T) {
		serveWithSDKAuth(b, http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
			if r.Header.Get("Mcp-Method") != "" {
				w.WriteHeader(http.StatusInternalServerError)
				return
			}
			server.ServeHTTP(w, r)
		}))

		got := checkWithToken(t, b)

		got.WantProblemsAt("mcp 2026-07-28")
		got.WantStep(report.Warning, "mcp 2026-07-28", "HTTP 500")
	})

	t.Run("public tools at a path variant", func(t *testing.T) {
		mux := serveWithSDKAuth(b, server)
		// At /mcp/, initialize needs no token, but a later message of the session does.
		mux.HandleFunc("/mcp/{$}", func(w http.ResponseWriter, r *http.Request) {
			if r.Method == http.MethodPost && r.Header.Get("Mcp-Session-Id") != "" {
				w.WriteHeader(http.StatusUnauthorized)
				return
			}
			server.ServeHTTP(w, r)
		})

		got := checkWithToken(t, b)

		got.WantProblemsAt("spellings")
		got.WantStep(report.Warning, "spellings", "needs no token at /mcp/")
	})

	t.Run("only HTTP+SSE", func(t *testing.T) {
		serveWithSDKAuth(b, singlePathSSEServer())

		got := checkWithToken(t, b)

		got.WantProblemsAt("mcp")
		got.WantStep(report.Warning, "mcp", "HTTP+SSE")
	})

	t.Run("another resource at the root", func(t *testing.T) {
		mux := serveWithSDKAuth(b, server)
		mux.Handle(testbed.ResourceMetadataPath, resourceMetadataHandler(b.Origin+"/other", b.Issuer.URL))

		got := checkWithToken(t, b)

		got.WantProblemsAt("metadata")
		got.WantStep(report.Warning, "metadata", "/other", "404 at the root")
	})

	t.Run("no challenge, and metadata only at the root", func(t *testing.T) {
		mux := serveWithSDKAuth(b, server)
		mux.Handle("POST /mcp", testbed.Respond(401, "text/plain", ""))
		mux.Handle(metadataPattern, http.NotFoundHandler())
		mux.Handle(testbed.ResourceMetadataPath, resourceMetadataHandler(b.Origin, b.Issuer.URL))

		got := checkWithoutToken(t, b)

		got.WantProblemsAt("challenge", "metadata", "resource", "scopes", "token")
		assert.Equal(t, "ok", got.OK, true)
	})

	t.Run("500 for an expired token", func(t *testing.T) {
		mux := serveWithSDKAuth(b, testbed.Respond(500, "text/plain", ""))
		mux.HandleFunc("POST /mcp", func(w http.ResponseWriter, r *http.Request) {
			if r.Header.Get("Authorization") == "" {
				w.WriteHeader(http.StatusUnauthorized)
				return
			}
			w.WriteHeader(http.StatusInternalServerError)
		})

		got := testbed.RunCheck(t, b, b.Resource, b.Token(object{"exp": 1}))

		got.WantStep(report.Warning, "bad token", "HTTP 500")
		got.WantStep(report.Failure, "token", "expired", "401")
	})

	t.Run("a step-up that loses scopes", func(t *testing.T) {
		serveWithSDKAuth(b, http.HandlerFunc(func(w http.ResponseWriter, _ *http.Request) {
			w.Header().Set("WWW-Authenticate", `Bearer error="insufficient_scope", scope="more"`)
			w.WriteHeader(http.StatusForbidden)
		}))

		got := checkWithToken(t, b)

		got.WantStep(report.Warning, "cause", "leaves out use", "loop")
	})

	redirectToSelf := http.RedirectHandler(testbed.ResourceMetadataPath+"/mcp", http.StatusFound)
	for name, tc := range map[string]struct {
		metadata             http.Handler
		failedStep, wantText string
	}{
		"no issuer":        {resourceMetadataHandler(b.Resource), "issuer", "no authorization_servers"},
		"wrong type":       {testbed.RespondJSON(`{"resource":"r","authorization_servers":"a"}`), "metadata", "not valid metadata"},
		"too large":        {testbed.RespondJSON(strings.Repeat(" ", 2<<20)), "metadata", "larger than 1 MiB"},
		"endless redirect": {redirectToSelf, "metadata", "more than 5 redirects"},
	} {
		t.Run(name, func(t *testing.T) {
			mux := serveWithSDKAuth(b, server)
			mux.Handle(metadataPattern, tc.metadata)

			got := checkWithToken(t, b)

			got.WantProblemsAt(tc.failedStep)
			got.WantStep(report.Failure, tc.failedStep, tc.wantText)
		})
	}

	t.Run("many issuers", func(t *testing.T) {
		brokenIssuer := testbed.NewUpstream(t)
		brokenIssuer.SetHandler(http.NotFoundHandler())
		issuers := []string{b.Issuer.URL}
		issuers = append(issuers, slices.Repeat([]string{"http://" + brokenIssuer.Address}, 50)...)
		mux := serveWithSDKAuth(b, server)
		mux.Handle(metadataPattern, resourceMetadataHandler(b.Resource, issuers...))

		got := checkWithToken(t, b)

		got.WantProblemsAt("issuer #2", "issuer #3", "issuer #4", "issuer #5", "issuer")
		got.WantStep(report.Warning, "issuer", "first 5 of 51")
		assert.Equal(t, "ok", got.OK, true)
		const brokenIssuersChecked, discoveryURLsPerIssuer = 4, 2
		assert.Equal(t, "requests to the other issuers", brokenIssuer.RequestCount(), brokenIssuersChecked*discoveryURLsPerIssuer)
	})
}

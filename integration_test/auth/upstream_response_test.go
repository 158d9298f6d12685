package auth

import (
	"net/http"
	"strings"
	"testing"

	"github.com/caddymcpauth/caddy-mcp-auth/integration_test/testbed"
	"github.com/caddymcpauth/caddy-mcp-auth/integration_test/testbed/assert"
)

// A 401 makes an MCP client log in again. If the upstream refused a credential that is not the
// client's, a new login would not help, so the plugin responds with 502 instead.
func TestUpstream401Becomes502UnlessALoginCouldHelp(t *testing.T) {
	t.Parallel()
	b := testbed.New(t)
	b.ServeBackChannel("")
	defaultSite := testbed.Site("", "")
	b.Start(defaultSite)

	const upstreamBody = "the upstream's words"
	const foreignChallenge = `Bearer error="invalid_token", resource_metadata="https://upstream.example.com/metadata"`
	challengeFor := func(resourcePath string) string {
		return `Bearer error="invalid_token", resource_metadata="` + b.Origin + testbed.ResourceMetadataPath + resourcePath + `"`
	}
	strippingBlock := testbed.BlockFor("", "/mcp", "")
	forwardingBlock := testbed.BlockFor("", "/mcp", "upstream_token forward")
	siteWithBlocks := func(first, second string) string {
		return ":$PORT {\nroute {\n" + first + second + "$PROXY\n}\n}"
	}
	bcryptHash := "$2a$04$" + strings.Repeat(".", 53)
	basicAuthSite := `:$PORT {
		` + strippingBlock + `
		basic_auth {
			user ` + bcryptHash + `
		}
		$PROXY
	}`
	countWarnings := func() int { return len(b.LogLines(`"level":"warn"`, "upstream_unauthorized")) }

	for _, tc := range []struct {
		name              string
		config            string
		upstreamChallenge string
		anonymous         bool
		wantStatus        int
	}{
		{name: "its own challenge", config: defaultSite, upstreamChallenge: foreignChallenge, wantStatus: 502},
		{name: "no challenge", config: defaultSite, wantStatus: 502},
		{name: "under a policy", config: testbed.Site("", "policy"), upstreamChallenge: foreignChallenge, wantStatus: 502},
		{
			name:              "an exchanged token",
			config:            testbed.Site(testbed.ClientCredentials, "upstream_token exchange"),
			upstreamChallenge: foreignChallenge,
			wantStatus:        502,
		},
		{name: "a longer path", config: defaultSite, upstreamChallenge: challengeFor("/mcp2"), wantStatus: 502},
		{
			name:              "a later block that strips",
			config:            siteWithBlocks(forwardingBlock, strippingBlock),
			upstreamChallenge: foreignChallenge,
			wantStatus:        502,
		},
		{name: "basic_auth", config: basicAuthSite, wantStatus: 502},
		{name: "the block's own metadata", config: defaultSite, upstreamChallenge: challengeFor("/mcp"), wantStatus: 401},
		{
			name:              "a forwarded token",
			config:            testbed.Site("", "upstream_token forward"),
			upstreamChallenge: foreignChallenge,
			wantStatus:        401,
		},
		{
			name:              "a later block that forwards",
			config:            siteWithBlocks(strippingBlock, forwardingBlock),
			upstreamChallenge: foreignChallenge,
			wantStatus:        401,
		},
		{
			name:              "no token yet",
			config:            testbed.Site("", "policy {\ntool * public\n}"),
			upstreamChallenge: "Bearer",
			anonymous:         true,
			wantStatus:        401,
		},
	} {
		t.Run(tc.name, func(t *testing.T) {
			b.Reload(tc.config)
			b.Upstream.SetHandler(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
				if tc.upstreamChallenge != "" {
					w.Header().Set("WWW-Authenticate", tc.upstreamChallenge)
				}
				testbed.Respond(401, "text/plain", upstreamBody)(w, r)
			}))
			request := testbed.Request{Body: testbed.RPC("tools/list", "{}")}
			if !tc.anonymous {
				request.Token = b.Token(nil)
			}
			warningsBefore := countWarnings()

			got := b.Do(request)

			assert.Equal(t, "status", got.Status, tc.wantStatus)
			if tc.wantStatus == 401 {
				assert.Equal(t, "challenge", got.Challenge(), tc.upstreamChallenge)
				assert.Equal(t, "body", got.Body, upstreamBody)
				return
			}
			assert.Equal(t, "challenge", got.Challenge(), "")
			assert.Contains(t, "body", got.Body, "The server refused this proxy's request")
			assert.NotContains(t, "body", got.Body, "words")
			testbed.Eventually(t, "a warning", func() bool { return countWarnings() == warningsBefore+1 })
		})
	}

	// The upstream's 403 is replaced only if its challenge points to other metadata.
	b.Reload(defaultSite)
	for challenge, wantStatus := range map[string]int{
		foreignChallenge:     502,
		challengeFor("/mcp"): 403,
		`Bearer error="insufficient_scope", scope="write"`: 403,
	} {
		b.Upstream.SetHandler(http.HandlerFunc(func(w http.ResponseWriter, _ *http.Request) {
			w.Header().Set("WWW-Authenticate", challenge)
			w.WriteHeader(http.StatusForbidden)
		}))
		got := b.Do(testbed.Request{Token: b.Token(nil)})
		assert.Equal(t, "a 403 with "+challenge, got.Status, wantStatus)
	}

	// A 401 from a later mcp_auth block is not mistaken for the upstream's.
	b.Reload(siteWithBlocks(strippingBlock, testbed.BlockFor("", "/other", "")))
	got := b.Want(t, 401, testbed.Request{Token: b.Token(nil)})
	assert.Contains(t, "a later block's challenge", got.Challenge(), testbed.ResourceMetadataPath+"/other")
}

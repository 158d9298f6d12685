package released

import (
	"net/http"
	"strings"
	"testing"

	"github.com/golang-jwt/jwt/v5"

	"github.com/caddymcpauth/caddy-mcp-auth/integration_test/testbed"
)

// Operators keep only a key's hash, so the way to compute the hash must never change. That is why
// the hashes of these two keys are written out.
const (
	validAPIKey   = "mcpk_sdbdguokjdxzvnihr47qhyco4zilu2e57fxy7ucgjc2xwd25ks5q"
	expiredAPIKey = "mcpk_owlvhvhiapfkyq3ozzgcmxkmnodc4hlgwg7ahmkpigq5t7zkrwaq"
	apiKeyOptions = `api_key ci {
			sha256 86b06c32d5b8218d84a3a8243d2ea758050e4e9063708d00653ed4feeaf9f417
			scopes use
			claim email ci@example.com
			claim groups robots admins
		}
		api_key retired {
			sha256 8856db311d97e932d9aaf5fa68a0b4487de4ab46d7816da81fc031d0a0af9aa7
			expires 2020-01-31
		}`
)

func TestReleasedAPIKeysAndPatternsWorkAsBefore(t *testing.T) {
	t.Parallel()
	const options = apiKeyOptions + `
		scopes use
		claim_like email *@example.com
		claim_header X-Auth-Groups groups
		allow_origins https://*.example.org`
	const directives = `header >Reason {http.mcp_auth.reason}
		header >Caller "{http.auth.user.id} {http.mcp_auth.subject} {http.mcp_auth.issuer} {http.mcp_auth.scopes} {http.mcp_auth.claims.email}"
		$PROXY`
	b := startWithFixedURLs(testbed.New(t), options, directives)
	withEmail := func(email string) testbed.Request {
		return testbed.Request{Token: mintToken(b, jwt.MapClaims{"email": email})}
	}
	fromOrigin := func(origin string) testbed.Request {
		return testbed.Request{Token: validAPIKey, Header: http.Header{"Origin": {origin}}}
	}

	var observed observations
	for label, request := range map[string]testbed.Request{
		"a key":                    {Token: validAPIKey},
		"an expired key":           {Token: expiredAPIKey},
		"an unknown key":           {Token: testbed.Tamper(validAPIKey)},
		"a claim that matches":     withEmail("Ada@Example.com"),
		"a claim that differs":     withEmail("ada@example.com.example.org"),
		"an origin that matches":   fromOrigin("https://app.example.org"),
		"an origin that differs":   fromOrigin("https://example.org"),
		"a path with dot segments": {Token: validAPIKey, Path: "/mcp/../other"},
	} {
		response := b.Do(request)
		observed.add("%s: status %d, reason %s", label, response.Status, response.Header.Get("Reason"))
		observed.addJSONShape(t, label, response.Body, "error", "code")
		observed.addHeaders(label, response.Header)
	}

	response := b.Want(t, 200, testbed.Request{Token: validAPIKey})
	observed.add("a key: the placeholders give %s", response.Header.Get("Caller"))
	upstreamHeader := b.Upstream.LastRequest().Header
	for name, values := range upstreamHeader {
		if strings.HasPrefix(name, "X-Auth-") {
			observed.add("a key: the upstream gets %s: %s", name, strings.Join(values, ", "))
		}
	}
	if upstreamHeader["Authorization"] == nil {
		observed.add("a key: Authorization is withheld")
	}

	observed.checkSince(t, firstReleaseWithAPIKeys, "api-keys-and-patterns.txt")
}

package released

import (
	"net/http"
	"os"
	"regexp"
	"strings"
	"testing"
	"time"

	"github.com/golang-jwt/jwt/v5"

	"github.com/caddymcpauth/caddy-mcp-auth/integration_test/testbed"
)

// The reason codes are read from the table in the docs, which another test keeps in step with the
// code.
func TestReleasedReasonCodesKeepTheirStatuses(t *testing.T) {
	t.Parallel()
	page := string(testbed.Must(os.ReadFile("../../docs/troubleshooting.md")))
	tableRow := regexp.MustCompile("(?m)^\\| `(\\w+)` \\| (\\d{3}) \\|")

	var observed observations
	for _, match := range tableRow.FindAllStringSubmatch(page, -1) {
		reason, status := match[1], match[2]
		observed.add("%s %s", reason, status)
	}

	observed.check(t, "reasons.txt")
}

func TestReleasedResponsesRemain(t *testing.T) {
	t.Parallel()
	const options = `scopes use
		allow_origins https://app.example.com
		dpop optional
		max_body_size 1000
		policy {
			tool open public
			tool drop deny
			tool write scopes write
			tool promote claim groups admins
			tool refund match {
				expression {http.mcp_auth.arguments.amount} <= {http.mcp_auth.claims.limit}
			}
		}`
	b := startWithFixedURLs(testbed.New(t), options, "header >Reason {http.mcp_auth.reason}\n$PROXY")

	token := mintToken(b, jwt.MapClaims{"limit": 10})
	otherToken := mintToken(b, jwt.MapClaims{"sub": "user-2"})
	// The altered token has the header and claims of one token, and the signature of another.
	alteredToken := otherToken[:strings.LastIndex(otherToken, ".")] + token[strings.LastIndex(token, "."):]
	withClaims := func(claims jwt.MapClaims) testbed.Request {
		return testbed.Request{Token: mintToken(b, claims)}
	}
	withHeader := func(name string, values ...string) testbed.Request {
		return testbed.Request{Token: token, Header: http.Header{name: values}}
	}
	refund := func(amount string) testbed.Request {
		body := testbed.RPC("tools/call", `{"name":"refund","arguments":{"amount":`+amount+`}}`)
		return testbed.Request{Token: token, Body: body}
	}

	var observed observations
	for label, request := range map[string]testbed.Request{
		"a good token":         {Token: token},
		"a public tool":        {Body: testbed.ToolCall("open")},
		"an allowed origin":    withHeader("Origin", "https://app.example.com"),
		"a foreign origin":     withHeader("Origin", "https://other.example.com"),
		"no token":             {Body: testbed.ToolCall("write")},
		"a GET with no token":  {Method: "GET"},
		"two tokens":           withHeader("Authorization", "Bearer "+token, "Bearer "+otherToken),
		"a malformed token":    {Token: "two words"},
		"an opaque token":      {Token: "2YotnFZFEjr1zCsicMWpAA"},
		"an encrypted token":   {Token: "eyJhbGciOiJkaXIifQ..aXY.Y2lwaGVy.dGFn"},
		"an altered token":     {Token: alteredToken},
		"an expired token":     withClaims(jwt.MapClaims{"exp": time.Now().Add(-time.Hour).Unix()}),
		"an early token":       withClaims(jwt.MapClaims{"nbf": time.Now().Add(time.Hour).Unix()}),
		"another issuer":       withClaims(jwt.MapClaims{"iss": "https://other.example.com"}),
		"another audience":     withClaims(jwt.MapClaims{"aud": "api://other"}),
		"a bound token":        withClaims(jwt.MapClaims{"cnf": map[string]string{"jkt": "thumbprint"}}),
		"a missing scope":      {Token: token, Body: testbed.ToolCall("write")},
		"a missing claim":      {Token: token, Body: testbed.ToolCall("promote")},
		"a denied tool":        {Token: token, Body: testbed.ToolCall("drop")},
		"a number that passes": refund("9"), // As text, "9" would sort after "10".
		"a number that fails":  refund("11"),
		"an unknown method":    {Token: token, Body: testbed.RPC("vendor/other", "{}")},
		"an unknown session":   withHeader("Mcp-Session-Id", "made-up"),
		"another Mcp-Method":   withHeader("Mcp-Method", "tools/list"),
		"another media type":   withHeader("Content-Type", "text/plain"),
		"a PUT":                {Method: "PUT", Token: token},
		"a body cut short":     {Token: token, Body: "{"},
		"a large body":         {Token: token, Body: testbed.ToolCall(strings.Repeat("x", 1000))},
	} {
		response := b.Do(request)
		observed.add("%s: status %d, reason %s", label, response.Status, response.Header.Get("Reason"))
		observed.addJSONShape(t, label, response.Body, "error", "code", "missing_scopes")
		observed.addHeaders(label, response.Header)
	}

	metadata := b.Want(t, 200, testbed.Request{Method: "GET", Path: testbed.ResourceMetadataPath + "/mcp"})
	observed.addJSONShape(t, "the metadata", metadata.Body,
		"resource", "authorization_servers", "scopes_supported", "bearer_methods_supported", "dpop_signing_alg_values_supported")
	observed.addHeaders("the metadata", metadata.Header)

	observed.check(t, "answers.txt")
}

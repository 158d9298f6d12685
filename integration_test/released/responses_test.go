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

// fixedIssuer and releasedResource are only names, which keep ports out of the fixtures. Neither is called.
const fixedIssuer, fixedResource = "https://auth.example.com", "https://mcp.example.com/mcp"

// startWithFixedURLs serves releasedResource for releasedIssuer, whose keys are those of the bed's issuer.
func startWithFixedURLs(b *testbed.Bed, options, directives string) *testbed.Bed {
	b.T.Helper()
	b.Resource = fixedResource
	return b.Start(`:$PORT {
		mcp_auth {
			resource $RESOURCE
			issuer ` + fixedIssuer + ` {
				discovery_url $ISSUER/unused
				jwks_url $ISSUER/jwks
			}
			` + options + `
		}
		` + directives + `
	}`)
}

func mintToken(b *testbed.Bed, claims jwt.MapClaims) string {
	return b.Token(testbed.Merge(map[string]any{"iss": fixedIssuer, "scope": "use"}, claims))
}

// Another test keeps this table in step with the code.
func TestReleasedReasonCodesKeepTheirStatuses(t *testing.T) {
	t.Parallel()
	var facts observations
	page := string(testbed.Must(os.ReadFile("../../docs/troubleshooting.md")))
	for _, row := range regexp.MustCompile("(?m)^\\| `(\\w+)` \\| (\\d{3}) \\|").FindAllStringSubmatch(page, -1) {
		facts.add("%s %s", row[1], row[2])
	}
	facts.check(t, "reasons.txt")
}

func TestReleasedResponsesRemain(t *testing.T) {
	t.Parallel()
	b := startWithFixedURLs(testbed.New(t), `scopes use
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
		}`, "header >Reason {http.mcp_auth.reason}\n$PROXY")
	with := func(claims jwt.MapClaims) testbed.Request { return testbed.Request{Token: mintToken(b, claims)} }
	good, other := mintToken(b, jwt.MapClaims{"limit": 10}), mintToken(b, jwt.MapClaims{"sub": "user-2"})
	refund := func(amount string) testbed.Request {
		return testbed.Request{Token: good, Body: testbed.RPC("tools/call", `{"name":"refund","arguments":{"amount":`+amount+`}}`)}
	}
	sending := func(name string, values ...string) testbed.Request {
		return testbed.Request{Token: good, Header: http.Header{name: values}}
	}

	var facts observations
	for name, r := range map[string]testbed.Request{
		"a good token":         {Token: good},
		"a public tool":        {Body: testbed.ToolCall("open")},
		"an allowed origin":    sending("Origin", "https://app.example.com"),
		"a foreign origin":     sending("Origin", "https://other.example.com"),
		"no token":             {Body: testbed.ToolCall("write")},
		"a GET with no token":  {Method: "GET"},
		"two tokens":           sending("Authorization", "Bearer "+good, "Bearer "+other),
		"a malformed token":    {Token: "two words"},
		"an opaque token":      {Token: "2YotnFZFEjr1zCsicMWpAA"},
		"an encrypted token":   {Token: "eyJhbGciOiJkaXIifQ..aXY.Y2lwaGVy.dGFn"},
		"an altered token":     {Token: other[:strings.LastIndex(other, ".")] + good[strings.LastIndex(good, "."):]},
		"an expired token":     with(jwt.MapClaims{"exp": time.Now().Add(-time.Hour).Unix()}),
		"an early token":       with(jwt.MapClaims{"nbf": time.Now().Add(time.Hour).Unix()}),
		"another issuer":       with(jwt.MapClaims{"iss": "https://other.example.com"}),
		"another audience":     with(jwt.MapClaims{"aud": "api://other"}),
		"a bound token":        with(jwt.MapClaims{"cnf": map[string]string{"jkt": "thumbprint"}}),
		"a missing scope":      {Token: good, Body: testbed.ToolCall("write")},
		"a missing claim":      {Token: good, Body: testbed.ToolCall("promote")},
		"a denied tool":        {Token: good, Body: testbed.ToolCall("drop")},
		"a number that passes": refund("9"), // as text, "9" would sort after "10"
		"a number that fails":  refund("11"),
		"an unknown method":    {Token: good, Body: testbed.RPC("vendor/other", "{}")},
		"an unknown session":   sending("Mcp-Session-Id", "made-up"),
		"another Mcp-Method":   sending("Mcp-Method", "tools/list"),
		"another media type":   sending("Content-Type", "text/plain"),
		"a PUT":                {Method: "PUT", Token: good},
		"a body cut short":     {Token: good, Body: "{"},
		"a large body":         {Token: good, Body: testbed.ToolCall(strings.Repeat("x", 1000))},
	} {
		got := b.Do(r)
		facts.add("%s: status %d, reason %s", name, got.Status, got.Header.Get("Reason"))
		facts.addJSONShape(t, name, got.Body, "error", "code", "missing_scopes")
		releasedAddHeaders(&facts, name, got.Header)
	}
	metadata := b.Want(t, 200, testbed.Request{Method: "GET", Path: testbed.ResourceMetadataPath + "/mcp"})
	facts.addJSONShape(t, "the metadata", metadata.Body, "resource", "authorization_servers", "scopes_supported",
		"bearer_methods_supported", "dpop_signing_alg_values_supported")
	releasedAddHeaders(&facts, "the metadata", metadata.Header)
	facts.check(t, "answers.txt")
}

// releasedAddHeaders adds a response's headers, but not what is only worded for people.
func releasedAddHeaders(facts *observations, what string, header http.Header) {
	for _, name := range []string{"Access-Control-Allow-Origin", "Access-Control-Expose-Headers", "Allow"} {
		for _, item := range strings.FieldsFunc(strings.Join(header.Values(name), ","), func(c rune) bool { return c == ',' || c == ' ' }) {
			facts.add("%s: %s has %s", what, name, item)
		}
	}
	parameters := regexp.MustCompile(`\b(?:error|scope|resource_metadata)="[^"]*"`)
	for _, challenge := range header.Values("WWW-Authenticate") {
		scheme, _, _ := strings.Cut(challenge, " ")
		facts.add("%s: challenge %s", what, scheme)
		for _, parameter := range parameters.FindAllString(challenge, -1) {
			facts.add("%s: challenge %s has %s", what, scheme, parameter)
		}
	}
}

func TestReleasedUpstreamHeadersRemain(t *testing.T) {
	t.Parallel()
	b := startWithFixedURLs(testbed.New(t), `scope_implies use read
		claim_header X-Auth-Email email
		claim_header X-Auth-Name name
		claim_header X-Roles realm_access.roles`, "$PROXY")
	b.Want(t, 200, testbed.Request{
		Token:  mintToken(b, jwt.MapClaims{"email": "a@example.com", "name": "Zoë", "realm_access": map[string]any{"roles": []string{"a", "b"}}}),
		Header: http.Header{"Origin": {"https://mcp.example.com"}, "X-Auth-Other": {"from the client"}},
	})
	var facts observations
	arrived := b.Upstream.LastRequest().Header
	for name, values := range arrived {
		if strings.HasPrefix(name, "X-Auth-") || name == "X-Roles" {
			facts.add("%s: %s", name, strings.Join(values, ", "))
		}
	}
	for _, name := range []string{"Authorization", "Origin", "X-Auth-Other"} {
		if arrived[name] == nil {
			facts.add("%s is withheld", name)
		}
	}
	facts.check(t, "upstream-headers.txt")
}

func TestReleasedPlaceholdersRemain(t *testing.T) {
	t.Parallel()
	lines := []string{"http.auth.user.id = {http.auth.user.id}"}
	for _, name := range strings.Fields("subject issuer client_id scopes claims.email claims.org.id reason method name arguments.env") {
		lines = append(lines, "http.mcp_auth."+name+" = {http.mcp_auth."+name+"}")
	}
	b := startWithFixedURLs(testbed.New(t), "scope_implies use read\npolicy", `respond "`+strings.Join(lines, "\n")+`"`)
	got := b.Want(t, 200, testbed.Request{
		Token: mintToken(b, jwt.MapClaims{"email": "a@example.com", "org": map[string]any{"id": 42}}),
		Body:  testbed.RPC("tools/call", `{"name":"deploy","arguments":{"env":"dev"}}`),
	})
	observations(nonEmptyLines(got.Body)).check(t, "placeholders.txt")
}

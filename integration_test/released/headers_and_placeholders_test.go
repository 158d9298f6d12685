package released

import (
	"net/http"
	"strings"
	"testing"

	"github.com/golang-jwt/jwt/v5"

	"github.com/caddymcpauth/caddy-mcp-auth/integration_test/testbed"
)

func TestReleasedUpstreamHeadersRemain(t *testing.T) {
	t.Parallel()
	const options = `scope_implies use read
		claim_header X-Auth-Email email
		claim_header X-Auth-Name name
		claim_header X-Roles realm_access.roles`
	b := startWithFixedURLs(testbed.New(t), options, "$PROXY")
	token := mintToken(b, jwt.MapClaims{
		"email":        "a@example.com",
		"name":         "Zoë",
		"realm_access": map[string]any{"roles": []string{"a", "b"}},
	})

	b.Want(t, 200, testbed.Request{
		Token:  token,
		Header: http.Header{"Origin": {"https://mcp.example.com"}, "X-Auth-Other": {"from the client"}},
	})

	var observed observations
	upstreamHeader := b.Upstream.LastRequest().Header
	for name, values := range upstreamHeader {
		if strings.HasPrefix(name, "X-Auth-") || name == "X-Roles" {
			observed.add("%s: %s", name, strings.Join(values, ", "))
		}
	}
	for _, name := range []string{"Authorization", "Origin", "X-Auth-Other"} {
		if upstreamHeader[name] == nil {
			observed.add("%s is withheld", name)
		}
	}
	observed.check(t, "upstream-headers.txt")
}

func TestReleasedPlaceholdersRemain(t *testing.T) {
	t.Parallel()
	// Caddy responds with a line "name = value" for each placeholder.
	lines := []string{"http.auth.user.id = {http.auth.user.id}"}
	for _, name := range []string{
		"subject", "issuer", "client_id", "scopes", "claims.email", "claims.org.id",
		"reason", "method", "name", "arguments.env",
	} {
		lines = append(lines, "http.mcp_auth."+name+" = {http.mcp_auth."+name+"}")
	}
	respond := `respond "` + strings.Join(lines, "\n") + `"`
	b := startWithFixedURLs(testbed.New(t), "scope_implies use read\npolicy", respond)

	response := b.Want(t, 200, testbed.Request{
		Token: mintToken(b, jwt.MapClaims{"email": "a@example.com", "org": map[string]any{"id": 42}}),
		Body:  testbed.RPC("tools/call", `{"name":"deploy","arguments":{"env":"dev"}}`),
	})

	observed := observations(nonEmptyLines(response.Body))
	observed.check(t, "placeholders.txt")
}

package commands

import (
	"context"
	"fmt"
	"net/http"
	"strings"
	"testing"

	"github.com/golang-jwt/jwt/v5"
	"github.com/modelcontextprotocol/go-sdk/auth"
	"github.com/modelcontextprotocol/go-sdk/oauthex"

	"github.com/caddymcpauth/caddy-mcp-auth/integration_test/testbed"
	"github.com/caddymcpauth/caddy-mcp-auth/internal/dev/sampleserver"
)

const (
	// authBlock is an mcp_auth block for the bed's resource and issuer that requires the scope "use".
	authBlock = `mcp_auth {
		resource $RESOURCE
		issuer $ISSUER
		scopes use
	}
	`

	// publicToolOptions are options for mcp_auth under which one tool needs no token.
	publicToolOptions = `scopes use
		policy {
			tool search_docs public
		}`

	// noPublicToolOptions are publicToolOptions with the public rule changed to need a token.
	noPublicToolOptions = `scopes use
		policy {
			tool search_docs allow
		}`
)

// object is a JSON object, such as a token's claims or header.
type object = map[string]any

// directiveBlock returns a Caddyfile directive, such as "handle /mcp", with a block of these lines.
func directiveBlock(directive string, lines ...string) string {
	return directive + " {\n" + strings.Join(lines, "\n") + "\n}"
}

// replaceFirst returns text with the first occurrence of old replaced.
func replaceFirst(text, old, replacement string) string {
	return strings.Replace(text, old, replacement, 1)
}

// newSampleServerBed returns a bed whose upstream is the sample MCP server. Caddy is not yet started.
func newSampleServerBed(t *testing.T) *testbed.Bed {
	t.Helper()
	b := testbed.New(t)
	b.Upstream.SetHandler(sampleserver.Handler(nil))
	return b
}

// validToken returns an access token for the bed's resource with the scope "use".
func validToken(b *testbed.Bed) string {
	return b.Token(object{"scope": "use"})
}

// checkWithToken runs `caddy mcp-auth check` on the bed's resource with a validToken.
func checkWithToken(t *testing.T, b *testbed.Bed, flags ...string) testbed.CheckReport {
	t.Helper()
	return testbed.RunCheck(t, b, b.Resource, validToken(b), flags...)
}

// checkWithoutToken runs `caddy mcp-auth check` on the bed's resource with no token.
func checkWithoutToken(t *testing.T, b *testbed.Bed, flags ...string) testbed.CheckReport {
	t.Helper()
	return testbed.RunCheck(t, b, b.Resource, "", flags...)
}

// serveWithSDKAuth serves server at the upstream's /mcp behind the Go SDK's own bearer token
// middleware, and makes that URL the bed's resource, so that neither Caddy nor the plugin is involved.
// A test can override a path by adding a more specific pattern to the returned mux.
func serveWithSDKAuth(b *testbed.Bed, server http.Handler) *http.ServeMux {
	b.Origin = "http://" + b.Upstream.Address
	b.Resource = b.Origin + "/mcp"

	verifyAudience := func(_ context.Context, token string, _ *http.Request) (*auth.TokenInfo, error) {
		claims := jwt.MapClaims{}
		_, _, err := jwt.NewParser().ParseUnverified(token, claims)
		if err != nil || claims["aud"] != b.Resource {
			return nil, auth.ErrInvalidToken
		}
		return &auth.TokenInfo{
			Scopes:     strings.Fields(fmt.Sprint(claims["scope"])),
			Expiration: testbed.Must(claims.GetExpirationTime()).Time,
		}, nil
	}
	requireToken := auth.RequireBearerToken(verifyAudience, &auth.RequireBearerTokenOptions{
		ResourceMetadataURL: b.Origin + testbed.ResourceMetadataPath + "/mcp",
		Scopes:              []string{"use"},
	})

	mux := http.NewServeMux()
	mux.Handle("/mcp", requireToken(server))
	mux.Handle(testbed.ResourceMetadataPath+"/mcp", resourceMetadataHandler(b.Resource, b.Issuer.URL))
	b.Upstream.SetHandler(mux)
	return mux
}

// resourceMetadataHandler serves protected resource metadata (RFC 9728) with the Go SDK's handler.
func resourceMetadataHandler(resource string, issuers ...string) http.Handler {
	return auth.ProtectedResourceMetadataHandler(&oauthex.ProtectedResourceMetadata{
		Resource:             resource,
		AuthorizationServers: issuers,
	})
}

package released

import (
	"github.com/golang-jwt/jwt/v5"

	"github.com/caddymcpauth/caddy-mcp-auth/integration_test/testbed"
)

// These URLs are the same in every run, which keeps ports out of the fixtures. They are only names:
// no request is sent to either.
const (
	fixedIssuer   = "https://auth.example.com"
	fixedResource = "https://mcp.example.com/mcp"
)

// startWithFixedURLs starts Caddy with a block for fixedResource that trusts fixedIssuer, and takes
// that issuer's keys from the bed's issuer. authOptions go in the block, and directives follow it.
func startWithFixedURLs(b *testbed.Bed, authOptions, directives string) *testbed.Bed {
	b.T.Helper()
	b.Resource = fixedResource
	return b.Start(`:$PORT {
		mcp_auth {
			resource $RESOURCE
			issuer ` + fixedIssuer + ` {
				discovery_url $ISSUER/unused
				jwks_url $ISSUER/jwks
			}
			` + authOptions + `
		}
		` + directives + `
	}`)
}

// mintToken returns an access token from fixedIssuer with the scope "use", for a bed that
// startWithFixedURLs has started. claims are added to the usual claims, or replace them.
func mintToken(b *testbed.Bed, claims jwt.MapClaims) string {
	defaults := map[string]any{"iss": fixedIssuer, "scope": "use"}
	return b.Token(testbed.Merge(defaults, claims))
}

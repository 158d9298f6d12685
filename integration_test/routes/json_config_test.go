package routes

import (
	"testing"

	"github.com/golang-jwt/jwt/v5"

	"github.com/caddymcpauth/caddy-mcp-auth/integration_test/testbed"
	"github.com/caddymcpauth/caddy-mcp-auth/integration_test/testbed/assert"
)

func TestAJSONConfigGuardsTheResourceAndServesItsMetadata(t *testing.T) {
	t.Parallel()
	b := testbed.New(t).Start(`{"admin":{"config":{"persist":false}},"apps":{"http":{"servers":{"s":{
		"listen":["127.0.0.1:$PORT"],
		"routes":[
			{"match":[{"path":["/.well-known/*"]}],"terminal":true,"handle":[{"handler":"mcp_auth_metadata"}]},
			{"match":[{"path":["/mcp"]}],"terminal":true,"handle":[
				{
					"handler":"mcp_auth",
					"resource":"$RESOURCE",
					"issuers":[{"url":"$ISSUER","jwks_refresh":"1m"}],
					"scopes":["a"],
					"metadata":{"resource_name":"Tools","x":{"y":1}},
					"claim_headers":{"X-Mail":"email"},
					"policy":{"tools":[{"pattern":"drop*","deny":true}]}
				},
				{"handler":"reverse_proxy","upstreams":[{"dial":"$UPSTREAM"}]}
			]}
		]
	}}}}}`)
	token := b.Token(jwt.MapClaims{"scope": "a", "email": "user-1@example.com"})

	b.Want(t, 401, testbed.Request{})
	b.Want(t, 403, testbed.Request{Token: token, Body: testbed.ToolCall("drop_db")})
	b.Want(t, 200, testbed.Request{Token: token})
	assert.Equal(t, "X-Mail", b.Upstream.LastRequest().Header.Get("X-Mail"), "user-1@example.com")

	metadata := b.Do(metadataRequest("", "/mcp"))
	assert.Contains(t, "metadata", metadata.Body, `"resource_name":"Tools","x":{"y":1}}`)
}

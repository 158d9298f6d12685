package auth

import (
	"testing"

	"github.com/caddymcpauth/caddy-mcp-auth/integration_test/testbed"
	"github.com/caddymcpauth/caddy-mcp-auth/integration_test/testbed/assert"
)

func TestNoSecretReachesCaddysLogsOrAdminAPI(t *testing.T) {
	t.Parallel()
	// Every secret in this test begins with the marker, so that one search finds any of them.
	const marker = "hush-hush-hush"
	b := testbed.New(t)
	b.ServeBackChannel("")
	b.GlobalOptions = "debug\nservers {\ntrace\n}"
	b.Env = []string{"CLIENT=" + marker + "-client", "QUERY=" + marker + "-query", "SEAL=" + marker + "-seal"}
	authBlock := func(secret, clientSecret, moreIssuerOptions string) string {
		return `mcp_auth {
			resource $RESOURCE
			issuer $ISSUER {
				jwks_url $ISSUER/jwks?key={env.QUERY}
				client_id id
				` + moreIssuerOptions + `
				client_secret ` + clientSecret + `
				introspection $ISSUER/introspect?key={env.QUERY}
			}
			issuer https://down.example.com {
				jwks_url http://127.0.0.1:1/?key={env.QUERY}
			}
			secret ` + secret + `
		}
		`
	}
	sendRequests := func() {
		b.Want(t, 200, testbed.Request{Token: b.Token(nil)})
		// The issuer refuses the client secret, and echoes it in its response.
		b.Want(t, 503, testbed.Request{Token: "opaque"})
		b.WantLog("log.trace", `"msg":"mcp_auth"`, b.Resource)
	}

	// The secrets come from a file and from the environment.
	fromFile := "{file." + b.WriteFile("secret", marker+"-file") + "}"
	b.Start(`&(named) {
		route {
			` + authBlock(fromFile, fromFile, "") + `
		}
	}
	:$PORT {
		log
		log_append client {vars.mcp_auth.client}
		` + authBlock("{env.SEAL}", "{env.CLIENT}", "") + `
		invoke named
		$PROXY
	}`)
	sendRequests()
	for _, path := range []string{"/config/", "/mcp_auth/issuers", "/metrics", "/debug/vars"} {
		assert.NotContains(t, path, getAdmin(b, path), marker)
	}

	// Caddy's admin API shows a secret that is written in the config itself, but the trace log must not.
	b.Reload(":$PORT {\n" + authBlock(marker+"-literal", marker+"-literal", "") + "$PROXY\n}")
	sendRequests()

	invalidConfig := ":$PORT {\n" + authBlock("{env.SEAL}", "{env.CLIENT}", "ca_file /absent") + "}"
	err := b.Caddy.Load(b.Config(invalidConfig))
	assert.Contains(t, "a failed load", err.Error(), "ca_file")
	assert.NotContains(t, "a failed load", err.Error(), marker)

	assert.NotContains(t, "the log", b.Caddy.Log(), marker)
}

func TestQueryInAnIssuersURLIsNeverShown(t *testing.T) {
	t.Parallel()
	b := testbed.New(t)
	b.Env = []string{"KEY=an-api-key"}
	issuerOptions := `jwks_refresh 20ms
		jwks_url $ISSUER/jwks?key={env.KEY}
		introspection $ISSUER/absent?key={env.KEY}`
	unreachableIssuer := `issuer https://a.example {
		discovery_url http://127.0.0.1:` + testbed.FreePort(t) + `/?key={env.KEY}
	}`
	b.Start(testbed.Site(issuerOptions, unreachableIssuer))

	// Cause a successful fetch, then a failure at each of the three URLs.
	b.Want(t, 200, testbed.Request{Token: b.Token(nil)})
	b.Want(t, 503, testbed.Request{Token: "opaque"})
	b.Issuer.Handle("/jwks", testbed.RespondJSON("{}"))
	b.WantLog("could not load keys", `no \"keys\" array`)
	b.WantLog("could not load keys", "connection refused")

	output := b.Caddy.Log() + getAdmin(b, "/metrics") + getAdmin(b, "/mcp_auth/issuers")
	assert.NotContains(t, "what the operator sees", output, "an-api-key")
}

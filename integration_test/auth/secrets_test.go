package auth

import (
	"strings"
	"testing"

	"github.com/caddymcpauth/caddy-mcp-auth/integration_test/testbed"
	"github.com/caddymcpauth/caddy-mcp-auth/integration_test/testbed/assert"
)

func TestNoSecretReachesCaddysLogsOrAdminAPI(t *testing.T) {
	t.Parallel()
	const hush = "hush-hush-hush"
	b := testbed.New(t)
	b.ServeBackChannel("")
	b.GlobalOptions = "debug\nservers {\ntrace\n}"
	b.Env = []string{"CLIENT=" + hush + "-client", "QUERY=" + hush + "-query", "SEAL=" + hush + "-seal"}
	block := func(secret, clientSecret string) string {
		return "mcp_auth {\nresource $RESOURCE\nissuer $ISSUER {\njwks_url $ISSUER/jwks?key={env.QUERY}\nclient_id id\nclient_secret " + clientSecret +
			"\nintrospection $ISSUER/introspect?key={env.QUERY}\n}\nissuer https://down.example.com {\njwks_url http://127.0.0.1:1/?key={env.QUERY}\n}\nsecret " + secret + "\n}\n"
	}
	use := func() {
		b.Want(t, 200, testbed.Request{Token: b.Token(nil)})
		b.Want(t, 503, testbed.Request{Token: "opaque"}) // the issuer repeats the wrong secret in its answer
		b.WantLog("log.trace", `"msg":"mcp_auth"`, b.Resource)
	}
	file := "{file." + b.WriteFile("secret", hush+"-file") + "}"
	b.Start("&(named) {\nroute {\n" + block(file, file) + "}\n}\n:$PORT {\nlog\nlog_append client {vars.mcp_auth.client}\n" + block("{env.SEAL}", "{env.CLIENT}") + "invoke named\n$PROXY\n}")
	use()
	for _, path := range []string{"/config/", "/mcp_auth/issuers", "/metrics", "/debug/vars"} {
		assert.NotContains(t, path, testbed.Must(b.Caddy.Get(path)), hush)
	}

	// Caddy shows a secret that is written in the config wherever it shows the config, but the trace does not.
	b.Reload(":$PORT {\n" + block(hush+"-literal", hush+"-literal") + "$PROXY\n}")
	use()
	err := b.Caddy.Load(b.Config(strings.Replace(":$PORT {\n"+block("{env.SEAL}", "{env.CLIENT}")+"}", "client_id id", "client_id id\nca_file /absent", 1)))
	assert.Contains(t, "a failed load", err.Error(), "ca_file")
	assert.NotContains(t, "a failed load", err.Error(), hush)
	assert.NotContains(t, "the log", b.Caddy.Log(), hush)
}

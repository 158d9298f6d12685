package integration

import (
	"strings"
	"testing"
)

func TestNoSecretReachesCaddysLogsOrAdminAPI(t *testing.T) {
	t.Parallel()
	const hush = "hush-hush-hush"
	b := newBed(t)
	b.serveBackChannel("")
	b.globals = "debug\nservers {\ntrace\n}"
	b.env = []string{"CLIENT=" + hush + "-client", "QUERY=" + hush + "-query", "SEAL=" + hush + "-seal"}
	block := func(secret, clientSecret string) string {
		return "mcp_auth {\nresource $RESOURCE\nissuer $ISSUER {\njwks_url $ISSUER/jwks?key={env.QUERY}\nclient_id id\nclient_secret " + clientSecret +
			"\nintrospection $ISSUER/introspect?key={env.QUERY}\n}\nissuer https://down.example.com {\njwks_url http://127.0.0.1:1/?key={env.QUERY}\n}\nsecret " + secret + "\n}\n"
	}
	use := func() {
		b.want(t, 200, request{token: b.token(nil)})
		b.want(t, 503, request{token: "opaque"}) // the issuer repeats the wrong secret in its answer
		b.wantLog("log.trace", `"msg":"mcp_auth"`, b.resource)
	}
	file := "{file." + b.file("secret", hush+"-file") + "}"
	b.start("&(named) {\nroute {\n" + block(file, file) + "}\n}\n:$PORT {\nlog\nlog_append client {vars.mcp_auth.client}\n" + block("{env.SEAL}", "{env.CLIENT}") + "invoke named\n$PROXY\n}")
	use()
	for _, path := range []string{"/config/", "/mcp_auth/issuers", "/metrics", "/debug/vars"} {
		lacks(t, path, must(b.caddy.Get(path)), hush)
	}

	// Caddy shows a secret that is written in the config wherever it shows the config, but the trace does not.
	b.reload(":$PORT {\n" + block(hush+"-literal", hush+"-literal") + "$PROXY\n}")
	use()
	err := b.caddy.Load(b.config(strings.Replace(":$PORT {\n"+block("{env.SEAL}", "{env.CLIENT}")+"}", "client_id id", "client_id id\nca_file /absent", 1)))
	contains(t, "a failed load", err.Error(), "ca_file")
	lacks(t, "a failed load", err.Error(), hush)
	lacks(t, "the log", b.caddy.Log(), hush)
}

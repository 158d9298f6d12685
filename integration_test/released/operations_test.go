package released

import (
	"regexp"
	"strings"
	"testing"

	"github.com/caddymcpauth/caddy-mcp-auth/integration_test/testbed"
)

func TestReleasedMetricsRemain(t *testing.T) {
	t.Parallel()
	b := testbed.New(t)
	b.Issuer.Handle("/introspect", testbed.Respond(500, "text/plain", "down"))
	b.Issuer.Handle("/token", testbed.RespondJSON(`{"access_token":"exchanged","token_type":"Bearer","issued_token_type":"urn:ietf:params:oauth:token-type:access_token"}`))
	b.Start(testbed.Site("client_id gateway\nclient_secret stand-in\nintrospection $ISSUER/introspect",
		"upstream_token exchange\npolicy {\ntool drop deny\nreport_only\n}"))
	b.Want(t, 200, testbed.Request{Token: b.Token(nil)})
	b.Want(t, 200, testbed.Request{Token: b.Token(nil), Body: testbed.ToolCall("drop")})
	b.Want(t, 401, testbed.Request{})
	b.Want(t, 503, testbed.Request{Token: "an-opaque-token"})

	var facts observations
	metrics := strings.NewReplacer(b.Resource, "$RESOURCE", b.Issuer.URL, "$ISSUER").Replace(testbed.Must(b.Caddy.Get("/metrics")))
	facts.addMetrics("caddy_mcp_auth_", metrics)
	facts.check(t, "metrics.txt")
}

// addMetrics adds the type and the labels of each metric whose name has the prefix.
func (f *observations) addMetrics(prefix, metrics string) {
	for _, found := range regexp.MustCompile(`(?m)^# TYPE (`+prefix+`\w+) (\w+)$`).FindAllStringSubmatch(metrics, -1) {
		f.add("%s is a %s", found[1], found[2])
	}
	for _, series := range regexp.MustCompile(`(?m)^(`+prefix+`\w+)\{(.*)\} `).FindAllStringSubmatch(metrics, -1) {
		for label := range strings.SplitSeq(series[2], ",") {
			f.add("%s has %s", series[1], label)
		}
	}
}

func TestReleasedAdminFieldsRemain(t *testing.T) {
	t.Parallel()
	b := testbed.New(t)
	b.Issuer.Handle("/jwks", testbed.RespondJSON(testbed.KeySet(testbed.NewSigner("ES256", "one").JWK, map[string]any{"kty": "oct", "k": "c2VjcmV0"})))
	b.Start(testbed.Site("", "issuer $ISSUER/down"))
	var listing string
	testbed.Eventually(t, "both first fetches to end", func() bool {
		listing = testbed.Must(b.Caddy.Get("/mcp_auth/issuers"))
		return !strings.Contains(listing, `"loading"`)
	})
	var facts observations
	facts.addJSONShape(t, "/mcp_auth/issuers", strings.ReplaceAll(listing, b.Issuer.URL, "$ISSUER"), "issuer", "state", "source", "key_ids")
	facts.check(t, "admin.txt")
}

func TestReleasedAuditFieldsRemain(t *testing.T) {
	t.Parallel()
	b := startWithFixedURLs(testbed.New(t), "policy {\ntool drop deny\n}", "log\n$PROXY")
	b.Want(t, 403, testbed.Request{Token: mintToken(b, nil), Body: "[" + testbed.ToolCall("read") + "," + testbed.ToolCall("drop") + "]"})
	line, _ := decodeJSON(t, b.WantLog("handled request")).(map[string]any)
	var facts observations
	facts.addJSONShape(t, "the access log", testbed.ToJSON(map[string]any{"user_id": line["user_id"], "mcp_auth": line["mcp_auth"]}),
		strings.Fields("user_id resource outcome reason issuer subject client_id method name batch rule")...)
	facts.check(t, "audit.txt")
}

package integration

import (
	"regexp"
	"strings"
	"testing"
)

func TestReleasedMetricsRemain(t *testing.T) {
	t.Parallel()
	b := newBed(t)
	b.issuer.handle("/introspect", answer(500, "text/plain", "down"))
	b.issuer.handle("/token", answerJSON(`{"access_token":"exchanged","token_type":"Bearer","issued_token_type":"urn:ietf:params:oauth:token-type:access_token"}`))
	b.start(site("client_id gateway\nclient_secret stand-in\nintrospection $ISSUER/introspect",
		"upstream_token exchange\npolicy {\ntool drop deny\nreport_only\n}"))
	b.want(t, 200, request{token: b.token(nil)})
	b.want(t, 200, request{token: b.token(nil), body: toolCall("drop")})
	b.want(t, 401, request{})
	b.want(t, 503, request{token: "an-opaque-token"})

	var facts releasedFacts
	metrics := strings.NewReplacer(b.resource, "$RESOURCE", b.issuer.url, "$ISSUER").Replace(must(b.caddy.Get("/metrics")))
	facts.addMetrics("caddy_mcp_auth_", metrics)
	facts.check(t, "metrics.txt")
}

// addMetrics adds the type and the labels of each metric whose name has the prefix.
func (f *releasedFacts) addMetrics(prefix, metrics string) {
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
	b := newBed(t)
	b.issuer.handle("/jwks", answerJSON(keySet(newSigner("ES256", "one").jwk, map[string]any{"kty": "oct", "k": "c2VjcmV0"})))
	b.start(site("", "issuer $ISSUER/down"))
	var listing string
	eventually(t, "both first fetches to end", func() bool {
		listing = must(b.caddy.Get("/mcp_auth/issuers"))
		return !strings.Contains(listing, `"loading"`)
	})
	var facts releasedFacts
	facts.addShape(t, "/mcp_auth/issuers", strings.ReplaceAll(listing, b.issuer.url, "$ISSUER"), "issuer", "state", "source", "key_ids")
	facts.check(t, "admin.txt")
}

func TestReleasedAuditFieldsRemain(t *testing.T) {
	t.Parallel()
	b := releasedStart(newBed(t), "policy {\ntool drop deny\n}", "log\n$PROXY")
	b.want(t, 403, request{token: releasedToken(b, nil), body: "[" + toolCall("read") + "," + toolCall("drop") + "]"})
	line, _ := releasedDecode(t, b.wantLog("handled request")).(map[string]any)
	var facts releasedFacts
	facts.addShape(t, "the access log", toJSON(map[string]any{"user_id": line["user_id"], "mcp_auth": line["mcp_auth"]}),
		strings.Fields("user_id resource outcome reason issuer subject client_id method name batch rule")...)
	facts.check(t, "audit.txt")
}

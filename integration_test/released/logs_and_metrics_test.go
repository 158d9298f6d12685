package released

import (
	"maps"
	"net/url"
	"strings"
	"testing"

	"github.com/caddymcpauth/caddy-mcp-auth/integration_test/testbed"
)

func TestReleasedMetricsRemain(t *testing.T) {
	t.Parallel()
	const exchangeResponse = `{
		"access_token": "exchanged",
		"token_type": "Bearer",
		"issued_token_type": "urn:ietf:params:oauth:token-type:access_token"
	}`
	const issuerOptions = `client_id gateway
		client_secret stand-in
		introspection $ISSUER/introspect`
	const options = `upstream_token exchange
		policy {
			tool drop deny
			report_only
		}`
	b := testbed.New(t)
	b.Issuer.Handle("/introspect", testbed.Respond(500, "text/plain", "down"))
	b.Issuer.Handle("/token", testbed.RespondJSON(exchangeResponse))
	b.Start(testbed.Site(issuerOptions, options))

	// One request is allowed, one is only reported, one is refused, and one can't be verified.
	b.Want(t, 200, testbed.Request{Token: b.Token(nil)})
	b.Want(t, 200, testbed.Request{Token: b.Token(nil), Body: testbed.ToolCall("drop")})
	b.Want(t, 401, testbed.Request{})
	b.Want(t, 503, testbed.Request{Token: "an-opaque-token"})

	metrics := testbed.Must(b.Caddy.Get("/metrics"))
	withoutPorts := strings.NewReplacer(b.Resource, "$RESOURCE", b.Issuer.URL, "$ISSUER").Replace(metrics)
	var observed observations
	observed.addMetrics("caddy_mcp_auth_", withoutPorts)
	observed.check(t, "metrics.txt")
}

func TestReleasedAccessLogFieldsRemain(t *testing.T) {
	t.Parallel()
	b := startWithFixedURLs(testbed.New(t), "policy {\ntool drop deny\n}", "log\n$PROXY")

	batch := "[" + testbed.ToolCall("read") + "," + testbed.ToolCall("drop") + "]"
	b.Want(t, 403, testbed.Request{Token: mintToken(b, nil), Body: batch})

	entry, _ := decodeJSON(t, b.WantLog("handled request")).(map[string]any)
	pluginFields := map[string]any{"user_id": entry["user_id"], "mcp_auth": entry["mcp_auth"]}
	var observed observations
	observed.addJSONShape(t, "the access log", testbed.ToJSON(pluginFields),
		"user_id", "resource", "outcome", "reason", "issuer", "subject", "client_id", "method", "name", "batch", "rule")
	observed.check(t, "audit.txt")
}

func TestReleasedLoginLogFieldsAndMetricRemain(t *testing.T) {
	t.Parallel()
	b := newFixedURLLoginBed(t)
	b.GlobalOptions = "debug" // A registration is logged only at this level.
	b.startCaddy("allow anyone", "")

	// These steps cause an event for each of the reasons below.
	client := b.newOAuthClient()
	firstTokens := b.logIn(client, "ada")
	mustRefresh(t, client, firstTokens.RefreshToken)
	graceTokens := mustRefresh(t, client, firstTokens.RefreshToken)
	otherResource := url.Values{"resource": {"https://other.example.com/mcp"}}
	testbed.Must(client.Refresh(t.Context(), graceTokens.RefreshToken, otherResource))
	revocation := testbed.Must(client.Revoke(t.Context(), graceTokens.RefreshToken, nil))
	testbed.WantSuccess(t, revocation)
	b.logIn(client, "ada")
	b.CallLoginsAPI("DELETE", "email=ada@example.com")

	var observed observations
	for _, reason := range []string{
		"registered", "signed_in", "logged_in", "refreshed", "refreshed_in_grace",
		"revoked_by_client", "revoked_by_admin", "unknown_resource",
	} {
		line := b.WantLog(`"reason":"` + reason + `"`)
		entry := decodeJSON(t, line).(map[string]any)
		// Every line of Caddy's log has these three fields.
		maps.DeleteFunc(entry, func(key string, _ any) bool { return key == "ts" || key == "level" || key == "msg" })
		observed.addJSONShape(t, reason, testbed.ToJSON(entry),
			"logger", "issuer", "outcome", "reason", "subject", "email", "client_name", "resource", "client_ip")
	}
	observed.addMetrics("caddy_mcp_login_", testbed.Must(b.Caddy.Get("/metrics")))
	observed.checkSince(t, firstReleaseWithLogin, "login-events.txt")
}

package released

import (
	"errors"
	"maps"
	"net/url"
	"strings"
	"testing"

	"github.com/golang-jwt/jwt/v5"

	"github.com/caddymcpauth/caddy-mcp-auth/integration_test/testbed"
	"github.com/caddymcpauth/caddy-mcp-auth/internal/dev/loginclient"
	"github.com/caddymcpauth/caddy-mcp-auth/internal/dev/mockidp"
)

// These tests record mcp_login's names and types. They leave out all text that is worded for people.

func TestReleasedLoginMetadataRemains(t *testing.T) {
	t.Parallel()
	b := newFixedURLLoginBed(t)
	b.startCaddy("allow anyone\nscope notes:write", "")

	var facts observations
	metadata := b.Want(t, 200, testbed.Request{Method: "GET", Path: "/.well-known/oauth-authorization-server"})
	var fields []string
	for name := range decodeJSON(t, metadata.Body).(map[string]any) {
		fields = append(fields, name)
	}
	facts.addJSONShape(t, "the metadata", metadata.Body, fields...)
	releasedAddHeaders(&facts, "the metadata", metadata.Header)

	keys := b.Want(t, 200, testbed.Request{Method: "GET", Path: "/oauth/jwks"})
	facts.addJSONShape(t, "the keys", keys.Body, "kty", "crv", "alg", "use")
	facts.checkSince(t, firstReleaseWithLogin, "login-metadata.txt")
}

func TestReleasedLoginResponsesRemain(t *testing.T) {
	t.Parallel()
	b := newFixedURLLoginBed(t)
	b.startCaddy("allow email ada@example.com\nscope notes:write", "upstream_token provider")
	var facts observations
	addReply := func(what string, reply *loginclient.Reply) *loginclient.Reply {
		facts.add("%s: status %d", what, reply.Status)
		facts.addJSONShape(t, what, reply.Body, "error", "token_type", "scope", "token_endpoint_auth_method", "grant_types", "response_types", "redirect_uris")
		facts.add("%s: Cache-Control is %s", what, reply.Header.Get("Cache-Control"))
		releasedAddHeaders(&facts, what, reply.Header)
		return reply
	}
	ctx := t.Context()

	client := b.newOAuthClient()
	client.Scope = "mcp:use notes:write"
	addReply("registering a public client", testbed.Must(client.Register(ctx, nil)))
	confidential := b.newOAuthClient()
	addReply("registering with a secret", testbed.Must(confidential.Register(ctx, map[string]any{"token_endpoint_auth_method": "client_secret_post"})))
	addReply("registering with no usable redirect URI", testbed.Must(b.newOAuthClient().Register(ctx, map[string]any{"redirect_uris": []string{"javascript:0"}})))

	declining := b.newBrowserFor("ada")
	declining.Decision = "deny"
	facts.addAuthorization(t, "authorizing", client, b.newBrowserFor("ada"), nil)
	facts.addAuthorization(t, "declining", client, declining, nil)
	facts.addAuthorization(t, "a user who is not allowed", client, b.newBrowserFor("eve"), nil)
	for what, changes := range map[string]url.Values{
		"authorizing without PKCE":             {"code_challenge": nil},
		"authorizing for a token":              {"response_type": {"token"}},
		"authorizing for another resource":     {"resource": {"https://other.example.com/mcp"}},
		"authorizing an unknown client":        {"client_id": {"made-up"}},
		"authorizing for another redirect URI": {"redirect_uri": {"http://127.0.0.1:7777/other"}},
	} {
		facts.addAuthorization(t, what, client, b.newBrowserFor("ada"), changes)
	}

	flow := testbed.Must(client.Authorize(ctx, b.newBrowserFor("ada"), nil))
	addReply("a wrong verifier", testbed.Must(client.Redeem(ctx, flow, url.Values{"code_verifier": {strings.Repeat("x", 43)}})))
	tokens := testbed.WantSuccess(t, addReply("redeeming", testbed.Must(client.Redeem(ctx, flow, nil))))
	tokens = testbed.WantSuccess(t, addReply("refreshing", testbed.Must(client.Refresh(ctx, tokens.RefreshToken, nil))))
	addReply("a made-up refresh token", testbed.Must(client.Refresh(ctx, "made-up", nil)))
	addReply("no refresh token", testbed.Must(client.Refresh(ctx, "", nil)))
	addReply("another client's refresh token", testbed.Must(confidential.Refresh(ctx, tokens.RefreshToken, nil)))
	addReply("a wrong client secret", testbed.Must(confidential.Refresh(ctx, tokens.RefreshToken, url.Values{"client_secret": {"wrong"}})))
	addReply("another grant type", testbed.Must(client.Refresh(ctx, "", url.Values{"grant_type": {"client_credentials"}})))

	accessToken, _, err := jwt.NewParser().ParseUnverified(tokens.AccessToken, jwt.MapClaims{})
	if err != nil {
		t.Fatal(err)
	}
	facts.addJSONShape(t, "the access token's header", testbed.ToJSON(accessToken.Header), "alg", "typ")
	facts.addJSONShape(t, "the access token", testbed.ToJSON(accessToken.Claims), "iss", "sub", "aud", "scope", "email", "email_verified")

	b.Want(t, 200, testbed.Request{Token: tokens.AccessToken})
	arrived := b.Upstream.LastRequest().Header
	for _, name := range []string{"X-Auth-Subject", "X-Auth-Issuer", "X-Auth-Scopes"} {
		facts.add("the upstream: %s is %s", name, arrived.Get(name))
	}
	facts.add("the upstream: X-Auth-Client-Id is the client's ID: %t", arrived.Get("X-Auth-Client-Id") == client.ID)
	owner, _ := b.Provider.Owner(strings.TrimPrefix(arrived.Get("Authorization"), "Bearer "))
	facts.add("the upstream: Authorization has the provider's token for %s", owner)

	addReply("revoking", testbed.Must(client.Revoke(ctx, tokens.RefreshToken, nil)))
	addReply("a revoked refresh token", testbed.Must(client.Refresh(ctx, tokens.RefreshToken, nil)))
	ended := b.Do(testbed.Request{Token: tokens.AccessToken})
	facts.add("a revoked access token: status %d, reason %s", ended.Status, ended.Header.Get("Reason"))
	releasedAddHeaders(&facts, "a revoked access token", ended.Header)
	facts.checkSince(t, firstReleaseWithLogin, "login-answers.txt")
}

// addAuthorization adds where an authorization request ends: at a page, or at the client with some parameters.
func (f *observations) addAuthorization(t *testing.T, what string, client *loginclient.Client, browser *loginclient.Browser, changes url.Values) {
	t.Helper()
	flow, err := client.Authorize(t.Context(), browser, changes)
	if page, stopped := errors.AsType[*loginclient.Page](err); stopped {
		f.add("%s: a page with status %d", what, page.Status)
		return
	}
	if err != nil {
		t.Fatalf("%s: %v", what, err)
	}
	f.addJSONShape(t, what, testbed.ToJSON(flow.Result), "error", "iss")
}

func TestReleasedLoginLogFieldsAndMetricRemain(t *testing.T) {
	t.Parallel()
	b := newFixedURLLoginBed(t)
	b.GlobalOptions = "debug" // A registration is logged only at this level.
	b.startCaddy("allow anyone", "")
	client := b.newOAuthClient()
	first := b.logIn(client, "ada")
	testbed.WantSuccess(t, testbed.Must(client.Refresh(t.Context(), first.RefreshToken, nil)))
	inGrace := testbed.WantSuccess(t, testbed.Must(client.Refresh(t.Context(), first.RefreshToken, nil)))
	testbed.Must(client.Refresh(t.Context(), inGrace.RefreshToken, url.Values{"resource": {"https://other.example.com/mcp"}}))
	testbed.WantSuccess(t, testbed.Must(client.Revoke(t.Context(), inGrace.RefreshToken, nil)))
	b.logIn(client, "ada")
	b.CallLoginsAPI("DELETE", "email=ada@example.com")

	var facts observations
	for _, reason := range strings.Fields("registered signed_in logged_in refreshed refreshed_in_grace revoked_by_client revoked_by_admin unknown_resource") {
		line := decodeJSON(t, b.WantLog(`"reason":"`+reason+`"`)).(map[string]any)
		// Every line of Caddy's log has these three fields.
		maps.DeleteFunc(line, func(name string, _ any) bool { return name == "ts" || name == "level" || name == "msg" })
		facts.addJSONShape(t, reason, testbed.ToJSON(line), strings.Fields("logger issuer outcome reason subject email client_name resource client_ip")...)
	}
	facts.addMetrics("caddy_mcp_login_", testbed.Must(b.Caddy.Get("/metrics")))
	facts.checkSince(t, firstReleaseWithLogin, "login-events.txt")
}

func TestReleasedLoginAdminAPIAndCommandRemain(t *testing.T) {
	t.Parallel()
	b := newFixedURLLoginBed(t)
	b.startCaddy("allow anyone", "")
	for _, user := range []string{"ada", "bob", "cy", "di"} {
		b.Provider.Set(func(behavior *mockidp.Behavior) {
			// Google sends no preferred_username, but the list has a field for it.
			behavior.EditIDToken = func(claims mockidp.Claims) { claims["preferred_username"] = user }
		})
		client := b.newOAuthClient()
		client.Scope = "mcp:use"
		b.logIn(client, user)
	}

	var facts observations
	withValues := strings.Fields("issuer client_name resource scopes users logins all")
	addAnswer := func(what, method, query string) {
		got := b.CallLoginsAPI(method, query)
		facts.add("%s: status %d", what, got.Status)
		facts.addJSONShape(t, what, got.Body, withValues...)
	}
	addCommand := func(args ...string) {
		what := "logins " + strings.Join(args, " ")
		result := b.RunLoginsCommand(append(args, "--json")...)
		facts.add("%s: exits %d", what, result.Code)
		if result.Code == 0 {
			facts.addJSONShape(t, what, result.Stdout, withValues...)
		}
	}

	addAnswer("GET", "GET", "")
	addAnswer("GET with limit", "GET", "limit=1")
	addAnswer("GET with after", "GET", "after="+url.QueryEscape(b.ListLogins(t, "limit=1").Next))
	addAnswer("DELETE with no query", "DELETE", "")
	addAnswer("DELETE with subject", "DELETE", "subject="+b.Provider.Subject("ada"))
	addAnswer("DELETE with email and issuer", "DELETE", "email=bob@example.com&issuer="+loginIssuer)
	addCommand("--issuer", loginIssuer)
	addCommand("--revoke", "cy@example.com")
	addCommand("--revoke", "nobody@example.com")
	addCommand("--revoke", "di@example.com", "--revoke-all")
	addCommand("--revoke-all")
	addAnswer("DELETE with all", "DELETE", "all=true")
	facts.checkSince(t, firstReleaseWithLogin, "login-admin.txt")
}

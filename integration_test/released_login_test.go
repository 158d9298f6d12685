package integration

import (
	"errors"
	"maps"
	"net/url"
	"strings"
	"testing"

	"github.com/golang-jwt/jwt/v5"

	"github.com/caddymcpauth/caddy-mcp-auth/internal/dev/loginclient"
	"github.com/caddymcpauth/caddy-mcp-auth/internal/dev/mockidp"
)

// These tests record mcp_login's names and types. They leave out all text that is worded for people.

func TestReleasedLoginMetadataRemains(t *testing.T) {
	t.Parallel()
	b := newReleasedLoginBed(t)
	b.startLogin("allow anyone\nscope notes:write", "")

	var facts releasedFacts
	metadata := b.want(t, 200, request{method: "GET", path: "/.well-known/oauth-authorization-server"})
	var fields []string
	for name := range releasedDecode(t, metadata.body).(map[string]any) {
		fields = append(fields, name)
	}
	facts.addShape(t, "the metadata", metadata.body, fields...)
	releasedAddHeaders(&facts, "the metadata", metadata.header)

	keys := b.want(t, 200, request{method: "GET", path: "/oauth/jwks"})
	facts.addShape(t, "the keys", keys.body, "kty", "crv", "alg", "use")
	facts.checkSince(t, releasedFirstWithLogin, "login-metadata.txt")
}

func TestReleasedLoginAnswersRemain(t *testing.T) {
	t.Parallel()
	b := newReleasedLoginBed(t)
	b.startLogin("allow email ada@example.com\nscope notes:write", "upstream_token provider")
	var facts releasedFacts
	addReply := func(what string, reply *loginclient.Reply) *loginclient.Reply {
		facts.add("%s: status %d", what, reply.Status)
		facts.addShape(t, what, reply.Body, "error", "token_type", "scope", "token_endpoint_auth_method", "grant_types", "response_types", "redirect_uris")
		facts.add("%s: Cache-Control is %s", what, reply.Header.Get("Cache-Control"))
		releasedAddHeaders(&facts, what, reply.Header)
		return reply
	}
	ctx := t.Context()

	client := b.oauthClient()
	client.Scope = "mcp:use notes:write"
	addReply("registering a public client", must(client.Register(ctx, nil)))
	confidential := b.oauthClient()
	addReply("registering with a secret", must(confidential.Register(ctx, map[string]any{"token_endpoint_auth_method": "client_secret_post"})))
	addReply("registering with no usable redirect URI", must(b.oauthClient().Register(ctx, map[string]any{"redirect_uris": []string{"javascript:0"}})))

	declining := b.browserOf("ada")
	declining.Decision = "deny"
	facts.addAuthorization(t, "authorizing", client, b.browserOf("ada"), nil)
	facts.addAuthorization(t, "declining", client, declining, nil)
	facts.addAuthorization(t, "a user who is not allowed", client, b.browserOf("eve"), nil)
	for what, changes := range map[string]url.Values{
		"authorizing without PKCE":             {"code_challenge": nil},
		"authorizing for a token":              {"response_type": {"token"}},
		"authorizing for another resource":     {"resource": {"https://other.example.com/mcp"}},
		"authorizing an unknown client":        {"client_id": {"made-up"}},
		"authorizing for another redirect URI": {"redirect_uri": {"http://127.0.0.1:7777/other"}},
	} {
		facts.addAuthorization(t, what, client, b.browserOf("ada"), changes)
	}

	flow := must(client.Authorize(ctx, b.browserOf("ada"), nil))
	addReply("a wrong verifier", must(client.Redeem(ctx, flow, url.Values{"code_verifier": {strings.Repeat("x", 43)}})))
	tokens := granted(t, addReply("redeeming", must(client.Redeem(ctx, flow, nil))))
	tokens = granted(t, addReply("refreshing", must(client.Refresh(ctx, tokens.RefreshToken, nil))))
	addReply("a made-up refresh token", must(client.Refresh(ctx, "made-up", nil)))
	addReply("no refresh token", must(client.Refresh(ctx, "", nil)))
	addReply("another client's refresh token", must(confidential.Refresh(ctx, tokens.RefreshToken, nil)))
	addReply("a wrong client secret", must(confidential.Refresh(ctx, tokens.RefreshToken, url.Values{"client_secret": {"wrong"}})))
	addReply("another grant type", must(client.Refresh(ctx, "", url.Values{"grant_type": {"client_credentials"}})))

	accessToken, _, err := jwt.NewParser().ParseUnverified(tokens.AccessToken, jwt.MapClaims{})
	if err != nil {
		t.Fatal(err)
	}
	facts.addShape(t, "the access token's header", toJSON(accessToken.Header), "alg", "typ")
	facts.addShape(t, "the access token", toJSON(accessToken.Claims), "iss", "sub", "aud", "scope", "email", "email_verified")

	b.want(t, 200, request{token: tokens.AccessToken})
	arrived := b.upstream.last().header
	for _, name := range []string{"X-Auth-Subject", "X-Auth-Issuer", "X-Auth-Scopes"} {
		facts.add("the upstream: %s is %s", name, arrived.Get(name))
	}
	facts.add("the upstream: X-Auth-Client-Id is the client's ID: %t", arrived.Get("X-Auth-Client-Id") == client.ID)
	owner, _ := b.idp.Owner(strings.TrimPrefix(arrived.Get("Authorization"), "Bearer "))
	facts.add("the upstream: Authorization has the provider's token for %s", owner)

	addReply("revoking", must(client.Revoke(ctx, tokens.RefreshToken, nil)))
	addReply("a revoked refresh token", must(client.Refresh(ctx, tokens.RefreshToken, nil)))
	ended := b.do(request{token: tokens.AccessToken})
	facts.add("a revoked access token: status %d, reason %s", ended.status, ended.header.Get("Reason"))
	releasedAddHeaders(&facts, "a revoked access token", ended.header)
	facts.checkSince(t, releasedFirstWithLogin, "login-answers.txt")
}

// addAuthorization adds where an authorization request ends: at a page, or at the client with some parameters.
func (f *releasedFacts) addAuthorization(t *testing.T, what string, client *loginclient.Client, browser *loginclient.Browser, changes url.Values) {
	t.Helper()
	flow, err := client.Authorize(t.Context(), browser, changes)
	if page, stopped := errors.AsType[*loginclient.Page](err); stopped {
		f.add("%s: a page with status %d", what, page.Status)
		return
	}
	if err != nil {
		t.Fatalf("%s: %v", what, err)
	}
	f.addShape(t, what, toJSON(flow.Result), "error", "iss")
}

func TestReleasedLoginLogFieldsAndMetricRemain(t *testing.T) {
	t.Parallel()
	b := newReleasedLoginBed(t)
	b.globals = "debug" // A registration is logged only at this level.
	b.startLogin("allow anyone", "")
	client := b.oauthClient()
	first := b.logIn(client, "ada")
	granted(t, must(client.Refresh(t.Context(), first.RefreshToken, nil)))
	inGrace := granted(t, must(client.Refresh(t.Context(), first.RefreshToken, nil)))
	must(client.Refresh(t.Context(), inGrace.RefreshToken, url.Values{"resource": {"https://other.example.com/mcp"}}))
	granted(t, must(client.Revoke(t.Context(), inGrace.RefreshToken, nil)))
	b.logIn(client, "ada")
	b.askLogins("DELETE", "email=ada@example.com")

	var facts releasedFacts
	for _, reason := range strings.Fields("registered signed_in logged_in refreshed refreshed_in_grace revoked_by_client revoked_by_admin unknown_resource") {
		line := releasedDecode(t, b.wantLog(`"reason":"`+reason+`"`)).(map[string]any)
		// Every line of Caddy's log has these three fields.
		maps.DeleteFunc(line, func(name string, _ any) bool { return name == "ts" || name == "level" || name == "msg" })
		facts.addShape(t, reason, toJSON(line), strings.Fields("logger issuer outcome reason subject email client_name resource client_ip")...)
	}
	facts.addMetrics("caddy_mcp_login_", must(b.caddy.Get("/metrics")))
	facts.checkSince(t, releasedFirstWithLogin, "login-events.txt")
}

func TestReleasedLoginAdminAPIAndCommandRemain(t *testing.T) {
	t.Parallel()
	b := newReleasedLoginBed(t)
	b.startLogin("allow anyone", "")
	for _, user := range []string{"ada", "bob", "cy", "di"} {
		b.idp.Set(func(behavior *mockidp.Behavior) {
			// Google sends no preferred_username, but the list has a field for it.
			behavior.EditIDToken = func(claims mockidp.Claims) { claims["preferred_username"] = user }
		})
		client := b.oauthClient()
		client.Scope = "mcp:use"
		b.logIn(client, user)
	}

	var facts releasedFacts
	withValues := strings.Fields("issuer client_name resource scopes users logins all")
	addAnswer := func(what, method, query string) {
		got := b.askLogins(method, query)
		facts.add("%s: status %d", what, got.status)
		facts.addShape(t, what, got.body, withValues...)
	}
	addCommand := func(args ...string) {
		what := "logins " + strings.Join(args, " ")
		result := b.loginsCommand(append(args, "--json")...)
		facts.add("%s: exits %d", what, result.code)
		if result.code == 0 {
			facts.addShape(t, what, result.stdout, withValues...)
		}
	}

	addAnswer("GET", "GET", "")
	addAnswer("GET with limit", "GET", "limit=1")
	addAnswer("GET with after", "GET", "after="+url.QueryEscape(b.listed(t, "limit=1").Next))
	addAnswer("DELETE with no query", "DELETE", "")
	addAnswer("DELETE with subject", "DELETE", "subject="+b.idp.Subject("ada"))
	addAnswer("DELETE with email and issuer", "DELETE", "email=bob@example.com&issuer="+releasedLoginIssuer)
	addCommand("--issuer", releasedLoginIssuer)
	addCommand("--revoke", "cy@example.com")
	addCommand("--revoke", "nobody@example.com")
	addCommand("--revoke", "di@example.com", "--revoke-all")
	addCommand("--revoke-all")
	addAnswer("DELETE with all", "DELETE", "all=true")
	facts.checkSince(t, releasedFirstWithLogin, "login-admin.txt")
}

package login

import (
	"fmt"
	"net/url"
	"strings"
	"testing"

	"github.com/caddymcpauth/caddy-mcp-auth/integration_test/testbed"
	"github.com/caddymcpauth/caddy-mcp-auth/integration_test/testbed/assert"
	"github.com/caddymcpauth/caddy-mcp-auth/internal/dev/loginclient"
)

func TestClientsRegisterAndAuthenticate(t *testing.T) {
	t.Parallel()
	type m = map[string]any
	b := testbed.StartWithLogin(t, "allow anyone\nscope notes:write")
	register := func(changes m) (*loginclient.Client, *loginclient.Reply) {
		client := b.NewClient()
		return client, testbed.Must(client.Register(t.Context(), changes))
	}

	t.Run("the ID is short for what real clients send, and is refused rather than long", func(t *testing.T) {
		for name, uris := range map[string][]string{
			"Visual Studio Code": {"https://insiders.vscode.dev/redirect", "https://vscode.dev/redirect", "http://127.0.0.1/", "http://127.0.0.1:33418/"},
			"Cursor":             {"http://localhost:8787/callback", "https://www.cursor.com/agents/mcp/oauth/callback", "cursor://anysphere.cursor-mcp/oauth/callback"},
			"Claude":             {"https://claude.ai/api/mcp/auth_callback", "https://claude.com/api/mcp/auth_callback"},
		} {
			_, reply := register(m{"client_name": name, "redirect_uris": uris, "token_endpoint_auth_method": "client_secret_post", "logo_uri": "data:," + strings.Repeat("x", 20_000)})
			if testbed.WantSuccess(t, reply); reply.Status != 201 || len(reply.ClientID) >= 400 {
				t.Errorf("%s: got status %d and an ID of %d bytes", name, reply.Status, len(reply.ClientID))
			}
			assert.Contains(t, "the registration", reply.Body, `"client_secret_expires_at":0`)
		}
		var long []string
		for i := range 10 {
			long = append(long, fmt.Sprintf("http://localhost/%0400d", i))
		}
		_, reply := register(m{"redirect_uris": long})
		testbed.WantOAuthError(t, reply, 400, "invalid_client_metadata")
	})

	t.Run("what is not offered is left out, unless nothing is left", func(t *testing.T) {
		client, reply := register(m{
			"grant_types": []string{"implicit", "authorization_code", "refresh_token", "client_credentials"}, "response_types": []string{"token", "code"}, "scope": "mcp:use",
			"token_endpoint_auth_method": "private_key_jwt", "token_endpoint_auth_methods_supported": []string{"private_key_jwt", "none"}, "client_id": "chosen",
		})
		assert.Equal(t, "the grants", strings.Join(testbed.WantSuccess(t, reply).GrantTypes, " "), "authorization_code refresh_token")
		assert.Equal(t, "the method and secret", reply.AuthMethod+reply.ClientSecret, "none")
		assert.NotContains(t, "the registration", reply.Body, "chosen", `"token"`)
		assert.Equal(t, "more scopes than it registered", b.LogInClient(t, client, "ada", url.Values{"scope": {"notes:write"}}).Scope, "mcp:use notes:write")
		for _, changes := range []m{{"grant_types": []string{"client_credentials"}}, {"response_types": []string{"token"}}} {
			_, reply := register(changes)
			testbed.WantOAuthError(t, reply, 400, "invalid_client_metadata")
		}
	})

	t.Run("a secret is required of a client that has one", func(t *testing.T) {
		other, _ := register(m{"token_endpoint_auth_method": "client_secret_post"})
		for _, method := range []any{"client_secret_basic", "client_secret_post", nil} {
			client, _ := register(m{"token_endpoint_auth_method": method})
			flow := b.Authorize(t, client, "ada", nil)
			login := b.LogInClient(t, client, "ada", nil)
			for _, secret := range []string{"", other.Secret, testbed.Tamper(client.Secret), client.ID} {
				wrong := *client
				wrong.Secret = secret
				testbed.WantOAuthError(t, testbed.Must(wrong.Redeem(t.Context(), flow, nil)), 401, "invalid_client")
				testbed.WantOAuthError(t, testbed.Must(wrong.Refresh(t.Context(), login.RefreshToken, nil)), 401, "invalid_client")
				testbed.WantOAuthError(t, testbed.Must(wrong.Revoke(t.Context(), login.RefreshToken, nil)), 401, "invalid_client")
			}
			testbed.WantSuccess(t, testbed.Must(client.Redeem(t.Context(), flow, nil)))
			client.AuthMethod = "client_secret_basic"
			testbed.WantOAuthError(t, login.Refresh(t, url.Values{"client_id": {other.ID}}), 400, "invalid_request")
			login.WantRefreshOK(t)
		}
	})

	t.Run("an ID that it did not issue is unknown", func(t *testing.T) {
		login := b.LogIn(t, "ada", nil)
		for _, id := range []string{"", "unknown", "../secret.json", testbed.Tamper(login.Client.ID), login.Client.ID + "\n", login.Client.ID + "="} {
			testbed.WantErrorPage(t, b.GetAuthorizePage(login.Client, url.Values{"client_id": {id}}), 400, "unknown_client")
			if id != "" { // A public client's refresh needs no ID.
				testbed.WantOAuthError(t, login.Refresh(t, url.Values{"client_id": {id}}), 401, "invalid_client")
			}
		}
	})

	t.Run("a new login with one ID ends no other", func(t *testing.T) {
		first := b.LogIn(t, "ada", nil)
		second := b.LogInClient(t, first.Client, "ada", nil)
		testbed.WantSuccess(t, testbed.Must(second.Client.Revoke(t.Context(), second.RefreshToken, nil)))
		second.WantEnded(t)
		first.WantRefreshOK(t)
	})
}

// registerWithRedirectURI returns a new client with this one redirect URI.
func registerWithRedirectURI(t *testing.T, b *testbed.LoginBed, uri string) *loginclient.Client {
	t.Helper()
	client := b.NewClient()
	client.RedirectURI = uri
	testbed.WantSuccess(t, testbed.Must(client.Register(t.Context(), nil)))
	return client
}

func TestARedirectURIMustBeRegisteredAndAllowed(t *testing.T) {
	t.Parallel()
	b := testbed.StartWithLogin(t, "allow anyone")
	allowing := func(patterns string) { b.Reload(b.Site("", "allow anyone\n"+patterns, "")) }

	t.Run("one matches the client's own exactly, but for the port on loopback", func(t *testing.T) {
		client := b.NewClient()
		testbed.WantSuccess(t, testbed.Must(client.Register(t.Context(), map[string]any{"redirect_uris": []string{
			"http://127.0.0.1:7777/a", "http://[::1]/b", "http://localhost:7777/c?x=1", "https://vscode.dev/redirect",
		}})))
		for _, uri := range []string{"http://127.0.0.1:7778/a", "http://127.0.0.1/a", "http://[::1]:7778/b", "http://localhost:7778/c?x=1", "https://vscode.dev/redirect"} {
			client.RedirectURI = uri
			b.LogInClient(t, client, "ada", nil)
		}
		for _, uri := range []string{
			"http://127.0.0.1:7777/a/", "http://127.0.0.1:7777/A", "http://127.0.0.1:7777/%61", "http://127.0.0.1:7777/ab", "http://127.0.0.1:7777/a?x=1", "http://127.0.0.1:7777/a#x",
			"http://localhost:7777/a", "https://127.0.0.1:7777/a", "http://127.0.0.1:7777@other.example/a", "http://127.0.0.1.other.example:7777/a", "http://127.0.0.1:99999/a",
			"http://localhost:7777/c", "http://localhost:7777/c?x=2", "https://vscode.dev:8443/redirect", "https://claude.ai/api/mcp/auth_callback",
		} {
			t.Run(uri, func(t *testing.T) {
				testbed.WantErrorPage(t, b.GetAuthorizePage(client, url.Values{"redirect_uri": {uri}}), 400, "unregistered_redirect")
			})
		}
		testbed.WantErrorPage(t, b.GetAuthorizePage(client, url.Values{"redirect_uri": nil}), 400, "bad_oauth_request")
	})

	t.Run("by default only loopback and the known clients' are allowed", func(t *testing.T) {
		for _, uri := range []string{
			"https://claude.ai/api/mcp/auth_callback", "https://claude.com/api/mcp/auth_callback", "https://chatgpt.com/connector_platform_oauth_redirect",
			"https://insiders.vscode.dev/redirect", "https://www.cursor.com/agents/mcp/oauth/callback", "cursor://anysphere.cursor-mcp/oauth/callback",
		} {
			testbed.WantConsentPage(t, b.GetAuthorizePage(registerWithRedirectURI(t, b, uri), nil))
		}
		for _, uri := range []string{"https://app.example/callback", "https://claude.ai/other", "https://claude.ai.other.example/api/mcp/auth_callback", "myapp://callback"} {
			page := b.GetAuthorizePage(registerWithRedirectURI(t, b, uri), nil)
			testbed.WantErrorPage(t, page, 400, "redirect_uris "+uri)
			assert.Equal(t, "links on the page", len(page.Links()), 0)
			b.WantLog(`"reason":"redirect_not_allowed"`, "redirect_uris "+uri)
		}
	})

	t.Run("a pattern matches part by part", func(t *testing.T) {
		allowing("redirect_uris https://*.corp.example/callback https://app.example/oauth/*\nredirect_uris https://ports.example:*/cb myapp://callback")
		for uri, allowed := range map[string]bool{
			"https://a.corp.example/callback": true, "https://A.B.corp.example:443/callback": true, "https://app.example/oauth/a/b": true,
			"https://ports.example:8443/cb": true, "myapp://callback": true, "http://localhost/still": true,
			"https://corp.example/callback": false, "https://acorp.example/callback": false, "https://a.corp.example.other.example/callback": false,
			"https://other.example/.corp.example/callback": false, "https://other.example/?.corp.example/callback": false, "https://a.corp.example:8443/callback": false,
			"https://a.corp.example/callback/x": false, "https://app.example/oauth/a?next=x": false, "https://app.example/other": false, "otherapp://callback": false,
		} {
			t.Run(uri, func(t *testing.T) {
				if page := b.GetAuthorizePage(registerWithRedirectURI(t, b, uri), nil); allowed {
					testbed.WantConsentPage(t, page)
				} else {
					testbed.WantErrorPage(t, page, 400, "redirect_not_allowed")
				}
			})
		}
	})

	t.Run("some are never allowed, and are dropped from among others", func(t *testing.T) {
		allowing("redirect_uris any")
		for _, uri := range []string{
			"https://user@app.example/cb", "https://app.example/cb#x", "https://app.example/cb#", "https://app.example/a/../cb", "https://app.example/a/%2e%2E/cb",
			"https://app.example/./cb", `https://app.example\@other.example/`, "http://app.example/cb", "http://127.0.0.1.other.example/cb", "http://127.0.0.2/cb",
			"javascript:alert(1)", "JavaScript://x/%0aalert(1)", "vbscript://x", "data:text/html,x", "data://x/y", "file:///etc/hosts", "blob:https://app.example/x",
			"/cb", "//app.example/cb", "https:///cb", "https://app.example/a\r\nSet-Cookie: a=b", "https://äpp.example/cb", "https://app.example/cb?code=fixed", "",
		} {
			t.Run(uri, func(t *testing.T) {
				client := b.NewClient()
				testbed.WantOAuthError(t, testbed.Must(client.Register(t.Context(), map[string]any{"redirect_uris": []string{uri}})), 400, "invalid_redirect_uri")
				reply := testbed.WantSuccess(t, testbed.Must(client.Register(t.Context(), map[string]any{"redirect_uris": []string{uri, "https://app.example/good", "myapp://good"}})))
				assert.Equal(t, "the URIs that are kept", strings.Join(reply.RedirectURIs, " "), "https://app.example/good myapp://good")
				testbed.WantErrorPage(t, b.GetAuthorizePage(client, url.Values{"redirect_uri": {uri}}), 400, "")
			})
		}
	})

	t.Run("each step checks it against today's config", func(t *testing.T) {
		allowing("redirect_uris https://app.example/callback")
		client, browser := registerWithRedirectURI(t, b, "https://app.example/callback"), b.NewBrowser("ada")
		consent := testbed.Must(browser.Get(t.Context(), client.Begin(nil).URL))
		callback, flow := b.CallbackURL(t, browser, client.Begin(nil)), b.Authorize(t, client, "ada", nil)
		login := b.LogInClient(t, client, "ada", nil)
		allowing("")
		login.WantEnded(t)
		testbed.WantErrorPage(t, testbed.Must(browser.Decide(t.Context(), consent, "allow")), 400, "redirect_not_allowed")
		testbed.WantErrorPage(t, testbed.Must(browser.Get(t.Context(), callback)), 400, "redirect_not_allowed")
		testbed.WantOAuthError(t, testbed.Must(client.Redeem(t.Context(), flow, nil)), 400, "invalid_grant")
	})
}

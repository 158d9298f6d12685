package login

import (
	"errors"
	"net/url"
	"strings"
	"testing"

	"github.com/caddymcpauth/caddy-mcp-auth/integration_test/testbed"
	"github.com/caddymcpauth/caddy-mcp-auth/integration_test/testbed/assert"
	"github.com/caddymcpauth/caddy-mcp-auth/internal/dev/loginclient"
	"github.com/caddymcpauth/caddy-mcp-auth/internal/dev/mockidp"
)

func TestARedirectURIMustBeRegisteredAndAllowed(t *testing.T) {
	t.Parallel()
	b := testbed.StartWithLogin(t, "allow anyone")
	reloadWith := func(loginOptions string) { b.Reload(b.Site("", "allow anyone\n"+loginOptions, "")) }

	// RFC 8252 section 7.3 requires the exception for the port.
	t.Run("it must equal a registered URI, except for the port on loopback", func(t *testing.T) {
		client := b.NewClient()
		registered := []string{
			"http://127.0.0.1:7777/a",
			"http://[::1]/b",
			"http://localhost:7777/c?x=1",
			"https://vscode.dev/redirect",
		}
		testbed.WantSuccess(t, register(t, client, map[string]any{"redirect_uris": registered}))

		for _, matching := range []string{
			"http://127.0.0.1:7778/a",
			"http://127.0.0.1/a",
			"http://[::1]:7778/b",
			"http://localhost:7778/c?x=1",
			"https://vscode.dev/redirect",
		} {
			client.RedirectURI = matching
			b.LogInClient(t, client, "ada", nil)
		}

		for _, unregistered := range []string{
			"http://127.0.0.1:7777/a/",
			"http://127.0.0.1:7777/A",
			"http://127.0.0.1:7777/%61",
			"http://127.0.0.1:7777/ab",
			"http://127.0.0.1:7777/a?x=1",
			"http://127.0.0.1:7777/a#x",
			"http://localhost:7777/a",
			"https://127.0.0.1:7777/a",
			"http://127.0.0.1:7777@other.example/a",
			"http://127.0.0.1.other.example:7777/a",
			"http://127.0.0.1:99999/a",
			"http://localhost:7777/c",
			"http://localhost:7777/c?x=2",
			"https://vscode.dev:8443/redirect",
			"https://claude.ai/api/mcp/auth_callback",
		} {
			t.Run(unregistered, func(t *testing.T) {
				page := b.GetAuthorizePage(client, url.Values{"redirect_uri": {unregistered}})
				testbed.WantErrorPage(t, page, 400, "unregistered_redirect")
			})
		}

		page := b.GetAuthorizePage(client, url.Values{"redirect_uri": nil})
		testbed.WantErrorPage(t, page, 400, "bad_oauth_request")
	})

	t.Run("by default only loopback and the URIs of known clients are allowed", func(t *testing.T) {
		for _, known := range []string{
			"https://claude.ai/api/mcp/auth_callback",
			"https://claude.com/api/mcp/auth_callback",
			"https://chatgpt.com/connector_platform_oauth_redirect",
			"https://insiders.vscode.dev/redirect",
			"https://www.cursor.com/agents/mcp/oauth/callback",
			"cursor://anysphere.cursor-mcp/oauth/callback",
		} {
			client := registerWithRedirectURI(t, b, known)
			testbed.WantConsentPage(t, b.GetAuthorizePage(client, nil))
		}

		for _, uri := range []string{
			"https://app.example/callback",
			"https://claude.ai/other",
			"https://claude.ai.other.example/api/mcp/auth_callback",
			"myapp://callback",
		} {
			client := registerWithRedirectURI(t, b, uri)
			page := b.GetAuthorizePage(client, nil)
			testbed.WantErrorPage(t, page, 400, "redirect_uris "+uri)
			assert.Equal(t, "links on the page", len(page.Links()), 0)
			b.WantLog(`"reason":"redirect_not_allowed"`, "redirect_uris "+uri)
		}
	})

	t.Run("a pattern matches each part of the URI separately", func(t *testing.T) {
		reloadWith(`
			redirect_uris https://*.corp.example/callback https://app.example/oauth/*
			redirect_uris https://ports.example:*/cb myapp://callback`)

		for uri, allowed := range map[string]bool{
			"https://a.corp.example/callback":       true,
			"https://A.B.corp.example:443/callback": true,
			"https://app.example/oauth/a/b":         true,
			"https://ports.example:8443/cb":         true,
			"myapp://callback":                      true,
			"http://localhost/still":                true,

			"https://corp.example/callback":                 false,
			"https://acorp.example/callback":                false,
			"https://a.corp.example.other.example/callback": false,
			"https://other.example/.corp.example/callback":  false,
			"https://other.example/?.corp.example/callback": false,
			"https://a.corp.example:8443/callback":          false,
			"https://a.corp.example/callback/x":             false,
			"https://app.example/oauth/a?next=x":            false,
			"https://app.example/other":                     false,
			"otherapp://callback":                           false,
		} {
			t.Run(uri, func(t *testing.T) {
				client := registerWithRedirectURI(t, b, uri)
				page := b.GetAuthorizePage(client, nil)
				if allowed {
					testbed.WantConsentPage(t, page)
				} else {
					testbed.WantErrorPage(t, page, 400, "redirect_not_allowed")
				}
			})
		}
	})

	t.Run("an unsafe URI is never allowed, and is dropped from a registration that has others", func(t *testing.T) {
		reloadWith("redirect_uris any")
		for _, uri := range []string{
			"https://user@app.example/cb",
			"https://app.example/cb#x",
			"https://app.example/cb#",
			"https://app.example/a/../cb",
			"https://app.example/a/%2e%2E/cb",
			"https://app.example/./cb",
			`https://app.example\@other.example/`,
			"http://app.example/cb",
			"http://127.0.0.1.other.example/cb",
			"http://127.0.0.2/cb",
			"javascript:alert(1)",
			"JavaScript://x/%0aalert(1)",
			"vbscript://x",
			"data:text/html,x",
			"data://x/y",
			"file:///etc/hosts",
			"blob:https://app.example/x",
			"/cb",
			"//app.example/cb",
			"https:///cb",
			"https://app.example/a\r\nSet-Cookie: a=b",
			"https://äpp.example/cb",
			"https://app.example/cb?code=fixed",
			"",
		} {
			t.Run(uri, func(t *testing.T) {
				client := b.NewClient()
				response := register(t, client, map[string]any{"redirect_uris": []string{uri}})
				testbed.WantOAuthError(t, response, 400, "invalid_redirect_uri")

				withSafeURIs := []string{uri, "https://app.example/good", "myapp://good"}
				response = register(t, client, map[string]any{"redirect_uris": withSafeURIs})
				testbed.WantSuccess(t, response)
				assert.Equal(t, "the registered URIs", strings.Join(response.RedirectURIs, " "), "https://app.example/good myapp://good")

				page := b.GetAuthorizePage(client, url.Values{"redirect_uri": {uri}})
				testbed.WantErrorPage(t, page, 400, "")
			})
		}
	})

	t.Run("each step of a login checks it against the current config", func(t *testing.T) {
		// Bring one flow to each step while the redirect URI is allowed.
		reloadWith("redirect_uris https://app.example/callback")
		client := registerWithRedirectURI(t, b, "https://app.example/callback")
		browser := b.NewBrowser("ada")
		consent := getPage(t, browser, client.NewFlow(nil).URL)
		callbackURL := b.CallbackURL(t, browser, client.NewFlow(nil))
		unredeemed := b.Authorize(t, client, "ada", nil)
		login := b.LogInClient(t, client, "ada", nil)

		reloadWith("")

		login.WantEnded(t)
		testbed.WantErrorPage(t, decide(t, browser, consent, "allow"), 400, "redirect_not_allowed")
		testbed.WantErrorPage(t, getPage(t, browser, callbackURL), 400, "redirect_not_allowed")
		testbed.WantOAuthError(t, redeem(t, client, unredeemed, nil), 400, "invalid_grant")
	})
}

func TestAHostedClientIsAllowedByDefaultOrByTheSuggestedLine(t *testing.T) {
	t.Parallel()
	b := testbed.StartWithLogin(t, "allow anyone")

	for _, allowedByDefault := range []string{
		"https://vertexaisearch.cloud.google.com/oauth-redirect",
		"https://teams.microsoft.com/api/platform/v1.0/oAuthRedirect",
		"https://www.perplexity.ai/rest/connections/oauth_callback",
		"https://callback.mistral.ai/v1/integrations_auth/oauth2_callback",
		"https://grok.com/connectors-oauth-exchange-code/",
	} {
		client := registerWithRedirectURI(t, b, allowedByDefault)
		testbed.WantConsentPage(t, b.GetAuthorizePage(client, nil))
	}

	// These clients' redirect URIs end in an ID, so the error page suggests a pattern.
	for _, prefix := range []string{
		"https://global.consent.azure-apim.net/redirect/",
		"https://oauth-redirect.googleusercontent.com/r/user_bound_custom-mcp-",
	} {
		client := registerWithRedirectURI(t, b, prefix+"123-abc")
		suggestedLine := "redirect_uris " + prefix + "*"
		testbed.WantErrorPage(t, b.GetAuthorizePage(client, nil), 400, suggestedLine)

		b.Reload(b.Site("", "allow anyone\n"+suggestedLine, ""))
		testbed.WantConsentPage(t, b.GetAuthorizePage(client, nil))
	}
}

// Anyone can register a client, so redirecting every error would make the authorization endpoint an
// open redirector.
func TestAnErrorIsRedirectedOnlyToATrustedRedirectURI(t *testing.T) {
	t.Parallel()
	b := testbed.StartWithLogin(t, "allow anyone")
	invalidRequests := []struct {
		name      string
		changes   url.Values
		wantError string
	}{
		{"no response type", url.Values{"response_type": nil}, "invalid_request"},
		{"the implicit grant", url.Values{"response_type": {"token"}}, "unsupported_response_type"},
		{"a hybrid flow", url.Values{"response_type": {"code id_token"}}, "unsupported_response_type"},
		{"no PKCE", url.Values{"code_challenge": nil, "code_challenge_method": nil}, "invalid_request"},
		{"plain PKCE", url.Values{"code_challenge_method": {"plain"}}, "invalid_request"},
		{"no method, which means plain", url.Values{"code_challenge_method": nil}, "invalid_request"},
		{"a challenge that is not a digest", url.Values{"code_challenge": {"short"}}, "invalid_request"},
		{"an unknown resource", url.Values{"resource": {"https://other.example/mcp"}}, "invalid_target"},
	}

	loopbackClient := registerConfidentialClient(t, b, "client_secret_post")
	for _, tc := range invalidRequests {
		t.Run(tc.name, func(t *testing.T) {
			flow := loopbackClient.NewFlow(tc.changes)
			page := getPage(t, b.NewBrowser("ada"), flow.URL)
			b.WantErrorAtClient(t, page.Location(), flow, tc.wantError)

			unregistered := b.NewClient()
			testbed.WantErrorPage(t, b.GetAuthorizePage(unregistered, tc.changes), 400, "unknown_client")

			notAllowed := registerWithRedirectURI(t, b, "https://app.example/callback")
			testbed.WantErrorPage(t, b.GetAuthorizePage(notAllowed, tc.changes), 400, "redirect_not_allowed")
		})
	}

	// A redirect URI that only "any" allows gets no automatic redirect for an error.
	b.Reload(b.Site("", "allow anyone\nredirect_uris any", ""))
	webClient := registerWithRedirectURI(t, b, "https://app.example/callback")
	for _, tc := range invalidRequests {
		t.Run(tc.name+" under redirect_uris any", func(t *testing.T) {
			testbed.WantErrorPage(t, b.GetAuthorizePage(webClient, tc.changes), 400, "")
		})
	}

	browser := b.NewBrowser("ada")
	wantPageWithLinkToClient := func(reason string) {
		t.Helper()
		flow := webClient.NewFlow(nil)
		_, err := browser.Visit(t.Context(), flow.URL, flow.RedirectURI)
		page, stopped := errors.AsType[*loginclient.Page](err)
		if !stopped || len(page.Links()) != 1 {
			t.Fatalf("got %v, want a page with one link", err)
		}
		testbed.WantErrorPage(t, page, 403, reason)
		b.WantErrorAtClient(t, page.Links()[0], flow, "access_denied")
	}
	browser.Decision = "deny"
	wantPageWithLinkToClient("user_declined")

	// A loopback URI is still redirected to: it leads to a program on the user's own computer that
	// is waiting for the response, and not to a site that anyone could own.
	flow := b.RegisterClient().NewFlow(nil)
	b.WantErrorAtClient(t, followToClient(t, browser, flow), flow, "access_denied")

	browser.Decision = "allow"
	b.SetProviderBehavior(t, func(behavior *mockidp.Behavior) { behavior.DenySignIn = true })
	wantPageWithLinkToClient("provider_declined")
}

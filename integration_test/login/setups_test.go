package login

import (
	"fmt"
	"net/http"
	"net/url"
	"strings"
	"testing"

	"github.com/caddymcpauth/caddy-mcp-auth/integration_test/testbed"
	"github.com/caddymcpauth/caddy-mcp-auth/integration_test/testbed/assert"
	"github.com/caddymcpauth/caddy-mcp-auth/internal/dev/mockidp"
)

func TestLoginReachesAnHTTPSProviderAtAnInternalAddress(t *testing.T) {
	t.Parallel()
	const public = "https://id.invalid"
	b := testbed.NewLoginBed(t, mockidp.OIDC)
	b.Provider.Set(func(now *mockidp.Behavior) {
		now.EditDiscovery = func(c mockidp.Claims) { c["issuer"] = public }
		now.EditIDToken = func(c mockidp.Claims) { c["iss"] = public }
		now.EditCallback = func(v url.Values) { v.Set("iss", public) }
	})
	config := func(discoveryURL string) string {
		return strings.Replace(b.Site("discovery_url "+discoveryURL, "allow anyone\nrecheck 0s", ""), "oidc "+b.Provider.Issuer(), "oidc "+public, 1)
	}
	b.Start(config(b.Provider.DiscoveryURL()))
	b.LogIn(t, "ada", nil).WantRefreshOK(t)

	// The document now names endpoints on another origin than the one that the operator wrote.
	b.Reload(config(strings.Replace(b.Provider.DiscoveryURL(), "127.0.0.1", "localhost", 1)))
	assert.Equal(t, "a code came", testbed.Must(b.RegisterClient().Authorize(t.Context(), b.NewBrowser("ada"), nil)).Result.Has("code"), false)
	b.WantLog("is http, but the issuer is https")
}

func TestOfflineAccessCanBeTurnedOff(t *testing.T) {
	t.Parallel()
	b := testbed.NewLoginBed(t, mockidp.Keycloak)
	b.Provider.Set(func(now *mockidp.Behavior) { now.NoOfflineAccess = true })
	b.Start(b.Site("", "allow anyone\nrecheck 0s", ""))
	result := testbed.Must(b.RegisterClient().Authorize(t.Context(), b.NewBrowser("ada"), nil)).Result
	assert.Contains(t, "the client's error", result.Get("error_description"), "offline_access off")
	b.WantLog("Offline tokens not allowed", "`offline_access off`")

	b.Reload(b.Site("offline_access off", "allow anyone\nrecheck 0s", ""))
	b.LogIn(t, "ada", nil).WantRefreshOK(t)
	assert.NotContains(t, "the requested scopes", b.Provider.LastForm(mockidp.Authorize).Get("scope"), "offline_access")
	assert.Equal(t, "refreshes at the provider", b.Provider.Calls(mockidp.Refresh), 1)
}

func TestTheAppAuthenticatesWithTheConfiguredMethod(t *testing.T) {
	t.Parallel()
	b := testbed.StartWithLogin(t, "allow anyone")
	methods := []string{"client_secret_basic", "client_secret_post"}
	for _, chosen := range methods {
		b.Reload(b.Site("token_endpoint_auth_method "+chosen, "allow anyone\nrecheck 0s", ""))
		for _, registered := range methods {
			b.Provider.Set(func(now *mockidp.Behavior) { now.AuthMethod = registered })
			if chosen == registered {
				b.LogIn(t, "ada", nil).WantRefreshOK(t)
			} else {
				assert.Equal(t, "a code came", testbed.Must(b.RegisterClient().Authorize(t.Context(), b.NewBrowser("ada"), nil)).Result.Has("code"), false)
			}
		}
	}
	b.WantLog("invalid_client", "token_endpoint_auth_method")
}

func TestAValidIDTokenIsEnoughWithoutUserInfo(t *testing.T) {
	t.Parallel()
	const lines = "allow groups staff\nrecheck 0s"
	b := testbed.StartWithLogin(t, lines)
	onlyIDToken := func(now *mockidp.Behavior) {
		now.EditTokens = func(c mockidp.Claims) { delete(c, "access_token"); delete(c, "expires_in") }
	}
	for name, quirk := range map[string]func(*mockidp.Behavior){
		"Azure AD B2C gives no access token": onlyIDToken,
		"AD FS answers userinfo with 401":    respondAt(mockidp.UserInfo, jsonError(401, `{"error":"invalid_token"}`)),
		"userinfo is missing":                respondAt(mockidp.UserInfo, http.NotFound),
		"userinfo is signed":                 respondAt(mockidp.UserInfo, testbed.Respond(200, "application/jwt", "eyJ.a.b")),
	} {
		t.Run(name, func(t *testing.T) {
			b.SetProviderBehavior(t, quirk)
			user := testbed.NewUserName()
			testbed.WantErrorPage(t, b.WantLoginStopped(user), 403, "user_not_allowed")
			b.Provider.SetClaims(user, mockidp.Claims{"groups": []string{"staff"}})
			login := b.LogIn(t, user, nil)
			login.WantRefreshOK(t)
			b.Want(t, 200, login.PingRequest())
			b.Provider.SetClaims(user, mockidp.Claims{"groups": nil})
			login.WantEnded(t)
		})
	}
	b.WantLog("user_not_allowed", "no groups (the claim must be in the ID token or userinfo", "userinfo answered 401")

	t.Run("but not for upstream_token provider", func(t *testing.T) {
		b.Reload(b.Site("", "allow anyone", "upstream_token provider"))
		b.SetProviderBehavior(t, onlyIDToken)
		result := testbed.Must(b.RegisterClient().Authorize(t.Context(), b.NewBrowser("ada"), nil)).Result
		assert.Contains(t, "the client's error", result.Get("error_description"), "an access token")
	})
}

func TestARoleMayBeTheKeyOfAnObject(t *testing.T) {
	t.Parallel()
	type object = mockidp.Claims
	const roles = "urn:zitadel:iam:org:project:roles"
	b := testbed.NewLoginBed(t, mockidp.OIDC)
	b.Start(b.Site("", "allow "+roles+" admin\nscope write "+roles+" admin\nclaims "+roles, "scopes write\nclaim "+roles+" admin"))
	organization := object{"2001": "acme.example"}
	for _, value := range []any{object{"admin": organization}, []object{{"viewer": organization}, {"admin": organization}}} {
		b.Provider.SetClaims("ada", object{roles: value})
		b.Want(t, 200, b.LogIn(t, "ada", nil).PingRequest())
	}
	for _, value := range []any{object{"viewer": object{"admin": organization}}, object{"admin": false}, object{"admin": nil}, object{"role": "admin"}} {
		b.Provider.SetClaims("eve", object{roles: value})
		testbed.WantErrorPage(t, b.WantLoginStopped("eve"), 403, "user_not_allowed")
	}
}

func TestOnlyGitHubsNamesCompareWithoutCase(t *testing.T) {
	t.Parallel()
	b := testbed.NewLoginBed(t, mockidp.GitHub)
	b.Start(b.Site("", "allow preferred_username annlee\nscope write org ACME", "scopes write\nclaim preferred_username ANNLEE"))
	b.Provider.SetMembership("AnnLee", "acme", mockidp.Active)
	b.Want(t, 200, b.LogIn(t, "AnnLee", nil).PingRequest())
	testbed.WantErrorPage(t, testbed.StartWithLogin(t, "allow preferred_username annlee").WantLoginStopped("AnnLee"), 403, "user_not_allowed")
}

func TestOnlyAPublicClientMayOmitItsClientID(t *testing.T) {
	t.Parallel()
	b := testbed.StartWithLogin(t, "allow anyone")
	unnamed := url.Values{"client_id": nil, "client_secret": nil}
	login := b.LogIn(t, "ada", nil)
	assert.Equal(t, "the token's client", testbed.AccessTokenClaims(t, testbed.WantSuccess(t, login.Refresh(t, unnamed)).AccessToken)["client_id"], any(login.Client.ID))
	testbed.WantSuccess(t, testbed.Must(login.Client.Revoke(t.Context(), login.RefreshToken, unnamed)))
	testbed.WantOAuthError(t, login.Refresh(t, unnamed), 400, "invalid_grant")

	client := b.NewClient()
	testbed.WantSuccess(t, testbed.Must(client.Register(t.Context(), map[string]any{"token_endpoint_auth_method": "client_secret_post"})))
	confidential := b.LogInClient(t, client, "ada", nil)
	testbed.WantOAuthError(t, confidential.Refresh(t, unnamed), 401, "invalid_client")
	testbed.WantOAuthError(t, testbed.Must(client.Revoke(t.Context(), confidential.AccessToken, unnamed)), 401, "invalid_client")
	confidential.WantRefreshOK(t)
}

func TestCommonClientMistakesAreExplained(t *testing.T) {
	t.Parallel()
	b := testbed.StartWithLogin(t, "allow anyone")
	login, typed := b.LogIn(t, "ada", nil), b.NewClient()
	typed.ID, typed.Secret = "my-client", "my-secret"

	page := b.GetAuthorizePage(typed, nil)
	testbed.WantErrorPage(t, page, 400, "/oauth/register")
	assert.NotContains(t, "the page", page.Text(), "saved login")
	assert.Contains(t, "the error", testbed.Must(typed.Refresh(t.Context(), "x", nil)).Description, "registration endpoint")

	reply := testbed.Must(typed.Refresh(t.Context(), "", url.Values{"grant_type": {"client_credentials"}}))
	testbed.WantOAuthError(t, reply, 400, "unsupported_grant_type")
	assert.Contains(t, "the error", reply.Description, "not client_credentials")

	b.Want(t, 401, testbed.Request{Token: login.AccessToken + ", Bearer " + login.AccessToken})
	assert.NotContains(t, "the log", b.WantLog("malformed_token", "two Authorization headers joined by a comma"), login.AccessToken[:40])
}

func TestAHostedClientIsAllowedByDefaultOrByTheSuggestedLine(t *testing.T) {
	t.Parallel()
	b := testbed.StartWithLogin(t, "allow anyone")
	for _, uri := range []string{
		"https://vertexaisearch.cloud.google.com/oauth-redirect", "https://teams.microsoft.com/api/platform/v1.0/oAuthRedirect",
		"https://www.perplexity.ai/rest/connections/oauth_callback", "https://callback.mistral.ai/v1/integrations_auth/oauth2_callback",
		"https://grok.com/connectors-oauth-exchange-code/",
	} {
		testbed.WantConsentPage(t, b.GetAuthorizePage(registerWithRedirectURI(t, b, uri), nil))
	}
	for _, prefix := range []string{"https://global.consent.azure-apim.net/redirect/", "https://oauth-redirect.googleusercontent.com/r/user_bound_custom-mcp-"} {
		client, line := registerWithRedirectURI(t, b, prefix+"123-abc"), "redirect_uris "+prefix+"*"
		testbed.WantErrorPage(t, b.GetAuthorizePage(client, nil), 400, line)
		b.Reload(b.Site("", "allow anyone\n"+line, ""))
		testbed.WantConsentPage(t, b.GetAuthorizePage(client, nil))
	}
}

func TestOneAddressCannotExhaustTheDocumentFetchLimit(t *testing.T) {
	t.Parallel()
	b := newDocumentBed(t)
	b.GlobalOptions = "servers {\ntrusted_proxies static 127.0.0.1\n}"
	b.Start(b.Site("", "allow anyone", ""))
	stranger, client := b.NewBrowser("eve"), b.NewClient()
	stranger.Header.Set("X-Forwarded-For", "192.0.2.1")
	for n := 0; ; n++ {
		client.ID = fmt.Sprint(b.host.URL, "/missing-", n)
		if testbed.Must(stranger.Get(t.Context(), client.Begin(nil).URL)).Status == http.StatusTooManyRequests {
			break
		}
		if n == 1000 {
			t.Fatal("the address was never limited")
		}
	}
	for range 5 {
		other, _ := b.publish(nil, testbed.RespondJSON)
		testbed.WantConsentPage(t, b.GetAuthorizePage(other, nil))
	}
}

package integration

import (
	"fmt"
	"net/http"
	"net/url"
	"strings"
	"testing"

	"github.com/caddymcpauth/caddy-mcp-auth/internal/dev/mockidp"
)

func TestLoginReachesAnHTTPSProviderAtAnInternalAddress(t *testing.T) {
	t.Parallel()
	const public = "https://id.invalid"
	b := newLoginBed(t, mockidp.OIDC)
	b.idp.Set(func(now *mockidp.Behavior) {
		now.EditDiscovery = func(c mockidp.Claims) { c["issuer"] = public }
		now.EditIDToken = func(c mockidp.Claims) { c["iss"] = public }
		now.EditCallback = func(v url.Values) { v.Set("iss", public) }
	})
	config := func(discoveryURL string) string {
		return strings.Replace(b.site("discovery_url "+discoveryURL, "allow anyone\nrecheck 0s", ""), "oidc "+b.idp.Issuer(), "oidc "+public, 1)
	}
	b.start(config(b.idp.DiscoveryURL()))
	b.hold(t, "ada", nil).goesOn(t)

	// The document now names endpoints on another origin than the one that the operator wrote.
	b.reload(config(strings.Replace(b.idp.DiscoveryURL(), "127.0.0.1", "localhost", 1)))
	equal(t, "a code came", must(b.registered().Authorize(t.Context(), b.browser("ada"), nil)).Result.Has("code"), false)
	b.wantLog("is http, but the issuer is https")
}

func TestOfflineAccessCanBeTurnedOff(t *testing.T) {
	t.Parallel()
	b := newLoginBed(t, mockidp.Keycloak)
	b.idp.Set(func(now *mockidp.Behavior) { now.NoOfflineAccess = true })
	b.start(b.site("", "allow anyone\nrecheck 0s", ""))
	result := must(b.registered().Authorize(t.Context(), b.browser("ada"), nil)).Result
	contains(t, "the client's error", result.Get("error_description"), "offline_access off")
	b.wantLog("Offline tokens not allowed", "`offline_access off`")

	b.reload(b.site("offline_access off", "allow anyone\nrecheck 0s", ""))
	b.hold(t, "ada", nil).goesOn(t)
	lacks(t, "the requested scopes", b.idp.LastForm(mockidp.Authorize).Get("scope"), "offline_access")
	equal(t, "refreshes at the provider", b.idp.Calls(mockidp.Refresh), 1)
}

func TestTheSecretGoesWhereTheAppIsRegisteredToSendIt(t *testing.T) {
	t.Parallel()
	b := withLogin(t, "allow anyone")
	methods := []string{"client_secret_basic", "client_secret_post"}
	for _, chosen := range methods {
		b.reload(b.site("token_endpoint_auth_method "+chosen, "allow anyone\nrecheck 0s", ""))
		for _, registered := range methods {
			b.idp.Set(func(now *mockidp.Behavior) { now.AuthMethod = registered })
			if chosen == registered {
				b.hold(t, "ada", nil).goesOn(t)
			} else {
				equal(t, "a code came", must(b.registered().Authorize(t.Context(), b.browser("ada"), nil)).Result.Has("code"), false)
			}
		}
	}
	b.wantLog("invalid_client", "token_endpoint_auth_method")
}

func TestAValidIDTokenIsEnough(t *testing.T) {
	t.Parallel()
	const lines = "allow groups staff\nrecheck 0s"
	b := withLogin(t, lines)
	onlyIDToken := func(now *mockidp.Behavior) {
		now.EditTokens = func(c mockidp.Claims) { delete(c, "access_token"); delete(c, "expires_in") }
	}
	for name, quirk := range map[string]func(*mockidp.Behavior){
		"Azure AD B2C gives no access token": onlyIDToken,
		"AD FS answers userinfo with 401":    answeringAt(mockidp.UserInfo, jsonError(401, `{"error":"invalid_token"}`)),
		"userinfo is missing":                answeringAt(mockidp.UserInfo, http.NotFound),
		"userinfo is signed":                 answeringAt(mockidp.UserInfo, answer(200, "application/jwt", "eyJ.a.b")),
	} {
		t.Run(name, func(t *testing.T) {
			b.behave(t, quirk)
			user := newUserName()
			wantErrorPage(t, b.stoppedAt(user), 403, "user_not_allowed")
			b.idp.SetClaims(user, mockidp.Claims{"groups": []string{"staff"}})
			login := b.hold(t, user, nil)
			login.goesOn(t)
			b.want(t, 200, login.ping())
			b.idp.SetClaims(user, mockidp.Claims{"groups": nil})
			login.hasEnded(t)
		})
	}
	b.wantLog("user_not_allowed", "no groups (the claim must be in the ID token or userinfo", "userinfo answered 401")

	t.Run("but not for upstream_token provider", func(t *testing.T) {
		b.reload(b.site("", "allow anyone", "upstream_token provider"))
		b.behave(t, onlyIDToken)
		result := must(b.registered().Authorize(t.Context(), b.browser("ada"), nil)).Result
		contains(t, "the client's error", result.Get("error_description"), "an access token")
	})
}

func TestARoleMayBeTheKeyOfAnObject(t *testing.T) {
	t.Parallel()
	type object = mockidp.Claims
	const roles = "urn:zitadel:iam:org:project:roles"
	b := newLoginBed(t, mockidp.OIDC)
	b.start(b.site("", "allow "+roles+" admin\nscope write "+roles+" admin\nclaims "+roles, "scopes write\nclaim "+roles+" admin"))
	organization := object{"2001": "acme.example"}
	for _, value := range []any{object{"admin": organization}, []object{{"viewer": organization}, {"admin": organization}}} {
		b.idp.SetClaims("ada", object{roles: value})
		b.want(t, 200, b.hold(t, "ada", nil).ping())
	}
	for _, value := range []any{object{"viewer": object{"admin": organization}}, object{"admin": false}, object{"admin": nil}, object{"role": "admin"}} {
		b.idp.SetClaims("eve", object{roles: value})
		wantErrorPage(t, b.stoppedAt("eve"), 403, "user_not_allowed")
	}
}

func TestOnlyGitHubsNamesCompareWithoutCase(t *testing.T) {
	t.Parallel()
	b := newLoginBed(t, mockidp.GitHub)
	b.start(b.site("", "allow preferred_username annlee\nscope write org ACME", "scopes write\nclaim preferred_username ANNLEE"))
	b.idp.SetMembership("AnnLee", "acme", mockidp.Active)
	b.want(t, 200, b.hold(t, "AnnLee", nil).ping())
	wantErrorPage(t, withLogin(t, "allow preferred_username annlee").stoppedAt("AnnLee"), 403, "user_not_allowed")
}

func TestAPublicClientNeedNotNameItself(t *testing.T) {
	t.Parallel()
	b := withLogin(t, "allow anyone")
	unnamed := url.Values{"client_id": nil, "client_secret": nil}
	login := b.hold(t, "ada", nil)
	equal(t, "the token's client", accessClaims(t, granted(t, login.try(t, unnamed)).AccessToken)["client_id"], any(login.client.ID))
	granted(t, must(login.client.Revoke(t.Context(), login.RefreshToken, unnamed)))
	wantOAuthError(t, login.try(t, unnamed), 400, "invalid_grant")

	client := b.newClient()
	granted(t, must(client.Register(t.Context(), map[string]any{"token_endpoint_auth_method": "client_secret_post"})))
	confidential := b.holdWith(t, client, "ada", nil)
	wantOAuthError(t, confidential.try(t, unnamed), 401, "invalid_client")
	wantOAuthError(t, must(client.Revoke(t.Context(), confidential.AccessToken, unnamed)), 401, "invalid_client")
	confidential.goesOn(t)
}

func TestAClientsMistakeIsNamed(t *testing.T) {
	t.Parallel()
	b := withLogin(t, "allow anyone")
	login, typed := b.hold(t, "ada", nil), b.newClient()
	typed.ID, typed.Secret = "my-client", "my-secret"

	page := b.firstPage(typed, nil)
	wantErrorPage(t, page, 400, "/oauth/register")
	lacks(t, "the page", page.Text(), "saved login")
	contains(t, "the error", must(typed.Refresh(t.Context(), "x", nil)).Description, "registration endpoint")

	reply := must(typed.Refresh(t.Context(), "", url.Values{"grant_type": {"client_credentials"}}))
	wantOAuthError(t, reply, 400, "unsupported_grant_type")
	contains(t, "the error", reply.Description, "not client_credentials")

	b.want(t, 401, request{token: login.AccessToken + ", Bearer " + login.AccessToken})
	lacks(t, "the log", b.wantLog("malformed_token", "two Authorization headers joined by a comma"), login.AccessToken[:40])
}

func TestHostedClientsRedirectURIs(t *testing.T) {
	t.Parallel()
	b := withLogin(t, "allow anyone")
	for _, uri := range []string{
		"https://vertexaisearch.cloud.google.com/oauth-redirect", "https://teams.microsoft.com/api/platform/v1.0/oAuthRedirect",
		"https://www.perplexity.ai/rest/connections/oauth_callback", "https://callback.mistral.ai/v1/integrations_auth/oauth2_callback",
		"https://grok.com/connectors-oauth-exchange-code/",
	} {
		wantConsentPage(t, b.firstPage(redirectingTo(t, b, uri), nil))
	}
	for _, prefix := range []string{"https://global.consent.azure-apim.net/redirect/", "https://oauth-redirect.googleusercontent.com/r/user_bound_custom-mcp-"} {
		client, line := redirectingTo(t, b, prefix+"123-abc"), "redirect_uris "+prefix+"*"
		wantErrorPage(t, b.firstPage(client, nil), 400, line)
		b.reload(b.site("", "allow anyone\n"+line, ""))
		wantConsentPage(t, b.firstPage(client, nil))
	}
}

func TestOneAddressCannotUseUpTheFetchesOfDocuments(t *testing.T) {
	t.Parallel()
	b := newDocumentBed(t)
	b.globals = "servers {\ntrusted_proxies static 127.0.0.1\n}"
	b.start(b.site("", "allow anyone", ""))
	stranger, client := b.browser("eve"), b.newClient()
	stranger.Header.Set("X-Forwarded-For", "192.0.2.1")
	for n := 0; ; n++ {
		client.ID = fmt.Sprint(b.host.URL, "/missing-", n)
		if must(stranger.Get(t.Context(), client.Begin(nil).URL)).Status == http.StatusTooManyRequests {
			break
		}
		if n == 1000 {
			t.Fatal("the address was never limited")
		}
	}
	for range 5 {
		other, _ := b.publish(nil, answerJSON)
		wantConsentPage(t, b.firstPage(other, nil))
	}
}

package login

import (
	"encoding/json"
	"net/http"
	"net/url"
	"slices"
	"strings"
	"testing"

	"github.com/caddymcpauth/caddy-mcp-auth/integration_test/testbed"
	"github.com/caddymcpauth/caddy-mcp-auth/integration_test/testbed/assert"
)

func TestTheEndpointsFollowOAuth(t *testing.T) {
	t.Parallel()
	b := testbed.StartWithLogin(t, "allow anyone\nscope notes:write")
	client := b.RegisterClient()

	t.Run("the metadata lists what the server supports, and nothing of OpenID Connect", func(t *testing.T) {
		// The URLs in the metadata must come from the config, and not from the request's host.
		response := b.Want(t, 200, testbed.Request{
			Method: "GET",
			Path:   testbed.IssuerMetadataPath,
			Host:   "internal:8080",
			Header: http.Header{"X-Forwarded-Host": {"other.example"}},
		})

		var metadata map[string]any
		assert.Equal(t, "decoding", json.Unmarshal([]byte(response.Body), &metadata), nil)
		for name, wantJSON := range map[string]string{
			"issuer":                 `"$ORIGIN"`,
			"authorization_endpoint": `"$ORIGIN/oauth/authorize"`,
			"token_endpoint":         `"$ORIGIN/oauth/token"`,
			"registration_endpoint":  `"$ORIGIN/oauth/register"`,
			"revocation_endpoint":    `"$ORIGIN/oauth/revoke"`,
			"jwks_uri":               `"$ORIGIN/oauth/jwks"`,

			"code_challenge_methods_supported":               `["S256"]`,
			"response_types_supported":                       `["code"]`,
			"grant_types_supported":                          `["authorization_code","refresh_token"]`,
			"token_endpoint_auth_methods_supported":          `["none","client_secret_basic","client_secret_post"]`,
			"scopes_supported":                               `["mcp:use","notes:write","offline_access"]`,
			"authorization_response_iss_parameter_supported": "true",
			"client_id_metadata_document_supported":          "true",
		} {
			assert.Equal(t, name, testbed.ToJSON(metadata[name]), b.Expand(wantJSON))
		}
		assert.NotContains(t, "the metadata", response.Body, "openid", "id_token", "private_key_jwt")

		login := b.LogIn(t, "ada", url.Values{"scope": {"openid mcp:use"}})
		assert.NotContains(t, "the token response for the scope openid", login.Body, "id_token", "openid")
	})

	t.Run("the key set has only public keys", func(t *testing.T) {
		response := b.Want(t, 200, testbed.Request{Method: "GET", Path: "/oauth/jwks"})

		var keySet struct{ Keys []map[string]string }
		assert.Equal(t, "decoding", json.Unmarshal([]byte(response.Body), &keySet), nil)
		assert.Equal(t, "has keys", len(keySet.Keys) > 0, true)
		for _, key := range keySet.Keys {
			assert.Equal(t, "crv", key["crv"], "P-256")
			assert.Equal(t, "alg", key["alg"], "ES256")
			assert.Equal(t, "the private member d", key["d"], "")
		}
	})

	t.Run("CORS allows any origin without cookies, except at the browser's endpoints", func(t *testing.T) {
		for _, tc := range []struct {
			method, path        string
			wantPreflightStatus int
			wantAllowOrigin     string
		}{
			{"GET", testbed.IssuerMetadataPath, 204, "*"},
			{"GET", "/oauth/jwks", 204, "*"},
			{"POST", "/oauth/register", 204, "*"},
			{"POST", "/oauth/token", 204, "*"},
			{"POST", "/oauth/revoke", 204, "*"},
			{"GET", "/oauth/authorize", 405, ""},
			{"GET", "/oauth/callback", 405, ""},
		} {
			header := http.Header{"Origin": {"https://app.example"}, "Access-Control-Request-Method": {tc.method}}
			preflight := b.Want(t, tc.wantPreflightStatus, testbed.Request{Method: "OPTIONS", Path: tc.path, Header: header})
			actual := b.Do(testbed.Request{Method: tc.method, Path: tc.path, Header: header})
			for _, response := range []testbed.Response{preflight, actual} {
				assert.Equal(t, tc.path+": origins", response.Header.Get("Access-Control-Allow-Origin"), tc.wantAllowOrigin)
				assert.Equal(t, tc.path+": credentials", response.Header.Get("Access-Control-Allow-Credentials"), "")
				assert.Equal(t, tc.path+": cookies", response.Header.Get("Set-Cookie"), "")
			}

			wrongMethod := b.Want(t, 405, testbed.Request{Method: "PUT", Path: tc.path})
			assert.Contains(t, tc.path+": Allow", wrongMethod.Header.Get("Allow"), tc.method)
		}
	})

	t.Run("other paths go to the next handler, without mcp_login's cookies", func(t *testing.T) {
		consent := b.GetAuthorizePage(client, nil)
		flowCookie, _, _ := strings.Cut(consent.Header.Get("Set-Cookie"), ";")
		login := b.LogIn(t, "ada", nil)

		for _, path := range []string{"/oauth", "/oauth/token/", "/oauth/other", "/.well-known/openid-configuration"} {
			b.Want(t, 401, testbed.Request{Path: path})
		}

		for _, tc := range []struct {
			sent          []string
			wantForwarded string
		}{
			{[]string{flowCookie, "__Host-" + flowCookie}, ""},
			{[]string{"a=1; " + flowCookie + `; b="two`, "c=3"}, `a=1; b="two; c=3`},
			{[]string{flowCookie + "; next=mcp_login_no"}, "next=mcp_login_no"},
		} {
			b.Want(t, 200, testbed.Request{Token: login.AccessToken, Header: http.Header{"Cookie": tc.sent}})
			forwarded := b.Upstream.LastRequest().Header["Cookie"]
			assert.Equal(t, "the upstream's cookies", strings.Join(forwarded, "; "), tc.wantForwarded)
		}
	})

	// The rules of the next two tests are in RFC 6749 sections 3.1 and 3.2.
	t.Run("an unknown parameter is ignored, and an empty one is treated as omitted", func(t *testing.T) {
		flow := b.Authorize(t, client, "ada", url.Values{
			"ui_locales": {"en"},
			"prompt":     {"none"},
			"state":      {""},
			"scope":      {""},
			"resource":   {"", b.Resource},
		})
		assert.Equal(t, "the response has a state", flow.AuthorizationResponse.Has("state"), false)

		tokens := redeem(t, client, flow, url.Values{"audience": {"other"}, "resource": {""}, "client_secret": {""}})
		testbed.WantSuccess(t, tokens)

		response := refresh(t, client, tokens.RefreshToken, url.Values{"grant_type": {""}})
		testbed.WantOAuthError(t, response, 400, "invalid_request")
	})

	t.Run("a repeated parameter is refused", func(t *testing.T) {
		twice := func(name, value string) url.Values { return url.Values{name: {value, value}} }

		authorizeURL := client.NewFlow(url.Values{"scope": {"mcp:use"}}).URL
		for name, values := range testbed.Must(url.Parse(authorizeURL)).Query() {
			page := b.GetAuthorizePage(client, twice(name, values[0]))

			// An error can be redirected to the client only if these three are unambiguous.
			if slices.Contains([]string{"client_id", "redirect_uri", "state"}, name) {
				testbed.WantErrorPage(t, page, 400, "bad_oauth_request")
				continue
			}
			redirect := page.Location()
			if redirect == nil || !strings.HasPrefix(redirect.Query().Get("error"), "invalid_") {
				t.Errorf("%s twice: got %d %v", name, page.Status, redirect)
			}
		}

		flow := b.Authorize(t, client, "ada", nil)
		login := b.LogIn(t, "ada", nil)
		for name, value := range map[string]string{
			"grant_type":    "authorization_code",
			"client_id":     client.ID,
			"code":          flow.AuthorizationResponse.Get("code"),
			"code_verifier": flow.CodeVerifier,
			"redirect_uri":  flow.RedirectURI,
		} {
			testbed.WantOAuthError(t, redeem(t, client, flow, twice(name, value)), 400, "invalid_request")
		}

		testbed.WantOAuthError(t, login.Refresh(t, twice("resource", b.Resource)), 400, "invalid_target")
		testbed.WantOAuthError(t, login.Refresh(t, url.Values{"scope": {"a", "b"}}), 400, "invalid_request")
		testbed.WantOAuthError(t, login.Refresh(t, twice("refresh_token", login.RefreshToken)), 400, "invalid_request")
		testbed.WantOAuthError(t, revoke(t, login.Client, "", twice("token", login.RefreshToken)), 400, "invalid_request")
		login.WantRefreshOK(t)
	})

	t.Run("malformed input gets an OAuth error", func(t *testing.T) {
		postForm := func(path, body string) testbed.Request {
			return testbed.Request{Path: path, Body: body, Header: http.Header{"Content-Type": {"application/x-www-form-urlencoded"}}}
		}
		postJSON := func(path, body string) testbed.Request { return testbed.Request{Path: path, Body: body} }
		clientID := "client_id=" + client.ID

		for _, tc := range []struct {
			name       string
			request    testbed.Request
			wantStatus int
			wantError  string
		}{
			{"JSON for a form", postJSON("/oauth/token", `{"grant_type":"refresh_token"}`), 400, "invalid_request"},
			{"a bad escape", postForm("/oauth/token", clientID+"&code=%zz"), 400, "invalid_request"},
			{"a long form", postForm("/oauth/token", clientID+"&grant_type=x&pad="+strings.Repeat("x", 100_000)), 400, "invalid_request"},
			{
				name:       "parameters in the URL",
				request:    postForm("/oauth/token?"+clientID+"&grant_type=refresh_token&refresh_token=x", "a=b"),
				wantStatus: 401,
				wantError:  "invalid_client",
			},
			{"an ID that is not UTF-8", postForm("/oauth/token", "client_id=%ff%00"), 401, "invalid_client"},
			{"a grant that is not UTF-8", postForm("/oauth/token", clientID+"&grant_type=%ff%22"), 400, "unsupported_grant_type"},
			{"client credentials", postForm("/oauth/token", clientID+"&grant_type=client_credentials"), 400, "unsupported_grant_type"},
			{
				name:       "a password",
				request:    postForm("/oauth/token", clientID+"&grant_type=password&username=ada&password=x"),
				wantStatus: 400,
				wantError:  "unsupported_grant_type",
			},
			{"nothing to revoke", postForm("/oauth/revoke", clientID), 400, "invalid_request"},
			{"a form for JSON", postForm("/oauth/register", "redirect_uris=x"), 400, "invalid_client_metadata"},
			{"a list for an object", postJSON("/oauth/register", "[]"), 400, "invalid_client_metadata"},
			{
				name:       "an unpaired surrogate",
				request:    postJSON("/oauth/register", `{"client_name":"\ud800","redirect_uris":["http://localhost/"]}`),
				wantStatus: 400,
				wantError:  "invalid_client_metadata",
			},
			{
				name:       "a member twice",
				request:    postJSON("/oauth/register", `{"redirect_uris":["http://localhost/a"],"redirect_uris":["http://localhost/b"]}`),
				wantStatus: 400,
				wantError:  "invalid_client_metadata",
			},
			{
				name:       "deep nesting",
				request:    postJSON("/oauth/register", `{"a":`+strings.Repeat("[", 20_000)+strings.Repeat("]", 20_000)+"}"),
				wantStatus: 400,
				wantError:  "invalid_client_metadata",
			},
			{
				name:       "long metadata",
				request:    postJSON("/oauth/register", `{"redirect_uris":["http://localhost/"],"a":"`+strings.Repeat("x", 100_000)+`"}`),
				wantStatus: 400,
				wantError:  "invalid_client_metadata",
			},
		} {
			t.Run(tc.name, func(t *testing.T) {
				response := b.Want(t, tc.wantStatus, tc.request)
				assert.Contains(t, "the body", response.Body, `{"error":"`+tc.wantError+`","error_description":"`)
				assert.Equal(t, "Cache-Control", response.Header.Get("Cache-Control"), "no-store")
			})
		}

		// The browser's endpoints respond with an HTML page instead.
		for _, path := range []string{
			"/oauth/authorize",
			"/oauth/authorize?a=%zz",
			"/oauth/callback",
			"/oauth/callback?a;b",
			"/oauth/callback?state=%ff&code=x",
		} {
			response := b.Want(t, 400, testbed.Request{Method: "GET", Path: path})
			assert.Contains(t, path, response.Body, "<h1>")
		}
	})
}

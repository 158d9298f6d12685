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

const loginMetadataPath = "/.well-known/oauth-authorization-server"

func TestTheEndpointsFollowOAuth(t *testing.T) {
	t.Parallel()
	b := testbed.StartWithLogin(t, "allow anyone\nscope notes:write")
	client := b.RegisterClient()

	t.Run("the metadata offers what the server does, and no OpenID", func(t *testing.T) {
		got := b.Want(t, 200, testbed.Request{Method: "GET", Path: loginMetadataPath, Host: "internal:8080", Header: http.Header{"X-Forwarded-Host": {"other.example"}}})
		var document map[string]any
		assert.Equal(t, "decoding", json.Unmarshal([]byte(got.Body), &document), nil)
		for name, want := range map[string]string{
			"issuer": `"$ORIGIN"`, "authorization_endpoint": `"$ORIGIN/oauth/authorize"`, "token_endpoint": `"$ORIGIN/oauth/token"`,
			"registration_endpoint": `"$ORIGIN/oauth/register"`, "revocation_endpoint": `"$ORIGIN/oauth/revoke"`, "jwks_uri": `"$ORIGIN/oauth/jwks"`,
			"code_challenge_methods_supported": `["S256"]`, "response_types_supported": `["code"]`, "grant_types_supported": `["authorization_code","refresh_token"]`,
			"token_endpoint_auth_methods_supported":          `["none","client_secret_basic","client_secret_post"]`,
			"scopes_supported":                               `["mcp:use","notes:write","offline_access"]`,
			"authorization_response_iss_parameter_supported": "true", "client_id_metadata_document_supported": "true",
		} {
			assert.Equal(t, name, testbed.ToJSON(document[name]), b.Expand(want))
		}
		assert.NotContains(t, "the metadata", got.Body, "openid", "id_token", "private_key_jwt")
		assert.NotContains(t, "the answer to a login with openid", b.LogIn(t, "ada", url.Values{"scope": {"openid mcp:use"}}).Body, "id_token", "openid")
	})

	t.Run("the keys are public ones", func(t *testing.T) {
		var set struct{ Keys []map[string]string }
		assert.Equal(t, "decoding", json.Unmarshal([]byte(b.Want(t, 200, testbed.Request{Method: "GET", Path: "/oauth/jwks"}).Body), &set), nil)
		assert.Equal(t, "has keys", len(set.Keys) > 0, true)
		for _, key := range set.Keys {
			assert.Equal(t, "crv, alg and d", [3]string{key["crv"], key["alg"], key["d"]}, [3]string{"P-256", "ES256", ""})
		}
	})

	t.Run("any origin may call all but the browser's endpoints, without cookies", func(t *testing.T) {
		for path, method := range map[string]string{
			loginMetadataPath: "GET", "/oauth/jwks": "GET", "/oauth/register": "POST", "/oauth/token": "POST", "/oauth/revoke": "POST",
			"/oauth/authorize": "GET", "/oauth/callback": "GET",
		} {
			origin, preflight := "*", 204
			if path == "/oauth/authorize" || path == "/oauth/callback" {
				origin, preflight = "", 405
			}
			header := http.Header{"Origin": {"https://app.example"}, "Access-Control-Request-Method": {method}}
			for _, got := range []testbed.Response{b.Want(t, preflight, testbed.Request{Method: "OPTIONS", Path: path, Header: header}), b.Do(testbed.Request{Method: method, Path: path, Header: header})} {
				assert.Equal(t, path+": origins", got.Header.Get("Access-Control-Allow-Origin"), origin)
				assert.Equal(t, path+": cookies", got.Header.Get("Access-Control-Allow-Credentials")+got.Header.Get("Set-Cookie"), "")
			}
			assert.Contains(t, path+": Allow", b.Want(t, 405, testbed.Request{Method: "PUT", Path: path}).Header.Get("Allow"), method)
		}
	})

	t.Run("other paths pass on, without its cookies", func(t *testing.T) {
		own, _, _ := strings.Cut(b.GetAuthorizePage(client, nil).Header.Get("Set-Cookie"), ";")
		token := b.LogIn(t, "ada", nil).AccessToken
		for _, path := range []string{"/oauth", "/oauth/token/", "/oauth/other", "/.well-known/openid-configuration"} {
			b.Want(t, 401, testbed.Request{Path: path})
		}
		for want, sent := range map[string][]string{
			"":                  {own, "__Host-" + own},
			`a=1; b="two; c=3`:  {"a=1; " + own + `; b="two`, "c=3"},
			"next=mcp_login_no": {own + "; next=mcp_login_no"},
		} {
			b.Want(t, 200, testbed.Request{Token: token, Header: http.Header{"Cookie": sent}})
			assert.Equal(t, "the upstream's cookies", strings.Join(b.Upstream.LastRequest().Header["Cookie"], "; "), want)
		}
	})

	t.Run("an unknown parameter is ignored, and an empty one is absent", func(t *testing.T) {
		flow := b.Authorize(t, client, "ada", url.Values{"ui_locales": {"en"}, "prompt": {"none"}, "state": {""}, "scope": {""}, "resource": {"", b.Resource}})
		assert.Equal(t, "the answer has a state", flow.Result.Has("state"), false)
		tokens := testbed.WantSuccess(t, testbed.Must(client.Redeem(t.Context(), flow, url.Values{"audience": {"other"}, "resource": {""}, "client_secret": {""}})))
		testbed.WantOAuthError(t, testbed.Must(client.Refresh(t.Context(), tokens.RefreshToken, url.Values{"grant_type": {""}})), 400, "invalid_request")
	})

	t.Run("a repeated parameter is refused", func(t *testing.T) {
		for name, values := range testbed.Must(url.Parse(client.Begin(url.Values{"scope": {"mcp:use"}}).URL)).Query() {
			page := b.GetAuthorizePage(client, url.Values{name: {values[0], values[0]}})
			if slices.Contains([]string{"client_id", "redirect_uri", "state"}, name) {
				testbed.WantErrorPage(t, page, 400, "bad_oauth_request")
			} else if to := page.Location(); to == nil || !strings.HasPrefix(to.Query().Get("error"), "invalid_") {
				t.Errorf("%s twice: got %d %v", name, page.Status, to)
			}
		}
		flow, login := b.Authorize(t, client, "ada", nil), b.LogIn(t, "ada", nil)
		for name, value := range map[string]string{
			"grant_type": "authorization_code", "client_id": client.ID, "code": flow.Result.Get("code"), "code_verifier": flow.Verifier, "redirect_uri": flow.RedirectURI,
		} {
			testbed.WantOAuthError(t, testbed.Must(client.Redeem(t.Context(), flow, url.Values{name: {value, value}})), 400, "invalid_request")
		}
		testbed.WantOAuthError(t, login.Refresh(t, url.Values{"resource": {b.Resource, b.Resource}}), 400, "invalid_target")
		testbed.WantOAuthError(t, login.Refresh(t, url.Values{"scope": {"a", "b"}}), 400, "invalid_request")
		testbed.WantOAuthError(t, login.Refresh(t, url.Values{"refresh_token": {login.RefreshToken, login.RefreshToken}}), 400, "invalid_request")
		testbed.WantOAuthError(t, testbed.Must(login.Client.Revoke(t.Context(), "", url.Values{"token": {login.RefreshToken, login.RefreshToken}})), 400, "invalid_request")
		login.WantRefreshOK(t)
	})

	t.Run("bad input gets OAuth's error", func(t *testing.T) {
		form, id := http.Header{"Content-Type": {"application/x-www-form-urlencoded"}}, "client_id="+client.ID
		for _, tc := range []struct {
			name    string
			request testbed.Request
			status  int
			code    string
		}{
			{"JSON for a form", testbed.Request{Path: "/oauth/token", Body: `{"grant_type":"refresh_token"}`}, 400, "invalid_request"},
			{"a bad escape", testbed.Request{Path: "/oauth/token", Body: id + "&code=%zz", Header: form}, 400, "invalid_request"},
			{"a long form", testbed.Request{Path: "/oauth/token", Body: id + "&grant_type=x&pad=" + strings.Repeat("x", 100_000), Header: form}, 400, "invalid_request"},
			{"parameters in the URL", testbed.Request{Path: "/oauth/token?" + id + "&grant_type=refresh_token&refresh_token=x", Body: "a=b", Header: form}, 401, "invalid_client"},
			{"an ID that is no UTF-8", testbed.Request{Path: "/oauth/token", Body: "client_id=%ff%00", Header: form}, 401, "invalid_client"},
			{"a grant that is no UTF-8", testbed.Request{Path: "/oauth/token", Body: id + "&grant_type=%ff%22", Header: form}, 400, "unsupported_grant_type"},
			{"client credentials", testbed.Request{Path: "/oauth/token", Body: id + "&grant_type=client_credentials", Header: form}, 400, "unsupported_grant_type"},
			{"a password", testbed.Request{Path: "/oauth/token", Body: id + "&grant_type=password&username=ada&password=x", Header: form}, 400, "unsupported_grant_type"},
			{"nothing to revoke", testbed.Request{Path: "/oauth/revoke", Body: id, Header: form}, 400, "invalid_request"},
			{"a form for JSON", testbed.Request{Path: "/oauth/register", Body: "redirect_uris=x", Header: form}, 400, "invalid_client_metadata"},
			{"a list for an object", testbed.Request{Path: "/oauth/register", Body: "[]"}, 400, "invalid_client_metadata"},
			{"half a character", testbed.Request{Path: "/oauth/register", Body: `{"client_name":"\ud800","redirect_uris":["http://localhost/"]}`}, 400, "invalid_client_metadata"},
			{"a member twice", testbed.Request{Path: "/oauth/register", Body: `{"redirect_uris":["http://localhost/a"],"redirect_uris":["http://localhost/b"]}`}, 400, "invalid_client_metadata"},
			{"deep nesting", testbed.Request{Path: "/oauth/register", Body: `{"a":` + strings.Repeat("[", 20_000) + strings.Repeat("]", 20_000) + "}"}, 400, "invalid_client_metadata"},
			{"long metadata", testbed.Request{Path: "/oauth/register", Body: `{"redirect_uris":["http://localhost/"],"a":"` + strings.Repeat("x", 100_000) + `"}`}, 400, "invalid_client_metadata"},
		} {
			t.Run(tc.name, func(t *testing.T) {
				got := b.Want(t, tc.status, tc.request)
				assert.Contains(t, "the body", got.Body, `{"error":"`+tc.code+`","error_description":"`)
				assert.Equal(t, "Cache-Control", got.Header.Get("Cache-Control"), "no-store")
			})
		}
		for _, path := range []string{"/oauth/authorize", "/oauth/authorize?a=%zz", "/oauth/callback", "/oauth/callback?a;b", "/oauth/callback?state=%ff&code=x"} {
			assert.Contains(t, path, b.Want(t, 400, testbed.Request{Method: "GET", Path: path}).Body, "<h1>")
		}
	})
}

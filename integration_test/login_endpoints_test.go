package integration

import (
	"encoding/json"
	"net/http"
	"net/url"
	"slices"
	"strings"
	"testing"
)

const loginMetadataPath = "/.well-known/oauth-authorization-server"

func TestLoginEndpoints(t *testing.T) {
	t.Parallel()
	b := withLogin(t, "allow anyone\nscope notes:write")
	client := b.registered()

	t.Run("the metadata offers what the server does, and no OpenID", func(t *testing.T) {
		got := b.want(t, 200, request{method: "GET", path: loginMetadataPath, host: "internal:8080", header: http.Header{"X-Forwarded-Host": {"other.example"}}})
		var document map[string]any
		equal(t, "decoding", json.Unmarshal([]byte(got.body), &document), nil)
		for name, want := range map[string]string{
			"issuer": `"$ORIGIN"`, "authorization_endpoint": `"$ORIGIN/oauth/authorize"`, "token_endpoint": `"$ORIGIN/oauth/token"`,
			"registration_endpoint": `"$ORIGIN/oauth/register"`, "revocation_endpoint": `"$ORIGIN/oauth/revoke"`, "jwks_uri": `"$ORIGIN/oauth/jwks"`,
			"code_challenge_methods_supported": `["S256"]`, "response_types_supported": `["code"]`, "grant_types_supported": `["authorization_code","refresh_token"]`,
			"token_endpoint_auth_methods_supported":          `["none","client_secret_basic","client_secret_post"]`,
			"scopes_supported":                               `["mcp:use","notes:write","offline_access"]`,
			"authorization_response_iss_parameter_supported": "true", "client_id_metadata_document_supported": "true",
		} {
			equal(t, name, toJSON(document[name]), b.expand(want))
		}
		lacks(t, "the metadata", got.body, "openid", "id_token", "private_key_jwt")
		lacks(t, "the answer to a login with openid", b.hold(t, "ada", url.Values{"scope": {"openid mcp:use"}}).Body, "id_token", "openid")
	})

	t.Run("the keys are public ones", func(t *testing.T) {
		var set struct{ Keys []map[string]string }
		equal(t, "decoding", json.Unmarshal([]byte(b.want(t, 200, request{method: "GET", path: "/oauth/jwks"}).body), &set), nil)
		equal(t, "has keys", len(set.Keys) > 0, true)
		for _, key := range set.Keys {
			equal(t, "crv, alg and d", [3]string{key["crv"], key["alg"], key["d"]}, [3]string{"P-256", "ES256", ""})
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
			for _, got := range []response{b.want(t, preflight, request{method: "OPTIONS", path: path, header: header}), b.do(request{method: method, path: path, header: header})} {
				equal(t, path+": origins", got.header.Get("Access-Control-Allow-Origin"), origin)
				equal(t, path+": cookies", got.header.Get("Access-Control-Allow-Credentials")+got.header.Get("Set-Cookie"), "")
			}
			contains(t, path+": Allow", b.want(t, 405, request{method: "PUT", path: path}).header.Get("Allow"), method)
		}
	})

	t.Run("other paths pass on, without its cookies", func(t *testing.T) {
		own, _, _ := strings.Cut(b.firstPage(client, nil).Header.Get("Set-Cookie"), ";")
		token := b.hold(t, "ada", nil).AccessToken
		for _, path := range []string{"/oauth", "/oauth/token/", "/oauth/other", "/.well-known/openid-configuration"} {
			b.want(t, 401, request{path: path})
		}
		for want, sent := range map[string][]string{
			"":                  {own, "__Host-" + own},
			`a=1; b="two; c=3`:  {"a=1; " + own + `; b="two`, "c=3"},
			"next=mcp_login_no": {own + "; next=mcp_login_no"},
		} {
			b.want(t, 200, request{token: token, header: http.Header{"Cookie": sent}})
			equal(t, "the upstream's cookies", strings.Join(b.upstream.last().header["Cookie"], "; "), want)
		}
	})

	t.Run("an unknown parameter is ignored, and an empty one is absent", func(t *testing.T) {
		flow := b.codeFor(t, client, "ada", url.Values{"ui_locales": {"en"}, "prompt": {"none"}, "state": {""}, "scope": {""}, "resource": {"", b.resource}})
		equal(t, "the answer has a state", flow.Result.Has("state"), false)
		tokens := granted(t, must(client.Redeem(t.Context(), flow, url.Values{"audience": {"other"}, "resource": {""}, "client_secret": {""}})))
		wantOAuthError(t, must(client.Refresh(t.Context(), tokens.RefreshToken, url.Values{"grant_type": {""}})), 400, "invalid_request")
	})

	t.Run("a repeated parameter is refused", func(t *testing.T) {
		for name, values := range must(url.Parse(client.Begin(url.Values{"scope": {"mcp:use"}}).URL)).Query() {
			page := b.firstPage(client, url.Values{name: {values[0], values[0]}})
			if slices.Contains([]string{"client_id", "redirect_uri", "state"}, name) {
				wantErrorPage(t, page, 400, "bad_oauth_request")
			} else if to := page.Location(); to == nil || !strings.HasPrefix(to.Query().Get("error"), "invalid_") {
				t.Errorf("%s twice: got %d %v", name, page.Status, to)
			}
		}
		flow, login := b.codeFor(t, client, "ada", nil), b.hold(t, "ada", nil)
		for name, value := range map[string]string{
			"grant_type": "authorization_code", "client_id": client.ID, "code": flow.Result.Get("code"), "code_verifier": flow.Verifier, "redirect_uri": flow.RedirectURI,
		} {
			wantOAuthError(t, must(client.Redeem(t.Context(), flow, url.Values{name: {value, value}})), 400, "invalid_request")
		}
		wantOAuthError(t, login.try(t, url.Values{"resource": {b.resource, b.resource}}), 400, "invalid_target")
		wantOAuthError(t, login.try(t, url.Values{"scope": {"a", "b"}}), 400, "invalid_request")
		wantOAuthError(t, login.try(t, url.Values{"refresh_token": {login.RefreshToken, login.RefreshToken}}), 400, "invalid_request")
		wantOAuthError(t, must(login.client.Revoke(t.Context(), "", url.Values{"token": {login.RefreshToken, login.RefreshToken}})), 400, "invalid_request")
		login.goesOn(t)
	})

	t.Run("bad input gets OAuth's error", func(t *testing.T) {
		form, id := http.Header{"Content-Type": {"application/x-www-form-urlencoded"}}, "client_id="+client.ID
		for _, tc := range []struct {
			name    string
			request request
			status  int
			code    string
		}{
			{"JSON for a form", request{path: "/oauth/token", body: `{"grant_type":"refresh_token"}`}, 400, "invalid_request"},
			{"a bad escape", request{path: "/oauth/token", body: id + "&code=%zz", header: form}, 400, "invalid_request"},
			{"a long form", request{path: "/oauth/token", body: id + "&grant_type=x&pad=" + strings.Repeat("x", 100_000), header: form}, 400, "invalid_request"},
			{"parameters in the URL", request{path: "/oauth/token?" + id + "&grant_type=refresh_token&refresh_token=x", body: "a=b", header: form}, 401, "invalid_client"},
			{"an ID that is no UTF-8", request{path: "/oauth/token", body: "client_id=%ff%00", header: form}, 401, "invalid_client"},
			{"a grant that is no UTF-8", request{path: "/oauth/token", body: id + "&grant_type=%ff%22", header: form}, 400, "unsupported_grant_type"},
			{"client credentials", request{path: "/oauth/token", body: id + "&grant_type=client_credentials", header: form}, 400, "unsupported_grant_type"},
			{"a password", request{path: "/oauth/token", body: id + "&grant_type=password&username=ada&password=x", header: form}, 400, "unsupported_grant_type"},
			{"nothing to revoke", request{path: "/oauth/revoke", body: id, header: form}, 400, "invalid_request"},
			{"a form for JSON", request{path: "/oauth/register", body: "redirect_uris=x", header: form}, 400, "invalid_client_metadata"},
			{"a list for an object", request{path: "/oauth/register", body: "[]"}, 400, "invalid_client_metadata"},
			{"half a character", request{path: "/oauth/register", body: `{"client_name":"\ud800","redirect_uris":["http://localhost/"]}`}, 400, "invalid_client_metadata"},
			{"a member twice", request{path: "/oauth/register", body: `{"redirect_uris":["http://localhost/a"],"redirect_uris":["http://localhost/b"]}`}, 400, "invalid_client_metadata"},
			{"deep nesting", request{path: "/oauth/register", body: `{"a":` + strings.Repeat("[", 20_000) + strings.Repeat("]", 20_000) + "}"}, 400, "invalid_client_metadata"},
			{"long metadata", request{path: "/oauth/register", body: `{"redirect_uris":["http://localhost/"],"a":"` + strings.Repeat("x", 100_000) + `"}`}, 400, "invalid_client_metadata"},
		} {
			t.Run(tc.name, func(t *testing.T) {
				got := b.want(t, tc.status, tc.request)
				contains(t, "the body", got.body, `{"error":"`+tc.code+`","error_description":"`)
				equal(t, "Cache-Control", got.header.Get("Cache-Control"), "no-store")
			})
		}
		for _, path := range []string{"/oauth/authorize", "/oauth/authorize?a=%zz", "/oauth/callback", "/oauth/callback?a;b", "/oauth/callback?state=%ff&code=x"} {
			contains(t, path, b.want(t, 400, request{method: "GET", path: path}).body, "<h1>")
		}
	})
}

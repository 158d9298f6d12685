package devissuer

import (
	"errors"
	"net/http"
	"net/url"
	"strings"
	"testing"
	"testing/synctest"
	"time"

	"github.com/golang-jwt/jwt/v5"

	"github.com/caddymcpauth/caddy-mcp-auth/internal/oauth"
)

// codeForm obtains an authorization code, and returns the encoded token request that redeems it,
// with changes applied.
func codeForm(t *testing.T, i *Issuer, clientID string, changes url.Values) string {
	t.Helper()
	redirect := redirectQuery(t, serve(i, newRequest("POST", authorizePath(clientID, nil), "decision=allow")))
	return encodeWithChanges(url.Values{
		"grant_type":    {"authorization_code"},
		"client_id":     {clientID},
		"code":          {redirect.Get("code")},
		"code_verifier": {testCodeVerifier},
		"redirect_uri":  {testRedirectURI},
		"resource":      {testResource},
	}, changes)
}

// requestTokens posts form to the token endpoint, and fails the test unless tokens are issued.
func requestTokens(t *testing.T, i *Issuer, form string) oauth.TokenResponse {
	t.Helper()
	return decodeJSON[oauth.TokenResponse](t, serve(i, newRequest("POST", "/token", form)), http.StatusOK)
}

func TestCodeIsRedeemedOnceForATokenForTheResource(t *testing.T) {
	i := newIssuer(t, testIssuer)
	id := register(t, i, "none").ID
	form := codeForm(t, i, id, nil)
	claims, err := verifyAccessToken(t, i, requestTokens(t, i, form).AccessToken)
	if err != nil {
		t.Fatal(err)
	}

	for name, want := range map[string]string{
		"iss":       testIssuer,
		"sub":       User,
		"aud":       testResource,
		"client_id": id,
		"scope":     "read write",
	} {
		if claims[name] != want {
			t.Errorf("%s is %v, want %s", name, claims[name], want)
		}
	}
	wantError(t, serve(i, newRequest("POST", "/token", form)), http.StatusBadRequest, "invalid_grant")
}

func TestTokenEndpointRefusesInvalidRequests(t *testing.T) {
	i := newIssuer(t, testIssuer)
	id := register(t, i, "none").ID
	for _, tc := range []struct {
		name    string
		changes url.Values
		status  int
		code    string
	}{
		{"too large", url.Values{"pad": {strings.Repeat("a", maxBodyBytes)}}, 400, "invalid_request"},
		{"unknown client", url.Values{"client_id": {"unknown"}}, 401, "invalid_client"},
		{"another client", url.Values{"client_id": {register(t, i, "none").ID}}, 400, "invalid_grant"},
		{"unknown grant type", url.Values{"grant_type": {"password"}}, 400, "unsupported_grant_type"},
		{"unknown code", url.Values{"code": {"unknown"}}, 400, "invalid_grant"},
		{"no verifier", url.Values{"code_verifier": nil}, 400, "invalid_grant"},
		{"challenge as verifier", url.Values{"code_verifier": {testCodeChallenge}}, 400, "invalid_grant"},
		{"another redirect URI", url.Values{"redirect_uri": {testRedirectURI + "2"}}, 400, "invalid_grant"},
		{"another resource", url.Values{"resource": {testResource + "2"}}, 400, "invalid_target"},
		{"more scope", url.Values{"scope": {"read admin"}}, 400, "invalid_scope"},
	} {
		t.Run(tc.name, func(t *testing.T) {
			wantError(t, serve(i, newRequest("POST", "/token", codeForm(t, i, id, tc.changes))), tc.status, tc.code)
		})
	}
}

func TestConfidentialClientNeedsItsSecret(t *testing.T) {
	i := newIssuer(t, testIssuer)
	client := register(t, i, "client_secret_basic")
	for secret, status := range map[string]int{client.Secret: 200, "wrong": 401, "": 401} {
		inForm := newRequest("POST", "/token", codeForm(t, i, client.ID, url.Values{"client_secret": {secret}}))
		inHeader := newRequest("POST", "/token", codeForm(t, i, client.ID, url.Values{"client_id": nil}))
		inHeader.SetBasicAuth(client.ID, secret)

		formStatus := serve(i, inForm).Code
		headerStatus := serve(i, inHeader).Code
		if formStatus != status || headerStatus != status {
			t.Errorf("secret %q: got %d in the form and %d in the header, want %d", secret, formStatus, headerStatus, status)
		}
	}
}

func TestRefreshRotatesAndKeepsTheWholeGrant(t *testing.T) {
	i := newIssuer(t, testIssuer)
	id := register(t, i, "none").ID
	refresh := "grant_type=refresh_token&client_id=" + id + "&refresh_token="
	first := requestTokens(t, i, codeForm(t, i, id, nil))
	second := requestTokens(t, i, refresh+first.RefreshToken+"&scope=read")
	third := requestTokens(t, i, refresh+second.RefreshToken)
	if second.Scope != "read" || third.Scope != "read write" {
		t.Errorf("got scopes %q then %q, want the narrowed one then the whole grant", second.Scope, third.Scope)
	}
	wantError(t, serve(i, newRequest("POST", "/token", refresh+first.RefreshToken)), http.StatusBadRequest, "invalid_grant")
}

func TestCodesAndTokensExpire(t *testing.T) {
	i := newIssuer(t, testIssuer)
	i.SetTokenLifetime(5 * time.Second)
	synctest.Test(t, func(t *testing.T) {
		id := register(t, i, "none").ID
		unused := codeForm(t, i, id, nil)
		response := requestTokens(t, i, codeForm(t, i, id, nil))
		time.Sleep(codeLifetime)

		_, err := verifyAccessToken(t, i, response.AccessToken)
		if response.ExpiresIn != 5 || !errors.Is(err, jwt.ErrTokenExpired) {
			t.Errorf("got expires_in %d and %v, want 5 and an expired token", response.ExpiresIn, err)
		}
		wantError(t, serve(i, newRequest("POST", "/token", unused)), http.StatusBadRequest, "invalid_grant")
	})
}

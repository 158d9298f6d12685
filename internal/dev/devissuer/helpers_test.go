package devissuer

import (
	"encoding/json"
	"errors"
	"net/http"
	"net/http/httptest"
	"net/url"
	"strings"
	"testing"

	"github.com/MicahParks/jwkset"
	"github.com/golang-jwt/jwt/v5"

	"github.com/caddymcpauth/caddy-mcp-auth/internal/oauth"
)

const (
	testIssuer      = "http://127.0.0.1:9000"
	testResource    = "http://127.0.0.1:9001/mcp"
	testRedirectURI = "http://127.0.0.1:9002/callback"

	// The example of RFC 7636 appendix B.
	testCodeVerifier  = "dBjftJeZ4CVP-mB92K27uhbUJU1p1r_wW1gFWFOEjXk"
	testCodeChallenge = "E9Melhoa2OwvFrEMTJguCHaoeK1t8URWbuGJSstw-cM"
)

func newIssuer(t *testing.T, issuerURL string) *Issuer {
	t.Helper()
	i, err := New(issuerURL)
	if err != nil {
		t.Fatal(err)
	}
	return i
}

func newRequest(method, target, body string) *http.Request {
	r := httptest.NewRequest(method, target, strings.NewReader(body))
	r.Header.Set("Content-Type", "application/x-www-form-urlencoded")
	return r
}

func serve(i *Issuer, r *http.Request) *httptest.ResponseRecorder {
	w := httptest.NewRecorder()
	i.ServeHTTP(w, r)
	return w
}

func decodeJSON[T any](t *testing.T, w *httptest.ResponseRecorder, status int) T {
	t.Helper()
	var body T
	if err := json.Unmarshal(w.Body.Bytes(), &body); err != nil || w.Code != status {
		t.Fatalf("got %d %s, want %d and JSON", w.Code, w.Body, status)
	}
	return body
}

func wantError(t *testing.T, w *httptest.ResponseRecorder, status int, code string) {
	t.Helper()
	if got := decodeJSON[oauth.Error](t, w, status); got.Code != code {
		t.Errorf("got %+v, want %s", got, code)
	}
}

func register(t *testing.T, i *Issuer, authMethod string) oauth.RegistrationResponse {
	t.Helper()
	body := `{"client_name":"<b>Notes</b>","redirect_uris":["` + testRedirectURI + `"],"token_endpoint_auth_method":"` + authMethod + `"}`
	return decodeJSON[oauth.RegistrationResponse](t, serve(i, newRequest("POST", "/register", body)), http.StatusCreated)
}

// encodeWithChanges returns values with changes applied. A nil change removes the name.
func encodeWithChanges(values, changes url.Values) string {
	for name, change := range changes {
		values[name] = change
	}
	return values.Encode()
}

func authorizePath(clientID string, changes url.Values) string {
	return "/authorize?" + encodeWithChanges(url.Values{
		"response_type":         {"code"},
		"client_id":             {clientID},
		"redirect_uri":          {testRedirectURI},
		"resource":              {testResource},
		"scope":                 {"read write"},
		"state":                 {"a b"},
		"code_challenge":        {testCodeChallenge},
		"code_challenge_method": {"S256"},
	}, changes)
}

// redirectQuery returns the query that the browser was sent back with.
func redirectQuery(t *testing.T, w *httptest.ResponseRecorder) url.Values {
	t.Helper()
	redirect, err := url.Parse(w.Header().Get("Location"))
	if err != nil || w.Code != http.StatusSeeOther {
		t.Fatalf("got %d %s, want a redirect", w.Code, w.Body)
	}
	return redirect.Query()
}

// verifyAccessToken checks token against the keys that i publishes now.
func verifyAccessToken(t *testing.T, i *Issuer, token string) (jwt.MapClaims, error) {
	t.Helper()
	keys, err := decodeJSON[jwkset.JWKSMarshal](t, serve(i, newRequest("GET", "/jwks", "")), http.StatusOK).JWKSlice()
	if err != nil {
		t.Fatal(err)
	}
	claims := jwt.MapClaims{}
	_, err = jwt.ParseWithClaims(token, claims, func(token *jwt.Token) (any, error) {
		for _, key := range keys {
			if key.Marshal().KID == token.Header["kid"] && token.Header["typ"] == "at+jwt" {
				return key.Key(), nil
			}
		}
		return nil, errors.New("not an at+jwt from a published key")
	}, jwt.WithValidMethods([]string{"RS256"}))
	return claims, err
}

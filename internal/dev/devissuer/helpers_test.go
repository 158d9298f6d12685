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

	// This PKCE pair is the example in RFC 7636 appendix B.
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

// newRequest returns a request whose body is labelled as a form.
func newRequest(method, target, body string) *http.Request {
	r := httptest.NewRequest(method, target, strings.NewReader(body))
	r.Header.Set("Content-Type", "application/x-www-form-urlencoded")
	return r
}

// serve passes a request to the issuer and returns the recorded response.
func serve(i *Issuer, r *http.Request) *httptest.ResponseRecorder {
	w := httptest.NewRecorder()
	i.ServeHTTP(w, r)
	return w
}

// decodeJSON returns the response's JSON body. It fails the test unless the response has the given
// status.
func decodeJSON[T any](t *testing.T, w *httptest.ResponseRecorder, status int) T {
	t.Helper()
	var body T
	if err := json.Unmarshal(w.Body.Bytes(), &body); err != nil || w.Code != status {
		t.Fatalf("got %d %s, want %d and JSON", w.Code, w.Body, status)
	}
	return body
}

// wantError checks that the response is an OAuth error with the given status and error code.
func wantError(t *testing.T, w *httptest.ResponseRecorder, status int, code string) {
	t.Helper()
	if got := decodeJSON[oauth.Error](t, w, status); got.Code != code {
		t.Errorf("got %+v, want %s", got, code)
	}
}

// register registers a client with testRedirectURI. The client's name contains HTML, so that a test
// can check that the consent page escapes it.
func register(t *testing.T, i *Issuer, authMethod string) oauth.RegistrationResponse {
	t.Helper()
	body := `{"client_name":"<b>Notes</b>",` +
		`"redirect_uris":["` + testRedirectURI + `"],` +
		`"token_endpoint_auth_method":"` + authMethod + `"}`
	w := serve(i, newRequest("POST", "/register", body))
	return decodeJSON[oauth.RegistrationResponse](t, w, http.StatusCreated)
}

// encodeWithChanges overwrites values with changes, and returns the result URL-encoded. A nil
// change removes that parameter.
func encodeWithChanges(values, changes url.Values) string {
	for name, change := range changes {
		values[name] = change
	}
	return values.Encode()
}

// authorizePath returns the path and query of a valid authorization request, with changes applied.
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

// redirectQuery returns the query of the URL that the response redirects to. It fails the test if
// the response is not a 303.
func redirectQuery(t *testing.T, w *httptest.ResponseRecorder) url.Values {
	t.Helper()
	redirect, err := url.Parse(w.Header().Get("Location"))
	if err != nil || w.Code != http.StatusSeeOther {
		t.Fatalf("got %d %s, want a redirect", w.Code, w.Body)
	}
	return redirect.Query()
}

// verifyAccessToken verifies token against the issuer's currently published keys, and returns its
// claims.
func verifyAccessToken(t *testing.T, i *Issuer, token string) (jwt.MapClaims, error) {
	t.Helper()
	keySet := decodeJSON[jwkset.JWKSMarshal](t, serve(i, newRequest("GET", "/jwks", "")), http.StatusOK)
	keys, err := keySet.JWKSlice()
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

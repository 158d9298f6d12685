package devissuer

import (
	"net/http"
	"strings"
	"testing"

	"github.com/caddymcpauth/caddy-mcp-auth/internal/oauth"
)

func TestRegistrationChecksRedirectURIs(t *testing.T) {
	i := newIssuer(t, testIssuer)
	for uri, accepted := range map[string]bool{
		"http://localhost:6274/cb":     true,
		"http://[::1]/cb":              true,
		"https://app.example.com/cb":   true,
		"com.example.app:/cb":          true,
		"http://app.example.com/cb":    false,
		"http://localhost.example.com": false,
		"https://app.example.com/#cb":  false,
		"https:/cb":                    false,
		"JavaScript:void(0)":           false,
		"/cb":                          false,
		"http://%":                     false,
	} {
		t.Run(uri, func(t *testing.T) {
			w := serve(i, newRequest("POST", "/register", `{"redirect_uris":["`+uri+`"]}`))
			if !accepted {
				wantError(t, w, http.StatusBadRequest, "invalid_redirect_uri")
				return
			}
			got := decodeJSON[oauth.RegistrationResponse](t, w, http.StatusCreated)
			if got.ID == "" || got.Secret == "" {
				t.Errorf("got %+v, want an ID and, by default, a secret", got)
			}
		})
	}
}

func TestRegistrationRefusesBadMetadata(t *testing.T) {
	i := newIssuer(t, testIssuer)
	start := `{"redirect_uris":["` + testRedirectURI + `"],`
	for _, tc := range []struct{ name, body, code string }{
		{"not JSON", "{", "invalid_client_metadata"},
		{"too large", start + `"client_name":"` + strings.Repeat("a", maxBodyBytes) + `"}`, "invalid_client_metadata"},
		{"no code grant", start + `"grant_types":["client_credentials"]}`, "invalid_client_metadata"},
		{"no redirect URI", "{}", "invalid_redirect_uri"},
	} {
		t.Run(tc.name, func(t *testing.T) {
			wantError(t, serve(i, newRequest("POST", "/register", tc.body)), http.StatusBadRequest, tc.code)
		})
	}
}

package devissuer

import (
	"net/http"
	"strings"
	"testing"
)

func TestNewRefusesAnInvalidIssuerURL(t *testing.T) {
	for _, invalid := range []string{
		"", "localhost:9000", "http://", "ftp://localhost", testIssuer + "?a", testIssuer + "#a", "http://%",
	} {
		if _, err := New(invalid); err == nil {
			t.Errorf("New(%q) succeeded", invalid)
		}
	}
}

func TestDiscoveryKeepsTheIdentifierAndNamesWorkingEndpoints(t *testing.T) {
	atRoot := []string{"/.well-known/oauth-authorization-server", "/.well-known/openid-configuration"}
	withPath := []string{atRoot[0] + "/a/b", atRoot[1] + "/a/b", "/a/b" + atRoot[1]}
	for suffix, paths := range map[string][]string{"": atRoot, "/": atRoot, "/a/b": withPath, "/a/b/": withPath} {
		i := newIssuer(t, testIssuer+suffix)
		for _, path := range paths {
			doc := decodeJSON[discoveryDocument](t, serve(i, newRequest("GET", path, "")), http.StatusOK)
			if doc.Issuer != testIssuer+suffix || doc.Issuer != i.URL() {
				t.Errorf("%s names issuer %q, want %q", path, doc.Issuer, testIssuer+suffix)
			}

			endpoints := []string{doc.JWKSURI, doc.AuthorizationEndpoint, doc.TokenEndpoint, doc.RegistrationEndpoint}
			for _, target := range endpoints {
				if serve(i, newRequest("GET", target, "")).Code == http.StatusNotFound {
					t.Errorf("%s is advertised but not served", target)
				}
			}
		}
	}
}

func TestEndpointsCheckTheMethodAndAllowCORSExceptForAuthorize(t *testing.T) {
	i := newIssuer(t, testIssuer)
	for _, tc := range []struct {
		method, target string
		status         int
		origin         string
	}{
		{"GET", "/jwks", 200, "*"},
		{"OPTIONS", "/token", 204, "*"},
		{"OPTIONS", "/register", 204, "*"},
		{"GET", "/token", 405, "*"},
		{"GET", "/unknown", 404, "*"},
		{"OPTIONS", "/authorize", 405, ""},
		{"GET", "/authorize?" + strings.Repeat("a", maxQueryBytes+1), 414, ""},
	} {
		w := serve(i, newRequest(tc.method, tc.target, ""))
		origin := w.Header().Get("Access-Control-Allow-Origin")
		if w.Code != tc.status || origin != tc.origin {
			t.Errorf("%s %.20s: got %d for origin %q, want %d for %q", tc.method, tc.target, w.Code, origin, tc.status, tc.origin)
		}
	}
}

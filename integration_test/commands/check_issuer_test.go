package commands

import (
	"net/http"
	"net/http/httptest"
	"strings"
	"testing"
	"time"

	"github.com/caddymcpauth/caddy-mcp-auth/integration_test/testbed"
	"github.com/caddymcpauth/caddy-mcp-auth/integration_test/testbed/assert"
	"github.com/caddymcpauth/caddy-mcp-auth/internal/cli/report"
)

// originalIssuerBody returns the body that the bed's issuer serves at path when no test has
// overridden that path.
func originalIssuerBody(b *testbed.Bed, path string) string {
	recorder := httptest.NewRecorder()
	b.Issuer.Issuer.ServeHTTP(recorder, httptest.NewRequest(http.MethodGet, path, nil))
	return recorder.Body.String()
}

func TestCheckNamesFaultsOfTheIssuer(t *testing.T) {
	const metadataPath, everyPath = testbed.IssuerMetadataPath, "*"
	b := newSampleServerBed(t).Start(testbed.Site("", "scopes use"))
	editedMetadata := func(old, replacement string) http.HandlerFunc {
		metadata := originalIssuerBody(b, metadataPath)
		return testbed.RespondJSON(replaceFirst(metadata, old, replacement))
	}
	metadataWithout := func(member string) http.HandlerFunc { return editedMetadata(member, "x") }
	keySetWith := func(extraKeys string) http.HandlerFunc {
		keySet := originalIssuerBody(b, "/jwks")
		return testbed.RespondJSON(replaceFirst(keySet, "[", "["+extraKeys+","))
	}
	clockAhead := func(w http.ResponseWriter, r *http.Request) {
		w.Header().Set("Date", time.Now().Add(10*time.Minute).UTC().Format(http.TimeFormat))
		b.Issuer.Issuer.ServeHTTP(w, r)
	}

	for name, tc := range map[string]struct {
		path     string
		handler  http.HandlerFunc
		status   report.Status
		step     string
		wantText string
	}{
		"no discovery": {everyPath, http.NotFound, report.Failure, "issuer", "responded with 404"},
		"endless redirect": {
			path:     everyPath,
			handler:  http.RedirectHandler("/again", http.StatusFound).ServeHTTP,
			status:   report.Failure,
			step:     "issuer",
			wantText: "more than 5 redirects",
		},
		"another name": {
			path:     everyPath,
			handler:  editedMetadata(`"issuer":"`+b.Issuer.URL, `"issuer":"`+b.Issuer.URL+"/v2.0"),
			status:   report.Failure,
			step:     "issuer",
			wantText: "match exactly",
		},

		"no authorization endpoint": {
			path:     metadataPath,
			handler:  metadataWithout("authorization_endpoint"),
			status:   report.Failure,
			step:     "code flow",
			wantText: "no authorization_endpoint",
		},
		"no code response type": {metadataPath, editedMetadata(`"code"`, `"token"`), report.Failure, "code flow", "lacks code"},
		"no code grant": {
			path:     metadataPath,
			handler:  editedMetadata("authorization_code", "password"),
			status:   report.Failure,
			step:     "code flow",
			wantText: "lacks authorization_code",
		},

		"PKCE not advertised": {
			path:     metadataPath,
			handler:  metadataWithout("code_challenge_methods_supported"),
			status:   report.Warning,
			step:     "pkce",
			wantText: "Entra and Cognito",
		},
		"no PKCE method": {metadataPath, editedMetadata(`"S256"`, ""), report.Failure, "pkce", "lacks S256"},
		"plain PKCE":     {metadataPath, editedMetadata(`"S256"`, `"plain"`), report.Failure, "pkce", "lacks S256"},

		"no registration": {
			path:     metadataPath,
			handler:  metadataWithout("registration_endpoint"),
			status:   report.Warning,
			step:     "registration",
			wantText: "register each client",
		},
		"client ID metadata documents": {
			path:     metadataPath,
			handler:  editedMetadata("{", `{"client_id_metadata_document_supported":true,`),
			status:   report.Pass,
			step:     "registration",
			wantText: "documents or dynamic",
		},

		"no key URL": {everyPath, metadataWithout("jwks_uri"), report.Warning, "keys", "introspection"},
		"keys down":  {"/jwks", testbed.Respond(503, "text/plain", ""), report.Failure, "keys", "responded with 503"},
		"no keys":    {"/jwks", testbed.RespondJSON(`{"keys":[]}`), report.Failure, "keys", "asymmetric"},
		"secret key": {"/jwks", keySetWith(`{"kty":"oct","k":"AA"}`), report.Warning, "keys", "only public keys"},
		"unusable keys": {
			path:     "/jwks",
			handler:  keySetWith(`{"kty":"RSA","use":"enc"},{"kty":"AKP","alg":"ML-DSA-65"}`),
			status:   report.Pass,
			step:     "keys",
			wantText: "1 usable",
		},

		"clock": {metadataPath, clockAhead, report.Warning, "clock", "ahead of the server's"},
	} {
		t.Run(name, func(t *testing.T) {
			b.Issuer.Handle(tc.path, tc.handler)
			defer b.Issuer.Handle(tc.path, nil)

			got := checkWithoutToken(t, b)

			got.WantStep(tc.status, tc.step, tc.wantText)
		})
	}
}

// Microsoft Entra ID's metadata advertises neither PKCE nor dynamic client registration.
func TestCheckPassesAnIssuerShapedLikeEntra(t *testing.T) {
	b := newSampleServerBed(t).Start(testbed.Site("", "scopes use"))
	metadata := originalIssuerBody(b, testbed.IssuerMetadataPath)
	metadata = strings.NewReplacer("code_challenge_methods_supported", "x", "registration_endpoint", "y").Replace(metadata)
	b.Issuer.Handle(testbed.IssuerMetadataPath, testbed.RespondJSON(metadata))

	got := checkWithToken(t, b)

	got.WantProblemsAt("pkce", "registration")
	got.WantStep(report.Warning, "registration", "clients that have only a URL will stop")
	assert.Equal(t, "ok", got.OK, true)
}

package browser

import (
	"net/http/httptest"
	"strings"
	"testing"

	"github.com/caddymcpauth/caddy-mcp-auth/login/internal/grant"
)

// The compiler does not check the field names in a template, and a wrong name cuts the page short.
func TestConsentPageRendersCompletely(t *testing.T) {
	const redirectURI = "https://client.example/callback"
	for _, forwardingConsent := range []string{"", "digest"} {
		w := httptest.NewRecorder()
		req := &grant.AuthRequest{RedirectURI: redirectURI, Scopes: []string{"read"}, ForwardingConsent: forwardingConsent}
		new(Endpoints).showConsent(w, req, []string{"repo"}, "sealed-flow")

		page := w.Body.String()
		for _, want := range []string{redirectURI, "repo", `name="request" value="sealed-flow"`, "</html>"} {
			if !strings.Contains(page, want) {
				t.Errorf("with the forwarding consent %q, the page lacks %s", forwardingConsent, want)
			}
		}
		if got, want := strings.Contains(page, "will act for you"), forwardingConsent != ""; got != want {
			t.Errorf("the page has the forwarding notice: %v, want %v", got, want)
		}
	}
}

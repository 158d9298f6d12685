package devissuer

import (
	"net/http"
	"strings"

	"github.com/caddymcpauth/caddy-mcp-auth/internal/oauth"
)

type discoveryDocument struct {
	oauth.Metadata

	// No ID token is ever issued, but OpenID Connect Discovery requires these two.
	SubjectTypes      []string `json:"subject_types_supported"`
	IDTokenAlgorithms []string `json:"id_token_signing_alg_values_supported"`
}

func (i *Issuer) serveDiscovery(w http.ResponseWriter, _ *http.Request) {
	oauth.WriteJSON(w, http.StatusOK, discoveryDocument{oauth.NewMetadata(i.url, strings.TrimSuffix(i.url, "/")), []string{"public"}, []string{"RS256"}})
}

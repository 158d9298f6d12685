package devissuer

import (
	"net/http"
	"strings"

	"github.com/caddymcpauth/caddy-mcp-auth/internal/oauth"
)

// discoveryDocument is the issuer's metadata. The one document serves as both authorization server
// metadata (RFC 8414) and an OpenID Connect Discovery document.
type discoveryDocument struct {
	oauth.Metadata

	// No ID token is ever issued, but OpenID Connect Discovery requires these two fields.
	SubjectTypes      []string `json:"subject_types_supported"`
	IDTokenAlgorithms []string `json:"id_token_signing_alg_values_supported"`
}

// serveDiscovery serves the issuer's metadata, with its identifier exactly as it was given to New.
func (i *Issuer) serveDiscovery(w http.ResponseWriter, _ *http.Request) {
	oauth.WriteJSON(w, http.StatusOK, discoveryDocument{
		Metadata:          oauth.NewMetadata(i.url, strings.TrimSuffix(i.url, "/")),
		SubjectTypes:      []string{"public"},
		IDTokenAlgorithms: []string{"RS256"},
	})
}

package devissuer

import (
	"net/http"
	"strings"
)

var (
	responseTypes = []string{"code"}
	grantTypes    = []string{"authorization_code", "refresh_token"}
	authMethods   = []string{"none", "client_secret_basic", "client_secret_post"}
)

// discovery is the metadata of RFC 8414.
type discovery struct {
	Issuer                string   `json:"issuer"`
	AuthorizationEndpoint string   `json:"authorization_endpoint"`
	TokenEndpoint         string   `json:"token_endpoint"`
	RegistrationEndpoint  string   `json:"registration_endpoint"`
	JWKSURI               string   `json:"jwks_uri"`
	ResponseTypes         []string `json:"response_types_supported"`
	GrantTypes            []string `json:"grant_types_supported"`
	AuthMethods           []string `json:"token_endpoint_auth_methods_supported"`
	ChallengeMethods      []string `json:"code_challenge_methods_supported"`
	IssParameter          bool     `json:"authorization_response_iss_parameter_supported"`

	// No ID token is ever issued, but OpenID Connect Discovery requires these two.
	SubjectTypes      []string `json:"subject_types_supported"`
	IDTokenAlgorithms []string `json:"id_token_signing_alg_values_supported"`
}

func (i *Issuer) serveDiscovery(w http.ResponseWriter, _ *http.Request) {
	base := strings.TrimSuffix(i.url, "/")
	writeJSON(w, http.StatusOK, discovery{
		Issuer:                i.url,
		AuthorizationEndpoint: base + "/authorize",
		TokenEndpoint:         base + "/token",
		RegistrationEndpoint:  base + "/register",
		JWKSURI:               base + "/jwks",
		ResponseTypes:         responseTypes,
		GrantTypes:            grantTypes,
		AuthMethods:           authMethods,
		ChallengeMethods:      []string{"S256"},
		IssParameter:          true,
		SubjectTypes:          []string{"public"},
		IDTokenAlgorithms:     []string{"RS256"},
	})
}

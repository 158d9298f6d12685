// Package oauth has the parts of an authorization server that hold no state and make no choices.
// mcp_login and the development issuer are both built on it.
package oauth

import (
	"net/http"
	"strings"

	"github.com/go-json-experiment/json"

	"github.com/caddymcpauth/caddy-mcp-auth/internal/refusal"
)

// What both servers offer.
var (
	ResponseTypes = []string{"code"}
	GrantTypes    = []string{"authorization_code", "refresh_token"}
	AuthMethods   = []string{"none", "client_secret_basic", "client_secret_post"}
)

// Metadata is what a server says of itself (RFC 8414).
type Metadata struct {
	Issuer                string   `json:"issuer"`
	AuthorizationEndpoint string   `json:"authorization_endpoint"`
	TokenEndpoint         string   `json:"token_endpoint"`
	RegistrationEndpoint  string   `json:"registration_endpoint"`
	RevocationEndpoint    string   `json:"revocation_endpoint,omitempty"`
	JWKSURI               string   `json:"jwks_uri"`
	Scopes                []string `json:"scopes_supported,omitempty"`
	ResponseTypes         []string `json:"response_types_supported"`
	ResponseModes         []string `json:"response_modes_supported"`
	GrantTypes            []string `json:"grant_types_supported"`
	AuthMethods           []string `json:"token_endpoint_auth_methods_supported"`
	RevocationAuthMethods []string `json:"revocation_endpoint_auth_methods_supported,omitempty"`
	ChallengeMethods      []string `json:"code_challenge_methods_supported"`
	IssParameter          bool     `json:"authorization_response_iss_parameter_supported"`
	ClientIDDocuments     bool     `json:"client_id_metadata_document_supported,omitzero"`
}

// NewMetadata returns the metadata of a server whose endpoints are under base.
func NewMetadata(issuer, base string) Metadata {
	return Metadata{
		Issuer: issuer, AuthorizationEndpoint: base + "/authorize", TokenEndpoint: base + "/token",
		RegistrationEndpoint: base + "/register", JWKSURI: base + "/jwks",
		ResponseTypes: ResponseTypes, ResponseModes: []string{"query"}, GrantTypes: GrantTypes, AuthMethods: AuthMethods,
		ChallengeMethods: []string{"S256"}, IssParameter: true,
	}
}

// TokenResponse is the token endpoint's answer.
type TokenResponse struct {
	AccessToken  string `json:"access_token"`
	TokenType    string `json:"token_type"`
	ExpiresIn    int64  `json:"expires_in"`
	RefreshToken string `json:"refresh_token"`
	Scope        string `json:"scope"`
}

// Error is that of RFC 6749 section 5.2.
type Error struct {
	Code        string `json:"error"`
	Description string `json:"error_description"`
}

// NewError leaves out the characters that a description may not have.
func NewError(code, description string) *Error {
	return &Error{code, strings.Map(func(r rune) rune {
		if r < ' ' || r > '~' || r == '"' || r == '\\' {
			return -1
		}
		return r
	}, description)}
}

// Write sends the error.
func (e *Error) Write(w http.ResponseWriter, status int) {
	switch status {
	case http.StatusUnauthorized:
		w.Header().Set("WWW-Authenticate", `Basic realm="OAuth client"`)
	case http.StatusServiceUnavailable:
		w.Header().Set("Retry-After", "5")
	}
	WriteJSON(w, status, e)
}

// WriteJSON sends a body that is made of checked text.
func WriteJSON[T any](w http.ResponseWriter, status int, body T) {
	data, _ := json.Marshal(body) // only invalid UTF-8 could fail, and that is refused on the way in
	w.Header().Set("Cache-Control", "no-store")
	w.Header().Set("X-Content-Type-Options", "nosniff")
	refusal.WriteJSON(w, status, data)
}

// Endpoint serves one method to any origin, so that clients that run in a
// browser work. That is safe because no such endpoint relies on cookies.
func Endpoint(method string, serve http.HandlerFunc) http.Handler {
	return http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		w.Header().Set("Access-Control-Allow-Origin", "*")
		switch {
		case r.Method == method, r.Method == http.MethodHead && method == http.MethodGet:
			serve(w, r)
		case r.Method == http.MethodOptions:
			w.Header().Set("Access-Control-Allow-Methods", method)
			// The wildcard does not cover Authorization.
			w.Header().Set("Access-Control-Allow-Headers", "Authorization, *")
			w.Header().Set("Access-Control-Max-Age", "7200")
			w.WriteHeader(http.StatusNoContent)
		default:
			w.Header().Set("Allow", method+", OPTIONS")
			NewError("invalid_request", "This endpoint takes only "+method).Write(w, http.StatusMethodNotAllowed)
		}
	})
}

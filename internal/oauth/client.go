package oauth

import (
	"errors"
	"fmt"
	"slices"
	"strings"
	"unicode"

	"github.com/caddymcpauth/caddy-mcp-auth/internal/oauth/token"
)

// Bounds on what is kept of a client's metadata.
const (
	maxRedirectURIs = 16
	maxNameBytes    = 80
)

// ErrNoRedirectURI is the error for metadata without a usable redirect URI.
var ErrNoRedirectURI = errors.New("a usable redirect URI in redirect_uris")

// Client is the part of RFC 7591's metadata that counts.
type Client struct {
	ID           string   `json:"client_id"`
	Name         string   `json:"client_name,omitempty"`
	RedirectURIs []string `json:"redirect_uris"`
	AuthMethod   string   `json:"token_endpoint_auth_method"` // as the client wrote it, or none if it lists that

	HasSecret bool `json:"-"`
}

// RegistrationResponse is the answer to one.
type RegistrationResponse struct {
	Client
	Secret        string   `json:"client_secret,omitempty"`
	SecretExpires *int     `json:"client_secret_expires_at,omitzero"`
	GrantTypes    []string `json:"grant_types"`
	ResponseTypes []string `json:"response_types"`
}

// RegistrationResponse returns the answer for a client whose secret, if it has one, never expires.
func (c Client) RegistrationResponse(secret string) RegistrationResponse {
	r := RegistrationResponse{Client: c, Secret: secret, GrantTypes: GrantTypes, ResponseTypes: ResponseTypes}
	if secret != "" {
		r.SecretExpires = new(0)
	}
	return r
}

// ParseClient reads a registration or a client ID metadata document. What is not offered is left out, and only a
// client that could not log in at all is refused. Errors say what was expected, and quote nothing.
func ParseClient(data []byte) (Client, error) {
	members, err := token.ParseClaims(data)
	if err != nil {
		return Client{}, errors.New("a JSON object in UTF-8 with distinct names")
	}
	client := Client{
		ID: members.FirstString("client_id"), Name: sanitizeClientName(members.FirstString("client_name")),
		AuthMethod: members.FirstString("token_endpoint_auth_method"), HasSecret: !members.Get("client_secret").Absent(),
	}
	for _, method := range members.Get("token_endpoint_auth_methods_supported").Items() {
		if client.AuthMethod == "" || method.String() == "none" {
			client.AuthMethod = method.String()
		}
	}
	for _, need := range [...][2]string{{"grant_types", "authorization_code"}, {"response_types", "code"}} {
		if list := members.Get(need[0]); !list.Absent() && len(list.Items()) > 0 && !members.Has(need[0], need[1:]) {
			return client, fmt.Errorf("%s in %s", need[1], need[0])
		}
	}
	unusable := errors.New("is missing")
	for _, item := range members.Get("redirect_uris").Items() {
		uri, _ := item.Text()
		if _, err := ParseRedirectURI(uri); err != nil {
			unusable = err
		} else if len(client.RedirectURIs) < maxRedirectURIs && !slices.Contains(client.RedirectURIs, uri) {
			client.RedirectURIs = append(client.RedirectURIs, uri)
		}
	}
	if client.RedirectURIs == nil {
		return client, fmt.Errorf("%w, but the last one %w", ErrNoRedirectURI, unusable)
	}
	return client, nil
}

// ChooseAuthMethod picks the method of a registration. A client that names none has a secret (RFC 7591 section 2).
func (c *Client) ChooseAuthMethod() {
	if !slices.Contains(AuthMethods, c.AuthMethod) {
		c.AuthMethod = "client_secret_basic"
	}
}

// sanitizeClientName returns a name on one line, short, and without what could reorder or hide the text around it.
func sanitizeClientName(name string) string {
	name = strings.Join(strings.Fields(strings.Map(func(r rune) rune {
		if unicode.IsSpace(r) || unicode.IsGraphic(r) {
			return r
		}
		return -1
	}, name)), " ")
	if len(name) > maxNameBytes {
		name = strings.ToValidUTF8(name[:maxNameBytes-len("…")], "") + "…"
	}
	return name
}

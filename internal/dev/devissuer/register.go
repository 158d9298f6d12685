package devissuer

import (
	"crypto/rand"
	"errors"
	"net/http"

	"github.com/caddymcpauth/caddy-mcp-auth/internal/oauth"
)

// client is a registered OAuth client.
type client struct {
	oauth.Client
	// secret is the client secret. It is empty for a public client.
	secret string
}

// serveRegister is the dynamic client registration endpoint (RFC 7591 section 3). Anyone may
// register. A client gets a client secret unless its authentication method is "none".
func (i *Issuer) serveRegister(w http.ResponseWriter, r *http.Request) {
	metadata, err := readClientMetadata(w, r)
	if err != nil {
		code := "invalid_client_metadata"
		if errors.Is(err, oauth.ErrNoRedirectURI) {
			code = "invalid_redirect_uri"
		}
		writeError(w, oauth.NewError(code, "expected "+err.Error()))
		return
	}

	registered := client{Client: metadata}
	registered.ChooseAuthMethod()
	if registered.AuthMethod != "none" {
		registered.secret = rand.Text()
	}
	registered.ID = i.clients.add(registered)
	oauth.WriteJSON(w, http.StatusCreated, registered.RegistrationResponse(registered.secret))
}

// readClientMetadata reads and validates the body of a registration request.
func readClientMetadata(w http.ResponseWriter, r *http.Request) (oauth.Client, error) {
	body, err := oauth.ReadBody(w, r, maxBodyBytes)
	if err != nil {
		return oauth.Client{}, err
	}
	return oauth.ParseClient(body)
}

package devissuer

import (
	"crypto/rand"
	"errors"
	"net/http"

	"github.com/caddymcpauth/caddy-mcp-auth/internal/oauth"
)

type client struct {
	oauth.Client
	secret string // empty for a public client
}

func (i *Issuer) serveRegister(w http.ResponseWriter, r *http.Request) {
	var registered client
	body, err := oauth.ReadBody(w, r, maxBodyBytes)
	if err == nil {
		registered.Client, err = oauth.ParseClient(body)
	}
	if errors.Is(err, oauth.ErrNoRedirectURI) {
		writeError(w, oauth.NewError("invalid_redirect_uri", "expected "+err.Error()))
		return
	} else if err != nil {
		writeError(w, oauth.NewError("invalid_client_metadata", "expected "+err.Error()))
		return
	}
	if registered.ChooseAuthMethod(); registered.AuthMethod != "none" {
		registered.secret = rand.Text()
	}
	registered.ID = i.clients.add(registered)
	oauth.WriteJSON(w, http.StatusCreated, registered.RegistrationResponse(registered.secret))
}

// Package client knows the MCP clients: those that registered, those with a metadata document, and where their codes may go.
package client

import (
	"context"
	"crypto/subtle"
	"errors"
	"fmt"
	"net/url"
	"strings"

	"github.com/caddymcpauth/caddy-mcp-auth/internal/oauth"
	"github.com/caddymcpauth/caddy-mcp-auth/internal/refusal"
	"github.com/caddymcpauth/caddy-mcp-auth/login/internal/event"
	"github.com/caddymcpauth/caddy-mcp-auth/login/internal/seal"
)

// maxClientIDSize bounds a registered client's ID, which is in every request and token of that client.
const maxClientIDSize = 2048

// sealedClient is the format of a client ID.
type sealedClient struct {
	Name         string   `json:"n,omitempty"`
	RedirectURIs []string `json:"r"`
	HasSecret    bool     `json:"s,omitzero"`
}

// Ref is what a login keeps of its client.
type Ref struct {
	Digest string `json:"d"`           // of its ID
	Name   string `json:"n,omitempty"` // as the client claims
	Host   string `json:"h,omitempty"` // of its ID, if that is a URL
}

// Register stores nothing: the ID is the sealed metadata, and the secret is derived from the ID.
func Register(sealer *seal.Sealer, metadata []byte) (oauth.RegistrationResponse, *refusal.Refusal) {
	c, err := oauth.ParseClient(metadata)
	if errors.Is(err, oauth.ErrNoRedirectURI) {
		return oauth.RegistrationResponse{}, event.NoUsableRedirect.With(err.Error(), "")
	} else if err != nil {
		return oauth.RegistrationResponse{}, event.BadClientMetadata.With(err.Error(), "")
	}
	c.ChooseAuthMethod()
	if c.ID = seal.Seal(sealer, seal.ClientID, &sealedClient{c.Name, c.RedirectURIs, c.AuthMethod != "none"}); len(c.ID) > maxClientIDSize {
		return oauth.RegistrationResponse{}, event.BadClientMetadata.With("fewer or shorter redirect URIs, as they must fit in the client ID", fmt.Sprint(len(c.ID), " bytes"))
	}
	if c.AuthMethod == "none" {
		return c.RegistrationResponse(""), nil
	}
	return c.RegistrationResponse(deriveClientSecret(sealer, c.ID)), nil
}

func deriveClientSecret(sealer *seal.Sealer, id string) string {
	return sealer.Derive("client secret", id)
}

// Authenticate is for the token and revocation endpoints, and fetches nothing. A client with a document is public: its grant shows that it was accepted.
func Authenticate(sealer *seal.Sealer, id, secret string) *refusal.Refusal {
	if _, err := parseDocumentURL(id); err == nil && secret != "" {
		return event.WrongClientSecret.With("none, as a client with a metadata document has none", "")
	} else if err == nil {
		return nil
	}
	switch c := seal.Open[sealedClient](sealer, seal.ClientID, id); {
	case c == nil:
		return refuseUnknownClient(id)
	case c.HasSecret && subtle.ConstantTimeCompare([]byte(secret), []byte(deriveClientSecret(sealer, id))) != 1:
		return event.WrongClientSecret.With("", "")
	}
	return nil
}

// refuseUnknownClient tells an ID that this server once issued from one that somebody typed in, which no new login would mend.
func refuseUnknownClient(id string) *refusal.Refusal {
	if strings.HasPrefix(id, string(seal.ClientID)) {
		return event.UnknownClient.With("client_id, from a registration at this server", "an ID that was changed, or issued with another secret or storage")
	}
	return event.UnknownClient.With("a client_id from this server's registration endpoint, or the URL of a client ID metadata document", "no ID, or one that this server did not issue").
		WithRemedy("leave the client ID and secret empty in the client, so that it registers by itself; " +
			"if it needs them, POST its redirect_uris as JSON to /oauth/register under the issuer, and enter the client_id and client_secret of the answer")
}

// Finder vets the client and the redirect URI of an authorization request.
type Finder struct {
	Redirects *RedirectPolicy
	Documents *Documents
}

// Find returns the client, and the redirect URI to use: the one that was asked for, or if none was, the client's only one.
func (f *Finder) Find(ctx context.Context, sealer *seal.Sealer, id, redirect string) (Ref, string, *refusal.Refusal) {
	ref := Ref{Digest: seal.Digest(id)}
	var c oauth.Client
	var document *url.URL
	if sealed := seal.Open[sealedClient](sealer, seal.ClientID, id); sealed != nil {
		c = oauth.Client{Name: sealed.Name, RedirectURIs: sealed.RedirectURIs}
	} else if !strings.Contains(id, "://") {
		return ref, "", refuseUnknownClient(id)
	} else {
		var err error
		if document, err = parseDocumentURL(id); err != nil {
			return ref, "", event.BadClientDocument.With(err.Error(), "")
		}
		c, ref.Host = knownClients[id], strings.ToLower(document.Host)
	}
	if redirect == "" && len(c.RedirectURIs) == 1 {
		redirect = c.RedirectURIs[0]
	} else if redirect == "" {
		return ref, "", event.BadRequest.With("redirect_uri", "none")
	}

	if document != nil && !oauth.MatchesRedirectURI(c.RedirectURIs, redirect) {
		// The URI comes first, so that a request which can't succeed causes no fetch.
		refused := f.Redirects.Check(redirect)
		if refused == nil {
			c, refused = f.Documents.Get(ctx, id)
		}
		if refused != nil {
			return ref, "", refused
		}
	}
	if ref.Name = c.Name; !oauth.MatchesRedirectURI(c.RedirectURIs, redirect) {
		return ref, "", event.UnregisteredRedirect.With("", redirect)
	}
	return ref, redirect, f.Redirects.Check(redirect)
}

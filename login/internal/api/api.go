// Package api has the endpoints that clients call themselves. None uses cookies, so any origin may call them.
package api

import (
	"net/http"
	"slices"
	"strings"
	"time"

	"github.com/caddymcpauth/caddy-mcp-auth/internal/oauth"
	"github.com/caddymcpauth/caddy-mcp-auth/internal/oauth/token"
	"github.com/caddymcpauth/caddy-mcp-auth/internal/refusal"
	"github.com/caddymcpauth/caddy-mcp-auth/login/internal/client"
	"github.com/caddymcpauth/caddy-mcp-auth/login/internal/event"
	"github.com/caddymcpauth/caddy-mcp-auth/login/internal/grant"
	"github.com/caddymcpauth/caddy-mcp-auth/login/internal/seal"
)

const (
	maxRegistration = 64 << 10         // bytes; some clients send a logo
	keysMaxAge      = 10 * time.Second // of the published keys
)

// API is one issuer's.
type API struct{ *grant.Authority }

// Metadata serves RFC 8414's document, for endpoints under base.
func (a API) Metadata(base string) http.Handler {
	m := oauth.Describe(a.Issuer, base)
	m.Scopes = token.Union(a.Rules.AllScopes(), []string{"offline_access"})
	m.RevocationEndpoint, m.RevocationAuthMethods, m.ClientIDDocuments = base+"/revoke", oauth.AuthMethods, true
	return oauth.Endpoint(http.MethodGet, func(w http.ResponseWriter, _ *http.Request) { oauth.WriteJSON(w, http.StatusOK, m) })
}

// Keys serves the public keys. While storage fails, the last that were read will do.
func (a API) Keys() http.Handler {
	return a.endpoint(http.MethodGet, func(w http.ResponseWriter, r *http.Request, _ *seal.Box, _ *event.About) *refusal.Refusal {
		ring, err := a.Store.Keyring(r.Context(), keysMaxAge)
		if ring == nil {
			return event.StorageFailed.Because(err)
		}
		w.Header().Set("Cache-Control", "no-cache")
		refusal.WriteJSON(w, http.StatusOK, ring.JWKS)
		return nil
	})
}

// Register serves RFC 7591.
func (a API) Register() http.Handler {
	return a.endpoint(http.MethodPost, func(w http.ResponseWriter, r *http.Request, box *seal.Box, about *event.About) *refusal.Refusal {
		body, err := oauth.ReadBody(w, r, maxRegistration)
		if err != nil {
			return event.BadMetadata.With(err.Error(), "")
		}
		registration, no := client.Register(box, body)
		if no == nil {
			about.ClientName = registration.Name
			a.Log.Done(r.Context(), event.Registered, about)
			oauth.WriteJSON(w, http.StatusCreated, registration)
		}
		return no
	})
}

// Token serves the code and refresh grants.
func (a API) Token() http.Handler {
	return a.withForm(func(w http.ResponseWriter, r *http.Request, box *seal.Box, form *oauth.Params, about *event.About) *refusal.Refusal {
		// The grant comes before the client, since no client ID would mend a grant that is not offered.
		kind := form.Get("grant_type")
		if kind != "" && !slices.Contains(oauth.GrantTypes, kind) {
			return unsupportedGrant(kind)
		}
		if no := authenticate(r, box, form, about, kind == "refresh_token"); no != nil {
			return no
		}
		req := &grant.TokenRequest{ClientID: about.ClientID, Resource: form.Get("resource")}
		serve, missing := a.Redeem, ""
		switch kind {
		case "authorization_code":
			req.Code, req.Verifier, req.Redirect = form.Get("code"), form.Get("code_verifier"), form.Get("redirect_uri")
			if req.Code == "" || req.Verifier == "" {
				missing = "code and code_verifier"
			}
		case "refresh_token":
			serve = a.Refresh
			req.RefreshToken, req.Scopes = form.Get("refresh_token"), strings.Fields(form.Get("scope"))
			if req.RefreshToken == "" {
				missing = "refresh_token"
			}
		default:
			missing = "grant_type"
		}
		if no := whole(form, missing); no != nil {
			return no
		}
		tokens, no := serve(r.Context(), box, req, about)
		if no == nil {
			oauth.WriteJSON(w, http.StatusOK, tokens)
		}
		return no
	})
}

// otherGrantTypes are the registered ones that are not offered. An error may repeat these, but no other text from a request.
var otherGrantTypes = []string{
	"client_credentials", "password", "urn:ietf:params:oauth:grant-type:device_code",
	"urn:ietf:params:oauth:grant-type:jwt-bearer", "urn:ietf:params:oauth:grant-type:token-exchange",
}

func unsupportedGrant(kind string) *refusal.Refusal {
	expected := "the grant_type " + strings.Join(oauth.GrantTypes, " or ")
	if slices.Contains(otherGrantTypes, kind) {
		expected += ", not " + kind
	}
	return event.WrongGrantType.With(expected, kind)
}

// Revoke serves RFC 7009.
func (a API) Revoke() http.Handler {
	return a.withForm(func(w http.ResponseWriter, r *http.Request, box *seal.Box, form *oauth.Params, about *event.About) *refusal.Refusal {
		if no := authenticate(r, box, form, about, true); no != nil {
			return no
		}
		raw := form.Get("token")
		if raw == "" {
			return whole(form, "token")
		}
		no := a.Authority.Revoke(r.Context(), box, about.ClientID, raw, about)
		if no == nil {
			oauth.WriteJSON(w, http.StatusOK, struct{}{})
		}
		return no
	})
}

// whole refuses a form in which a parameter is repeated or, unless missing is "", absent.
func whole(form *oauth.Params, missing string) *refusal.Refusal {
	if no := event.Repeated(form); no != nil || missing == "" {
		return no
	}
	return event.BadRequest.With(missing, "none")
}

// withForm serves a POST whose body is a form.
func (a API) withForm(serve func(http.ResponseWriter, *http.Request, *seal.Box, *oauth.Params, *event.About) *refusal.Refusal) http.Handler {
	return a.endpoint(http.MethodPost, func(w http.ResponseWriter, r *http.Request, box *seal.Box, about *event.About) *refusal.Refusal {
		form, err := oauth.ReadForm(w, r)
		if err != nil {
			return event.BadRequest.With(err.Error(), "")
		}
		return serve(w, r, box, form, about)
	})
}

// authenticate checks a request's client, and notes its ID in about. If tokenNamesClient is true, a request
// may have no credentials at all. The ID then stays empty, and package grant checks that the token's client is public.
func authenticate(r *http.Request, box *seal.Box, form *oauth.Params, about *event.About, tokenNamesClient bool) *refusal.Refusal {
	id, secret, err := oauth.Credentials(r, form)
	if err != nil {
		return event.BadRequest.With(err.Error(), "")
	}
	if no := event.Repeated(form); no != nil {
		return no
	}
	if id == "" && secret == "" && tokenNamesClient {
		return nil
	}
	if no := client.Authenticate(box, id, secret); no != nil {
		return no
	}
	about.ClientID = id
	return nil
}

func (a API) endpoint(method string, serve func(http.ResponseWriter, *http.Request, *seal.Box, *event.About) *refusal.Refusal) http.Handler {
	return oauth.Endpoint(method, func(w http.ResponseWriter, r *http.Request) {
		var about event.About
		box, no := a.Box(r.Context())
		if no == nil {
			no = serve(w, r, box, &about)
		}
		if no != nil && no.Reason == event.StorageFailed && r.Context().Err() != nil {
			no = event.ClientLeft.With("", no.Received)
		}
		if no != nil {
			a.Log.Refused(r.Context(), no, &about)
			event.AsOAuth(no).Write(w, no.Status)
		}
	})
}

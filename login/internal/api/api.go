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
	maxRegistrationSize = 64 << 10         // bytes; some clients send a logo
	keysMaxAge          = 10 * time.Second // of the published keys
)

// Endpoints is one issuer's.
type Endpoints struct{ *grant.Authority }

// Metadata serves RFC 8414's document, for endpoints under base.
func (e Endpoints) Metadata(base string) http.Handler {
	m := oauth.NewMetadata(e.Issuer, base)
	m.Scopes = token.UnionScopes(e.Rules.AllScopes(), []string{"offline_access"})
	m.RevocationEndpoint, m.RevocationAuthMethods, m.ClientIDDocuments = base+"/revoke", oauth.AuthMethods, true
	return oauth.Endpoint(http.MethodGet, func(w http.ResponseWriter, _ *http.Request) { oauth.WriteJSON(w, http.StatusOK, m) })
}

// Keys serves the public keys. While storage fails, the last that were read will do.
func (e Endpoints) Keys() http.Handler {
	return e.endpoint(http.MethodGet, func(w http.ResponseWriter, r *http.Request, _ *seal.Sealer, _ *event.Details) *refusal.Refusal {
		ring, err := e.Store.Keyring(r.Context(), keysMaxAge)
		if ring == nil {
			return event.StorageFailed.WithError(err)
		}
		w.Header().Set("Cache-Control", "no-cache")
		refusal.WriteJSON(w, http.StatusOK, ring.JWKS)
		return nil
	})
}

// Register serves RFC 7591.
func (e Endpoints) Register() http.Handler {
	return e.endpoint(http.MethodPost, func(w http.ResponseWriter, r *http.Request, sealer *seal.Sealer, details *event.Details) *refusal.Refusal {
		body, err := oauth.ReadBody(w, r, maxRegistrationSize)
		if err != nil {
			return event.BadClientMetadata.With(err.Error(), "")
		}
		registration, refused := client.Register(sealer, body)
		if refused == nil {
			details.ClientName = registration.Name
			e.Log.RecordSuccess(r.Context(), event.Registered, details)
			oauth.WriteJSON(w, http.StatusCreated, registration)
		}
		return refused
	})
}

// Token serves the code and refresh grants.
func (e Endpoints) Token() http.Handler {
	return e.formEndpoint(func(w http.ResponseWriter, r *http.Request, sealer *seal.Sealer, form *oauth.Params, details *event.Details) *refusal.Refusal {
		// The grant comes before the client, since no client ID would mend a grant that is not offered.
		kind := form.Get("grant_type")
		if kind != "" && !slices.Contains(oauth.GrantTypes, kind) {
			return refuseGrantType(kind)
		}
		if refused := authenticateClient(r, sealer, form, details, kind == "refresh_token"); refused != nil {
			return refused
		}
		req := &grant.TokenRequest{ClientID: details.ClientID, Resource: form.Get("resource")}
		serve, missing := e.RedeemCode, ""
		switch kind {
		case "authorization_code":
			req.Code, req.CodeVerifier, req.RedirectURI = form.Get("code"), form.Get("code_verifier"), form.Get("redirect_uri")
			if req.Code == "" || req.CodeVerifier == "" {
				missing = "code and code_verifier"
			}
		case "refresh_token":
			serve = e.Refresh
			req.RefreshToken, req.Scopes = form.Get("refresh_token"), strings.Fields(form.Get("scope"))
			if req.RefreshToken == "" {
				missing = "refresh_token"
			}
		default:
			missing = "grant_type"
		}
		if refused := checkParams(form, missing); refused != nil {
			return refused
		}
		tokens, refused := serve(r.Context(), sealer, req, details)
		if refused == nil {
			oauth.WriteJSON(w, http.StatusOK, tokens)
		}
		return refused
	})
}

// unsupportedGrantTypes are the registered ones that are not offered. An error may repeat these, but no other text from a request.
var unsupportedGrantTypes = []string{
	"client_credentials", "password", "urn:ietf:params:oauth:grant-type:device_code",
	"urn:ietf:params:oauth:grant-type:jwt-bearer", "urn:ietf:params:oauth:grant-type:token-exchange",
}

func refuseGrantType(kind string) *refusal.Refusal {
	expected := "the grant_type " + strings.Join(oauth.GrantTypes, " or ")
	if slices.Contains(unsupportedGrantTypes, kind) {
		expected += ", not " + kind
	}
	return event.UnsupportedGrantType.With(expected, kind)
}

// Revoke serves RFC 7009.
func (e Endpoints) Revoke() http.Handler {
	return e.formEndpoint(func(w http.ResponseWriter, r *http.Request, sealer *seal.Sealer, form *oauth.Params, details *event.Details) *refusal.Refusal {
		if refused := authenticateClient(r, sealer, form, details, true); refused != nil {
			return refused
		}
		raw := form.Get("token")
		if raw == "" {
			return checkParams(form, "token")
		}
		refused := e.Authority.Revoke(r.Context(), sealer, details.ClientID, raw, details)
		if refused == nil {
			oauth.WriteJSON(w, http.StatusOK, struct{}{})
		}
		return refused
	})
}

// checkParams refuses a form in which a parameter is repeated or, unless missing is "", absent.
func checkParams(form *oauth.Params, missing string) *refusal.Refusal {
	if refused := event.CheckRepeatedParams(form); refused != nil || missing == "" {
		return refused
	}
	return event.BadRequest.With(missing, "none")
}

// formEndpoint serves a POST whose body is a form.
func (e Endpoints) formEndpoint(serve func(http.ResponseWriter, *http.Request, *seal.Sealer, *oauth.Params, *event.Details) *refusal.Refusal) http.Handler {
	return e.endpoint(http.MethodPost, func(w http.ResponseWriter, r *http.Request, sealer *seal.Sealer, details *event.Details) *refusal.Refusal {
		form, err := oauth.ReadForm(w, r)
		if err != nil {
			return event.BadRequest.With(err.Error(), "")
		}
		return serve(w, r, sealer, form, details)
	})
}

// authenticateClient checks a request's client, and notes its ID in about. If tokenNamesClient is true, a request
// may have no credentials at all. The ID then stays empty, and package grant checks that the token's client is public.
func authenticateClient(r *http.Request, sealer *seal.Sealer, form *oauth.Params, details *event.Details, tokenNamesClient bool) *refusal.Refusal {
	id, secret, err := oauth.ClientCredentials(r, form)
	if err != nil {
		return event.BadRequest.With(err.Error(), "")
	}
	if refused := event.CheckRepeatedParams(form); refused != nil {
		return refused
	}
	if id == "" && secret == "" && tokenNamesClient {
		return nil
	}
	if refused := client.Authenticate(sealer, id, secret); refused != nil {
		return refused
	}
	details.ClientID = id
	return nil
}

func (e Endpoints) endpoint(method string, serve func(http.ResponseWriter, *http.Request, *seal.Sealer, *event.Details) *refusal.Refusal) http.Handler {
	return oauth.Endpoint(method, func(w http.ResponseWriter, r *http.Request) {
		var details event.Details
		sealer, refused := e.Sealer(r.Context())
		if refused == nil {
			refused = serve(w, r, sealer, &details)
		}
		if refused != nil && refused.Reason == event.StorageFailed && r.Context().Err() != nil {
			refused = event.ClientLeft.With("", refused.Received)
		}
		if refused != nil {
			e.Log.RecordRefusal(r.Context(), refused, &details)
			event.OAuthError(refused).Write(w, refused.Status)
		}
	})
}

package devissuer

import (
	"net/http"
	"net/url"
	"strings"

	"github.com/caddymcpauth/caddy-mcp-auth/internal/oauth"
)

// grant is what the user allowed.
type grant struct {
	clientID string
	resource string
	scopes   []string
}

// authorizationRequest is a grant that waits for its code to be redeemed.
type authorizationRequest struct {
	grant
	redirectURI   string
	codeChallenge string
}

// serveAuthorize shows the consent page on GET. The page posts back to its own
// URL, so the request is checked again and nothing is held in between.
func (i *Issuer) serveAuthorize(w http.ResponseWriter, r *http.Request) {
	if r.Method != http.MethodGet && r.Method != http.MethodPost {
		w.Header().Set("Allow", "GET, POST")
		http.Error(w, "method not allowed", http.StatusMethodNotAllowed)
		return
	}
	query := r.URL.Query()

	// Until the redirect URI is known to be the client's, errors stay on this
	// page (RFC 6749 section 4.1.2.1).
	registered, ok := i.clients.get(query.Get("client_id"))
	if !ok {
		http.Error(w, "Unknown client. This issuer forgets its clients when it restarts: clear the client's saved login.", http.StatusBadRequest)
		return
	}
	if !oauth.MatchesRedirectURI(registered.RedirectURIs, query.Get("redirect_uri")) {
		http.Error(w, "The redirect_uri is not one that this client registered.", http.StatusBadRequest)
		return
	}

	response := url.Values{}
	request, refused := parseAuthorizationRequest(query)
	switch {
	case refused != nil:
		response.Set("error", refused.Code)
		response.Set("error_description", refused.Description)
	case r.Method == http.MethodGet:
		writeConsentPage(w, registered, request)
		return
	case r.PostFormValue("decision") == "allow":
		response.Set("code", i.codes.add(request))
	default:
		response.Set("error", "access_denied")
	}
	http.Redirect(w, r, oauth.AuthorizationResponseURL(request.redirectURI, i.url, query.Get("state"), response), http.StatusSeeOther)
}

func parseAuthorizationRequest(query url.Values) (authorizationRequest, *oauth.Error) {
	request := authorizationRequest{
		grant: grant{
			clientID: query.Get("client_id"),
			resource: query.Get("resource"),
			scopes:   strings.Fields(query.Get("scope")),
		},
		redirectURI:   query.Get("redirect_uri"),
		codeChallenge: query.Get("code_challenge"),
	}
	if query.Get("response_type") != "code" {
		return request, oauth.NewError("unsupported_response_type", "response_type must be code")
	}
	if !oauth.IsS256Challenge(request.codeChallenge, query.Get("code_challenge_method")) {
		return request, oauth.NewError("invalid_request", "PKCE with S256 is required")
	}
	resource, err := url.Parse(request.resource)
	if err != nil || !resource.IsAbs() || strings.Contains(request.resource, "#") || len(query["resource"]) != 1 {
		return request, oauth.NewError("invalid_target", "one resource is required: an absolute URI with no fragment")
	}
	return request, nil
}

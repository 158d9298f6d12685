package devissuer

import (
	"net/http"
	"net/url"
	"strings"

	"github.com/caddymcpauth/caddy-mcp-auth/internal/oauth"
)

// grant is the access that the user gave one client: a set of scopes at one resource.
type grant struct {
	clientID string
	resource string
	scopes   []string
}

// authorizationRequest is a parsed request to the authorization endpoint. Once the user allows it,
// it is stored under its authorization code until the client redeems that code.
type authorizationRequest struct {
	grant
	redirectURI   string
	codeChallenge string
}

// serveAuthorize is the authorization endpoint (RFC 6749 section 4.1.1). A GET shows the consent
// page, and a POST redirects to the client with the user's decision. The page posts back to its own
// URL, so the request is validated again and the issuer stores nothing between the two.
func (i *Issuer) serveAuthorize(w http.ResponseWriter, r *http.Request) {
	if r.Method != http.MethodGet && r.Method != http.MethodPost {
		w.Header().Set("Allow", "GET, POST")
		http.Error(w, "method not allowed", http.StatusMethodNotAllowed)
		return
	}
	query := r.URL.Query()

	// Until the redirect URI is known to belong to the client, errors are shown to the user instead
	// of being redirected (RFC 6749 section 4.1.2.1).
	registered, ok := i.clients.get(query.Get("client_id"))
	if !ok {
		const message = "Unknown client. This issuer forgets its clients when it restarts: clear the client's saved login."
		http.Error(w, message, http.StatusBadRequest)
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

	location := oauth.AuthorizationResponseURL(request.redirectURI, i.url, query.Get("state"), response)
	http.Redirect(w, r, location, http.StatusSeeOther)
}

// parseAuthorizationRequest reads an authorization request from its query. It requires the code
// flow, PKCE with S256, and exactly one resource (RFC 8707 section 2). It returns the request even
// with an error, because the error has to be sent to the request's redirect URI.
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
	isValidResource := err == nil && resource.IsAbs() && !strings.Contains(request.resource, "#")
	if !isValidResource || len(query["resource"]) != 1 {
		return request, oauth.NewError("invalid_target", "one resource is required: an absolute URI with no fragment")
	}
	return request, nil
}

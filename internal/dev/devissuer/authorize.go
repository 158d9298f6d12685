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

// authorization is a grant that waits for its code to be redeemed.
type authorization struct {
	grant
	redirectURI string
	challenge   string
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
	c, ok := i.clients.get(query.Get("client_id"))
	if !ok {
		http.Error(w, "Unknown client. This issuer forgets its clients when it restarts: clear the client's saved login.", http.StatusBadRequest)
		return
	}
	if !oauth.MatchesRedirectURI(c.RedirectURIs, query.Get("redirect_uri")) {
		http.Error(w, "The redirect_uri is not one that this client registered.", http.StatusBadRequest)
		return
	}

	answer := url.Values{}
	asked, refused := readAuthorization(query)
	switch {
	case refused != nil:
		answer.Set("error", refused.Code)
		answer.Set("error_description", refused.Description)
	case r.Method == http.MethodGet:
		showConsent(w, c, asked)
		return
	case r.PostFormValue("decision") == "allow":
		answer.Set("code", i.codes.add(asked))
	default:
		answer.Set("error", "access_denied")
	}
	http.Redirect(w, r, oauth.AuthorizationResponseURL(asked.redirectURI, i.url, query.Get("state"), answer), http.StatusSeeOther)
}

func readAuthorization(query url.Values) (authorization, *oauth.Error) {
	asked := authorization{
		grant: grant{
			clientID: query.Get("client_id"),
			resource: query.Get("resource"),
			scopes:   strings.Fields(query.Get("scope")),
		},
		redirectURI: query.Get("redirect_uri"),
		challenge:   query.Get("code_challenge"),
	}
	if query.Get("response_type") != "code" {
		return asked, oauth.NewError("unsupported_response_type", "response_type must be code")
	}
	if !oauth.IsS256Challenge(asked.challenge, query.Get("code_challenge_method")) {
		return asked, oauth.NewError("invalid_request", "PKCE with S256 is required")
	}
	resource, err := url.Parse(asked.resource)
	if err != nil || !resource.IsAbs() || strings.Contains(asked.resource, "#") || len(query["resource"]) != 1 {
		return asked, oauth.NewError("invalid_target", "one resource is required: an absolute URI with no fragment")
	}
	return asked, nil
}

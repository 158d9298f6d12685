package mockidp

import (
	"crypto/rand"
	"html/template"
	"maps"
	"net/http"
	"net/url"
	"slices"
	"strings"
	"time"
)

const (
	codeLifetime = 10 * time.Minute
	// codeSweepThreshold is the number of unredeemed codes at which the expired ones are deleted.
	codeSweepThreshold = 4096

	// entraMaxStateLength is the longest state parameter that the mock of Entra accepts.
	entraMaxStateLength = 1700
	// entraResourceRefusal is Entra's error description for a resource parameter (RFC 8707).
	entraResourceRefusal = "AADSTS901002: The 'resource' request parameter is not supported."
)

// pendingCode is an authorization code that has been issued and not yet redeemed.
type pendingCode struct {
	account *account
	// request is the query of the authorization request.
	request            url.Values
	grantsRefreshToken bool
	expires            time.Time
}

// signInPage asks for a user name. Its template argument is the name that it suggests.
var signInPage = template.Must(template.New("").Parse(`<!doctype html>
<html lang="en">
<meta name="viewport" content="width=device-width, initial-scale=1">
<meta name="color-scheme" content="light dark">
<title>Mock provider</title>
<body style="font: 1rem/1.5 system-ui; max-width: 24rem; margin: 4rem auto; padding: 0 1rem">
<h1>Mock provider</h1>
<p>This stands in for your identity provider. Any name signs in, with no password.</p>
<form method="post">
<label>User <input name="login" value="{{.}}" required autofocus></label>
<button>Sign in</button>
</form>
</html>`))

// serveAuthorize is the authorization endpoint. It shows an error page for some problems, such as
// an unknown client or redirect URI, and redirects to the client with any other error. For a valid
// request, it shows the sign-in page if it does not yet know who the user is, and otherwise
// redirects with an authorization code.
func (p *Provider) serveAuthorize(w http.ResponseWriter, r *http.Request, behavior Behavior) {
	query := r.URL.Query()
	if message := p.errorPageMessage(query); message != "" {
		http.Error(w, message, http.StatusBadRequest)
		return
	}

	user := signingInUser(r, behavior)
	response := url.Values{}
	errorCode, description := p.checkAuthorizationRequest(query)
	switch {
	case errorCode != "":
		response.Set("error", errorCode)
		response.Set("error_description", description)
	case behavior.DenySignIn:
		response.Set("error", "access_denied")
	case user == "":
		w.Header().Set("Content-Type", "text/html; charset=utf-8")
		_ = signInPage.Execute(w, "alice") // The browser may have disconnected.
		return
	default:
		response = p.signIn(user, query)
	}

	if query.Has("state") {
		response.Set("state", query.Get("state"))
	}
	if p.profile.sendsIssuer {
		response.Set("iss", p.Issuer())
	}
	if behavior.EditCallback != nil {
		behavior.EditCallback(response)
	}
	http.Redirect(w, r, query.Get("redirect_uri")+"?"+response.Encode(), http.StatusFound)
}

// signingInUser returns the name submitted on the sign-in page, or else the request's login_hint,
// or else the Behavior's AutoUser. It returns "" if the sign-in page has to be shown.
func signingInUser(r *http.Request, behavior Behavior) string {
	if user := r.PostForm.Get("login"); user != "" {
		return user
	}
	if hint := r.URL.Query().Get("login_hint"); hint != "" {
		return hint
	}
	return behavior.AutoUser
}

// errorPageMessage checks an authorization request for the problems that the provider shows to the
// user on an error page, instead of redirecting to the client. It returns the page's text, or "" if
// the request has none of those problems.
func (p *Provider) errorPageMessage(query url.Values) string {
	for name, values := range query {
		if len(values) > 1 {
			return "The parameter " + name + " is repeated."
		}
	}

	switch {
	case query.Get("client_id") != p.ClientID:
		return "The app is not known."
	case !slices.Contains(p.RedirectURIs, query.Get("redirect_uri")):
		return "The redirect_uri is not one of the app's: " + query.Get("redirect_uri")
	case p.Vendor == Entra && len(query.Get("state")) > entraMaxStateLength:
		return "AADSTS90015: Requested query string is too long."
	case p.Vendor == Entra && query.Get("prompt") == "consent":
		return "AADSTS90094: Need admin approval. Users of this tenant can't consent to apps."
	}
	return ""
}

// checkAuthorizationRequest returns the OAuth error that is redirected to the client, or an empty
// code if the request is valid. It requires state, PKCE and, except at GitHub, a nonce, even where
// the real vendor does not.
func (p *Provider) checkAuthorizationRequest(query url.Values) (code, description string) {
	scopes := parseScopes(query)
	switch {
	case query.Get("state") == "":
		return "invalid_request", "state is required"
	case query.Get("code_challenge") == "" || query.Get("code_challenge_method") != "S256":
		return "invalid_request", "PKCE with S256 is required"
	case p.Vendor == GitHub:
		// GitHub is not an OpenID provider, so the remaining checks do not apply.
		return "", ""
	case query.Get("response_type") != "code":
		return "unsupported_response_type", "only code is supported"
	case !slices.Contains(scopes, "openid"):
		return "invalid_scope", "openid is required"
	case query.Get("nonce") == "":
		return "invalid_request", "nonce is required"
	case p.Vendor == Entra && query.Has("resource"):
		return "invalid_request", entraResourceRefusal
	}

	for _, scope := range scopes {
		if !p.acceptsScope(scope) {
			return "invalid_scope", "unknown scope " + scope
		}
	}
	return "", ""
}

// acceptsScope reports whether a client may request scope. The generic OIDC provider accepts any
// scope. A vendor accepts those in its discovery document, and the scopes of its APIs, which are
// recognized by a dot or a slash.
func (p *Provider) acceptsScope(scope string) bool {
	isAPIScope := strings.ContainsAny(scope, "./")
	return p.Vendor == OIDC || slices.Contains(p.profile.scopes, scope) || isAPIScope
}

// signIn signs the named user in for the authorization request in query. It returns the parameters
// of the authorization response: a new authorization code, or access_denied for a disabled user.
func (p *Provider) signIn(name string, query url.Values) url.Values {
	p.mu.Lock()
	defer p.mu.Unlock()

	user := p.findOrCreateAccount(name)
	if user.disabled {
		return url.Values{"error": {"access_denied"}, "error_description": {"The account is disabled."}}
	}
	grantsRefreshToken := p.grantsRefreshToken(user, query)
	user.consented = true

	if len(p.codes) >= codeSweepThreshold {
		maps.DeleteFunc(p.codes, func(_ string, code pendingCode) bool { return time.Now().After(code.expires) })
	}
	code := rand.Text()
	p.codes[code] = pendingCode{
		account:            user,
		request:            query,
		grantsRefreshToken: grantsRefreshToken,
		expires:            time.Now().Add(codeLifetime),
	}
	return url.Values{"code": {code}}
}

// grantsRefreshToken reports whether the vendor issues a refresh token for this authorization
// request. Most vendors require the offline_access scope, and some always issue one. Google requires
// access_type=offline, and after a user's first consent also prompt=consent. The caller must hold
// p.mu.
func (p *Provider) grantsRefreshToken(user *account, query url.Values) bool {
	switch p.Vendor {
	case Google:
		showsConsentScreen := !user.consented || slices.Contains(strings.Fields(query.Get("prompt")), "consent")
		return query.Get("access_type") == "offline" && showsConsentScreen
	case Cognito, GitHub, Keycloak:
		return true
	default:
		return slices.Contains(parseScopes(query), "offline_access")
	}
}

// parseScopes splits the form's scope parameter at spaces, and also at commas, which GitHub allows.
func parseScopes(form url.Values) []string {
	return strings.Fields(strings.ReplaceAll(form.Get("scope"), ",", " "))
}

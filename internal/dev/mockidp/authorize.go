package mockidp

import (
	"cmp"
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
	codeLifetime        = 10 * time.Minute
	entraMaxStateLength = 1700
)

type pendingCode struct {
	account            *account
	request            url.Values
	grantsRefreshToken bool
	expires            time.Time
}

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

func (p *Provider) serveAuthorize(w http.ResponseWriter, r *http.Request, now Behavior) {
	query := r.URL.Query()
	if problem := p.errorPageMessage(query); problem != "" {
		http.Error(w, problem, http.StatusBadRequest)
		return
	}
	user := cmp.Or(r.PostForm.Get("login"), query.Get("login_hint"), now.AutoUser)
	answer := url.Values{}
	code, description := p.checkAuthorizationRequest(query)
	switch {
	case code != "":
		answer.Set("error", code)
		answer.Set("error_description", description)
	case now.Deny:
		answer.Set("error", "access_denied")
	case user == "":
		w.Header().Set("Content-Type", "text/html; charset=utf-8")
		_ = signInPage.Execute(w, "alice") // the browser may have gone
		return
	default:
		answer = p.signIn(user, query)
	}
	if query.Has("state") {
		answer.Set("state", query.Get("state"))
	}
	if p.profile.sendsIssuer {
		answer.Set("iss", p.Issuer())
	}
	if now.EditCallback != nil {
		now.EditCallback(answer)
	}
	http.Redirect(w, r, query.Get("redirect_uri")+"?"+answer.Encode(), http.StatusFound)
}

// errorPageMessage returns the error that is shown to the user, and not sent to the app.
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
	case p.Shape == Entra && len(query.Get("state")) > entraMaxStateLength:
		return "AADSTS90015: Requested query string is too long."
	case p.Shape == Entra && query.Get("prompt") == "consent":
		return "AADSTS90094: Need admin approval. Users of this tenant can't consent to apps."
	}
	return ""
}

// checkAuthorizationRequest is stricter than the vendors in one way: it requires state, PKCE and a nonce.
func (p *Provider) checkAuthorizationRequest(query url.Values) (code, description string) {
	scopes := parseScopes(query)
	switch {
	case query.Get("state") == "":
		return "invalid_request", "state is required"
	case query.Get("code_challenge") == "" || query.Get("code_challenge_method") != "S256":
		return "invalid_request", "PKCE with S256 is required"
	case p.Shape == GitHub:
		return "", ""
	case query.Get("response_type") != "code":
		return "unsupported_response_type", "only code is supported"
	case !slices.Contains(scopes, "openid"):
		return "invalid_scope", "openid is required"
	case query.Get("nonce") == "":
		return "invalid_request", "nonce is required"
	case p.Shape == Entra && query.Has("resource"):
		return "invalid_request", "AADSTS901002: The 'resource' request parameter is not supported."
	}
	for _, scope := range scopes {
		// The scopes of a vendor's APIs are URLs, or have a dot or a slash. The plain provider takes any.
		if p.Shape != OIDC && !slices.Contains(p.profile.scopes, scope) && !strings.ContainsAny(scope, "./") {
			return "invalid_scope", "unknown scope " + scope
		}
	}
	return "", ""
}

func (p *Provider) signIn(user string, query url.Values) url.Values {
	p.mu.Lock()
	defer p.mu.Unlock()
	a := p.findOrCreateAccount(user)
	if a.disabled {
		return url.Values{"error": {"access_denied"}, "error_description": {"The account is disabled."}}
	}
	offline := slices.Contains(parseScopes(query), "offline_access")
	switch p.Shape {
	case Google:
		offline = query.Get("access_type") == "offline" && (!a.consented || slices.Contains(strings.Fields(query.Get("prompt")), "consent"))
	case Cognito, GitHub, Keycloak:
		offline = true
	}
	a.consented = true
	if len(p.codes) >= 4096 {
		maps.DeleteFunc(p.codes, func(_ string, c pendingCode) bool { return time.Now().After(c.expires) })
	}
	code := rand.Text()
	p.codes[code] = pendingCode{a, query, offline, time.Now().Add(codeLifetime)}
	return url.Values{"code": {code}}
}

func parseScopes(form url.Values) []string {
	return strings.Fields(strings.ReplaceAll(form.Get("scope"), ",", " "))
}

package browser

import (
	"crypto/sha256"
	_ "embed"
	"encoding/base64"
	"html/template"
	"net/http"
	"net/url"

	"github.com/caddymcpauth/caddy-mcp-auth/internal/oauth"
	"github.com/caddymcpauth/caddy-mcp-auth/internal/refusal"
	"github.com/caddymcpauth/caddy-mcp-auth/login/internal/event"
	"github.com/caddymcpauth/caddy-mcp-auth/login/internal/grant"
)

var (
	//go:embed pages.html
	pageMarkup string

	//go:embed pages.css
	stylesheet string

	// pages has the templates "consent" and "error", which include the stylesheet inline.
	pages = template.Must(template.New("").Funcs(template.FuncMap{
		"style": func() template.CSS { return template.CSS(stylesheet) },
	}).Parse(pageMarkup))

	stylesheetDigest = sha256.Sum256([]byte(stylesheet))

	// contentSecurityPolicy allows nothing but the inline stylesheet. It has no form-action, because
	// Chrome would apply that directive to the redirects that follow the consent form.
	contentSecurityPolicy = "default-src 'none'; " +
		"style-src 'sha256-" + base64.StdEncoding.EncodeToString(stylesheetDigest[:]) + "'; " +
		"base-uri 'none'; frame-ancestors 'none'"
)

// setSecurityHeaders keeps a response from being framed, sniffed or cached, and its URL from being
// sent to other sites as the referrer. It sets no Cross-Origin-Opener-Policy, because a client that
// signs in through a pop-up would then not receive the result.
func setSecurityHeaders(header http.Header) {
	header.Set("Content-Security-Policy", contentSecurityPolicy)
	header.Set("X-Frame-Options", "DENY")
	header.Set("X-Content-Type-Options", "nosniff")
	header.Set("Referrer-Policy", "same-origin")
	header.Set("Cache-Control", "no-store")
}

// destination describes where a redirect URI leads, so that a page can say it in plain words.
// Exactly one field is set.
type destination struct {
	// Loopback is the host and port of a URI on the user's own computer.
	Loopback string

	// Host is the host of an https URI.
	Host string

	// App is the private-use scheme of a native app, followed by a colon (RFC 8252 section 7.1).
	App string
}

// destinationOf returns the destination of a redirect URI, which must have been validated already.
func destinationOf(redirectURI string) destination {
	u, _ := oauth.ParseRedirectURI(redirectURI)
	switch {
	case oauth.IsLoopback(u):
		return destination{Loopback: u.Host}
	case u.Scheme == "https":
		return destination{Host: u.Host}
	default:
		return destination{App: u.Scheme + ":"}
	}
}

// consentPage is the data of the template "consent". The template also reads the fields of the
// embedded request by name.
type consentPage struct {
	*grant.AuthRequest

	ServerName   string
	ProviderName string
	Destination  destination

	// ProviderScopes are the scopes that the sign-in will request from the provider.
	ProviderScopes []string

	// FormPath is the form's action, and SealedFlow is the value of its hidden field.
	FormPath   string
	SealedFlow string
}

// showConsent writes the consent page for an authorization request. The page's form posts sealedFlow
// back with the user's decision.
func (e *Endpoints) showConsent(w http.ResponseWriter, req *grant.AuthRequest, providerScopes []string, sealedFlow string) {
	renderPage(w, http.StatusOK, "consent", consentPage{
		AuthRequest:    req,
		ServerName:     e.Name,
		ProviderName:   e.ProviderName,
		Destination:    destinationOf(req.RedirectURI),
		ProviderScopes: providerScopes,
		FormPath:       e.FormPath,
		SealedFlow:     sealedFlow,
	})
}

// errorPage is the data of the template "error".
type errorPage struct {
	ServerName   string
	ProviderName string

	// Message is for the user. ReasonCode and Remedy are shown in the footer, for the operator.
	Message    string
	ReasonCode string
	Remedy     string

	// UserDeclined is true if the user pressed Deny.
	UserDeclined bool

	// UserNotAllowed is true if the user signed in, but the config does not admit the account.
	// Account then names that account, and Advice has anything that the user can do about it.
	UserNotAllowed bool
	Account        string
	Advice         []string

	// ReturnURL is a link that takes the error to the client, and Destination is where it leads.
	// Both are empty if the client's redirect URI has not been validated.
	ReturnURL   template.URL
	Destination destination
}

// writeRefusal sends a refusal to the client's redirect URI as an OAuth error if that is safe, and
// otherwise shows an error page (RFC 6749 section 4.1.2.1). A user who is not allowed and a failure
// of storage always get a page. A page links back to the client if the redirect URI is valid.
func (e *Endpoints) writeRefusal(state *requestState, refused *refusal.Refusal) {
	page := errorPage{
		ServerName:     e.Name,
		ProviderName:   e.ProviderName,
		Message:        event.Describe(refused),
		ReasonCode:     refused.Code,
		Remedy:         refused.Remedy,
		UserDeclined:   refused.Reason == event.UserDeclined,
		UserNotAllowed: refused.Reason == event.UserNotAllowed,
	}
	if page.UserNotAllowed {
		page.Account = state.account.Label()
		page.Advice = state.account.Advice()
	}

	if state.flow != nil {
		oauthErr := event.OAuthError(refused)
		returnURL := e.responseURL(state.flow, url.Values{
			"error":             {oauthErr.Code},
			"error_description": {oauthErr.Description},
		})
		needsPage := page.UserNotAllowed || refused.Reason == event.StorageFailed
		if !needsPage && e.mayRedirectError(state) {
			redirect(state.w, returnURL)
			return
		}

		// html/template would reject a native app's scheme in a plain string. The conversion is safe
		// because oauth.ParseRedirectURI has refused the dangerous schemes.
		page.ReturnURL = template.URL(returnURL)
		page.Destination = destinationOf(state.flow.Request.RedirectURI)
	}

	status := refused.Status
	if status == http.StatusUnauthorized {
		status = http.StatusBadRequest // A 401 asks for HTTP credentials, which a page does not want.
	}
	renderPage(state.w, status, "error", page)
}

// mayRedirectError reports whether an error may be sent to the validated redirect URI of state.flow
// without making this server an open redirector. Under redirect_uris any, anyone can choose that URI,
// so the user must have pressed a button and the URI must be on loopback or a well-known client's.
func (e *Endpoints) mayRedirectError(state *requestState) bool {
	if !e.Redirects.AllowsAny {
		return true
	}
	return state.userHasDecided && e.Redirects.Trusts(state.flow.Request.RedirectURI)
}

// renderPage writes an HTML response from the named template in pages.html.
func renderPage[T consentPage | errorPage](w http.ResponseWriter, status int, templateName string, page T) {
	w.Header().Set("Content-Type", "text/html; charset=utf-8")
	w.WriteHeader(status)

	// The templates are tested, so an error here means that the browser has disconnected.
	_ = pages.ExecuteTemplate(w, templateName, page)
}

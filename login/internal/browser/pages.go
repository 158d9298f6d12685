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
	markup string
	//go:embed pages.css
	style string

	pages = template.Must(template.New("").Funcs(template.FuncMap{"style": func() template.CSS { return template.CSS(style) }}).Parse(markup))

	styleDigest = sha256.Sum256([]byte(style))

	// It has no form-action, which Chrome would apply to the redirects that follow the form.
	contentSecurityPolicy = "default-src 'none'; style-src 'sha256-" + base64.StdEncoding.EncodeToString(styleDigest[:]) + "'; base-uri 'none'; frame-ancestors 'none'"
)

// setSecurityHeaders sets no Cross-Origin-Opener-Policy: a client that logs in through a pop-up would lose its result.
func setSecurityHeaders(header http.Header) {
	header.Set("Content-Security-Policy", contentSecurityPolicy)
	header.Set("X-Frame-Options", "DENY")
	header.Set("X-Content-Type-Options", "nosniff")
	header.Set("Referrer-Policy", "same-origin")
	header.Set("Cache-Control", "no-store")
}

// destination is where a result will go, in a user's words.
type destination struct{ Loopback, Host, App string }

func destinationOf(redirect string) destination {
	switch u, _ := oauth.ParseRedirectURI(redirect); { // it was checked
	case oauth.IsLoopback(u):
		return destination{Loopback: u.Host}
	case u.Scheme == "https":
		return destination{Host: u.Host}
	default:
		return destination{App: u.Scheme + ":"}
	}
}

type consentPage struct {
	Server, Provider string
	*grant.AuthRequest
	To               destination
	ScopesAtProvider []string
	Action, Form     string
}

func (e *Endpoints) showConsent(w http.ResponseWriter, req *grant.AuthRequest, providerScopes []string, form string) {
	renderPage(w, http.StatusOK, "consent", consentPage{
		Server: e.Name, Provider: e.ProviderName, AuthRequest: req, To: destinationOf(req.RedirectURI),
		ScopesAtProvider: providerScopes, Action: e.FormPath, Form: form,
	})
}

type errorPage struct {
	Server, Provider string
	Reason, Message  string
	Remedy, Account  string
	Declined         bool         // the user pressed Deny
	Refused          bool         // the user is, and not the request
	Advice           []string     // for a refused user
	Back             template.URL // takes the error to the client
	To               destination
}

// writeRefusal sends an error to the client only if that can't make this server a redirector for strangers, and else shows it.
func (e *Endpoints) writeRefusal(state *requestState, refused *refusal.Refusal) {
	page := errorPage{Server: e.Name, Provider: e.ProviderName, Reason: refused.Code, Message: event.Describe(refused), Remedy: refused.Remedy}
	page.Refused = refused.Reason == event.UserNotAllowed
	if page.Refused {
		page.Account, page.Advice = state.account.Label(), state.account.Advice()
	}
	page.Declined = refused.Reason == event.UserDeclined
	if state.flow != nil {
		failure := event.OAuthError(refused)
		back := e.responseURL(state.flow, url.Values{"error": {failure.Code}, "error_description": {failure.Description}})
		trusted := !e.Redirects.AllowsAny || state.userHasDecided && e.Redirects.Trusts(state.flow.Request.RedirectURI)
		if trusted && !page.Refused && refused.Reason != event.StorageFailed {
			redirect(state.w, back)
			return
		}
		// html/template would refuse an app's own scheme. ParseRedirect has refused the unsafe ones.
		page.Back, page.To = template.URL(back), destinationOf(state.flow.Request.RedirectURI)
	}
	status := refused.Status
	if status == http.StatusUnauthorized {
		status = http.StatusBadRequest // a page asks for no credentials
	}
	renderPage(state.w, status, "error", page)
}

func renderPage[T consentPage | errorPage](w http.ResponseWriter, status int, name string, page T) {
	w.Header().Set("Content-Type", "text/html; charset=utf-8")
	w.WriteHeader(status)
	_ = pages.ExecuteTemplate(w, name, page) // it fails only if the browser has gone
}

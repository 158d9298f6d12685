package devissuer

import (
	"cmp"
	_ "embed"
	"html/template"
	"net/http"
)

//go:embed consent.html
var consentHTML string

var consentPage = template.Must(template.New("consent").Parse(consentHTML))

// consentPageData has the values that consent.html shows.
type consentPageData struct {
	Client      string
	User        string
	Resource    string
	Scopes      []string
	RedirectURI string
}

// writeConsentPage writes the page that asks the user to allow or deny a client's request. Its
// Content-Security-Policy forbids framing, so that another site can't trick the user into a click.
func writeConsentPage(w http.ResponseWriter, registered client, request authorizationRequest) {
	w.Header().Set("Content-Type", "text/html; charset=utf-8")
	w.Header().Set("Content-Security-Policy", "default-src 'none'; style-src 'unsafe-inline'; frame-ancestors 'none'")

	// Execute fails only if the browser has disconnected.
	_ = consentPage.Execute(w, consentPageData{
		Client:      cmp.Or(registered.Name, "An unnamed client"),
		User:        User,
		Resource:    request.resource,
		Scopes:      request.scopes,
		RedirectURI: request.redirectURI,
	})
}

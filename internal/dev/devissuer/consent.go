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

type consentPageData struct {
	Client      string
	User        string
	Resource    string
	Scopes      []string
	RedirectURI string
}

func writeConsentPage(w http.ResponseWriter, registered client, request authorizationRequest) {
	w.Header().Set("Content-Type", "text/html; charset=utf-8")
	w.Header().Set("Content-Security-Policy", "default-src 'none'; style-src 'unsafe-inline'; frame-ancestors 'none'")
	_ = consentPage.Execute(w, consentPageData{ // fails only if the browser has left
		Client:      cmp.Or(registered.Name, "An unnamed client"),
		User:        User,
		Resource:    request.resource,
		Scopes:      request.scopes,
		RedirectURI: request.redirectURI,
	})
}

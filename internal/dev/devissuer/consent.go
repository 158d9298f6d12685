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

type consent struct {
	Client      string
	User        string
	Resource    string
	Scopes      []string
	RedirectURI string
}

func showConsent(w http.ResponseWriter, c client, asked authorization) {
	w.Header().Set("Content-Type", "text/html; charset=utf-8")
	w.Header().Set("Content-Security-Policy", "default-src 'none'; style-src 'unsafe-inline'; frame-ancestors 'none'")
	_ = consentPage.Execute(w, consent{ // fails only if the browser has left
		Client:      cmp.Or(c.Name, "An unnamed client"),
		User:        User,
		Resource:    asked.resource,
		Scopes:      asked.scopes,
		RedirectURI: asked.redirectURI,
	})
}

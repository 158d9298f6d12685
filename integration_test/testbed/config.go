package testbed

import (
	"strings"
)

// Site is a Caddyfile with one block.
func Site(issuerOptions, options string) string {
	return ":$PORT {\nmcp_auth {\nresource $RESOURCE\nissuer $ISSUER {\n" + issuerOptions + "\n}\n" + options + "\n}\n$PROXY\n}"
}

func (b *Bed) Expand(text string) string {
	text = strings.ReplaceAll(text, "$PROXY", "reverse_proxy $UPSTREAM {\nheader_up Host {upstream_hostport}\n}")
	return strings.NewReplacer("$PORT", b.Port, "$ORIGIN", b.Origin, "$RESOURCE", b.Resource,
		"$ISSUER", b.Issuer.URL, "$UPSTREAM", b.Upstream.Address).Replace(text)
}

// Config completes a Caddyfile with global options, and leaves JSON as it is.
func (b *Bed) Config(text string) string {
	if !strings.HasPrefix(text, `{"`) {
		text = "{\nauto_https off\ndefault_bind 127.0.0.1\npersist_config off\nskip_install_trust\n" + b.GlobalOptions + "\n}\n" + text
	}
	return b.Expand(text)
}

const (
	WarningUnguarded = "is unguarded"
	WarningUnserved  = "no route serves"
	WarningUnreached = "reaches this block"
)

var ShortPlaceholders = strings.NewReplacer("{arg.", "{http.mcp_auth.arguments.", "{claim.", "{http.mcp_auth.claims.", " ; ", "\n")

func RuleSite(rule string) string {
	return Site("", "claim_header X-Auth-Team team\nallow_origins https://app.example.com\npolicy {\n"+ShortPlaceholders.Replace(rule)+"\n}")
}

// BlockFor is a block for a path of the bed's origin.
func BlockFor(matcher, path, options string) string {
	return "mcp_auth " + matcher + " {\nresource $ORIGIN" + path + "\nissuer $ISSUER\n" + options + "\n}\n"
}

// ReasonSite is site, with each request's reason code in the response header X-Reason.
func ReasonSite(issuerOptions, options string) string {
	return strings.Replace(Site(issuerOptions, options), "$PROXY", "header >X-Reason {http.mcp_auth.reason}\n$PROXY", 1)
}

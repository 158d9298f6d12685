package testbed

import (
	"strings"
)

// Config turns a test's config into one that Caddy can load. It expands the bed's variables, and
// gives a Caddyfile the global options that keep Caddy on loopback and away from the machine's
// certificates and saved config. A JSON config only has its variables expanded.
func (b *Bed) Config(text string) string {
	if isJSON := strings.HasPrefix(text, `{"`); isJSON {
		return b.Expand(text)
	}
	globalOptions := `{
auto_https off
default_bind 127.0.0.1
persist_config off
skip_install_trust
` + b.GlobalOptions + `
}
`
	return b.Expand(globalOptions + text)
}

// Expand replaces these variables in text:
//
//	$PORT      the port of Caddy's site
//	$ORIGIN    the origin of Caddy's site
//	$RESOURCE  the URL of the protected resource
//	$ISSUER    the URL of the bed's issuer
//	$UPSTREAM  the host and port of the bed's upstream
//	$PROXY     a whole reverse_proxy directive for that upstream
func (b *Bed) Expand(text string) string {
	text = strings.ReplaceAll(text, "$PROXY", "reverse_proxy $UPSTREAM {\nheader_up Host {upstream_hostport}\n}")
	return strings.NewReplacer(
		"$PORT", b.Port,
		"$ORIGIN", b.Origin,
		"$RESOURCE", b.Resource,
		"$ISSUER", b.Issuer.URL,
		"$UPSTREAM", b.Upstream.Address,
	).Replace(text)
}

// Site returns a Caddyfile in which one mcp_auth block guards the bed's upstream. issuerOptions
// goes inside the block's issuer, and options inside the block itself.
func Site(issuerOptions, options string) string {
	return `:$PORT {
mcp_auth {
resource $RESOURCE
issuer $ISSUER {
` + issuerOptions + `
}
` + options + `
}
$PROXY
}`
}

// ReasonSite is like Site, and also puts each request's reason code in the response header
// X-Reason, where Bed.WantReason reads it.
func ReasonSite(issuerOptions, options string) string {
	return strings.Replace(Site(issuerOptions, options), "$PROXY", "header >X-Reason {http.mcp_auth.reason}\n$PROXY", 1)
}

// RuleSite returns a Site whose policy has these rules, which may use the abbreviations of
// ShortPlaceholders. To give rules some headers to match on, the block sends the claim "team" as
// X-Auth-Team, and allows the origin https://app.example.com.
func RuleSite(rules string) string {
	return Site("", `claim_header X-Auth-Team team
allow_origins https://app.example.com
policy {
`+ShortPlaceholders.Replace(rules)+`
}`)
}

// ShortPlaceholders expands the abbreviations that let a rule fit in a table row: {arg.x} and
// {claim.x} for the plugin's placeholders, and " ; " for a line break.
var ShortPlaceholders = strings.NewReplacer(
	"{arg.", "{http.mcp_auth.arguments.",
	"{claim.", "{http.mcp_auth.claims.",
	" ; ", "\n",
)

// BlockFor returns an mcp_auth directive, with a final line break, that trusts the bed's issuer.
// Its resource is resourcePath on the bed's origin. The matcher and the options may be empty.
func BlockFor(matcher, resourcePath, options string) string {
	return `mcp_auth ` + matcher + ` {
resource $ORIGIN` + resourcePath + `
issuer $ISSUER
` + options + `
}
`
}

// LoginSite returns a Caddyfile with an mcp_login and one mcp_auth block that trusts it.
// loginOptions must include the provider. LoginBed.Site fills in the bed's own provider.
func LoginSite(loginOptions, authOptions string) string {
	return `:$PORT {
mcp_login {
issuer $ORIGIN
` + loginOptions + `
}
mcp_auth {
resource $RESOURCE
issuer $ORIGIN
` + authOptions + `
}
$PROXY
}`
}

// SiteWith returns a Caddyfile with one site on the bed's port, with each directive on a new line.
func SiteWith(directives ...string) string {
	return ":$PORT {\n" + strings.Join(directives, "\n") + "\n}"
}

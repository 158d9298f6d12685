package main

import (
	_ "embed"
	"fmt"
	"strings"
	"text/template"

	"github.com/caddyserver/caddy/v2"
	"github.com/caddyserver/caddy/v2/caddyconfig"
	_ "github.com/caddyserver/caddy/v2/modules/standard"

	_ "github.com/caddymcpauth/caddy-mcp-auth"
)

// The demo has two Caddyfiles: one trusts the development issuer, and the other, for -login, runs
// mcp_login. Tests replace the templates with broken copies of the sources.
var (
	//go:embed Caddyfile.tmpl
	caddyfileSource string
	//go:embed Caddyfile.login.tmpl
	loginCaddyfileSource string

	caddyfileTemplate      = template.Must(template.New("Caddyfile").Parse(caddyfileSource))
	loginCaddyfileTemplate = template.Must(template.New("Caddyfile").Parse(loginCaddyfileSource))
)

// caddyfileValues are the values that the Caddyfile templates refer to.
type caddyfileValues struct {
	// Storage is the directory for Caddy's file storage.
	Storage string
	// Site is the origin that Caddy serves.
	Site string
	// Resource is the URL of the protected MCP endpoint.
	Resource string
	// Issuer is the URL of the development issuer or, with -login, of the mock identity provider.
	Issuer string
	// Upstream is the host and port of the sample MCP server.
	Upstream string
}

// startCaddy fills in a Caddyfile template and runs Caddy with it in this process. It returns the
// Caddyfile, so that the demo can print it.
func startCaddy(source *template.Template, values caddyfileValues) (string, error) {
	var caddyfile strings.Builder
	if err := source.Execute(&caddyfile, values); err != nil {
		return "", fmt.Errorf("writing the Caddyfile: %w", err)
	}
	config, _, err := caddyconfig.GetAdapter("caddyfile").Adapt([]byte(caddyfile.String()), nil)
	if err != nil {
		return "", fmt.Errorf("reading the Caddyfile: %w", err)
	}
	if err := caddy.Load(config, true); err != nil {
		return "", fmt.Errorf("starting Caddy: %w", err)
	}
	return caddyfile.String(), nil
}

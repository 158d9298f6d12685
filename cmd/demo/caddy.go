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

var (
	//go:embed Caddyfile.tmpl
	caddyfileSource string
	//go:embed Caddyfile.login.tmpl
	loginCaddyfileSource string

	caddyfileTemplate      = template.Must(template.New("Caddyfile").Parse(caddyfileSource))
	loginCaddyfileTemplate = template.Must(template.New("Caddyfile").Parse(loginCaddyfileSource))
)

type caddyfileValues struct {
	Storage, Site, Resource, Issuer, Upstream string
}

// startCaddy runs Caddy in this process, and returns the Caddyfile that it loaded.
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

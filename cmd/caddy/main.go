// Command caddy is Caddy with its standard modules and this plugin's modules. It runs the plugin
// from a checkout without xcaddy.
package main

import (
	caddycmd "github.com/caddyserver/caddy/v2/cmd"
	_ "github.com/caddyserver/caddy/v2/modules/standard"

	_ "github.com/caddymcpauth/caddy-mcp-auth"
)

func main() {
	caddycmd.Main()
}

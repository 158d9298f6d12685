package client

import (
	"slices"

	"github.com/caddymcpauth/caddy-mcp-auth/internal/oauth"
)

var loopbackCallbacks = []string{"http://localhost/callback", "http://127.0.0.1/callback"}

// known has the documents of the widely used clients, whose hosts refuse some data centres. They follow
// published copies of October 2026. A document is fetched all the same for a redirect URI that is not here.
var known = map[string]oauth.Client{
	"https://claude.ai/oauth/mcp-oauth-client-metadata": {
		Name: "Claude", RedirectURIs: []string{"https://claude.ai/api/mcp/auth_callback", "https://claude.com/api/mcp/auth_callback"},
	},
	"https://claude.ai/oauth/claude-code-client-metadata": {Name: "Claude Code", RedirectURIs: loopbackCallbacks},
	"https://chatgpt.com/oauth/client.json": {
		Name: "ChatGPT", RedirectURIs: []string{"https://chatgpt.com/connector_platform_oauth_redirect"},
	},
	"https://chatgpt.com/oauth/codex/client.json": {Name: "Codex", RedirectURIs: loopbackCallbacks},
	"https://vscode.dev/oauth/client-metadata.json": {
		Name: "Visual Studio Code", RedirectURIs: []string{"http://127.0.0.1:33418/", "https://vscode.dev/redirect"},
	},
	"https://cursor.com/oauth/mcp-client.json": {
		Name: "Cursor", RedirectURIs: []string{"http://localhost:8787/callback", "https://www.cursor.com/agents/mcp/oauth/callback", "cursor://anysphere.cursor-mcp/oauth/callback"},
	},
}

// registeredOnly are the URIs that those clients register, and have in no document.
var registeredOnly = []string{"https://insiders.vscode.dev/redirect"}

func isKnownRedirect(uri string) bool {
	for _, c := range known {
		if slices.Contains(c.RedirectURIs, uri) {
			return true
		}
	}
	return slices.Contains(registeredOnly, uri)
}

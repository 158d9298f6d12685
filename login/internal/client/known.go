package client

import (
	"slices"

	"github.com/caddymcpauth/caddy-mcp-auth/internal/oauth"
)

var loopbackCallbacks = []string{"http://localhost/callback", "http://127.0.0.1/callback"}

// knownClients has built-in copies of the metadata documents of widely used clients, by client ID,
// because the hosts of those documents refuse requests from some data centres. The entries follow
// published copies of October 2026. The real document is still fetched if a request has a redirect
// URI that the copy lacks.
var knownClients = map[string]oauth.Client{
	"https://claude.ai/oauth/mcp-oauth-client-metadata": {
		Name:         "Claude",
		RedirectURIs: []string{"https://claude.ai/api/mcp/auth_callback", "https://claude.com/api/mcp/auth_callback"},
	},
	"https://claude.ai/oauth/claude-code-client-metadata": {
		Name:         "Claude Code",
		RedirectURIs: loopbackCallbacks,
	},
	"https://chatgpt.com/oauth/client.json": {
		Name:         "ChatGPT",
		RedirectURIs: []string{"https://chatgpt.com/connector_platform_oauth_redirect"},
	},
	"https://chatgpt.com/oauth/codex/client.json": {
		Name:         "Codex",
		RedirectURIs: loopbackCallbacks,
	},
	"https://vscode.dev/oauth/client-metadata.json": {
		Name:         "Visual Studio Code",
		RedirectURIs: []string{"http://127.0.0.1:33418/", "https://vscode.dev/redirect"},
	},
	"https://cursor.com/oauth/mcp-client.json": {
		Name: "Cursor",
		RedirectURIs: []string{
			"http://localhost:8787/callback",
			"https://www.cursor.com/agents/mcp/oauth/callback",
			"cursor://anysphere.cursor-mcp/oauth/callback",
		},
	},
}

// otherKnownRedirectURIs are redirect URIs that well-known clients register, and that are in none of
// the documents above. They follow the vendors' docs and public reports.
var otherKnownRedirectURIs = []string{
	"https://insiders.vscode.dev/redirect",
	"https://vertexaisearch.cloud.google.com/oauth-redirect",      // Gemini Enterprise
	"https://teams.microsoft.com/api/platform/v1.0/oAuthRedirect", // Microsoft 365 Copilot
	"https://www.perplexity.ai/rest/connections/oauth_callback",
	"https://callback.mistral.ai/v1/integrations_auth/oauth2_callback",
	"https://grok.com/connectors-oauth-exchange-code/",
}

// perUserPrefixes maps the common prefix of a product's redirect URIs to the product's name, for
// products that have a separate URI for each user or tool. These URIs are not allowed by default,
// because anyone with an account at the product can get one. A refusal suggests the pattern to add.
var perUserPrefixes = map[string]string{
	"https://global.consent.azure-apim.net/redirect/":                       "Copilot Studio",
	"https://oauth-redirect.googleusercontent.com/r/user_bound_custom-mcp-": "the Gemini app",
}

// isKnownRedirectURI reports whether uri is exactly a redirect URI of a well-known client. Such a
// URI is allowed without a redirect_uris line.
func isKnownRedirectURI(uri string) bool {
	for _, metadata := range knownClients {
		if slices.Contains(metadata.RedirectURIs, uri) {
			return true
		}
	}
	return slices.Contains(otherKnownRedirectURIs, uri)
}

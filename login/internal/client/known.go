package client

import (
	"slices"

	"github.com/caddymcpauth/caddy-mcp-auth/internal/oauth"
)

var loopbackCallbacks = []string{"http://localhost/callback", "http://127.0.0.1/callback"}

// knownClients has the documents of the widely used clients, whose hosts refuse some data centres. They follow
// published copies of October 2026. A document is fetched all the same for a redirect URI that is not here.
var knownClients = map[string]oauth.Client{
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

// otherKnownRedirectURIs are the URIs of known clients that are in no document. They follow the vendors' docs and public reports.
var otherKnownRedirectURIs = []string{
	"https://insiders.vscode.dev/redirect",
	"https://vertexaisearch.cloud.google.com/oauth-redirect",      // Gemini Enterprise
	"https://teams.microsoft.com/api/platform/v1.0/oAuthRedirect", // Microsoft 365 Copilot
	"https://www.perplexity.ai/rest/connections/oauth_callback",
	"https://callback.mistral.ai/v1/integrations_auth/oauth2_callback",
	"https://grok.com/connectors-oauth-exchange-code/",
}

// perUserPrefixes begin the URIs of clients that have one for each user or tool. They are
// not allowed by default, since anyone with an account there can have one. A refusal suggests the pattern.
var perUserPrefixes = map[string]string{
	"https://global.consent.azure-apim.net/redirect/":                       "Copilot Studio",
	"https://oauth-redirect.googleusercontent.com/r/user_bound_custom-mcp-": "the Gemini app",
}

func isKnownRedirectURI(uri string) bool {
	for _, c := range knownClients {
		if slices.Contains(c.RedirectURIs, uri) {
			return true
		}
	}
	return slices.Contains(otherKnownRedirectURIs, uri)
}

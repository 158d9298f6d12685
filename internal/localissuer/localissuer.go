// Package localissuer is all that mcp_auth knows of mcp_login: an issuer in its own config, which it can ask without HTTP.
package localissuer

import (
	"context"

	"github.com/caddyserver/caddy/v2"

	"github.com/caddymcpauth/caddy-mcp-auth/internal/identity"
	"github.com/caddymcpauth/caddy-mcp-auth/internal/mcp/policy"
	"github.com/caddymcpauth/caddy-mcp-auth/internal/refusal"
)

// AppID names the app that is the Directory.
const AppID = "mcp_login"

// Resource is what a block tells an issuer of itself.
type Resource struct {
	URL                   string
	Scopes                []string            // that every token needs
	NamedScopes           []string            // all that the block names
	Implies               map[string][]string // for each scope, those that it grants
	Claims                []policy.Claim      // that the block or a rule asks for
	ReadClaims            []string            // that it reads in another way, as in claim_header or match
	ForwardsProviderToken bool                // it has upstream_token provider
	RequiresDPoP          bool
}

// Issuer is one mcp_login.
type Issuer interface {
	identity.SignatureVerifier

	// CheckLogin says whether the login behind a verified token goes on, and notes in who how long that answer holds.
	// If acting is true, it also notes the user's token at the provider.
	CheckLogin(ctx context.Context, caller *identity.Identity, acting bool) *refusal.Refusal

	// HandleUpstream401 is told that an upstream refused that token. It returns nil unless the provider's side explains that.
	HandleUpstream401(ctx context.Context, caller *identity.Identity) *refusal.Refusal
}

// Registry has the issuers of one config.
type Registry interface {
	// Attach makes r a resource of the issuer with this URL. It returns nil if that is none of the config's.
	Attach(issuerURL string, r Resource) (Issuer, error)
}

// Load returns the Directory of the config that is being loaded.
func Load(ctx caddy.Context) (Registry, error) {
	app, err := ctx.App(AppID)
	if err != nil {
		return nil, err
	}
	return app.(Registry), nil
}

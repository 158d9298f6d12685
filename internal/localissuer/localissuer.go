// Package localissuer defines the interface between an mcp_auth block and a local issuer, which is
// an mcp_login in the same Caddy config. A block calls a local issuer directly, without HTTP, and
// knows nothing of mcp_login beyond this package.
//
// The login package implements the interfaces. The top-level package attaches each block to its
// local issuers, and the tokencheck, forward and response steps use them during requests.
package localissuer

import (
	"context"

	"github.com/caddyserver/caddy/v2"

	"github.com/caddymcpauth/caddy-mcp-auth/internal/identity"
	"github.com/caddymcpauth/caddy-mcp-auth/internal/mcp/policy"
	"github.com/caddymcpauth/caddy-mcp-auth/internal/refusal"
)

// AppID is the ID of the Caddy app that implements Registry.
const AppID = "mcp_login"

// Resource describes an mcp_auth block to a local issuer. The issuer uses it to decide which scopes
// and claims to put in the block's access tokens, and to warn of requirements that it can't meet.
type Resource struct {
	// URL is the block's resource option.
	URL string

	// Scopes are the scopes that the block requires of every access token.
	Scopes []string

	// NamedScopes are all the scopes that the block's config mentions for access tokens.
	NamedScopes []string

	// ScopeImplies maps each scope to the other scopes that it grants.
	ScopeImplies map[string][]string

	// Claims are the claim and claim_like requirements of the block and of its rules.
	Claims []policy.Claim

	// IndirectlyReadClaims names the claims that the block reads in other ways, such as claim_header or match.
	IndirectlyReadClaims []string

	// ForwardsProviderToken is true if the block has `upstream_token provider`.
	ForwardsProviderToken bool

	// RequiresDPoP is true if the block has `dpop required`.
	RequiresDPoP bool
}

// Issuer is one mcp_login, as an mcp_auth block sees it.
type Issuer interface {
	identity.SignatureVerifier

	// CheckLogin returns a refusal unless the login that a verified access token belongs to is still
	// active, and the issuer's current config still allows the user and the token's scopes. It
	// updates caller with how long that result may be cached. If forwardProviderToken is true, it
	// also sets caller.ProviderToken to the user's token from the identity provider, or refuses if it
	// can't.
	CheckLogin(ctx context.Context, caller *identity.Identity, forwardProviderToken bool) *refusal.Refusal

	// HandleUpstream401 is called when an upstream has refused caller.ProviderToken, usually with a
	// 401. If the cause is on the provider's side, such as a revoked or replaced token, it returns
	// the refusal to send to the client. Otherwise it returns nil.
	HandleUpstream401(ctx context.Context, caller *identity.Identity) *refusal.Refusal
}

// Registry has the local issuers of one config.
type Registry interface {
	// Attach registers resource with the local issuer that has this URL, and returns that issuer. It
	// returns a nil Issuer if no mcp_login in the config has the URL. It fails if the URL is invalid,
	// or is a local issuer's URL written differently.
	Attach(issuerURL string, resource Resource) (Issuer, error)
}

// Load returns the Registry of the mcp_login issuers in the config that is being loaded.
func Load(ctx caddy.Context) (Registry, error) {
	app, err := ctx.App(AppID)
	if err != nil {
		return nil, err
	}
	return app.(Registry), nil
}

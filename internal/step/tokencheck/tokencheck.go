// Package tokencheck is the step that verifies a JWT, an opaque access token or an API key, and
// returns the caller's identity. It caches nothing itself.
//
// The mcp_auth handler calls it for each token that is not in the handler's cache of verified
// tokens. Other steps reuse some of its reasons, and the explain command shows its Stages.
package tokencheck

import (
	"context"
	"errors"
	"net/url"
	"strings"
	"time"

	"github.com/caddymcpauth/caddy-mcp-auth/internal/identity"
	"github.com/caddymcpauth/caddy-mcp-auth/internal/localissuer"
	"github.com/caddymcpauth/caddy-mcp-auth/internal/oauth/issuer"
	"github.com/caddymcpauth/caddy-mcp-auth/internal/oauth/token"
	"github.com/caddymcpauth/caddy-mcp-auth/internal/refusal"
	"github.com/caddymcpauth/caddy-mcp-auth/internal/step/credential"
)

// Settings say which tokens one mcp_auth block accepts.
type Settings struct {
	// Resource is the block's resource URL, which a token's audience must name.
	Resource string
	// URL is Resource, parsed.
	URL     *url.URL
	Issuers []*Issuer
	// APIKeys maps the SHA-256 of each API key to its config.
	APIKeys map[token.Digest]*APIKey
	// Leeway is the clock skew that is tolerated in exp and nbf.
	Leeway time.Duration
	// ScopeImplies maps a scope to the scopes that it directly grants too.
	ScopeImplies map[string][]string
	// ForwardsProviderToken is true under upstream_token provider. A local issuer then adds the
	// user's token at the identity provider to the identity.
	ForwardsProviderToken bool
}

// Issuer says how the tokens of one authorization server are verified and read.
type Issuer struct {
	// URL must equal a token's iss claim exactly.
	URL      string
	Verifier identity.SignatureVerifier
	// Client calls the issuer's endpoints. It is required for introspection.
	Client *issuer.Client
	// Local is nil unless the issuer is an mcp_login in the same config. It is then the same
	// object as Verifier.
	Local localissuer.Issuer

	// Algorithms lists the accepted values of a JWT's alg.
	Algorithms []string
	// RequireATJWT requires a JWT's typ to be at+jwt (RFC 9068 section 4).
	RequireATJWT bool

	// IntrospectOpaque sends the tokens that are not JWTs to this issuer. Only one issuer of a block
	// may have it, so that no issuer sees another's tokens.
	IntrospectOpaque bool
	// IntrospectJWTs introspects a verified JWT too, so that its revocation takes effect.
	IntrospectJWTs bool

	// Audience lists the audiences that are accepted besides the resource URL.
	Audience      []string
	AudienceClaim string
	// SubjectClaims names the claims that may contain the subject, in order of preference. If it is
	// empty, the subject is sub, or else the client ID.
	SubjectClaims []string
	// ScopeClaims names the claims that contain scopes. If it is empty, the first that is present
	// of scope, scp and scopes is used.
	ScopeClaims []string
	// ScopePrefix is put before each of a token's scopes that does not begin with it.
	ScopePrefix string
}

// Checker verifies tokens for one mcp_auth block. It is safe for concurrent use.
type Checker struct {
	Settings
	issuersByURL map[string]*Issuer
	// opaqueIssuer is the issuer that introspects opaque tokens, or nil.
	opaqueIssuer *Issuer
	// impliedScopes maps a scope to all that it grants, directly or through other scopes.
	impliedScopes map[string][]string
}

// New returns a Checker with the given settings.
func New(settings Settings) *Checker {
	c := &Checker{
		Settings:      settings,
		issuersByURL:  map[string]*Issuer{},
		impliedScopes: transitiveImplications(settings.ScopeImplies),
	}
	for _, iss := range settings.Issuers {
		c.issuersByURL[iss.URL] = iss
		if iss.IntrospectOpaque {
			c.opaqueIssuer = iss
		}
	}
	return c
}

// Check verifies a credential as an API key, a JWT or an opaque token, whichever it is. It returns
// either the caller's identity or a refusal. It may block while it waits for an issuer's keys or
// for introspection. Proof of possession is not checked here, but by package step/possession.
func (c *Checker) Check(ctx context.Context, cred credential.Credential) (*identity.Identity, *refusal.Refusal) {
	if mistake := token.DescribeMistake(cred.Token); mistake != "" {
		return nil, refuseHeaderMistake(mistake)
	}

	jwt, err := token.Parse(cred.Token)
	isJWT := err == nil
	if c.isAPIKeyCandidate(cred, isJWT) {
		return c.checkAPIKey(cred)
	}
	if isJWT {
		return c.checkJWT(ctx, cred, jwt)
	}

	isOpaque := errors.Is(err, token.ErrOpaque)
	isEncrypted := errors.Is(err, token.ErrEncrypted)
	switch {
	case !isOpaque && !isEncrypted, !token.FitsInHeader(cred.Token):
		return nil, malformedToken.WithError(err)
	case c.opaqueIssuer != nil:
		return c.checkOpaque(ctx, cred)
	case isEncrypted:
		return nil, encryptedToken.With("a signed JWT", err.Error())
	}
	return nil, opaqueToken.With("a signed JWT", err.Error())
}

// refuseHeaderMistake returns the refusal for an Authorization header that was put together
// wrongly. mistake is the result of token.DescribeMistake.
func refuseHeaderMistake(mistake string) *refusal.Refusal {
	remedy := "correct the Authorization header in the client's config, or remove it so that the client logs in"
	if mistake == token.JoinedHeaders {
		remedy = "remove the second Authorization header from the client's config, or from the proxy that adds it"
	}
	return malformedToken.With("Bearer, and then an access token", mistake).WithRemedy(remedy)
}

// describeIssuers returns the URLs of the mcp_auth block's issuers, separated by spaces, for a log.
func (c *Checker) describeIssuers() string {
	var urls []string
	for _, iss := range c.Issuers {
		urls = append(urls, iss.URL)
	}
	return strings.Join(urls, " ")
}

// RefusalForIssuerError returns the refusal for a failed introspection or token exchange. The
// reason is CredentialsRefused if the issuer rejected the plugin's client credentials, IssuerBusy
// if too many requests are waiting for the issuer, and otherwise fallback.
func RefusalForIssuerError(fallback *refusal.Reason, err error) *refusal.Refusal {
	if endpointErr, ok := errors.AsType[*issuer.EndpointError](err); ok && endpointErr.RefusesCredentials() {
		return CredentialsRefused.WithError(err)
	}
	if errors.Is(err, issuer.ErrBusy) {
		return IssuerBusy.WithError(err)
	}
	return fallback.WithError(err)
}

// Package tokencheck makes every check on a token, and returns the identity in it. It remembers nothing.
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

// Settings say which tokens one block takes.
type Settings struct {
	Resource              string
	URL                   *url.URL // Resource, parsed
	Issuers               []*Issuer
	APIKeys               map[token.Digest]*APIKey
	Leeway                time.Duration
	ScopeImplies          map[string][]string
	ForwardsProviderToken bool // the upstream gets the user's token at a sibling's provider
}

// Issuer says how one issuer's tokens are read.
type Issuer struct {
	URL      string
	Verifier identity.SignatureVerifier
	Client   *issuer.Client     // needed for introspection
	Local    localissuer.Issuer // Remote again, if it is an mcp_login of the same config

	Algorithms   []string
	RequireATJWT bool

	IntrospectOpaque, IntrospectJWTs bool

	Audience      []string // besides the resource
	AudienceClaim string
	SubjectClaims []string // the first with content counts; empty: sub, or else the client ID
	ScopeClaims   []string // empty: the first present of the usual ones
	ScopePrefix   string
}

// Checker is one block's.
type Checker struct {
	Settings
	issuersByURL  map[string]*Issuer
	opaqueIssuer  *Issuer // the one that takes opaque tokens, if any
	impliedScopes map[string][]string
}

// New returns a Checker.
func New(s Settings) *Checker {
	c := &Checker{Settings: s, issuersByURL: map[string]*Issuer{}, impliedScopes: transitiveImplications(s.ScopeImplies)}
	for _, iss := range s.Issuers {
		if c.issuersByURL[iss.URL] = iss; iss.IntrospectOpaque {
			c.opaqueIssuer = iss
		}
	}
	return c
}

// Check may call an issuer, and wait for its keys.
func (c *Checker) Check(ctx context.Context, sent credential.Credential) (*identity.Identity, *refusal.Refusal) {
	if slip := token.DescribeMistake(sent.Token); slip != "" {
		remedy := "repair the header where the client is configured, or remove it so that the client logs in"
		if slip == token.JoinedHeaders {
			remedy = "remove the second Authorization header, which is set by hand in the client or added by a proxy"
		}
		return nil, malformedToken.With("Bearer, and then an access token", slip).WithRemedy(remedy)
	}
	t, err := token.Parse(sent.Token)
	switch opaque, encrypted := errors.Is(err, token.ErrOpaque), errors.Is(err, token.ErrEncrypted); {
	case c.isAPIKeyCandidate(sent, err == nil):
		return c.checkAPIKey(sent)
	case err == nil:
		return c.checkJWT(ctx, sent, t)
	case !opaque && !encrypted, !token.FitsInHeader(sent.Token):
		return nil, malformedToken.WithError(err)
	case c.opaqueIssuer != nil:
		return c.checkOpaque(ctx, sent)
	case encrypted:
		return nil, encryptedToken.With("a signed JWT", err.Error())
	}
	return nil, opaqueToken.With("a signed JWT", err.Error())
}

func (c *Checker) describeIssuers() string {
	var urls []string
	for _, iss := range c.Issuers {
		urls = append(urls, iss.URL)
	}
	return strings.Join(urls, " ")
}

// RefusalForIssuerError says why a call that carried our credentials gave no verdict.
func RefusalForIssuerError(otherwise *refusal.Reason, err error) *refusal.Refusal {
	if answer, ok := errors.AsType[*issuer.EndpointError](err); ok && answer.RefusesCredentials() {
		return CredentialsRefused.WithError(err)
	}
	if errors.Is(err, issuer.ErrBusy) {
		return IssuerBusy.WithError(err)
	}
	return otherwise.WithError(err)
}

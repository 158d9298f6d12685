package tokencheck

import (
	"fmt"
	"time"

	"github.com/caddymcpauth/caddy-mcp-auth/internal/identity"
	"github.com/caddymcpauth/caddy-mcp-auth/internal/mcp/policy"
	"github.com/caddymcpauth/caddy-mcp-auth/internal/oauth/token"
	"github.com/caddymcpauth/caddy-mcp-auth/internal/refusal"
	"github.com/caddymcpauth/caddy-mcp-auth/internal/step/credential"
)

// NoExpiry is the Expiry of an API key that never expires.
var NoExpiry = time.Date(9999, time.December, 31, 23, 59, 59, 0, time.UTC)

// expectedAPIKey is what a refusal and the explain command show as expected of an API key.
const expectedAPIKey = "a key whose hash is in an api_key"

// loggedDigestSize is how many bytes of an unknown key's hash are logged.
const loggedDigestSize = 4

// APIKey is the identity that an api_key option gives to a caller that has the key.
type APIKey struct {
	// Name becomes the caller's subject.
	Name   string
	Scopes []string
	Claims token.Claims
	Expiry time.Time
}

// isAPIKeyCandidate reports whether a credential must be checked as an API key and in no other way.
// That is so if it is not a JWT, and it contains what looks like a key, has a configured key's
// hash, or is a configured key without its prefix. This keeps introspection from showing such a key
// to an issuer. In an mcp_auth block without issuers, every credential is checked as a key.
func (c *Checker) isAPIKeyCandidate(cred credential.Credential, isJWT bool) bool {
	if len(c.Issuers) == 0 {
		return true
	}
	if isJWT {
		return false
	}
	return token.ContainsAPIKey(cred.Token) ||
		c.APIKeys[cred.Digest] != nil ||
		c.findAPIKey(token.APIKeyPrefix+cred.Token) != nil
}

// findAPIKey returns the configured API key whose hash is that of rawKey, or nil.
func (c *Checker) findAPIKey(rawKey string) *APIKey { return c.APIKeys[token.Sum(rawKey)] }

// checkAPIKey returns the identity for an API key, or a refusal if the key is unknown or has
// expired. It looks the key up by its hash, so its timing reveals nothing about any key.
func (c *Checker) checkAPIKey(cred credential.Credential) (*identity.Identity, *refusal.Refusal) {
	key := c.APIKeys[cred.Digest]
	if key == nil || !token.IsAPIKey(cred.Token) {
		return nil, c.refuseUnknownAPIKey(cred)
	}

	// The leeway does not apply, because no other machine's clock is involved.
	if now := time.Now(); !now.Before(key.Expiry) {
		return nil, apiKeyExpired.With(
			"expires after "+formatTime(now),
			key.Name+", which expired at "+formatTime(key.Expiry),
		)
	}
	return c.APIKeyIdentity(key), nil
}

// APIKeyIdentity returns a new identity for a caller that has the key. It does not check whether
// the key has expired.
func (c *Checker) APIKeyIdentity(key *APIKey) *identity.Identity {
	return &identity.Identity{
		Caller:        policy.Caller{Claims: key.Claims, Scopes: c.withImpliedScopes(key.Scopes)},
		Issuer:        identity.APIKeyIssuer,
		Subject:       key.Name,
		ClientID:      key.Claims.ClientID(),
		GrantedScopes: key.Scopes,
		Expiry:        key.Expiry,
		ValidUntil:    key.Expiry,
	}
}

// refuseUnknownAPIKey returns the refusal for a credential that is not one of the mcp_auth block's
// API keys, with a remedy for the most likely mistake. The refusal never quotes any part of the
// credential.
func (c *Checker) refuseUnknownAPIKey(cred credential.Credential) *refusal.Refusal {
	const sendWholeKey = "have the client send Bearer and then the whole key, with nothing around it"
	refused := unknownAPIKey.With(expectedAPIKey, fmt.Sprintf("a key whose hash begins %x", cred.Digest[:loggedDigestSize]))
	hasPrefix := token.IsAPIKey(cred.Token)

	switch {
	case c.APIKeys[cred.Digest] != nil:
		// The hash is configured, so only the missing prefix can have caused the refusal.
		refused.Received = "a key that does not begin with " + token.APIKeyPrefix
		refused.Remedy = "replace the key with one from caddy mcp-auth new-key"
	case !hasPrefix && token.ContainsAPIKey(cred.Token):
		refused.Received = "a key that was altered, or has other text before it"
		refused.Remedy = sendWholeKey
	case !hasPrefix && c.findAPIKey(token.APIKeyPrefix+cred.Token) != nil:
		refused.Received = "a key without its prefix " + token.APIKeyPrefix
		refused.Remedy = sendWholeKey
	case !hasPrefix:
		refused.Received = "a token that is not an API key"
		refused.Remedy = "this block has no issuer; have the client send an API key, or add the token's issuer to the block"
	case len(c.APIKeys) == 0:
		refused.Remedy = "this block has no api_key; add the key to every mcp_auth block that its requests pass through"
	case c.findAPIKey(cred.Token+"\n") != nil, c.findAPIKey(cred.Token+"\r\n") != nil:
		refused.Remedy = "the configured sha256 is of the key followed by a line break, which echo adds; hash the key alone"
	case len(cred.Token) != token.APIKeySize:
		refused.Received += fmt.Sprintf(", with %d characters where a key from new-key has %d", len(cred.Token), token.APIKeySize)
	}
	return refused
}

// apiKeyStages describes the checks of checkAPIKey for the explain command.
func (c *Checker) apiKeyStages(cred credential.Credential) []refusal.Stage {
	var key APIKey
	if found := c.APIKeys[cred.Digest]; found != nil {
		key = *found
	}
	expiry := "expires " + formatTime(key.Expiry)
	if key.Expiry.Equal(NoExpiry) {
		expiry = "no expiry"
	}

	return []refusal.Stage{
		refusal.NewStage("api key", expectedAPIKey, key.Name, credential.TooLarge, malformedToken, unknownAPIKey),
		refusal.NewStage("time", "valid at "+formatTime(time.Now()), expiry, apiKeyExpired),
	}
}

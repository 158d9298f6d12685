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

// NoExpiry is the expiry of an API key that has none.
var NoExpiry = time.Date(9999, time.December, 31, 23, 59, 59, 0, time.UTC)

// APIKey is what the config says of a key's holder.
type APIKey struct {
	Name   string
	Scopes []string
	Claims token.Claims
	Expiry time.Time
}

// isAPIKeyCandidate reports whether only API keys may judge a token, so that no issuer sees it.
func (c *Checker) isAPIKeyCandidate(sent credential.Credential, isJWT bool) bool {
	return len(c.Issuers) == 0 ||
		!isJWT && (token.ContainsAPIKey(sent.Token) || c.APIKeys[sent.Digest] != nil || c.findAPIKey(token.APIKeyPrefix+sent.Token) != nil)
}

func (c *Checker) findAPIKey(raw string) *APIKey { return c.APIKeys[token.Sum(raw)] }

// checkAPIKey looks a key up by its hash, so the time that this takes tells nothing of any key.
func (c *Checker) checkAPIKey(sent credential.Credential) (*identity.Identity, *refusal.Refusal) {
	key := c.APIKeys[sent.Digest]
	if key == nil || !token.IsAPIKey(sent.Token) {
		return nil, c.refuseUnknownAPIKey(sent)
	}
	// There is no leeway, since no other clock has a say.
	if now := time.Now(); !now.Before(key.Expiry) {
		return nil, apiKeyExpired.With("expires after "+formatTime(now), key.Name+", which expired at "+formatTime(key.Expiry))
	}
	return c.APIKeyIdentity(key), nil
}

// APIKeyIdentity returns a new identity for whoever has the key.
func (c *Checker) APIKeyIdentity(key *APIKey) *identity.Identity {
	return &identity.Identity{
		Caller: policy.Caller{Claims: key.Claims, Scopes: c.withImpliedScopes(key.Scopes)},
		Issuer: identity.APIKeyIssuer, Subject: key.Name, ClientID: key.Claims.ClientID(),
		GrantedScopes: key.Scopes, Expiry: key.Expiry, ValidUntil: key.Expiry,
	}
}

const expectedAPIKey = "a key whose hash is in an api_key"

// refuseUnknownAPIKey repeats no part of what was sent.
func (c *Checker) refuseUnknownAPIKey(sent credential.Credential) *refusal.Refusal {
	const sendAsPrinted = "have the client send Bearer and then the whole key, with nothing around it"
	refused := unknownAPIKey.With(expectedAPIKey, fmt.Sprintf("a key whose hash begins %x", sent.Digest[:4]))
	switch isKey := token.IsAPIKey(sent.Token); {
	case c.APIKeys[sent.Digest] != nil:
		refused.Received, refused.Remedy = "a key that does not begin with "+token.APIKeyPrefix, "replace it with one from caddy mcp-auth new-key"
	case !isKey && token.ContainsAPIKey(sent.Token):
		refused.Received, refused.Remedy = "a key that was altered, or has other text before it", sendAsPrinted
	case !isKey && c.findAPIKey(token.APIKeyPrefix+sent.Token) != nil:
		refused.Received, refused.Remedy = "a key without its "+token.APIKeyPrefix, sendAsPrinted
	case !isKey:
		refused.Received, refused.Remedy = "a token that is no API key", "this block has no issuer; have the client send a key, or add the token's issuer"
	case len(c.APIKeys) == 0:
		refused.Remedy = "this block has no api_key; a key must be in each block that its requests pass"
	case c.findAPIKey(sent.Token+"\n") != nil, c.findAPIKey(sent.Token+"\r\n") != nil:
		refused.Remedy = "its sha256 was taken with a line break after the key, as echo adds; take it of the key alone"
	case len(sent.Token) != token.APIKeySize:
		refused.Received += fmt.Sprintf(", with %d characters where new-key's have %d", len(sent.Token), token.APIKeySize)
	}
	return refused
}

// apiKeyStages follows checkAPIKey.
func (c *Checker) apiKeyStages(sent credential.Credential) []refusal.Stage {
	var key APIKey
	if found := c.APIKeys[sent.Digest]; found != nil {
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

// Package identity says who is calling.
package identity

import (
	"context"
	"sync/atomic"
	"time"

	"github.com/caddymcpauth/caddy-mcp-auth/internal/mcp/policy"
	"github.com/caddymcpauth/caddy-mcp-auth/internal/mcp/session"
	"github.com/caddymcpauth/caddy-mcp-auth/internal/oauth/issuer"
	"github.com/caddymcpauth/caddy-mcp-auth/internal/oauth/token"
)

// APIKeyIssuer is the issuer of whoever holds an API key. A real issuer is a URL.
const APIKeyIssuer = "api_key"

// Identity is what a good token says, however it was verified. Requests share it, so it never changes once it is cached.
type Identity struct {
	policy.Caller
	Issuer, Subject, ClientID string
	Granted                   []string // the token's own scopes, without implied ones
	Expiry                    time.Time

	// What the token is bound to: thumbprints of a DPoP key and of a certificate.
	ProofKey, Certificate string

	// Worked out once, for every request with this token.
	Headers    []Header
	UnmetClaim *policy.Claim // of the block's claims

	// The verdict holds between these times and, for a JWT, while Signer has these Keys.
	From, Until time.Time
	Signer      Signer
	Keys        *issuer.KeySet

	// For a token of an mcp_login in the same config: the verdict also holds only while Changes is Seen.
	Changes       *atomic.Uint64
	Seen          uint64
	ProviderToken string // under upstream_token provider, the upstream's Authorization

	SourceSize int // of the token or the introspection's answer, in bytes
}

// Signer has an issuer's keys.
type Signer interface {
	// Keys returns the same pointer for as long as the keys are the same, or nil if there are none.
	Keys() *issuer.KeySet

	// Verify returns the keys that it went by. Any error but issuer.ErrUnknownKey and issuer.ErrBadSignature is no verdict.
	Verify(ctx context.Context, t *token.JWT) (*issuer.KeySet, error)
}

// Header is one that the upstream gets.
type Header struct{ Name, Value string }

// Holds reports whether a full check would give this identity now.
func (who *Identity) Holds(now time.Time) bool {
	return !now.Before(who.From) && now.Before(who.Until) && (who.Keys == nil || who.Keys == who.Signer.Keys()) &&
		(who.Changes == nil || who.Changes.Load() == who.Seen)
}

// EndBy shortens the time for which the verdict holds.
func (who *Identity) EndBy(limit time.Time) {
	if limit.Before(who.Until) {
		who.Until = limit
	}
}

// What an entry of a cache and a scope take in memory, besides their text.
const entryOverhead, scopeOverhead = 640, 32

// Size returns the bytes that it takes in a cache, roughly.
func (who *Identity) Size() uint32 {
	size := who.SourceSize + len(who.ProviderToken) + entryOverhead + who.Claims.Overhead() + scopeOverhead*(len(who.Granted)+len(who.Scopes))
	for _, header := range who.Headers {
		size += 2 * len(header.Value) // once more for the text that it was made from
	}
	return uint32(size)
}

// HasAPIKey reports whether the caller sent an API key, which must go no further.
func (who *Identity) HasAPIKey() bool { return who != nil && who.Issuer == APIKeyIssuer }

// AsCaller returns what a policy judges, which is nil without a token.
func (who *Identity) AsCaller() *policy.Caller {
	if who == nil {
		return nil
	}
	return &who.Caller
}

// AsOwner returns whom the caller's sessions belong to. Without a token, that is the zero Owner.
func (who *Identity) AsOwner() session.Owner {
	if who == nil {
		return session.Owner{}
	}
	return session.Owner{Issuer: who.Issuer, Subject: who.Subject}
}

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
	GrantedScopes             []string // the token's own scopes, without implied ones
	Expiry                    time.Time

	// What the token is bound to: thumbprints of a DPoP key and of a certificate.
	DPoPThumbprint, CertificateThumbprint string

	// Worked out once, for every request with this token.
	Headers    []Header
	UnmetClaim *policy.Claim // of the block's claims

	// The verdict holds between these times and, for a JWT, while Signer has these Keys.
	ValidFrom, ValidUntil time.Time
	Verifier              SignatureVerifier
	Keys                  *issuer.KeySet

	// For a token of an mcp_login in the same config: the verdict also holds only while Changes is Seen.
	ChangeCounter   *atomic.Uint64
	SeenChangeCount uint64
	ProviderToken   string // under upstream_token provider, the upstream's Authorization

	SourceSize int // of the token or the introspection's answer, in bytes
}

// SignatureVerifier has an issuer's keys.
type SignatureVerifier interface {
	// Keys returns the same pointer for as long as the keys are the same, or nil if there are none.
	Keys() *issuer.KeySet

	// Verify returns the keys that it went by. Any error but issuer.ErrUnknownKey and issuer.ErrBadSignature is no verdict.
	Verify(ctx context.Context, t *token.JWT) (*issuer.KeySet, error)
}

// Header is one that the upstream gets.
type Header struct{ Name, Value string }

// IsValidAt reports whether a full check would give this identity now.
func (caller *Identity) IsValidAt(now time.Time) bool {
	return !now.Before(caller.ValidFrom) && now.Before(caller.ValidUntil) && (caller.Keys == nil || caller.Keys == caller.Verifier.Keys()) &&
		(caller.ChangeCounter == nil || caller.ChangeCounter.Load() == caller.SeenChangeCount)
}

// LimitValidity shortens the time for which the verdict holds.
func (caller *Identity) LimitValidity(limit time.Time) {
	if limit.Before(caller.ValidUntil) {
		caller.ValidUntil = limit
	}
}

// What an entry of a cache and a scope take in memory, besides their text.
const entryOverhead, scopeOverhead = 640, 32

// Size returns the bytes that it takes in a cache, roughly.
func (caller *Identity) Size() uint32 {
	size := caller.SourceSize + len(caller.ProviderToken) + entryOverhead + caller.Claims.Overhead() + scopeOverhead*(len(caller.GrantedScopes)+len(caller.Scopes))
	for _, header := range caller.Headers {
		size += 2 * len(header.Value) // once more for the text that it was made from
	}
	return uint32(size)
}

// HasAPIKey reports whether the caller sent an API key, which must go no further.
func (caller *Identity) HasAPIKey() bool { return caller != nil && caller.Issuer == APIKeyIssuer }

// PolicyCaller returns what a policy judges, which is nil without a token.
func (caller *Identity) PolicyCaller() *policy.Caller {
	if caller == nil {
		return nil
	}
	return &caller.Caller
}

// SessionOwner returns whom the caller's sessions belong to. Without a token, that is the zero Owner.
func (caller *Identity) SessionOwner() session.Owner {
	if caller == nil {
		return session.Owner{}
	}
	return session.Owner{Issuer: caller.Issuer, Subject: caller.Subject}
}

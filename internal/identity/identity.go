// Package identity defines the authenticated caller of a request.
//
// The tokencheck step creates an Identity from an access token or API key, a local issuer may add
// to it, and the top-level package caches it. The later steps, the placeholders and the logs read
// it.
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

// APIKeyIssuer is the Issuer of a caller who sent an API key. It can't equal a real issuer, which
// is always a URL.
const APIKeyIssuer = "api_key"

// Identity describes the caller behind a valid JWT, introspected token or API key. A nil *Identity
// is an anonymous caller. Concurrent requests share a cached Identity, so it must not be modified
// after it has been cached.
type Identity struct {
	// Caller has the claims and scopes, implied ones included, that rules are evaluated against.
	policy.Caller

	Issuer   string
	Subject  string
	ClientID string

	// GrantedScopes are the token's own scopes, without implied ones.
	GrantedScopes []string

	// Expiry is when the token or API key expires.
	Expiry time.Time

	// DPoPThumbprint identifies the DPoP key that the token is bound to (RFC 9449, section 6), if any.
	DPoPThumbprint string

	// CertificateThumbprint identifies the client certificate that the token is bound to (RFC 8705,
	// section 3.1), if any.
	CertificateThumbprint string

	// Headers are the identity headers for the upstream. They are computed once for all requests with
	// this token.
	Headers []Header

	// UnmetClaim is the first of the block's required claims that the token lacks, or nil. It is also
	// computed once.
	UnmetClaim *policy.Claim

	// ValidFrom and ValidUntil limit when the identity may be used without verifying the token again.
	ValidFrom  time.Time
	ValidUntil time.Time

	// Keys is the key set that verified a JWT, and is nil for other credentials. The identity is valid
	// only while Verifier still has that key set.
	Verifier SignatureVerifier
	Keys     *issuer.KeySet

	// ChangeCounter is set only for a token from a local issuer, which increments it when the user's
	// logins may have changed. The identity is valid only while the counter equals SeenChangeCount.
	ChangeCounter   *atomic.Uint64
	SeenChangeCount uint64

	// ProviderToken is the whole Authorization header value for the upstream under
	// `upstream_token provider`, and is otherwise empty.
	ProviderToken string

	// SourceSize is the size in bytes of the token or introspection response that the claims came
	// from.
	SourceSize int
}

// SignatureVerifier verifies JWT signatures with one issuer's keys.
type SignatureVerifier interface {
	// Keys returns the current key set, or nil if there is none. It returns the same pointer for as
	// long as the keys are unchanged, so comparing pointers detects a rotation.
	Keys() *issuer.KeySet

	// Verify checks the JWT's signature, and returns the key set that it used. issuer.ErrUnknownKey
	// and issuer.ErrBadSignature mean that the token is invalid. Any other error means that the token
	// could not be verified.
	Verify(ctx context.Context, jwt *token.JWT) (*issuer.KeySet, error)
}

// Header is a request header that tells the upstream about the caller.
type Header struct {
	Name  string
	Value string
}

// IsValidAt reports whether a cached identity may still be used at now, in place of verifying its
// token again. It returns false outside the validity period, or if the issuer's keys have changed.
// For a token from an mcp_login in this config, it also returns false if this process may have
// ended one of the user's logins, or replaced the user's token from the identity provider. Such a
// change by another instance is not seen until ValidUntil.
func (caller *Identity) IsValidAt(now time.Time) bool {
	if now.Before(caller.ValidFrom) || !now.Before(caller.ValidUntil) {
		return false
	}
	if caller.Keys != nil && caller.Keys != caller.Verifier.Keys() {
		return false
	}
	return caller.ChangeCounter == nil || caller.ChangeCounter.Load() == caller.SeenChangeCount
}

// LimitValidity moves ValidUntil back to limit, if limit is earlier. It never extends the validity.
func (caller *Identity) LimitValidity(limit time.Time) {
	if limit.Before(caller.ValidUntil) {
		caller.ValidUntil = limit
	}
}

// The bytes of memory that a cache entry and each scope use, besides their text.
const (
	entryOverhead = 640
	scopeOverhead = 32
)

// Size estimates the identity's memory use in bytes, which is its weight in the token cache.
func (caller *Identity) Size() uint32 {
	size := entryOverhead + caller.SourceSize + len(caller.ProviderToken) + caller.Claims.MemoryOverhead()
	size += scopeOverhead * (len(caller.GrantedScopes) + len(caller.Scopes))
	for _, header := range caller.Headers {
		// Count the value twice: once for itself, and once for the text that it was made from.
		size += 2 * len(header.Value)
	}
	return uint32(size)
}

// HasAPIKey reports whether the caller sent an API key, which must never be passed to an upstream
// or an issuer. It is false for an anonymous caller.
func (caller *Identity) HasAPIKey() bool { return caller != nil && caller.Issuer == APIKeyIssuer }

// PolicyCaller returns the claims and scopes that a policy evaluates, or nil for an anonymous
// caller.
func (caller *Identity) PolicyCaller() *policy.Caller {
	if caller == nil {
		return nil
	}
	return &caller.Caller
}

// SessionOwner returns the issuer and subject that the caller's sessions are bound to, or the zero
// Owner for an anonymous caller.
func (caller *Identity) SessionOwner() session.Owner {
	if caller == nil {
		return session.Owner{}
	}
	return session.Owner{Issuer: caller.Issuer, Subject: caller.Subject}
}

package mcpauth

import (
	"context"
	"net/http"
	"time"

	"github.com/maypok86/otter/v2"

	"github.com/caddymcpauth/caddy-mcp-auth/internal/audit"
	"github.com/caddymcpauth/caddy-mcp-auth/internal/identity"
	"github.com/caddymcpauth/caddy-mcp-auth/internal/oauth/token"
	"github.com/caddymcpauth/caddy-mcp-auth/internal/refusal"
	"github.com/caddymcpauth/caddy-mcp-auth/internal/step/authorize"
	"github.com/caddymcpauth/caddy-mcp-auth/internal/step/credential"
	"github.com/caddymcpauth/caddy-mcp-auth/internal/step/forward"
	"github.com/caddymcpauth/caddy-mcp-auth/internal/step/possession"
	"github.com/caddymcpauth/caddy-mcp-auth/internal/step/tokencheck"
)

const (
	// tokenCacheBytes is the capacity of each block's cache of verified tokens.
	tokenCacheBytes = 64 << 20

	// maxTokenCacheTime is the longest that a verified token stays in the cache.
	maxTokenCacheTime = 24 * time.Hour
)

// verifier authenticates the requests of one block, and caches the identity of each valid access
// token or API key. A config reload creates a new verifier, so no cached identity was verified
// under another config.
type verifier struct {
	acceptsDPoP bool
	tokens      *tokencheck.Checker
	possession  possession.Checker

	// rules and forwarder supply two results that are cached with each identity: the first required
	// claim that it lacks, and its headers for the upstream.
	rules     *authorize.Rules
	forwarder *forward.Forwarder

	cache    *otter.Cache[token.Digest, *identity.Identity]
	counters *audit.Counters
}

// newTokenCache returns an empty cache of identities, keyed by the token's SHA-256. Entries expire
// only to free memory: Identity.IsValidAt decides whether a cached identity may still be used.
func newTokenCache() *otter.Cache[token.Digest, *identity.Identity] {
	return otter.Must(&otter.Options[token.Digest, *identity.Identity]{
		MaximumWeight: tokenCacheBytes,
		Weigher:       func(_ token.Digest, caller *identity.Identity) uint32 { return caller.Size() },

		// Run the cache's maintenance inline, because it takes less time than starting a goroutine.
		Executor: func(maintenance func()) { maintenance() },

		ExpiryCalculator: otter.ExpiryWritingFunc(func(entry otter.Entry[token.Digest, *identity.Identity]) time.Duration {
			remaining := max(time.Until(entry.Value.ValidUntil), time.Nanosecond)
			return min(remaining, maxTokenCacheTime)
		}),
	})
}

// authentication is the result of checking a request's credential.
type authentication struct {
	credential credential.Credential

	// caller is nil if the request is anonymous or its credential was refused.
	caller *identity.Identity

	// nonce is the DPoP nonce to send in the response (RFC 9449, section 9), if any. It can
	// accompany a refusal.
	nonce string
}

// authenticate finds the request's access token or API key, verifies it, and checks the DPoP proof
// or client certificate that it is bound to. A request without a token is refused unless the policy
// has a public rule. In that case the result has a nil caller, and the rules decide.
func (v *verifier) authenticate(r *http.Request, original *credential.OriginalHeaders) (authentication, *refusal.Refusal) {
	var result authentication
	var refused *refusal.Refusal

	result.credential, refused = credential.Read(original.Authorization, v.acceptsDPoP)
	if refused != nil {
		return result, refused
	}
	if result.credential.Token == "" {
		if v.rules.AdmitsAnonymous() {
			return result, nil
		}
		return result, credential.Missing(original.Authorization, r.URL.RawQuery)
	}

	caller, refused := v.verify(r.Context(), result.credential)
	if refused != nil {
		return result, refused
	}

	// Possession is proved by each request, so this check is never cached.
	result.nonce, refused = v.possession.Check(r, original, result.credential, caller)
	if refused != nil {
		return result, refused
	}

	result.caller = caller
	return result, nil
}

// verify returns the identity that a credential stands for. It uses the cached identity while that
// is still valid, and otherwise makes the full check. Refusals are not cached.
func (v *verifier) verify(ctx context.Context, cred credential.Credential) (*identity.Identity, *refusal.Refusal) {
	if caller, ok := v.cache.GetIfPresent(cred.Digest); ok && caller.IsValidAt(time.Now()) {
		v.counters.CacheHits.Inc()
		return caller, nil
	}
	v.counters.CacheMisses.Inc()

	caller, refused := v.verifyUncached(ctx, cred)
	if refused == nil {
		v.cache.Set(cred.Digest, caller)
	}
	return caller, refused
}

// verifyUncached makes the full check of a credential, which may call the issuer. It also computes
// the identity's UnmetClaim and Headers, which are the same for every request with this credential.
func (v *verifier) verifyUncached(ctx context.Context, cred credential.Credential) (*identity.Identity, *refusal.Refusal) {
	caller, refused := v.tokens.Check(ctx, cred)
	if refused != nil {
		return caller, refused
	}

	caller.UnmetClaim = caller.FirstUnmetClaim(v.rules.Claims)
	caller.Headers = v.forwarder.HeadersFor(caller)
	return caller, nil
}

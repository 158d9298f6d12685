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

// tokenCacheBytes bounds each block's cache of verified tokens.
const tokenCacheBytes = 64 << 20

// verifier leads from a credential to an identity, and remembers the way. A reload
// makes a new one, so nothing that it remembers was judged by other rules.
type verifier struct {
	acceptsDPoP bool
	tokens      *tokencheck.Checker
	possession  possession.Checker

	// What these make of an identity is remembered with it.
	rules     *authorize.Rules
	forwarder *forward.Forwarder

	cache    *otter.Cache[token.Digest, *identity.Identity]
	counters *audit.Counters
}

// newTokenCache has an expiry only to free memory. Holds decides whether an entry counts.
func newTokenCache() *otter.Cache[token.Digest, *identity.Identity] {
	return otter.Must(&otter.Options[token.Digest, *identity.Identity]{
		MaximumWeight: tokenCacheBytes,
		// The cache's upkeep takes less time than starting a goroutine for it.
		Executor: func(upkeep func()) { upkeep() },
		Weigher:  func(_ token.Digest, caller *identity.Identity) uint32 { return caller.Size() },
		ExpiryCalculator: otter.ExpiryWritingFunc(func(e otter.Entry[token.Digest, *identity.Identity]) time.Duration {
			return min(max(time.Until(e.Value.ValidUntil), 1), 24*time.Hour)
		}),
	})
}

// authentication is who sent a request.
type authentication struct {
	credential credential.Credential
	caller     *identity.Identity // nil without a good token
	nonce      string             // the DPoP nonce to hand out
}

// authenticate admits a caller without a token only under a policy with a public rule.
func (v *verifier) authenticate(r *http.Request, sent *credential.OriginalHeaders) (c authentication, refused *refusal.Refusal) {
	if c.credential, refused = credential.Read(sent.Authorization, v.acceptsDPoP); refused != nil {
		return c, refused
	}
	if c.credential.Token == "" {
		if v.rules.AdmitsAnonymous() {
			return c, nil
		}
		return c, credential.Missing(sent.Authorization, r.URL.RawQuery)
	}
	caller, refused := v.verify(r.Context(), c.credential)
	if refused != nil {
		return c, refused
	}
	if c.nonce, refused = v.possession.Check(r, sent, c.credential, caller); refused == nil {
		c.caller = caller
	}
	return c, refused
}

func (v *verifier) verify(ctx context.Context, c credential.Credential) (*identity.Identity, *refusal.Refusal) {
	if caller, ok := v.cache.GetIfPresent(c.Digest); ok && caller.IsValidAt(time.Now()) {
		v.counters.CacheHits.Inc()
		return caller, nil
	}
	v.counters.CacheMisses.Inc()
	caller, refused := v.verifyUncached(ctx, c)
	if refused == nil {
		v.cache.Set(c.Digest, caller)
	}
	return caller, refused
}

func (v *verifier) verifyUncached(ctx context.Context, c credential.Credential) (*identity.Identity, *refusal.Refusal) {
	caller, refused := v.tokens.Check(ctx, c)
	if refused == nil {
		caller.UnmetClaim, caller.Headers = caller.FirstUnmetClaim(v.rules.Claims), v.forwarder.HeadersFor(caller)
	}
	return caller, refused
}

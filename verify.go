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
	takesDPoP  bool
	tokens     *tokencheck.Checker
	possession possession.Checker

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
		Weigher:  func(_ token.Digest, who *identity.Identity) uint32 { return who.Size() },
		ExpiryCalculator: otter.ExpiryWritingFunc(func(e otter.Entry[token.Digest, *identity.Identity]) time.Duration {
			return min(max(time.Until(e.Value.Until), 1), 24*time.Hour)
		}),
	})
}

// caller is who sent a request.
type caller struct {
	credential credential.Credential
	who        *identity.Identity // nil without a good token
	nonce      string             // the DPoP nonce to hand out
}

// authenticate admits a caller without a token only under a policy with a public rule.
func (v *verifier) authenticate(r *http.Request, sent *credential.Sent) (c caller, no *refusal.Refusal) {
	if c.credential, no = credential.Read(sent.Authorization, v.takesDPoP); no != nil {
		return c, no
	}
	if c.credential.Token == "" {
		if v.rules.AdmitsAnonymous() {
			return c, nil
		}
		return c, credential.Missing(sent.Authorization, r.URL.RawQuery)
	}
	who, no := v.verify(r.Context(), c.credential)
	if no != nil {
		return c, no
	}
	if c.nonce, no = v.possession.Check(r, sent, c.credential, who); no == nil {
		c.who = who
	}
	return c, no
}

func (v *verifier) verify(ctx context.Context, c credential.Credential) (*identity.Identity, *refusal.Refusal) {
	if who, ok := v.cache.GetIfPresent(c.Digest); ok && who.Holds(time.Now()) {
		v.counters.CacheHits.Inc()
		return who, nil
	}
	v.counters.CacheMisses.Inc()
	who, no := v.verifyAfresh(ctx, c)
	if no == nil {
		v.cache.Set(c.Digest, who)
	}
	return who, no
}

func (v *verifier) verifyAfresh(ctx context.Context, c credential.Credential) (*identity.Identity, *refusal.Refusal) {
	who, no := v.tokens.Check(ctx, c)
	if no == nil {
		who.UnmetClaim, who.Headers = who.Unmet(v.rules.Claims), v.forwarder.HeadersFor(who)
	}
	return who, no
}

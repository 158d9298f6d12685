package issuer

import (
	"context"
	"errors"
	"net/url"
	"time"

	"github.com/maypok86/otter/v2"

	"github.com/caddymcpauth/caddy-mcp-auth/internal/oauth/token"
)

// ErrInactive is the error for a token that its issuer reports as not active.
var ErrInactive = errors.New("the issuer says that the token is not active")

const (
	// knownTokenRetention is how long an active token's result stays in the cache after it has
	// expired. An expired result admits nobody. It only shows that the token was valid, so that the
	// token's next introspection does not queue behind tokens that anyone could have made up.
	knownTokenRetention = time.Hour

	// maxInactiveTokens is the capacity of the cache of inactive tokens.
	maxInactiveTokens = 50_000

	// introspectionOverhead estimates the bytes that a cache entry uses in addition to its claims.
	introspectionOverhead = 256
)

// Introspection is an issuer's description of an active token (RFC 7662 section 2.2).
type Introspection struct {
	Claims token.Claims

	// Size is the size of the introspection response, in bytes.
	Size int

	// ValidUntil is when this result expires, and the token must be introspected again.
	ValidUntil time.Time
}

// newActiveCache returns the cache of results for active tokens, which is limited by their size. An
// entry outlives its result by knownTokenRetention, so readers must check the result's own expiry.
func newActiveCache() *otter.Cache[token.Digest, *Introspection] {
	return otter.Must(&otter.Options[token.Digest, *Introspection]{
		MaximumWeight: maxCacheBytes,
		Weigher: func(_ token.Digest, result *Introspection) uint32 {
			return uint32(introspectionOverhead + result.Size + result.Claims.MemoryOverhead())
		},
		ExpiryCalculator: otter.ExpiryWritingFunc(func(entry otter.Entry[token.Digest, *Introspection]) time.Duration {
			return max(time.Until(entry.Value.ValidUntil), 0) + knownTokenRetention
		}),
	})
}

// newInactiveCache returns the cache of inactive tokens. An entry's value is the time when it
// expires.
func newInactiveCache() *otter.Cache[token.Digest, time.Time] {
	return otter.Must(&otter.Options[token.Digest, time.Time]{
		MaximumSize: maxInactiveTokens,
		ExpiryCalculator: otter.ExpiryWritingFunc(func(entry otter.Entry[token.Digest, time.Time]) time.Duration {
			return max(time.Until(entry.Value), time.Nanosecond)
		}),
	})
}

// Introspect asks the issuer whether a token is active (RFC 7662), unless an unexpired result is
// cached. digest is the digest of raw. signatureVerified says that the token is a JWT with a valid
// signature, which spares it from queuing behind the tokens that anyone could have made up. A token
// that was recently active is spared too.
//
// ErrInactive means that the token is invalid. Any other error means that it could not be verified.
func (c *Client) Introspect(ctx context.Context, raw string, digest token.Digest, signatureVerified bool) (*Introspection, error) {
	cached, isFresh, err := c.cachedIntrospection(digest)
	if isFresh {
		return cached, err
	}

	limiter := &c.unknownTokenLimiter
	if signatureVerified || cached != nil {
		limiter = &c.knownTokenLimiter
	}
	return callOnce(ctx, &c.introspectionGroup, string(digest[:]), limiter, func() (*Introspection, error) {
		// Another introspection of this token may have finished since the cache was checked.
		if cached, isFresh, err := c.cachedIntrospection(digest); isFresh {
			return cached, err
		}
		return c.requestIntrospection(raw, digest)
	})
}

// cachedIntrospection looks a token up in both caches. If isFresh is true, result and err are what
// Introspect should return. Otherwise the issuer must be asked, err is meaningless, and a non-nil
// result only shows that the token was active earlier.
func (c *Client) cachedIntrospection(digest token.Digest) (result *Introspection, isFresh bool, err error) {
	now := time.Now()
	if result, ok := c.activeCache.GetIfPresent(digest); ok {
		return result, now.Before(result.ValidUntil), nil
	}
	expiry, ok := c.inactiveCache.GetIfPresent(digest)
	return nil, ok && now.Before(expiry), ErrInactive
}

// requestIntrospection sends a token to the introspection endpoint, and caches the result whether
// the token is active or not. Failures are not cached. It returns what Introspect does.
func (c *Client) requestIntrospection(raw string, digest token.Digest) (*Introspection, error) {
	// The lifetime counts from before the request, so that a revoked token is never accepted for
	// longer than IntrospectionCache.
	validUntil := time.Now().Add(c.settings.IntrospectionCache)
	endpoint, authMethods, err := c.introspectionEndpoint()
	if err != nil {
		return nil, err
	}

	form := url.Values{"token": {raw}, "token_type_hint": {"access_token"}}
	claims, size, err := c.postForm(endpoint, authMethods, form)
	if err == nil && claims.Get("active") == nil {
		err = errors.New("the introspection response has no active member")
	}
	c.issuer.observeCall("introspection", err)
	if err != nil {
		return nil, err
	}

	if string(claims.Get("active")) != "true" {
		c.inactiveCache.Set(digest, validUntil)
		c.activeCache.Invalidate(digest)
		return nil, ErrInactive
	}

	if expiry, _ := claims.Time("exp"); !expiry.IsZero() && expiry.Before(validUntil) {
		validUntil = expiry
	}
	result := &Introspection{Claims: claims, Size: size, ValidUntil: validUntil}
	c.activeCache.Set(digest, result)
	return result, nil
}

// introspectionEndpoint returns the URL for introspection, and the client authentication methods
// that the metadata lists for it, or else for the token endpoint. A configured URL takes precedence
// over the metadata's. It works even if the issuer has no metadata, in which case authMethods is
// nil.
func (c *Client) introspectionEndpoint() (endpoint string, authMethods []string, err error) {
	configured := c.settings.IntrospectionURL
	if configured != "" && c.issuer.discovery.Load().hasOnlyFailed() {
		// This issuer may have no metadata at all, so retry discovery without waiting for it.
		c.issuer.rediscover()
		return configured, nil, nil
	}

	metadata, err := c.issuer.Metadata()
	if err != nil {
		if configured != "" {
			return configured, nil, nil
		}
		return "", nil, err
	}

	authMethods = metadata.IntrospectionAuthMethods
	if len(authMethods) == 0 {
		authMethods = metadata.TokenAuthMethods
	}
	if configured != "" {
		return configured, authMethods, nil
	}
	endpoint, err = metadata.ValidateEndpoint("introspection_endpoint", metadata.IntrospectionEndpoint)
	return endpoint, authMethods, err
}

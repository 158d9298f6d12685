package issuer

import (
	"context"
	"errors"
	"net/url"
	"time"

	"github.com/maypok86/otter/v2"

	"github.com/caddymcpauth/caddy-mcp-auth/internal/oauth/token"
)

// ErrInactive is the error for a token that its issuer does not vouch for.
var ErrInactive = errors.New("the issuer says that the token is not active")

// knownTokenRetention is how long a token counts as known good after its last look-up.
const knownTokenRetention = time.Hour

// Introspection is what an issuer said of an active token (RFC 7662).
type Introspection struct {
	Claims token.Claims
	Size   int       // of the reply, in bytes
	Until  time.Time // when the issuer must be asked again
}

func newActiveCache() *otter.Cache[token.Digest, *Introspection] {
	return otter.Must(&otter.Options[token.Digest, *Introspection]{
		MaximumWeight: maxCacheBytes,
		Weigher: func(_ token.Digest, found *Introspection) uint32 {
			return uint32(256 + found.Size + found.Claims.Overhead())
		},
		ExpiryCalculator: otter.ExpiryWritingFunc(func(e otter.Entry[token.Digest, *Introspection]) time.Duration {
			return max(time.Until(e.Value.Until), 0) + knownTokenRetention
		}),
	})
}

func newInactiveCache() *otter.Cache[token.Digest, time.Time] {
	return otter.Must(&otter.Options[token.Digest, time.Time]{
		MaximumSize: maxInactiveTokens,
		ExpiryCalculator: otter.ExpiryWritingFunc(func(e otter.Entry[token.Digest, time.Time]) time.Duration {
			return max(time.Until(e.Value), 1)
		}),
	})
}

// Introspect asks the issuer about a token, unless a recent answer is at hand.
// signed says that its signature has been verified, so that it is no junk.
// Any error but ErrInactive means that there is no verdict.
func (c *Client) Introspect(ctx context.Context, raw string, digest token.Digest, signed bool) (*Introspection, error) {
	found, fresh, err := c.cachedIntrospection(digest)
	if fresh {
		return found, err
	}
	lane := &c.unknownTokenLimiter
	if signed || found != nil {
		lane = &c.knownTokenLimiter
	}
	return callOnce(ctx, &c.introspectionGroup, string(digest[:]), lane, func() (*Introspection, error) {
		// Another look-up may have ended since.
		if found, fresh, err := c.cachedIntrospection(digest); fresh {
			return found, err
		}
		return c.requestIntrospection(raw, digest)
	})
}

func (c *Client) cachedIntrospection(digest token.Digest) (found *Introspection, fresh bool, err error) {
	now := time.Now()
	if found, ok := c.activeCache.GetIfPresent(digest); ok {
		return found, now.Before(found.Until), nil
	}
	until, ok := c.inactiveCache.GetIfPresent(digest)
	return nil, ok && now.Before(until), ErrInactive
}

func (c *Client) requestIntrospection(raw string, digest token.Digest) (*Introspection, error) {
	// Counting from before the call keeps a revocation's lag within the cache time.
	until := time.Now().Add(c.settings.IntrospectionCache)
	endpoint, authMethods, err := c.introspectionEndpoint()
	if err != nil {
		return nil, err
	}
	claims, size, err := c.postForm(endpoint, authMethods, url.Values{"token": {raw}, "token_type_hint": {"access_token"}})
	if err == nil && claims.Get("active") == nil {
		err = errors.New("the introspection reply has no active member")
	}
	c.issuer.observeCall("introspection", err)
	if err != nil {
		return nil, err
	}
	if string(claims.Get("active")) != "true" {
		c.inactiveCache.Set(digest, until)
		c.activeCache.Invalidate(digest)
		return nil, ErrInactive
	}
	if expiry, _ := claims.Time("exp"); !expiry.IsZero() && expiry.Before(until) {
		until = expiry
	}
	found := &Introspection{Claims: claims, Size: size, Until: until}
	c.activeCache.Set(digest, found)
	return found, nil
}

func (c *Client) introspectionEndpoint() (endpoint string, authMethods []string, err error) {
	endpoint = c.settings.IntrospectionURL
	if endpoint != "" && c.issuer.discovery.Load().hasOnlyFailed() {
		// An issuer that is configured in full may have no metadata. Don't wait for it again.
		c.issuer.rediscover()
		return endpoint, nil, nil
	}
	metadata, err := c.issuer.Metadata()
	if err != nil {
		if endpoint != "" {
			return endpoint, nil, nil
		}
		return "", nil, err
	}
	if authMethods = metadata.IntrospectionAuthMethods; len(authMethods) == 0 {
		authMethods = metadata.TokenAuthMethods
	}
	if endpoint == "" {
		endpoint, err = metadata.Endpoint("introspection_endpoint", metadata.IntrospectionEndpoint)
	}
	return endpoint, authMethods, err
}

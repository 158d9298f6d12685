package issuer

import (
	"context"
	"errors"
	"fmt"
	"net/http"
	"net/url"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/maypok86/otter/v2"

	"github.com/caddymcpauth/caddy-mcp-auth/internal/oauth/token"
)

// ErrExchangeRefused is wrapped by Exchange's error when the issuer refuses to exchange a token.
var ErrExchangeRefused = errors.New("the issuer refused the exchange")

// These are token type identifiers of RFC 8693 section 3.
const (
	accessTokenType = "urn:ietf:params:oauth:token-type:access_token"
	jwtTokenType    = "urn:ietf:params:oauth:token-type:jwt"
)

const (
	// exchangeRetryInterval is the minimum time before an exchange is repeated, after the issuer
	// refused the exchange or the upstream refused the issued token. It keeps a client that retries
	// from flooding the issuer.
	exchangeRetryInterval = 5 * time.Second

	// defaultTokenLifetime is assumed for an issued token that has neither expires_in nor exp.
	defaultTokenLifetime = 30 * time.Second

	// renewalMargin is how long before its expiry an issued token is replaced, so that it does not
	// expire on its way to the upstream. The margin is at most a quarter of the token's lifetime.
	renewalMargin = 30 * time.Second

	// maxExpiresInSeconds keeps a huge expires_in from overflowing a time.Duration.
	maxExpiresInSeconds = 1e9

	// exchangeOverhead estimates the bytes that a cache entry uses in addition to its token.
	exchangeOverhead = 384
)

// ExchangeTarget holds the parameters that say what the upstream's token is for (RFC 8693
// section 2.1). Empty fields are not sent.
type ExchangeTarget struct {
	Audience string
	Resource string
	Scope    string
}

// exchangeKey identifies a cached exchange by the digest of the client's token and by the target.
type exchangeKey struct {
	subject token.Digest
	target  ExchangeTarget
}

// exchangeResult is a cached exchange. It holds either the token for the upstream, or the issuer's
// refusal.
type exchangeResult struct {
	token   string
	refusal error

	// requestedAt is when the token was requested. It is zero for a refusal.
	requestedAt time.Time
	validUntil  time.Time
}

// newExchangeCache returns the cache of exchange results, which is limited by their size.
func newExchangeCache() *otter.Cache[exchangeKey, *exchangeResult] {
	return otter.Must(&otter.Options[exchangeKey, *exchangeResult]{
		MaximumWeight: maxCacheBytes,
		Weigher: func(_ exchangeKey, result *exchangeResult) uint32 {
			return uint32(exchangeOverhead + len(result.token))
		},
		ExpiryCalculator: otter.ExpiryWritingFunc(func(entry otter.Entry[exchangeKey, *exchangeResult]) time.Duration {
			return max(time.Until(entry.Value.validUntil), time.Nanosecond)
		}),
	})
}

// Exchange trades a client's verified access token for a token to send to the upstream (RFC 8693).
// raw, digest and expiry describe the client's token. The upstream's token is cached until shortly
// before it expires, but never beyond expiry.
//
// An error that wraps ErrExchangeRefused means that the issuer refused, which is cached for
// exchangeRetryInterval. Any other error means that the issuer was unavailable, misconfigured or
// sent an unusable response, that too many exchanges were waiting (ErrBusy), or that ctx ended.
func (c *Client) Exchange(ctx context.Context, raw string, digest token.Digest, expiry time.Time, target ExchangeTarget) (string, error) {
	key := exchangeKey{subject: digest, target: target}
	if cached := c.cachedExchange(key); cached != nil {
		return cached.token, cached.refusal
	}

	groupKey := fmt.Sprintf("%x%q", digest, target)
	result, err := callOnce(ctx, &c.exchangeGroup, groupKey, &c.exchangeLimiter, func() (*exchangeResult, error) {
		// Another exchange of this token may have finished since the cache was checked.
		if cached := c.cachedExchange(key); cached != nil {
			return cached, nil
		}

		result, err := c.requestExchange(raw, target)
		if err != nil {
			return nil, err
		}
		if result.refusal == nil && expiry.Before(result.validUntil) {
			result.validUntil = expiry
		}
		c.exchangeCache.Set(key, result)
		return result, nil
	})
	if err != nil {
		return "", err
	}
	return result.token, result.refusal
}

// cachedExchange returns the unexpired result of an exchange, or nil if there is none.
func (c *Client) cachedExchange(key exchangeKey) *exchangeResult {
	if result, ok := c.exchangeCache.GetIfPresent(key); ok && time.Now().Before(result.validUntil) {
		return result
	}
	return nil
}

// requestExchange sends a token exchange request to the issuer's token endpoint. If the issuer
// refuses the exchange, that is returned in the result so that it can be cached. Other failures are
// errors.
func (c *Client) requestExchange(subjectToken string, target ExchangeTarget) (*exchangeResult, error) {
	metadata, err := c.issuer.Metadata()
	if err != nil {
		return nil, err
	}
	endpoint, err := metadata.ValidateEndpoint("token_endpoint", metadata.TokenEndpoint)
	if err != nil {
		return nil, err
	}
	form := exchangeForm(subjectToken, target)

	requestedAt := time.Now()
	var result *exchangeResult
	members, _, err := c.postForm(endpoint, metadata.TokenAuthMethods, form)
	if err == nil {
		result, err = parseExchangeResponse(members, subjectToken, requestedAt)
	}
	c.issuer.observeCall("exchange", err)

	if isExchangeRefusal(err) {
		return &exchangeResult{
			refusal:    fmt.Errorf("%w: %w", ErrExchangeRefused, err),
			validUntil: requestedAt.Add(exchangeRetryInterval),
		}, nil
	}
	return result, err
}

// exchangeForm returns the parameters of a request to exchange one access token for another
// (RFC 8693 section 2.1).
func exchangeForm(subjectToken string, target ExchangeTarget) url.Values {
	form := url.Values{
		"grant_type":           {"urn:ietf:params:oauth:grant-type:token-exchange"},
		"subject_token":        {subjectToken},
		"subject_token_type":   {accessTokenType},
		"requested_token_type": {accessTokenType},
	}
	optional := map[string]string{"audience": target.Audience, "resource": target.Resource, "scope": target.Scope}
	for name, value := range optional {
		if value != "" {
			form.Set(name, value)
		}
	}
	return form
}

// isExchangeRefusal reports whether err is the issuer's refusal of this particular exchange, as
// opposed to an outage or a refusal of the client credentials.
func isExchangeRefusal(err error) bool {
	endpointErr, ok := errors.AsType[*EndpointError](err)
	if !ok || endpointErr.RefusesCredentials() {
		return false
	}
	return endpointErr.Status == http.StatusBadRequest || endpointErr.Status == http.StatusForbidden
}

// parseExchangeResponse validates a successful exchange response (RFC 8693 section 2.2.1). It
// returns the issued token, with the time until which it may be reused. The token must be a bearer
// access token that fits in a header, and is taken for an access token if issued_token_type is
// missing or says JWT. It must also differ from subjectToken, because the purpose of the exchange
// is to keep the client's token from the upstream.
func parseExchangeResponse(members token.Claims, subjectToken string, requestedAt time.Time) (*exchangeResult, error) {
	issued := members.FirstString("access_token")
	issuedType := members.FirstString("issued_token_type")
	isAccessToken := issuedType == "" || issuedType == accessTokenType || issuedType == jwtTokenType
	isBearer := strings.EqualFold(members.FirstString("token_type"), "Bearer")
	switch {
	case !token.FitsInHeader(issued):
		return nil, errors.New("the exchange returned no access_token that can be sent in a header")
	case issued == subjectToken:
		return nil, errors.New("the exchange returned the client's own token")
	case !isBearer || !isAccessToken:
		return nil, errors.New("the exchange returned something other than a bearer access token")
	}

	lifetime := issuedTokenLifetime(members, issued, requestedAt)
	margin := min(lifetime/4, renewalMargin)
	return &exchangeResult{token: issued, requestedAt: requestedAt, validUntil: requestedAt.Add(lifetime - margin)}, nil
}

// issuedTokenLifetime returns how long after requestedAt an issued token expires. It is the shorter
// of the response's expires_in and the token's own exp, or defaultTokenLifetime if neither is known.
func issuedTokenLifetime(members token.Claims, issued string, requestedAt time.Time) time.Duration {
	var lifetimes []time.Duration
	if seconds, err := strconv.ParseFloat(members.Get("expires_in").String(), 64); err == nil {
		seconds = min(max(seconds, 0), maxExpiresInSeconds)
		lifetimes = append(lifetimes, time.Duration(seconds*float64(time.Second)))
	}
	if parsed, err := token.Parse(issued); err == nil {
		if expiry, _ := parsed.Claims.Time("exp"); !expiry.IsZero() {
			lifetimes = append(lifetimes, expiry.Sub(requestedAt))
		}
	}

	if len(lifetimes) == 0 {
		return defaultTokenLifetime
	}
	return slices.Min(lifetimes)
}

// ForgetExchange removes a cached token that the upstream has refused, so that the next request gets
// a new one. digest is that of the client's token. A token younger than exchangeRetryInterval is
// kept, because an upstream that refuses every token would otherwise cause an exchange per request.
func (c *Client) ForgetExchange(digest token.Digest, target ExchangeTarget) {
	key := exchangeKey{subject: digest, target: target}
	if cached := c.cachedExchange(key); cached != nil && time.Since(cached.requestedAt) > exchangeRetryInterval {
		c.exchangeCache.Invalidate(key)
	}
}

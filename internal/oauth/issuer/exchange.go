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

// ErrExchangeRefused is the error when the issuer will not exchange a token.
var ErrExchangeRefused = errors.New("the issuer refused the exchange")

const accessTokenType = "urn:ietf:params:oauth:token-type:access_token"

const (
	exchangeRetryInterval = 5 * time.Second  // so that a client that retries can't hammer the issuer
	defaultTokenLifetime  = 30 * time.Second // for a token that does not say how long it lasts
	renewalMargin         = 30 * time.Second // so that a token does not expire on its way
)

// ExchangeTarget says what the upstream's token is for (RFC 8693 section 2.1).
type ExchangeTarget struct {
	Audience, Resource, Scope string
}

type exchangeKey struct {
	subject token.Digest
	target  ExchangeTarget
}

// exchangeResult is the upstream's token, or why there is none.
type exchangeResult struct {
	token                   string
	refusal                 error
	requestedAt, validUntil time.Time
}

func newExchangeCache() *otter.Cache[exchangeKey, *exchangeResult] {
	return otter.Must(&otter.Options[exchangeKey, *exchangeResult]{
		MaximumWeight: maxCacheBytes,
		Weigher:       func(_ exchangeKey, e *exchangeResult) uint32 { return uint32(384 + len(e.token)) },
		ExpiryCalculator: otter.ExpiryWritingFunc(func(e otter.Entry[exchangeKey, *exchangeResult]) time.Duration {
			return max(time.Until(e.Value.validUntil), 1)
		}),
	})
}

// Exchange trades a client's verified token, which ends at expiry, for the
// upstream's. Any error but ErrExchangeRefused means that there is no verdict.
func (c *Client) Exchange(ctx context.Context, raw string, digest token.Digest, expiry time.Time, target ExchangeTarget) (string, error) {
	key := exchangeKey{digest, target}
	result := c.cachedExchange(key)
	if result == nil {
		var err error
		result, err = callOnce(ctx, &c.exchangeGroup, fmt.Sprintf("%x%q", digest, target), &c.exchangeLimiter, func() (*exchangeResult, error) {
			// Another exchange may have ended since.
			if result := c.cachedExchange(key); result != nil {
				return result, nil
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
	}
	return result.token, result.refusal
}

func (c *Client) cachedExchange(key exchangeKey) *exchangeResult {
	if result, ok := c.exchangeCache.GetIfPresent(key); ok && time.Now().Before(result.validUntil) {
		return result
	}
	return nil
}

func (c *Client) requestExchange(raw string, target ExchangeTarget) (*exchangeResult, error) {
	metadata, err := c.issuer.Metadata()
	if err != nil {
		return nil, err
	}
	endpoint, err := metadata.Endpoint("token_endpoint", metadata.TokenEndpoint)
	if err != nil {
		return nil, err
	}
	form := url.Values{
		"grant_type":           {"urn:ietf:params:oauth:grant-type:token-exchange"},
		"subject_token":        {raw},
		"subject_token_type":   {accessTokenType},
		"requested_token_type": {accessTokenType},
	}
	for name, value := range map[string]string{"audience": target.Audience, "resource": target.Resource, "scope": target.Scope} {
		if value != "" {
			form.Set(name, value)
		}
	}

	requestedAt := time.Now()
	var result *exchangeResult
	members, _, err := c.postForm(endpoint, metadata.TokenAuthMethods, form)
	if err == nil {
		result, err = parseExchangeResponse(members, raw, requestedAt)
	}
	c.issuer.observeCall("exchange", err)
	if answer, ok := errors.AsType[*EndpointError](err); ok && !answer.RefusesCredentials() &&
		(answer.Status == http.StatusBadRequest || answer.Status == http.StatusForbidden) {
		return &exchangeResult{refusal: fmt.Errorf("%w: %w", ErrExchangeRefused, err), validUntil: requestedAt.Add(exchangeRetryInterval)}, nil
	}
	return result, err
}

func parseExchangeResponse(members token.Claims, subject string, requestedAt time.Time) (*exchangeResult, error) {
	issued := members.FirstString("access_token")
	switch kind := members.FirstString("issued_token_type"); {
	case !token.FitsInHeader(issued):
		return nil, errors.New("the exchange gave no access_token that fits a header")
	case issued == subject:
		return nil, errors.New("the exchange gave the client's own token back")
	case !strings.EqualFold(members.FirstString("token_type"), "Bearer"),
		kind != "" && kind != accessTokenType && kind != "urn:ietf:params:oauth:token-type:jwt":
		return nil, errors.New("the exchange gave something other than a bearer access token")
	}

	var lifetimes []time.Duration
	if seconds, err := strconv.ParseFloat(members.Get("expires_in").String(), 64); err == nil {
		lifetimes = append(lifetimes, time.Duration(min(max(seconds, 0), 1e9)*float64(time.Second)))
	}
	if parsed, err := token.Parse(issued); err == nil {
		if expiry, _ := parsed.Claims.Time("exp"); !expiry.IsZero() {
			lifetimes = append(lifetimes, expiry.Sub(requestedAt))
		}
	}
	lifetime := defaultTokenLifetime
	if len(lifetimes) > 0 {
		lifetime = slices.Min(lifetimes)
	}
	return &exchangeResult{token: issued, requestedAt: requestedAt, validUntil: requestedAt.Add(lifetime - min(lifetime/4, renewalMargin))}, nil
}

// ForgetExchange drops a token that the upstream has refused, so that the next request gets another.
// One that is new stays, or an upstream that refuses them all would cost the issuer a call for each request.
func (c *Client) ForgetExchange(digest token.Digest, target ExchangeTarget) {
	key := exchangeKey{digest, target}
	if result := c.cachedExchange(key); result != nil && time.Since(result.requestedAt) > exchangeRetryInterval {
		c.exchangeCache.Invalidate(key)
	}
}

package issuer

import (
	"context"
	"fmt"
	"net/http"
	"net/url"
	"regexp"
	"slices"
	"strings"
	"sync/atomic"
	"time"

	"github.com/maypok86/otter/v2"
	"golang.org/x/sync/singleflight"

	"github.com/caddymcpauth/caddy-mcp-auth/internal/oauth/token"
	"github.com/caddymcpauth/caddy-mcp-auth/internal/weburl"
)

// Bounds on each lane of calls, and on what a Client remembers.
const (
	maxConcurrentCalls = 32
	maxCallWaiters     = 1024
	maxCacheBytes      = 64 << 20
	maxInactiveTokens  = 50_000
)

// ClientSettings say who we are to an issuer. Equal settings can share one Client.
type ClientSettings struct {
	ID, Secret         string
	IntrospectionURL   string // empty: as the metadata says
	IntrospectionCache time.Duration
}

// Client makes the calls that carry a user's token: introspection and exchange.
type Client struct {
	issuer   *Issuer
	settings ClientSettings

	// Anyone can send junk, so it has a lane and a cache apart from tokens that are known good.
	unknownTokenLimiter, knownTokenLimiter callLimiter
	activeCache                            *otter.Cache[token.Digest, *Introspection]
	inactiveCache                          *otter.Cache[token.Digest, time.Time]
	introspectionGroup                     singleflight.Group

	exchangeLimiter callLimiter
	exchangeCache   *otter.Cache[exchangeKey, *exchangeResult]
	exchangeGroup   singleflight.Group
}

// NewClient returns a Client of the issuer.
func NewClient(issuer *Issuer, settings ClientSettings) *Client {
	return &Client{
		issuer:              issuer,
		settings:            settings,
		unknownTokenLimiter: callLimiter{slots: make(chan struct{}, maxConcurrentCalls)},
		knownTokenLimiter:   callLimiter{slots: make(chan struct{}, maxConcurrentCalls)},
		exchangeLimiter:     callLimiter{slots: make(chan struct{}, maxConcurrentCalls)},
		activeCache:         newActiveCache(),
		inactiveCache:       newInactiveCache(),
		exchangeCache:       newExchangeCache(),
	}
}

// Destruct ends the goroutines of the Client's caches.
func (c *Client) Destruct() error {
	c.activeCache.StopAllGoroutines()
	c.inactiveCache.StopAllGoroutines()
	c.exchangeCache.StopAllGoroutines()
	return nil
}

// callLimiter bounds the calls in flight, and the queue behind them.
type callLimiter struct {
	slots   chan struct{}
	waiters atomic.Int32
}

func (l *callLimiter) acquire() error {
	defer l.waiters.Add(-1)
	if l.waiters.Add(1) > maxCallWaiters {
		return ErrBusy
	}
	select {
	case l.slots <- struct{}{}:
		return nil
	case <-time.After(callTimeout):
		return ErrBusy
	}
}

func (l *callLimiter) release() { <-l.slots }

// callOnce runs call in a lane, once for all who ask with the same key. It runs on
// if one of them hangs up, since the others still want the answer.
func callOnce[T any](ctx context.Context, group *singleflight.Group, key string, l *callLimiter, call func() (T, error)) (T, error) {
	var none T
	select {
	case result := <-group.DoChan(key, func() (any, error) {
		if err := l.acquire(); err != nil {
			return nil, err
		}
		defer l.release()
		return call()
	}):
		if result.Err != nil {
			return none, result.Err
		}
		return result.Val.(T), nil
	case <-ctx.Done():
		return none, ctx.Err()
	}
}

// EndpointError is an endpoint's answer other than 200. It keeps only the error
// code, since a description may repeat the token or the secret that was sent.
type EndpointError struct {
	URL    string
	Status int
	Code   string
}

func (e *EndpointError) Error() string {
	return strings.TrimSpace(fmt.Sprintf("%s answered %d %s", e.URL, e.Status, e.Code))
}

// RefusesCredentials reports whether the fault is in client_id or client_secret.
func (e *EndpointError) RefusesCredentials() bool {
	return e.Status == http.StatusUnauthorized || e.Code == "invalid_client"
}

var errorCodePattern = regexp.MustCompile(`^(invalid|unsupported|unauthorized|access|server|temporarily|insufficient)_[a-z_]{1,24}$`)

// postForm sends a form with our credentials, and returns the members of a 200 reply and its size.
func (c *Client) postForm(endpoint string, authMethods []string, form url.Values) (token.Claims, int, error) {
	inForm := WantsSecretInForm(authMethods)
	if c.settings.ID != "" && inForm {
		form.Set("client_id", c.settings.ID)
		form.Set("client_secret", c.settings.Secret)
	}
	// Only its timeout ends the call, so that a reload fails no request that waits for it.
	req, err := http.NewRequest(http.MethodPost, endpoint, strings.NewReader(form.Encode()))
	if err != nil {
		return nil, 0, err
	}
	req.Header.Set("Content-Type", "application/x-www-form-urlencoded")
	// This lets net/http send it again if the issuer has just closed an idle connection. No header goes out.
	req.Header["Idempotency-Key"] = nil
	if c.settings.ID != "" && !inForm {
		// RFC 6749 section 2.3.1: each is form-encoded first.
		req.SetBasicAuth(url.QueryEscape(c.settings.ID), url.QueryEscape(c.settings.Secret))
	}
	r, err := send(c.issuer.client, req)
	if err != nil {
		return nil, 0, err
	}
	members, err := token.ParseClaims(slices.Clone(r.body)) // a copy with no spare room, for the caches
	if r.status != http.StatusOK {
		return nil, 0, &EndpointError{weburl.WithoutQuery(endpoint), r.status, errorCodePattern.FindString(members.FirstString("error"))}
	}
	if err != nil {
		return nil, 0, fmt.Errorf("the reply of %s %w", weburl.WithoutQuery(endpoint), err)
	}
	return members, len(r.body), nil
}

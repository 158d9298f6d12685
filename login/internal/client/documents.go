package client

import (
	"cmp"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"net"
	"net/http"
	"net/netip"
	"net/url"
	"regexp"
	"strconv"
	"syscall"
	"time"

	"code.dny.dev/ssrf"
	"github.com/maypok86/otter/v2"
	"golang.org/x/sync/singleflight"
	"golang.org/x/time/rate"

	"github.com/caddymcpauth/caddy-mcp-auth/internal/oauth"
	"github.com/caddymcpauth/caddy-mcp-auth/internal/refusal"
	"github.com/caddymcpauth/caddy-mcp-auth/login/internal/event"
	"github.com/caddymcpauth/caddy-mcp-auth/login/internal/ratelimit"
)

// Bounds on what anyone can make the server fetch and keep. The rate and the time also bound the fetches under way.
const (
	maxDocumentSize = 16 << 10
	fetchTimeout    = 5 * time.Second
	maxDocuments    = 1000

	// One client address may cause fetchBurst fetches, and then fetchRate a second. All addresses together may cause sharedFactor times that.
	fetchRate     = 5
	fetchBurst    = 20
	overallFactor = 5

	minCacheLifetime = time.Minute
	maxCacheLifetime = 24 * time.Hour
	maxStale         = 24 * time.Hour // how long the last good copy serves after that, while fetches fail
)

var (
	errRateLimited = errors.New("too many fetches")
	errWithdrawn   = errors.New("the host has no usable document")
)

// Documents fetches client ID metadata documents. A stranger chooses each URL.
type Documents struct {
	client     *http.Client
	perAddress *ratelimit.PerAddress
	overall    *rate.Limiter
	fetches    singleflight.Group
	cache      *otter.Cache[string, cachedDocument]
}

type cachedDocument struct {
	oauth.Client
	freshUntil time.Time
}

// NewDocuments returns a Documents that dials only public addresses and, if loopback is true, this machine.
func NewDocuments(loopback bool) *Documents {
	return &Documents{
		client: &http.Client{
			Timeout: fetchTimeout,
			// It has no proxy, which would dial in our place.
			Transport: &http.Transport{
				DialContext:       (&net.Dialer{Timeout: fetchTimeout, Control: newDialGuard(loopback)}).DialContext,
				DisableKeepAlives: true, DisableCompression: true, MaxResponseHeaderBytes: maxDocumentSize, TLSHandshakeTimeout: fetchTimeout,
			},
			CheckRedirect: func(*http.Request, []*http.Request) error { return http.ErrUseLastResponse },
		},
		perAddress: ratelimit.NewPerAddress(fetchRate, fetchBurst),
		overall:    rate.NewLimiter(overallFactor*fetchRate, overallFactor*fetchBurst),
		cache:      otter.Must(&otter.Options[string, cachedDocument]{MaximumSize: maxDocuments, Executor: func(upkeep func()) { upkeep() }}),
	}
}

// newDialGuard judges the address that is about to be dialled, so no answer of DNS can get around it.
func newDialGuard(loopback bool) func(network, address string, _ syscall.RawConn) error {
	options := []ssrf.Option{ssrf.WithAnyPort()}
	if loopback {
		options = append(options, ssrf.WithAllowedV4Prefixes(netip.MustParsePrefix("127.0.0.0/8")), ssrf.WithAllowedV6Prefixes(netip.MustParsePrefix("::1/128")))
	}
	return ssrf.New(options...).Safe
}

// parseDocumentURL's errors say what was expected.
func parseDocumentURL(id string) (*url.URL, error) {
	u, err := oauth.ParseRedirectURI(id)
	if err != nil || u.Scheme != "https" || len(u.Path) < 2 {
		return nil, fmt.Errorf("an https URL of at most %d bytes, with a path, and with no user name, dot segment or fragment", oauth.MaxURILength)
	}
	return u, nil
}

// Get returns the document at id. An error is never kept.
func (d *Documents) Get(ctx context.Context, id string) (oauth.Client, *refusal.Refusal) {
	last, _ := d.cache.GetIfPresent(id)
	if time.Now().Before(last.freshUntil) {
		return last.Client, nil
	}
	fetched, err, _ := d.fetches.Do(id, func() (any, error) { return d.fetch(context.WithoutCancel(ctx), id) })
	switch {
	case err == nil:
		return fetched.(oauth.Client), nil
	case errors.Is(err, errWithdrawn): // that is the owner's word, and no failure
		d.cache.Invalidate(id)
	case time.Since(last.freshUntil) < maxStale:
		return last.Client, nil
	case errors.Is(err, errRateLimited):
		return oauth.Client{}, event.ClientDocumentsBusy.With("", id)
	}
	// What went wrong is only for the log: it would tell a stranger which names and ports answer.
	return oauth.Client{}, event.BadClientDocument.With("a public client's metadata, as JSON with status 200, at a public address", err.Error())
}

func (d *Documents) fetch(ctx context.Context, id string) (oauth.Client, error) {
	if !d.perAddress.Allow(ctx) || !d.overall.Allow() {
		return oauth.Client{}, errRateLimited
	}
	req, err := http.NewRequestWithContext(ctx, http.MethodGet, id, nil)
	if err != nil {
		return oauth.Client{}, err
	}
	req.Header = http.Header{"Accept": {"application/json"}, "User-Agent": {"caddy-mcp-auth"}}
	resp, err := d.client.Do(req)
	if err != nil {
		return oauth.Client{}, err
	}
	defer func() { _ = resp.Body.Close() }()
	if resp.StatusCode == http.StatusNotFound || resp.StatusCode == http.StatusGone {
		return oauth.Client{}, fmt.Errorf("%w: status %d", errWithdrawn, resp.StatusCode)
	} else if resp.StatusCode != http.StatusOK {
		return oauth.Client{}, fmt.Errorf("status %d", resp.StatusCode)
	}
	body, err := io.ReadAll(io.LimitReader(resp.Body, maxDocumentSize+1))
	if err != nil {
		return oauth.Client{}, err
	}
	c, err := parseDocument(id, body)
	if err == nil {
		d.cache.Set(id, cachedDocument{c, time.Now().Add(cacheLifetime(resp.Header.Get("Cache-Control")))})
	} else if json.Valid(body) {
		err = fmt.Errorf("%w: %w", errWithdrawn, err)
	}
	return c, err
}

func parseDocument(id string, body []byte) (oauth.Client, error) {
	if len(body) > maxDocumentSize {
		return oauth.Client{}, fmt.Errorf("more than %d bytes", maxDocumentSize)
	}
	switch c, err := oauth.ParseClient(body); {
	case err != nil:
		return c, fmt.Errorf("it lacks %w", err)
	case c.ID != id:
		return c, errors.New("its client_id is not its URL")
	case c.HasSecret:
		return c, errors.New("it has a client_secret")
	case cmp.Or(c.AuthMethod, "none") != "none":
		return c, fmt.Errorf("it does not list the method none, only %.40q", c.AuthMethod)
	default:
		return c, nil
	}
}

var maxAgeDirective = regexp.MustCompile(`(?i)(?:^|[, ])max-age=([0-9]{1,9})`)

// cacheLifetime follows Cache-Control, within bounds.
func cacheLifetime(cacheControl string) time.Duration {
	seconds := 0
	if found := maxAgeDirective.FindStringSubmatch(cacheControl); found != nil {
		seconds, _ = strconv.Atoi(found[1]) // nine digits fit
	}
	return min(max(time.Duration(seconds)*time.Second, minCacheLifetime), maxCacheLifetime)
}

package client

import (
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

// These limit what an unauthenticated caller can make the server fetch and cache. The rate and the
// timeout together also limit the number of fetches in progress.
const (
	maxDocumentSize = 16 << 10
	fetchTimeout    = 5 * time.Second
	maxDocuments    = 1000

	// One client address may cause fetchBurst fetches at once, and then fetchRate per second. All
	// addresses together may cause overallFactor times as many.
	fetchRate     = 5
	fetchBurst    = 20
	overallFactor = 5
)

const (
	// minCacheLifetime and maxCacheLifetime limit how long a cached document is fresh.
	minCacheLifetime = time.Minute
	maxCacheLifetime = 24 * time.Hour

	// maxStale is how long a document that is no longer fresh is still used while fetches fail.
	maxStale = 24 * time.Hour
)

var (
	// errRateLimited means that the document was not fetched because of a rate limit.
	errRateLimited = errors.New("too many fetches")

	// errWithdrawn means that the host responded with 404, 410, or JSON that is no valid document.
	// Unlike an outage, this is the owner's decision, so a cached copy must not be used.
	errWithdrawn = errors.New("the host has no usable document")
)

// Documents fetches and caches client ID metadata documents. An unauthenticated caller chooses each
// URL, so fetches are rate-limited and reach only public addresses, or loopback if NewDocuments was
// told to allow it. It is safe for concurrent use.
type Documents struct {
	client     *http.Client
	perAddress *ratelimit.PerAddress
	overall    *rate.Limiter
	fetches    singleflight.Group
	cache      *otter.Cache[string, cachedDocument]
}

// cachedDocument is a valid metadata document, with the time after which it is fetched again.
type cachedDocument struct {
	oauth.Client
	freshUntil time.Time
}

// NewDocuments returns a fetcher of client ID metadata documents, with an empty cache. Anyone can
// choose the URL to fetch, so it connects only to public addresses and, if allowLoopback is true,
// to loopback. It follows no redirects.
func NewDocuments(allowLoopback bool) *Documents {
	dialer := &net.Dialer{Timeout: fetchTimeout, Control: newDialGuard(allowLoopback)}

	// The transport must have no proxy, because a proxy's connections would bypass the dial guard.
	transport := &http.Transport{
		DialContext:            dialer.DialContext,
		DisableKeepAlives:      true,
		DisableCompression:     true,
		MaxResponseHeaderBytes: maxDocumentSize,
		TLSHandshakeTimeout:    fetchTimeout,
	}

	return &Documents{
		client: &http.Client{
			Timeout:       fetchTimeout,
			Transport:     transport,
			CheckRedirect: func(*http.Request, []*http.Request) error { return http.ErrUseLastResponse },
		},
		perAddress: ratelimit.NewPerAddress(fetchRate, fetchBurst),
		overall:    rate.NewLimiter(overallFactor*fetchRate, overallFactor*fetchBurst),
		cache: otter.Must(&otter.Options[string, cachedDocument]{
			MaximumSize: maxDocuments,
			Executor:    func(maintain func()) { maintain() }, // Evict in the calling goroutine.
		}),
	}
}

// newDialGuard returns a net.Dialer Control function that prevents server-side request forgery. It
// refuses any address that is not public, except loopback if allowLoopback is true. It checks the IP
// address that is about to be dialled, so no DNS response can bypass it.
func newDialGuard(allowLoopback bool) func(network, address string, _ syscall.RawConn) error {
	options := []ssrf.Option{ssrf.WithAnyPort()}
	if allowLoopback {
		options = append(options,
			ssrf.WithAllowedV4Prefixes(netip.MustParsePrefix("127.0.0.0/8")),
			ssrf.WithAllowedV6Prefixes(netip.MustParsePrefix("::1/128")),
		)
	}
	return ssrf.New(options...).Safe
}

// parseDocumentURL parses a client ID as the URL of a metadata document, which must be https and
// have a path. The text of the error describes a valid URL, for use as a refusal's Expected.
func parseDocumentURL(clientID string) (*url.URL, error) {
	u, err := oauth.ParseRedirectURI(clientID)
	if err != nil || u.Scheme != "https" || len(u.Path) <= len("/") {
		return nil, fmt.Errorf("an https URL of at most %d bytes, with a path, and with no user name, dot segment or fragment",
			oauth.MaxURILength)
	}
	return u, nil
}

// Get returns the metadata document at the URL clientID, from the cache while it is fresh. If a
// fetch fails, a stale copy is used for up to maxStale. The copy is removed instead if the host
// responds with 404, 410, or well-formed JSON that is not a valid metadata document. Failures are
// never cached.
func (d *Documents) Get(ctx context.Context, clientID string) (oauth.Client, *refusal.Refusal) {
	// If nothing is cached, freshUntil is the zero time, which is too old even for a stale copy.
	cached, _ := d.cache.GetIfPresent(clientID)
	if time.Now().Before(cached.freshUntil) {
		return cached.Client, nil
	}

	// Concurrent requests share one fetch, so the first request must not be able to cancel it.
	fetched, err, _ := d.fetches.Do(clientID, func() (any, error) {
		return d.fetch(context.WithoutCancel(ctx), clientID)
	})
	switch {
	case err == nil:
		return fetched.(oauth.Client), nil
	case errors.Is(err, errWithdrawn):
		d.cache.Invalidate(clientID)
	case time.Since(cached.freshUntil) < maxStale:
		return cached.Client, nil
	case errors.Is(err, errRateLimited):
		return oauth.Client{}, event.ClientDocumentsBusy.With("", clientID)
	}

	// The error is only logged. In a response, it would tell anyone which hosts and ports respond.
	const expected = "a public client's metadata, as JSON with status 200, at a public address"
	return oauth.Client{}, event.BadClientDocument.With(expected, err.Error())
}

// fetch downloads and validates the document at the URL clientID, and caches it if it is valid. The
// error is errRateLimited, wraps errWithdrawn, or describes a failure that may be temporary.
func (d *Documents) fetch(ctx context.Context, clientID string) (oauth.Client, error) {
	if !d.perAddress.Allow(ctx) || !d.overall.Allow() {
		return oauth.Client{}, errRateLimited
	}

	req, err := http.NewRequestWithContext(ctx, http.MethodGet, clientID, nil)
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
	}
	if resp.StatusCode != http.StatusOK {
		return oauth.Client{}, fmt.Errorf("status %d", resp.StatusCode)
	}
	body, err := io.ReadAll(io.LimitReader(resp.Body, maxDocumentSize+1))
	if err != nil {
		return oauth.Client{}, err
	}

	metadata, err := parseDocument(clientID, body)
	if err != nil && json.Valid(body) {
		return oauth.Client{}, fmt.Errorf("%w: %w", errWithdrawn, err)
	}
	if err != nil {
		return oauth.Client{}, err
	}

	lifetime := cacheLifetime(resp.Header.Get("Cache-Control"))
	d.cache.Set(clientID, cachedDocument{Client: metadata, freshUntil: time.Now().Add(lifetime)})
	return metadata, nil
}

// parseDocument parses the metadata document that was fetched from the URL clientID. The document
// must have that URL as its client_id, and must describe a public client.
func parseDocument(clientID string, body []byte) (oauth.Client, error) {
	if len(body) > maxDocumentSize {
		return oauth.Client{}, fmt.Errorf("the document has more than %d bytes", maxDocumentSize)
	}

	metadata, err := oauth.ParseClient(body)
	switch {
	case err != nil:
		return oauth.Client{}, fmt.Errorf("the document lacks %w", err)
	case metadata.ID != clientID:
		return oauth.Client{}, errors.New("the document's client_id is not its URL")
	case metadata.HasSecret:
		return oauth.Client{}, errors.New("the document has a client_secret")
	case metadata.AuthMethod != "" && metadata.AuthMethod != "none":
		return oauth.Client{}, fmt.Errorf("the document does not list the authentication method none, only %.40q", metadata.AuthMethod)
	}
	return metadata, nil
}

// maxAgeDirective captures the seconds of max-age in a Cache-Control header. It captures at most
// nine digits, so that the number fits in an int.
var maxAgeDirective = regexp.MustCompile(`(?i)(?:^|[, ])max-age=([0-9]{1,9})`)

// cacheLifetime returns how long a document is fresh: the max-age of its Cache-Control header, but
// at least minCacheLifetime and at most maxCacheLifetime.
func cacheLifetime(cacheControl string) time.Duration {
	seconds := 0
	if match := maxAgeDirective.FindStringSubmatch(cacheControl); match != nil {
		seconds, _ = strconv.Atoi(match[1])
	}
	maxAge := time.Duration(seconds) * time.Second
	return min(max(maxAge, minCacheLifetime), maxCacheLifetime)
}

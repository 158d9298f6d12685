package loginclient

import (
	"context"
	"fmt"
	"io"
	"maps"
	"net/http"
	"net/netip"
	"net/url"
	"strings"
	"time"
)

const (
	maxBodySize    = 1 << 20
	requestTimeout = time.Minute
)

// Page is an HTTP response whose body has been read.
type Page struct {
	// URL is the URL that was requested.
	URL    *url.URL
	Status int
	Header http.Header
	Body   string
}

// Location returns the absolute URL that the page redirects to, or nil if it is not a redirect.
func (p *Page) Location() *url.URL {
	header := p.Header.Get("Location")
	isRedirect := p.Status >= 300 && p.Status < 400
	if !isRedirect || header == "" {
		return nil
	}
	location, err := p.URL.Parse(header)
	if err != nil {
		return nil
	}
	return location
}

// Error describes the page by its URL, its status and the start of its body. A *Page is an error so
// that a login that stops at a page can return that page for the caller to inspect.
func (p *Page) Error() string {
	return fmt.Sprintf("%s%s responded with %d: %.3000s", p.URL.Host, p.URL.Path, p.Status, p.Body)
}

// send makes one request and reads up to maxBodySize bytes of the response. It refuses an address
// that is not on loopback. If several headers arguments set the same name, the last one wins.
func send(
	ctx context.Context, client *http.Client, method, address, contentType, body string, headers ...http.Header,
) (*Page, error) {
	req, err := http.NewRequestWithContext(ctx, method, address, strings.NewReader(body))
	if err != nil {
		return nil, err
	}
	if !isLoopbackHost(req.URL.Hostname()) {
		return nil, fmt.Errorf("%s is not on loopback", req.URL.Host)
	}
	if contentType != "" {
		req.Header.Set("Content-Type", contentType)
	}
	for _, header := range headers {
		maps.Copy(req.Header, header)
	}

	resp, err := client.Do(req)
	if err != nil {
		return nil, err
	}
	defer func() { _ = resp.Body.Close() }()
	text, err := io.ReadAll(io.LimitReader(resp.Body, maxBodySize))
	return &Page{URL: req.URL, Status: resp.StatusCode, Header: resp.Header, Body: string(text)}, err
}

// isLoopbackHost reports whether host is "localhost" or a loopback IP address.
func isLoopbackHost(host string) bool {
	if host == "localhost" {
		return true
	}
	address, err := netip.ParseAddr(host)
	return err == nil && address.IsLoopback()
}

// newHTTPClient returns an HTTP client that does not follow redirects, so that a test can inspect
// each one. A nil transport means http.DefaultTransport.
func newHTTPClient(transport http.RoundTripper) *http.Client {
	return &http.Client{
		Transport:     transport,
		Timeout:       requestTimeout,
		CheckRedirect: func(*http.Request, []*http.Request) error { return http.ErrUseLastResponse },
	}
}

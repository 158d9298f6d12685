// Package loginclient plays a user's browser and a plain OAuth client, one step at a time,
// for tests, the demo and the soak. It sends nothing off loopback.
package loginclient

import (
	"context"
	"fmt"
	"io"
	"maps"
	"net/http"
	"net/http/cookiejar"
	"net/netip"
	"net/url"
	"strings"
	"time"
)

const (
	maxFollowSteps = 20
	maxBodySize    = 1 << 20
	requestTimeout = time.Minute
)

// Page is an answer, read to its end.
type Page struct {
	URL    *url.URL // that was asked for
	Status int
	Header http.Header
	Body   string
}

// Location returns where the page redirects to, or nil.
func (p *Page) Location() *url.URL {
	location, err := p.URL.Parse(p.Header.Get("Location"))
	if err != nil || p.Status/100 != 3 || p.Header.Get("Location") == "" {
		return nil
	}
	return location
}

// Error makes a page the error of a step that it ended.
func (p *Page) Error() string {
	return fmt.Sprintf("%s%s answered %d: %.3000s", p.URL.Host, p.URL.Path, p.Status, p.Body)
}

// send makes one request. Later headers replace earlier ones.
func send(ctx context.Context, client *http.Client, method, address, contentType, body string, headers ...http.Header) (*Page, error) {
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
	return &Page{req.URL, resp.StatusCode, resp.Header, string(text)}, err
}

func isLoopbackHost(host string) bool {
	address, err := netip.ParseAddr(host)
	return host == "localhost" || err == nil && address.IsLoopback()
}

func newHTTPClient(transport http.RoundTripper) *http.Client {
	return &http.Client{Transport: transport, Timeout: requestTimeout,
		CheckRedirect: func(*http.Request, []*http.Request) error { return http.ErrUseLastResponse }}
}

// Browser is one user's browser.
type Browser struct {
	// HTTP has the cookie jar, and follows no redirect.
	HTTP *http.Client
	// User and Password go into a provider's inputs named login and password.
	User, Password string
	// Decision is the button that Follow presses on the consent page. The default is "allow".
	Decision string
	// Header is laid over the headers of each request. A nil value removes one.
	Header http.Header
}

// NewBrowser returns a browser with no cookies. transport may be nil.
func NewBrowser(user string, transport http.RoundTripper) *Browser {
	client := newHTTPClient(transport)
	client.Jar, _ = cookiejar.New(nil) // it has no way to fail
	return &Browser{HTTP: client, User: user, Password: "password", Decision: "allow", Header: http.Header{}}
}

// Get asks for one page, and follows no redirect.
func (b *Browser) Get(ctx context.Context, address string) (*Page, error) {
	return send(ctx, b.HTTP, http.MethodGet, address, "", "", http.Header{"Accept": {"text/html"}}, b.Header)
}

// Post sends a form as a page of the action's own origin would, and follows no redirect.
func (b *Browser) Post(ctx context.Context, form *Form) (*Page, error) {
	sameOriginHeader := http.Header{"Accept": {"text/html"}, "Origin": {form.Action.Scheme + "://" + form.Action.Host}, "Sec-Fetch-Site": {"same-origin"}}
	return send(ctx, b.HTTP, http.MethodPost, form.Action.String(), formContentType, form.Values.Encode(), sameOriginHeader, b.Header)
}

// Decide presses a button of the consent page, and follows no redirect.
func (b *Browser) Decide(ctx context.Context, consent *Page, decision string) (*Page, error) {
	form := consent.Form()
	if form == nil || !form.Offers("decision", decision) {
		return nil, fmt.Errorf("no button decision=%s: %w", decision, consent)
	}
	form.Values.Set("decision", decision)
	return b.Post(ctx, form)
}

// Follow goes on from a page, through redirects, consent and sign-in, until it is sent to a URL that
// begins with until. It returns that URL without asking for it. A page that leads nowhere is the error, as a *Page.
func (b *Browser) Follow(ctx context.Context, page *Page, stopPrefix string) (*url.URL, error) {
	for range maxFollowSteps {
		var err error
		location, form := page.Location(), page.Form()
		switch {
		case location != nil && strings.HasPrefix(location.String(), stopPrefix):
			return location, nil
		case location != nil:
			page, err = b.Get(ctx, location.String())
		case form == nil || page.Status != http.StatusOK:
			return nil, page
		case form.Buttons.Has("decision"):
			page, err = b.Decide(ctx, page, b.Decision)
		default:
			for name, value := range map[string]string{"login": b.User, "password": b.Password} {
				if form.Values.Has(name) {
					form.Values.Set(name, value)
				}
			}
			page, err = b.Post(ctx, form)
		}
		if err != nil {
			return nil, err
		}
	}
	return nil, fmt.Errorf("still on the way after %d steps: %w", maxFollowSteps, page)
}

// Visit is Get and then Follow.
func (b *Browser) Visit(ctx context.Context, address, stopPrefix string) (*url.URL, error) {
	page, err := b.Get(ctx, address)
	if err != nil {
		return nil, err
	}
	return b.Follow(ctx, page, stopPrefix)
}

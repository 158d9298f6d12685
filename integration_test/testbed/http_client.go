package testbed

import (
	"net/http"
)

// PlainClient is a shared client from NewPlainClient, for requests that do not need a bed's own.
var PlainClient = NewPlainClient()

// NewPlainClient returns a client that shows responses as they were sent: it follows no redirect,
// and neither requests nor undoes compression.
func NewPlainClient() *http.Client {
	return &http.Client{
		Timeout:       2 * Timeout,
		Transport:     &http.Transport{DisableCompression: true, MaxIdleConnsPerHost: 128},
		CheckRedirect: func(*http.Request, []*http.Request) error { return http.ErrUseLastResponse },
	}
}

// NoKeepAlive returns a transport that opens a connection for each request, so that a reload or a
// restart of Caddy never leaves it with a closed one. It has the TLS settings of base, which may
// be nil.
func NoKeepAlive(base http.RoundTripper) http.RoundTripper {
	transport := &http.Transport{DisableKeepAlives: true}
	if base, ok := base.(*http.Transport); ok {
		transport.TLSClientConfig = base.TLSClientConfig.Clone()
	}
	return transport
}

// BearerTransport is an access token that works as an http.RoundTripper, for a client that can't be
// given a token directly.
type BearerTransport string

// RoundTrip sends a copy of r with the access token in its Authorization header.
func (token BearerTransport) RoundTrip(r *http.Request) (*http.Response, error) {
	r = r.Clone(r.Context())
	r.Header.Set("Authorization", "Bearer "+string(token))
	return http.DefaultTransport.RoundTrip(r)
}

package testbed

import (
	"bytes"
	"io"
	"net/http"
	"net/http/httptest"
	"sync"
	"testing"
)

// emptyResult is a successful JSON-RPC response to the default ping of a Request.
const emptyResult = `{"jsonrpc":"2.0","id":1,"result":{}}`

// Upstream stands in for the MCP server behind Caddy. It counts its requests and records the latest
// one. Until SetHandler is called, it responds to everything with an empty JSON-RPC result.
type Upstream struct {
	// Address is the host and port that the upstream listens on.
	Address string

	mu           sync.Mutex
	handler      http.Handler
	requestCount int
	lastRequest  UpstreamRequest
}

// UpstreamRequest is a request as the upstream received it.
type UpstreamRequest struct {
	// URI is the request target, exactly as Caddy sent it.
	URI string

	Body    string
	Header  http.Header
	Trailer http.Header
}

// NewUpstream starts an upstream on loopback, which stops when the test ends.
func NewUpstream(t *testing.T) *Upstream {
	t.Helper()
	u := &Upstream{handler: RespondJSON(emptyResult)}
	server := httptest.NewServer(u)
	u.Address = server.Listener.Addr().String()
	closeAtCleanup(t, server)
	return u
}

// ServeHTTP reads and records the whole request, and then passes it to the current handler.
func (u *Upstream) ServeHTTP(w http.ResponseWriter, r *http.Request) {
	body, _ := io.ReadAll(r.Body)
	r.Body = io.NopCloser(bytes.NewReader(body))

	u.mu.Lock()
	u.requestCount++
	u.lastRequest = UpstreamRequest{
		URI:     r.RequestURI,
		Body:    string(body),
		Header:  r.Header.Clone(),
		Trailer: r.Trailer.Clone(),
	}
	handler := u.handler
	u.mu.Unlock()

	handler.ServeHTTP(w, r)
}

// SetHandler makes handler respond to all later requests, which are still counted and recorded.
func (u *Upstream) SetHandler(handler http.Handler) {
	u.mu.Lock()
	defer u.mu.Unlock()
	u.handler = handler
}

// RequestCount returns how many requests have reached the upstream.
func (u *Upstream) RequestCount() int {
	u.mu.Lock()
	defer u.mu.Unlock()
	return u.requestCount
}

// LastRequest returns the latest request to reach the upstream, or the zero value if none has.
func (u *Upstream) LastRequest() UpstreamRequest {
	u.mu.Lock()
	defer u.mu.Unlock()
	return u.lastRequest
}

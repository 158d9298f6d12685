package testbed

import (
	"bytes"
	"io"
	"net/http"
	"net/http/httptest"
	"sync"
	"testing"
	"time"

	"github.com/caddymcpauth/caddy-mcp-auth/integration_test/testbed/assert"
)

func Respond(status int, contentType, body string) http.HandlerFunc {
	return func(w http.ResponseWriter, _ *http.Request) {
		w.Header().Set("Content-Type", contentType)
		w.WriteHeader(status)
		_, _ = io.WriteString(w, body)
	}
}

func RespondJSON(body string) http.HandlerFunc {
	return Respond(http.StatusOK, "application/json", body)
}

// Upstream records what reaches it. Until it is given a handler, it answers with an empty result.
type Upstream struct {
	Address string

	mu       sync.Mutex
	handler  http.Handler
	requests int
	latest   UpstreamRequest
}

type UpstreamRequest struct {
	method, URI, Body string
	Header, Trailer   http.Header
}

func NewUpstream(t *testing.T) *Upstream {
	t.Helper()
	u := &Upstream{handler: RespondJSON(`{"jsonrpc":"2.0","id":1,"result":{}}`)}
	server := httptest.NewServer(u)
	u.Address = server.Listener.Addr().String()
	t.Cleanup(func() { server.CloseClientConnections(); server.Close() })
	return u
}

func (u *Upstream) ServeHTTP(w http.ResponseWriter, r *http.Request) {
	body, _ := io.ReadAll(r.Body)
	r.Body = io.NopCloser(bytes.NewReader(body))
	u.mu.Lock()
	u.requests++
	u.latest = UpstreamRequest{r.Method, r.RequestURI, string(body), r.Header.Clone(), r.Trailer.Clone()}
	handler := u.handler
	u.mu.Unlock()
	handler.ServeHTTP(w, r)
}

func (u *Upstream) SetHandler(handler http.Handler) {
	u.mu.Lock()
	defer u.mu.Unlock()
	u.handler = handler
}

func (u *Upstream) RequestCount() int {
	u.mu.Lock()
	defer u.mu.Unlock()
	return u.requests
}

func (u *Upstream) LastRequest() UpstreamRequest {
	u.mu.Lock()
	defer u.mu.Unlock()
	return u.latest
}

// EventSource is an upstream that sends each text that it is given, and tells when its client has gone.
type EventSource struct {
	send chan string
	gone chan struct{}
}

func (b *Bed) ServeEvents() EventSource {
	s := EventSource{make(chan string), make(chan struct{}, 8)}
	b.Upstream.SetHandler(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		w.Header().Set("Content-Type", "text/event-stream")
		for {
			_ = http.NewResponseController(w).Flush()
			select {
			case text := <-s.send:
				_, _ = io.WriteString(w, text)
			case <-r.Context().Done():
				s.gone <- struct{}{}
				return
			}
		}
	}))
	return s
}

func (s EventSource) WantDisconnected(t *testing.T) {
	t.Helper()
	select {
	case <-s.gone:
	case <-time.After(Timeout):
		t.Fatal("the upstream's request is still open")
	}
}

// WantRelayed sends text, and reads it from body before anything more is sent.
func (s EventSource) WantRelayed(t *testing.T, body io.Reader, text string) {
	t.Helper()
	select {
	case s.send <- text:
	case <-time.After(Timeout):
		t.Fatal("the upstream has no open stream")
	}
	got := make([]byte, len(text))
	if _, err := io.ReadFull(body, got); err != nil {
		t.Fatalf("reading %q: %v", text, err)
	}
	assert.Equal(t, "relayed", string(got), text)
}

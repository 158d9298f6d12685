package testbed

import (
	"context"
	"io"
	"net/http"
	"testing"
	"time"

	"github.com/caddymcpauth/caddy-mcp-auth/integration_test/testbed/assert"
)

// OpenStream sends a request, checks that its status is 200, and returns the response body without
// reading it. The stream stays open until ctx is canceled or the test ends.
func (b *Bed) OpenStream(ctx context.Context, t *testing.T, r Request) io.Reader {
	t.Helper()
	resp, err := b.Client.Do(b.NewRequest(r).WithContext(ctx))
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() { _ = resp.Body.Close() })
	assert.Equal(t, "status", resp.StatusCode, 200)
	return resp.Body
}

// EventSource is the upstream's end of an event stream. It lets a test decide what the upstream
// sends and when, and see when the upstream's request ends.
type EventSource struct {
	toSend       chan string
	disconnected chan struct{}
}

// ServeEvents makes the upstream respond to every request with an event stream that stays open, and
// returns the source that feeds those streams.
func (b *Bed) ServeEvents() EventSource {
	source := EventSource{
		toSend:       make(chan string),
		disconnected: make(chan struct{}, 8),
	}
	b.Upstream.SetHandler(http.HandlerFunc(source.serveStream))
	return source
}

// serveStream writes and flushes each text that WantRelayed provides, until the request ends.
func (s EventSource) serveStream(w http.ResponseWriter, r *http.Request) {
	w.Header().Set("Content-Type", "text/event-stream")
	for {
		_ = http.NewResponseController(w).Flush()
		select {
		case text := <-s.toSend:
			_, _ = io.WriteString(w, text)
		case <-r.Context().Done():
			s.disconnected <- struct{}{}
			return
		}
	}
}

// WantRelayed has the upstream send text, and checks that the client can read that text from body
// before anything more is sent. That shows that nothing on the way buffers or changes it.
func (s EventSource) WantRelayed(t *testing.T, body io.Reader, text string) {
	t.Helper()
	select {
	case s.toSend <- text:
	case <-time.After(Timeout):
		t.Fatal("the upstream has no open stream")
	}

	got := make([]byte, len(text))
	if _, err := io.ReadFull(body, got); err != nil {
		t.Fatalf("reading %q: %v", text, err)
	}
	assert.Equal(t, "relayed", string(got), text)
}

// WantDisconnected waits until one of the upstream's streams has been closed from Caddy's side.
func (s EventSource) WantDisconnected(t *testing.T) {
	t.Helper()
	select {
	case <-s.disconnected:
	case <-time.After(Timeout):
		t.Fatal("the upstream's request is still open")
	}
}

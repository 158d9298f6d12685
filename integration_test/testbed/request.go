package testbed

import (
	"cmp"
	"io"
	"maps"
	"net/http"
	"strings"
	"testing"

	"github.com/caddymcpauth/caddy-mcp-auth/integration_test/testbed/assert"
)

// Request describes a request to the bed's Caddy. The zero value is a POST of a ping to /mcp,
// without a token.
type Request struct {
	// Method is the HTTP method. The default is POST.
	Method string

	// Path may include a query. The default is /mcp.
	Path string

	// Host replaces the Host header. The request still goes to the bed's Caddy.
	Host string

	// Token is sent as a bearer token, unless it is empty.
	Token string

	// Body is sent as application/json. For a POST, the default is a ping.
	Body string

	// Header has more headers, which replace the default ones of the same name.
	Header http.Header
}

// Response is a response that has been read to its end. If the request failed, Status is 0 and Body
// is the text of the error.
type Response struct {
	Status int
	Header http.Header
	Body   string
}

// Challenge returns the values of WWW-Authenticate, one on each line, or "" if there are none.
func (r Response) Challenge() string { return strings.Join(r.Header.Values("WWW-Authenticate"), "\n") }

// Want sends a request, checks the status of the response, and returns the response. For a status
// of 300 or more, it also checks that the upstream received no request in the meantime.
func (b *Bed) Want(t *testing.T, status int, r Request) Response {
	t.Helper()
	countBefore := b.Upstream.RequestCount()
	got := b.Do(r)
	if got.Status != status {
		t.Errorf("got status %d, want %d: %.300s", got.Status, status, got.Body)
	}
	if status >= 300 && b.Upstream.RequestCount() != countBefore {
		t.Error("a refused request reached the upstream")
	}
	return got
}

// WantReason is like Want, and also checks the reason code. The config must come from ReasonSite.
func (b *Bed) WantReason(t *testing.T, status int, reason string, r Request) Response {
	t.Helper()
	got := b.Want(t, status, r)
	assert.Equal(t, "reason", got.Header.Get("X-Reason"), reason)
	return got
}

// Do sends a request to the bed's Caddy and returns the response. It checks nothing and never stops
// the test, so any goroutine may call it.
func (b *Bed) Do(r Request) Response { return Send(b.Client, b.NewRequest(r)) }

// NewRequest builds the HTTP request that Do would send, for a test that needs to change it or to
// send it with another client.
func (b *Bed) NewRequest(r Request) *http.Request {
	method := cmp.Or(r.Method, http.MethodPost)
	address := b.Origin + cmp.Or(r.Path, "/mcp")
	if method == http.MethodPost && r.Body == "" {
		r.Body = `{"jsonrpc":"2.0","id":1,"method":"ping"}`
	}

	req := Must(http.NewRequestWithContext(b.T.Context(), method, address, strings.NewReader(r.Body)))
	req.Host = r.Host
	req.Header.Set("Accept", "application/json, text/event-stream")
	if r.Body != "" {
		req.Header.Set("Content-Type", "application/json")
	}
	if r.Token != "" {
		req.Header.Set("Authorization", "Bearer "+r.Token)
	}
	maps.Copy(req.Header, r.Header)
	return req
}

// Send sends req with client and reads the whole response. If that fails, the result has status 0,
// and the error as its body.
func Send(client *http.Client, req *http.Request) Response {
	resp, err := client.Do(req)
	if err != nil {
		return Response{Body: err.Error()}
	}
	defer func() { _ = resp.Body.Close() }()

	body, err := io.ReadAll(resp.Body)
	if err != nil {
		return Response{Body: err.Error()}
	}
	return Response{Status: resp.StatusCode, Header: resp.Header, Body: string(body)}
}

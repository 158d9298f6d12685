package testbed

import (
	"cmp"
	"context"
	"io"
	"maps"
	"net/http"
	"strings"
	"testing"

	"github.com/caddymcpauth/caddy-mcp-auth/integration_test/testbed/assert"
)

// Request is what a test sends. By default it is a POST of a ping to /mcp.
type Request struct {
	Method, Path, Host, Token, Body string
	Header                          http.Header
}

type Response struct {
	Status int
	Header http.Header
	Body   string
}

func (r Response) Challenge() string { return strings.Join(r.Header.Values("WWW-Authenticate"), "\n") }

var PlainClient = NewPlainClient()

func NewPlainClient() *http.Client {
	return &http.Client{
		Timeout:       2 * Timeout,
		Transport:     &http.Transport{DisableCompression: true, MaxIdleConnsPerHost: 128},
		CheckRedirect: func(*http.Request, []*http.Request) error { return http.ErrUseLastResponse },
	}
}

func (b *Bed) NewRequest(r Request) *http.Request {
	method := cmp.Or(r.Method, http.MethodPost)
	if method == http.MethodPost && r.Body == "" {
		r.Body = `{"jsonrpc":"2.0","id":1,"method":"ping"}`
	}
	req := Must(http.NewRequestWithContext(b.T.Context(), method, b.Origin+cmp.Or(r.Path, "/mcp"), strings.NewReader(r.Body)))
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

// Do gives status 0, and the error as the body, if the request fails. Any goroutine may call it.
func (b *Bed) Do(r Request) Response { return Send(b.Client, b.NewRequest(r)) }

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
	return Response{resp.StatusCode, resp.Header, string(body)}
}

// Want sends a request, and checks its status and that it reached the upstream only if that is 2xx.
func (b *Bed) Want(t *testing.T, status int, r Request) Response {
	t.Helper()
	before := b.Upstream.RequestCount()
	got := b.Do(r)
	if got.Status != status {
		t.Errorf("got status %d, want %d: %.300s", got.Status, status, got.Body)
	}
	if status >= 300 && b.Upstream.RequestCount() != before {
		t.Error("a refused request reached the upstream")
	}
	return got
}

// WantReason checks the reason code of a request to a reasonSite, and the status that goes with it.
func (b *Bed) WantReason(t *testing.T, status int, reason string, r Request) Response {
	t.Helper()
	got := b.Want(t, status, r)
	assert.Equal(t, "reason", got.Header.Get("X-Reason"), reason)
	return got
}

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

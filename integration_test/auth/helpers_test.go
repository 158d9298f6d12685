package auth

import (
	"net/http"
	"strings"
	"sync"
	"sync/atomic"
	"testing"

	"github.com/caddymcpauth/caddy-mcp-auth/integration_test/testbed"
)

// object is a JSON object, such as a token's claims, a JWT header or a JWK.
type object = map[string]any

// requestWithAuthorization returns a request with one Authorization header for each value.
func requestWithAuthorization(values ...string) testbed.Request {
	return testbed.Request{Header: http.Header{"Authorization": values}}
}

// getAdmin returns the body that Caddy's admin API serves at path.
func getAdmin(b *testbed.Bed, path string) string {
	return testbed.Must(b.Caddy.Get(path))
}

// getBody returns the body of the response to a GET of path without a token.
func getBody(b *testbed.Bed, path string) string {
	return b.Do(testbed.Request{Method: http.MethodGet, Path: path}).Body
}

// upstreamHeader returns the first value of a header in the last request that reached the upstream.
func upstreamHeader(b *testbed.Bed, name string) string {
	return b.Upstream.LastRequest().Header.Get(name)
}

// upstreamHeadersJSON returns all headers of the last request that reached the upstream, as text
// that a test can search.
func upstreamHeadersJSON(b *testbed.Bed) string {
	return testbed.ToJSON(b.Upstream.LastRequest().Header)
}

// upstreamIdentityHeaders returns the X-Auth-* and Authorization headers of the last request that
// reached the upstream. The values of a repeated header are joined with newlines.
func upstreamIdentityHeaders(b *testbed.Bed) map[string]string {
	headers := map[string]string{}
	for name, values := range b.Upstream.LastRequest().Header {
		if strings.HasPrefix(name, "X-Auth-") || name == "Authorization" {
			headers[name] = strings.Join(values, "\n")
		}
	}
	return headers
}

// rotateKey makes the issuer sign with a new key. The issuer still publishes its earlier keys.
func rotateKey(t *testing.T, issuer *testbed.Issuer) {
	t.Helper()
	if err := issuer.Rotate(); err != nil {
		t.Fatal(err)
	}
}

// concurrently calls do once for each index from 0 to calls-1, spread over the given number of
// goroutines, and waits for all calls to return.
func concurrently(calls, goroutines int, do func(i int)) {
	var next atomic.Int64
	var running sync.WaitGroup
	for range goroutines {
		running.Go(func() {
			for i := next.Add(1) - 1; i < int64(calls); i = next.Add(1) - 1 {
				do(int(i))
			}
		})
	}
	running.Wait()
}

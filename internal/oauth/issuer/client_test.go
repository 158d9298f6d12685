package issuer

import (
	"errors"
	"io"
	"net/http"
	"strconv"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"

	"github.com/caddymcpauth/caddy-mcp-auth/internal/oauth/token"
)

// activeToken is the only token that fakeEndpoints reports as active.
const activeToken = "good"

// fakeEndpoints is an HTTP transport that acts as an issuer, and counts the requests to it. It
// serves metadata and introspection at once, and takes a second to refuse each exchange.
type fakeEndpoints struct {
	introspections atomic.Int32
	exchanges      atomic.Int32
}

func (e *fakeEndpoints) RoundTrip(r *http.Request) (*http.Response, error) {
	status := http.StatusOK
	var body string
	switch r.URL.Path {
	case "/introspect":
		e.introspections.Add(1)
		body = `{"active":` + strconv.FormatBool(r.PostFormValue("token") == activeToken) + `}`
	case "/token":
		e.exchanges.Add(1)
		time.Sleep(time.Second)
		status = http.StatusBadRequest
		body = `{"error":"invalid_grant"}`
	default:
		body = `{"issuer":"http://a.test","jwks_uri":"http://a.test/keys",` +
			`"token_endpoint":"http://a.test/token","introspection_endpoint":"http://a.test/introspect"}`
	}
	return &http.Response{StatusCode: status, Body: io.NopCloser(strings.NewReader(body))}, nil
}

// withClient runs test on a fake clock, with a Client that caches introspection results for a
// minute.
func withClient(t *testing.T, test func(*testing.T, *Client, *fakeEndpoints)) {
	synctest.Test(t, func(t *testing.T) {
		issuer, err := New(Settings{URL: "http://a.test", Refresh: time.Hour}, func(string, error) {})
		if err != nil {
			t.Fatal(err)
		}
		endpoints := new(fakeEndpoints)
		issuer.client.Transport = endpoints
		client := NewClient(issuer, ClientSettings{IntrospectionCache: time.Minute})
		defer func() { _ = errors.Join(client.Destruct(), issuer.Destruct()) }()

		test(t, client, endpoints)
	})
}

// introspect introspects an opaque token, and returns only the error.
func introspect(t *testing.T, client *Client, raw string) error {
	_, err := client.Introspect(t.Context(), raw, token.Sum(raw), false)
	return err
}

func TestInvalidTokensDoNotEvictAnActiveToken(t *testing.T) {
	withClient(t, func(t *testing.T, client *Client, endpoints *fakeEndpoints) {
		if err := introspect(t, client, activeToken); err != nil {
			t.Fatal(err)
		}
		const invalidTokens = maxInactiveTokens + 5000
		for i := range invalidTokens {
			if err := introspect(t, client, strconv.Itoa(i)); !errors.Is(err, ErrInactive) {
				t.Fatal(err)
			}
		}
		client.inactiveCache.CleanUp()

		err := introspect(t, client, activeToken)
		if err != nil || endpoints.introspections.Load() != invalidTokens+1 {
			t.Errorf("%v after %d introspections", err, endpoints.introspections.Load())
		}
		if size := client.inactiveCache.EstimatedSize(); size > maxInactiveTokens {
			t.Errorf("%d inactive tokens are cached", size)
		}
	})
}

func TestSlowExchangesAreLimitedAndDoNotDelayIntrospection(t *testing.T) {
	withClient(t, func(t *testing.T, client *Client, endpoints *fakeEndpoints) {
		exchange := func(number int) error {
			raw := strconv.Itoa(number)
			justExpired := time.Now().Add(-time.Second)
			_, err := client.Exchange(t.Context(), raw, token.Sum(raw), justExpired, ExchangeTarget{})
			return err
		}
		if err := introspect(t, client, activeToken); err != nil {
			t.Fatal(err)
		}
		time.Sleep(time.Minute) // The cached introspection expires.

		var exchanges sync.WaitGroup
		for i := range 2 * maxConcurrentCalls {
			exchanges.Go(func() { _ = exchange(i) })
		}
		synctest.Wait()

		start := time.Now()
		err := introspect(t, client, activeToken)
		if err != nil || time.Since(start) > 0 || endpoints.exchanges.Load() != maxConcurrentCalls {
			t.Errorf("%v after %s, with %d exchanges in progress", err, time.Since(start), endpoints.exchanges.Load())
		}
		exchanges.Wait()

		// A refusal is cached even for a token that has expired and is accepted only through leeway.
		err = exchange(0)
		if !errors.Is(err, ErrExchangeRefused) || endpoints.exchanges.Load() != 2*maxConcurrentCalls {
			t.Errorf("%v after %d exchanges", err, endpoints.exchanges.Load())
		}
	})
}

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

// fakeEndpoints knows the one token "good", and takes a second to refuse an exchange.
type fakeEndpoints struct{ introspections, exchanges atomic.Int32 }

func (e *fakeEndpoints) RoundTrip(r *http.Request) (*http.Response, error) {
	status, body := http.StatusOK, `{"issuer":"http://a.test","jwks_uri":"http://a.test/k","token_endpoint":"http://a.test/t","introspection_endpoint":"http://a.test/i"}`
	switch r.URL.Path {
	case "/i":
		e.introspections.Add(1)
		body = `{"active":` + strconv.FormatBool(r.PostFormValue("token") == "good") + `}`
	case "/t":
		e.exchanges.Add(1)
		time.Sleep(time.Second)
		status, body = http.StatusBadRequest, `{"error":"invalid_grant"}`
	}
	return &http.Response{StatusCode: status, Body: io.NopCloser(strings.NewReader(body))}, nil
}

func withClient(t *testing.T, test func(t *testing.T, c *Client, e *fakeEndpoints, introspect func(string) error)) {
	synctest.Test(t, func(t *testing.T) {
		i, err := New(Settings{URL: "http://a.test", Refresh: time.Hour}, func(string, error) {})
		if err != nil {
			t.Fatal(err)
		}
		e := new(fakeEndpoints)
		i.client.Transport = e
		c := NewClient(i, ClientSettings{IntrospectionCache: time.Minute})
		defer func() { _ = errors.Join(c.Destruct(), i.Destruct()) }()
		test(t, c, e, func(raw string) error {
			_, err := c.Introspect(t.Context(), raw, token.Sum(raw), false)
			return err
		})
	})
}

func TestInvalidTokensDoNotEvictAnActiveToken(t *testing.T) {
	withClient(t, func(t *testing.T, c *Client, e *fakeEndpoints, introspect func(string) error) {
		first := introspect("good")
		const junk = maxInactiveTokens + 5000
		for n := range junk {
			if err := introspect(strconv.Itoa(n)); !errors.Is(err, ErrInactive) {
				t.Fatal(err)
			}
		}
		c.inactiveCache.CleanUp()
		if err := errors.Join(first, introspect("good")); err != nil || e.introspections.Load() != junk+1 || c.inactiveCache.EstimatedSize() > maxInactiveTokens {
			t.Errorf("%v after %d look-ups, with %d refusals kept", err, e.introspections.Load(), c.inactiveCache.EstimatedSize())
		}
	})
}

func TestSlowExchangesAreLimitedAndDoNotDelayIntrospection(t *testing.T) {
	withClient(t, func(t *testing.T, c *Client, e *fakeEndpoints, introspect func(string) error) {
		exchange := func(n int) error {
			raw := strconv.Itoa(n)
			_, err := c.Exchange(t.Context(), raw, token.Sum(raw), time.Now().Add(-time.Second), ExchangeTarget{})
			return err
		}
		first := introspect("good")
		time.Sleep(time.Minute)
		var exchanging sync.WaitGroup
		for n := range 2 * maxConcurrentCalls {
			exchanging.Go(func() { _ = exchange(n) })
		}
		synctest.Wait()
		began := time.Now()
		if err := errors.Join(first, introspect("good")); err != nil || time.Since(began) > 0 || e.exchanges.Load() != maxConcurrentCalls {
			t.Errorf("%v after %s, with %d exchanges under way", err, time.Since(began), e.exchanges.Load())
		}
		exchanging.Wait()
		// A refusal is remembered, even for a token in its leeway.
		if err := exchange(0); !errors.Is(err, ErrExchangeRefused) || e.exchanges.Load() != 2*maxConcurrentCalls {
			t.Errorf("%v after %d exchanges", err, e.exchanges.Load())
		}
	})
}

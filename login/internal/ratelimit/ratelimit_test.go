package ratelimit

import (
	"context"
	"strconv"
	"testing"
	"testing/synctest"
	"time"

	"github.com/caddyserver/caddy/v2/modules/caddyhttp"
)

// contextWithClientIP returns a context in which Caddy has recorded a client's IP address.
func contextWithClientIP(address string) context.Context {
	vars := map[string]any{caddyhttp.ClientIPVarKey: address}
	return context.WithValue(context.Background(), caddyhttp.VarsCtxKey, vars)
}

func TestEachSubscriberHasItsOwnLimit(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		const burst = 100
		limiter := NewPerAddress(1, burst)
		allow := func(address string) bool { return limiter.Allow(contextWithClientIP(address)) }

		// Use up all but one event of the burst from addresses in one IPv6 network. Two events in
		// every three are refunded, and one more near the end.
		for n := range 3 * burst {
			address := "2001:db8::" + strconv.Itoa(n)
			if !allow(address) {
				t.Fatalf("call %d is refused", n)
			}
			if n%3 > 0 || n == 3*burst-3 {
				limiter.Refund(contextWithClientIP(address))
			}
		}

		if !allow("2001:db8::1") {
			t.Error("the last event of the burst is refused")
		}
		if allow("2001:db8:0:1::1") {
			t.Error("another address of the same subscriber is allowed after the burst")
		}
		if !allow("2001:db9::1") || !allow("192.0.2.1") {
			t.Error("another subscriber is refused")
		}

		time.Sleep(time.Second)
		if !allow("2001:db8::1") {
			t.Error("no event is allowed after a second")
		}
		if allow("2001:db8::1") {
			t.Error("two events are allowed after a second")
		}
	})
}

package ratelimit

import (
	"context"
	"strconv"
	"testing"
	"testing/synctest"
	"time"

	"github.com/caddyserver/caddy/v2/modules/caddyhttp"
)

func contextWithClientIP(address string) context.Context {
	return context.WithValue(context.Background(), caddyhttp.VarsCtxKey, map[string]any{caddyhttp.ClientIPVarKey: address})
}

func TestEachSubscriberHasItsOwnLimit(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		const burst = 100
		limiter := NewPerAddress(1, burst)
		allow := func(address string) bool { return limiter.Allow(contextWithClientIP(address)) }
		for n := range 3 * burst {
			address := "2001:db8::" + strconv.Itoa(n)
			if !allow(address) {
				t.Fatalf("call %d is refused", n)
			}
			if n%3 > 0 || n == 3*burst-3 {
				limiter.Refund(contextWithClientIP(address))
			}
		}
		if !allow("2001:db8::1") || allow("2001:db8:0:1::1") || !allow("2001:db9::1") || !allow("192.0.2.1") {
			t.Error("the limit is not on that subscriber's events alone")
		}
		time.Sleep(time.Second)
		if !allow("2001:db8::1") || allow("2001:db8::1") {
			t.Error("the limit does not lift by one")
		}
	})
}

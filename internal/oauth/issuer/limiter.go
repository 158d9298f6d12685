package issuer

import (
	"context"
	"sync/atomic"
	"time"

	"golang.org/x/sync/singleflight"
)

// These limits apply to each callLimiter.
const (
	maxConcurrentCalls = 32
	maxCallWaiters     = 1024
)

// callLimiter limits how many calls to an issuer run at once, and how many may queue behind them.
type callLimiter struct {
	slots   chan struct{}
	waiters atomic.Int32
}

func newCallLimiter() callLimiter {
	return callLimiter{slots: make(chan struct{}, maxConcurrentCalls)}
}

// acquire waits for a free slot, which the caller must release. It returns ErrBusy if the queue is
// full, or if no slot becomes free within callTimeout.
func (l *callLimiter) acquire() error {
	defer l.waiters.Add(-1)
	if l.waiters.Add(1) > maxCallWaiters {
		return ErrBusy
	}

	select {
	case l.slots <- struct{}{}:
		return nil
	case <-time.After(callTimeout):
		return ErrBusy
	}
}

// release frees the slot that acquire took.
func (l *callLimiter) release() { <-l.slots }

// callOnce runs call in a slot of limiter, once for all concurrent callers with the same key, and
// gives each of them the result. If ctx ends first, callOnce returns ctx's error but the call
// continues, because the other callers still need its result.
func callOnce[T any](ctx context.Context, group *singleflight.Group, key string, limiter *callLimiter, call func() (T, error)) (T, error) {
	done := group.DoChan(key, func() (any, error) {
		if err := limiter.acquire(); err != nil {
			return nil, err
		}
		defer limiter.release()
		return call()
	})

	var zero T
	select {
	case result := <-done:
		if result.Err != nil {
			return zero, result.Err
		}
		return result.Val.(T), nil
	case <-ctx.Done():
		return zero, ctx.Err()
	}
}

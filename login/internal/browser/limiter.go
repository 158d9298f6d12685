package browser

import (
	"github.com/maypok86/otter/v2"

	"github.com/caddymcpauth/caddy-mcp-auth/login/internal/ratelimit"
)

const (
	// maxUsedStates is the number of used states that one Caddy instance remembers.
	maxUsedStates = 20_000

	// One client address may cause failureBurst failed callbacks at once, and then failureRate per
	// second.
	failureBurst = 100
	failureRate  = 1
)

// callbackLimiter limits the requests to the provider that an unauthenticated caller can cause.
// Anyone can approve a flow and then send a callback with a made-up authorization code, and each
// attempt to redeem one uses some of the provider's rate limit.
//
// Its state is only in memory. No login depends on it, so it may be lost in a reload.
type callbackLimiter struct {
	usedStates *otter.Cache[string, struct{}]
	failures   *ratelimit.PerAddress
}

func newCallbackLimiter() callbackLimiter {
	return callbackLimiter{
		usedStates: otter.Must(&otter.Options[string, struct{}]{
			MaximumSize: maxUsedStates,
			Executor:    func(maintain func()) { maintain() }, // Evict in the calling goroutine.
		}),
		failures: ratelimit.NewPerAddress(failureRate, failureBurst),
	}
}

// markStateUsed records the state of a callback, and reports whether this Caddy instance sees it
// for the first time. Deleting the cookie is not enough to stop a replay, because a caller can keep
// it. A state is forgotten at a reload, and may be once more than maxUsedStates have been used.
func (l callbackLimiter) markStateUsed(providerState string) (isFirstUse bool) {
	_, isFirstUse = l.usedStates.SetIfAbsent(providerState, struct{}{})
	return isFirstUse
}

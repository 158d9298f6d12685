package browser

import (
	"github.com/maypok86/otter/v2"

	"github.com/caddymcpauth/caddy-mcp-auth/login/internal/ratelimit"
)

// Anyone can approve a flow and come back with a made-up code, which costs a call to the provider and so some of its rate limit.
const (
	maxUsedStates = 20_000 // states that one instance remembers
	failureBurst  = 100    // for each address,
	failureRate   = 1      // and then this many a second
)

// callbackLimiter bounds those calls. It holds nothing that a login needs.
type callbackLimiter struct {
	usedStates *otter.Cache[string, struct{}]
	failures   *ratelimit.PerAddress
}

func newCallbackLimiter() callbackLimiter {
	return callbackLimiter{
		otter.Must(&otter.Options[string, struct{}]{MaximumSize: maxUsedStates, Executor: func(upkeep func()) { upkeep() }}),
		ratelimit.NewPerAddress(failureRate, failureBurst),
	}
}

// markStateUsed reports whether a state is used for the first time here.
func (t callbackLimiter) markStateUsed(state string) bool {
	_, first := t.usedStates.SetIfAbsent(state, struct{}{})
	return first
}

package browser

import (
	"github.com/maypok86/otter/v2"

	"github.com/caddymcpauth/caddy-mcp-auth/login/internal/ratelimit"
)

// Anyone can approve a flow and come back with a made-up code, which costs a call to the provider and so some of its rate limit.
const (
	maxSpent     = 20_000 // states that one instance remembers
	failureBurst = 100    // for each address,
	failureRate  = 1      // and then this many a second
)

// tries bounds those calls. It holds nothing that a login needs.
type tries struct {
	spent    *otter.Cache[string, struct{}]
	failures *ratelimit.PerAddress
}

func newTries() tries {
	return tries{
		otter.Must(&otter.Options[string, struct{}]{MaximumSize: maxSpent, Executor: func(upkeep func()) { upkeep() }}),
		ratelimit.NewPerAddress(failureRate, failureBurst),
	}
}

// spend reports whether a state is used for the first time here.
func (t tries) spend(state string) bool {
	_, first := t.spent.SetIfAbsent(state, struct{}{})
	return first
}

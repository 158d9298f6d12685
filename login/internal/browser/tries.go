package browser

import (
	"net/netip"
	"time"

	"github.com/maypok86/otter/v2"
	"golang.org/x/time/rate"
)

// Anyone can approve a flow and come back with a made-up code, which costs a call to the provider and so some of its rate limit.
const (
	maxSpent     = 20_000 // states that one instance remembers
	maxAddresses = 10_000
	failureBurst = 100 // for each address,
	failureEvery = time.Second
)

// tries bounds those calls. It holds nothing that a login needs.
type tries struct {
	spent    *otter.Cache[string, struct{}]
	failures *otter.Cache[netip.Prefix, *rate.Limiter]
}

func newTries() tries {
	inLine := func(upkeep func()) { upkeep() }
	return tries{
		otter.Must(&otter.Options[string, struct{}]{MaximumSize: maxSpent, Executor: inLine}),
		otter.Must(&otter.Options[netip.Prefix, *rate.Limiter]{MaximumSize: maxAddresses, Executor: inLine}),
	}
}

// spend reports whether a state is used for the first time here.
func (t tries) spend(state string) bool {
	_, first := t.spent.SetIfAbsent(state, struct{}{})
	return first
}

// network takes all that one IPv6 subscriber has for one address.
func network(address string) netip.Prefix {
	ip, _ := netip.ParseAddr(address) // callers without one count together
	prefix, _ := ip.Unmap().Prefix(min(ip.Unmap().BitLen(), 56))
	return prefix
}

// charge reports whether an address may have a call made. It pays first, or calls that overlap would all pass.
func (t tries) charge(address string) bool {
	limiter, _ := t.failures.SetIfAbsent(network(address), rate.NewLimiter(rate.Every(failureEvery), failureBurst))
	return limiter.Allow()
}

// refund is for a call that was a real user's.
func (t tries) refund(address string) {
	if limiter, known := t.failures.GetIfPresent(network(address)); known {
		limiter.AllowN(time.Now(), -1) // a Reservation can't be cancelled once its time has passed
	}
}

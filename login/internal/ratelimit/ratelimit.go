// Package ratelimit limits what each client address may cause, in bounded memory. Package
// browser uses it for callbacks that fail, and package client for fetches of metadata documents.
package ratelimit

import (
	"context"
	"net/netip"
	"time"

	"github.com/caddyserver/caddy/v2/modules/caddyhttp"
	"github.com/maypok86/otter/v2"
	"golang.org/x/time/rate"
)

const (
	maxAddresses = 10_000

	// ipv6PrefixBits is the size of the network that one subscriber commonly has.
	ipv6PrefixBits = 56
)

// PerAddress has a token bucket for each client address.
type PerAddress struct {
	limit   rate.Limit
	burst   int
	buckets *otter.Cache[netip.Prefix, *rate.Limiter]
}

// NewPerAddress returns a limiter that allows each address burst events, and then limit events a second.
func NewPerAddress(limit rate.Limit, burst int) *PerAddress {
	buckets := otter.Must(&otter.Options[netip.Prefix, *rate.Limiter]{
		MaximumSize: maxAddresses,
		Executor:    func(upkeep func()) { upkeep() },
	})
	return &PerAddress{limit, burst, buckets}
}

// Allow reports whether the client of the request with this context may cause one more event, and counts it.
func (p *PerAddress) Allow(ctx context.Context) bool {
	bucket, _ := p.buckets.SetIfAbsent(clientNetwork(ctx), rate.NewLimiter(p.limit, p.burst))
	return bucket.Allow()
}

// Refund takes back one event that Allow has counted.
func (p *PerAddress) Refund(ctx context.Context) {
	if bucket, known := p.buckets.GetIfPresent(clientNetwork(ctx)); known {
		bucket.AllowN(time.Now(), -1) // A Reservation can't be cancelled once its time has passed.
	}
}

// clientNetwork returns the client's IPv4 address or IPv6 network. Clients without an address count as one.
func clientNetwork(ctx context.Context) netip.Prefix {
	address, _ := caddyhttp.GetVar(ctx, caddyhttp.ClientIPVarKey).(string)
	ip, _ := netip.ParseAddr(address)
	ip = ip.Unmap()
	prefix, _ := ip.Prefix(min(ip.BitLen(), ipv6PrefixBits))
	return prefix
}

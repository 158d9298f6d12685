package main

import (
	"context"
	"fmt"
	"strings"
	"sync"
	"sync/atomic"
	"time"

	"github.com/caddymcpauth/caddy-mcp-auth/internal/dev/loadtest"
)

const (
	// tokenCacheLimit is what the docs promise for each block. It is not read from the plugin, so a change there shows here.
	tokenCacheLimit = 64 << 20
	minTokens       = 5000 // fewer would need more padding than a token may have
	heapCheckpoints = 5
)

// floodWithTokens sends each token once to the instance that has lived longest, and watches its live heap.
func (c *cluster) floodWithTokens(ctx context.Context, tokens int) (violations []string, err error) {
	in := c.instances[0]
	// A reload empties the cache, so that the growth is the whole of it.
	if err := in.Load(loadtest.Caddyfile(in.Port, c.siteConfig(in.name, 0))); err != nil {
		return nil, err
	}
	c.closeConnections()
	time.Sleep(settleTime)
	before, err := in.Memory()
	if err != nil {
		return nil, err
	}

	// Unless the tokens would take twice the cap, staying under it shows nothing. An entry takes at least 500 bytes.
	padding := strings.Repeat("x", max(2*tokenCacheLimit/tokens-500, 0))
	distinct := &requestKind{name: "distinct token", wantStatus: 200, modify: withNewToken(func(claims loadtest.Claims) loadtest.Claims {
		claims.Padding = padding
		return claims
	})}
	start, firstID := time.Now(), c.requests.nextID()
	var peak int64
	for i := range heapCheckpoints {
		sent := tokens * (i + 1) / heapCheckpoints
		if c.sendForUsers(ctx, in, distinct, tokens*i/heapCheckpoints, sent); ctx.Err() != nil {
			return nil, context.Cause(ctx)
		}
		now, err := in.Memory()
		if err != nil {
			return nil, err
		}
		peak = max(peak, now.Heap-before.Heap)
		fmt.Printf("after %d tokens the live heap has grown by %.1f MiB\n", sent, mebibytes(now.Heap-before.Heap))
	}

	t := c.requests.summarize(firstID, timeline{}, []*requestKind{distinct})
	fmt.Printf("%d of %d served in %s, with %d bytes of padding each. Most growth: %.1f MiB, against a cap of %.0f MiB.\n",
		t.outcomes[outcomeServed], tokens, time.Since(start).Round(time.Second), len(padding), mebibytes(peak), mebibytes(tokenCacheLimit))
	if peak > tokenCacheLimit {
		t.violations = append(t.violations, fmt.Sprintf("the live heap grew by %.1f MiB, past the cap", mebibytes(peak)))
	}
	return t.violations, nil
}

// sendForUsers sends one call for each user from first up to end.
func (c *cluster) sendForUsers(ctx context.Context, in *instance, k *requestKind, first, end int) {
	var taken atomic.Int64
	var senders sync.WaitGroup
	for range concurrentSenders {
		senders.Go(func() {
			for ctx.Err() == nil {
				user := first + int(taken.Add(1)) - 1
				if user >= end {
					return
				}
				c.send(ctx, in.Address(), k, validCall(fmt.Sprintf("user-%d", user), ""))
			}
		})
	}
	senders.Wait()
}

func mebibytes(n int64) float64 { return float64(n) / (1 << 20) }

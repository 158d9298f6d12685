package main

import (
	"context"
	"fmt"
	"net/http"
	"strings"
	"sync"
	"sync/atomic"
	"time"

	"github.com/caddymcpauth/caddy-mcp-auth/internal/dev/loadtest"
)

const (
	// tokenCacheLimit is the most memory that the docs allow for a block's cache of tokens. It is
	// not read from the plugin, so that the soak notices if the plugin's limit is raised.
	tokenCacheLimit = 64 << 20

	// minCacheEntrySize is the least memory that one cached token takes, in bytes.
	minCacheEntrySize = 500

	// minTokens is the smallest flood. With fewer tokens, each would need so much padding to
	// overflow the cache that it would exceed the size limit for a token.
	minTokens = 5000

	// heapCheckpoints is how many times the live heap is measured in a flood.
	heapCheckpoints = 5
)

// floodWithTokens sends tokenCount distinct, valid tokens, once each, to the instance that was
// never killed. It is a violation if any is not served, or if the instance's live heap grows by
// more than tokenCacheLimit.
func (c *cluster) floodWithTokens(ctx context.Context, tokenCount int) (violationList, error) {
	inst := c.instances[0]
	// A reload empties the cache, so the heap's growth from here is the size of the whole cache.
	if err := inst.Load(loadtest.Caddyfile(inst.Port, c.siteConfig(inst.name, 0))); err != nil {
		return nil, err
	}
	c.closeConnections()
	time.Sleep(settleTime)
	before, err := inst.MemoryUsage()
	if err != nil {
		return nil, err
	}

	// Staying under the limit proves nothing unless the tokens would exceed it, so they are padded
	// until they would take twice the limit.
	padding := strings.Repeat("x", max(2*tokenCacheLimit/tokenCount-minCacheEntrySize, 0))
	kind := &requestKind{
		name:       "distinct token",
		wantStatus: http.StatusOK,
		modify: withNewToken(func(claims loadtest.Claims) loadtest.Claims {
			claims.Padding = padding
			return claims
		}),
	}

	start := time.Now()
	firstID := c.requests.nextID()
	var peakGrowth int64
	for i := range heapCheckpoints {
		firstUser := tokenCount * i / heapCheckpoints
		endUser := tokenCount * (i + 1) / heapCheckpoints
		c.sendForUsers(ctx, inst, kind, firstUser, endUser)
		if ctx.Err() != nil {
			return nil, context.Cause(ctx)
		}

		memory, err := inst.MemoryUsage()
		if err != nil {
			return nil, err
		}
		growth := memory.Heap - before.Heap
		peakGrowth = max(peakGrowth, growth)
		fmt.Printf("after %d tokens the live heap has grown by %.1f MiB\n", endUser, mebibytes(growth))
	}

	result := c.requests.summarize(firstID, timeline{}, []*requestKind{kind})
	fmt.Printf("%d of %d served in %s, with %d bytes of padding each. Most growth: %.1f MiB, against a cap of %.0f MiB.\n",
		result.outcomes[outcomeServed], tokenCount, time.Since(start).Round(time.Second), len(padding),
		mebibytes(peakGrowth), mebibytes(tokenCacheLimit))
	result.violations.addIf(peakGrowth > tokenCacheLimit, "the live heap grew by %.1f MiB, past the cap", mebibytes(peakGrowth))
	return result.violations, nil
}

// sendForUsers sends one request of the given kind straight to the instance for each user number
// from firstUser up to, but not including, endUser. It sends several at a time, and returns when
// all have finished or ctx is done.
func (c *cluster) sendForUsers(ctx context.Context, inst *instance, kind *requestKind, firstUser, endUser int) {
	var started atomic.Int64
	var senders sync.WaitGroup
	for range concurrentSenders {
		senders.Go(func() {
			for ctx.Err() == nil {
				user := firstUser + int(started.Add(1)) - 1
				if user >= endUser {
					return
				}
				c.send(ctx, inst.Address(), kind, validCall(fmt.Sprintf("user-%d", user)))
			}
		})
	}
	senders.Wait()
}

func mebibytes(bytes int64) float64 { return float64(bytes) / (1 << 20) }

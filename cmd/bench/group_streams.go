package main

import (
	"bytes"
	"context"
	"fmt"

	"github.com/caddymcpauth/caddy-mcp-auth/internal/dev/loadtest"
)

// maxStreamRounds limits the rounds of the group "streams". Memory varies far less than time does,
// and each round has to start new processes.
const maxStreamRounds = 3

// measureIdleStreams runs the group "streams". It measures how much memory an idle SSE stream takes
// in Caddy with mcp_auth, compared with plain reverse_proxy.
func (b *bench) measureIdleStreams(ctx context.Context) error {
	variants := []struct {
		name       string
		directives string
		// These are the bytes that one stream takes, in each round.
		heap, stacks, total series
	}{
		{name: plainName},
		{name: pluginName, directives: b.authBlock(loadtest.Resource)},
		{
			name:       pluginName + " with a policy and end_streams_at_expiry",
			directives: b.authBlock(loadtest.Resource, policyWithRules(usualRuleCount), "end_streams_at_expiry"),
		},
	}
	for range min(b.rounds, maxStreamRounds) {
		for i := range variants {
			variant := &variants[i]
			heap, stacks, err := b.measureStreamMemory(ctx, variant.name, variant.directives)
			if err != nil {
				return fmt.Errorf("%s: %w", variant.name, err)
			}
			variant.heap = append(variant.heap, heap)
			variant.stacks = append(variant.stacks, stacks)
			variant.total = append(variant.total, heap+stacks)
		}
	}

	plain := variants[0]
	for _, variant := range variants[1:] {
		b.recordTarget("Idle stream, "+variant.name+": bytes more than plain", variant.total.minus(plain.total), atMost(2048))
	}
	table := [][]string{{fmt.Sprintf("each of %d idle streams", b.streams), "heap bytes", "stack bytes", "together"}}
	for _, variant := range variants {
		table = append(table, []string{variant.name, variant.heap.String(), variant.stacks.String(), variant.total.String()})
	}
	printTable(table)
	return nil
}

// measureStreamMemory starts a new Caddy with the directives, and returns the bytes of live heap
// and of goroutine stacks that one more idle stream adds to it.
func (b *bench) measureStreamMemory(ctx context.Context, name, directives string) (heap, stacks float64, err error) {
	defer b.endGroup()
	streamProxy, err := b.startCaddy(name, directives)
	if err != nil {
		return 0, 0, err
	}
	if streamProxy.checksTokens {
		if err := b.verifyTokenChecks(name, "RS256", streamProxy.statusFor); err != nil {
			return 0, 0, err
		}
	}

	streamRequest := request{method: "GET", path: "/mcp", token: b.signToken("RS256")}.encode()
	memoryAfterOpening := func(count int) (loadtest.MemoryUsage, error) {
		for range count {
			if err := b.openStream(ctx, streamProxy, streamRequest); err != nil {
				return loadtest.MemoryUsage{}, err
			}
		}
		return streamProxy.caddy.MemoryUsage()
	}

	// The first streams are a warm-up. They cause the allocations that happen only once, and they
	// settle the size that Go gives to the stacks of new goroutines.
	before, err := memoryAfterOpening(b.streams/5 + 1)
	if err != nil {
		return 0, 0, err
	}
	after, err := memoryAfterOpening(b.streams)
	if err != nil {
		return 0, 0, err
	}
	heap = float64(after.Heap-before.Heap) / float64(b.streams)
	stacks = float64(after.Stacks-before.Stacks) / float64(b.streams)
	return heap, stacks, nil
}

// openStream opens an SSE stream through the proxy, and returns once the first event has arrived.
// The stream stays open until the group ends.
func (b *bench) openStream(ctx context.Context, p proxy, streamRequest []byte) error {
	conn, err := dial(p.address)
	if err != nil {
		return err
	}
	b.atGroupEnd(func() { _ = conn.Close() })
	if err := conn.roundTripOK(streamRequest, new(messageInfo)); err != nil {
		return err
	}

	for {
		line, err := conn.reader.ReadSlice('\n')
		if err != nil {
			return err
		}
		if bytes.HasPrefix(line, []byte("data:")) {
			return context.Cause(ctx)
		}
	}
}

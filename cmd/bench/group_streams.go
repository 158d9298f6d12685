package main

import (
	"bytes"
	"context"
	"fmt"

	"github.com/caddymcpauth/caddy-mcp-auth/internal/dev/loadtest"
)

// Memory varies far less than time, and each round takes new processes.
const maxStreamRounds = 3

func (b *bench) measureIdleStreams(ctx context.Context) error {
	kinds := []struct {
		name, guard  string
		heap, stacks series
		total        series
	}{
		{name: plainName},
		{name: pluginName, guard: b.authBlock(loadtest.Resource)},
		{name: pluginName + " with a policy and end_streams_at_expiry", guard: b.authBlock(loadtest.Resource, policyWithRules(usualRuleCount), "end_streams_at_expiry")},
	}
	for range min(b.rounds, maxStreamRounds) {
		for i := range kinds {
			kind := &kinds[i]
			heap, stacks, err := b.measureStreamMemory(ctx, kind.name, kind.guard)
			if err != nil {
				return fmt.Errorf("%s: %w", kind.name, err)
			}
			kind.heap, kind.stacks, kind.total = append(kind.heap, heap), append(kind.stacks, stacks), append(kind.total, heap+stacks)
		}
	}
	lines := [][]string{{fmt.Sprintf("each of %d idle streams", b.streams), "heap bytes", "stack bytes", "together"}}
	for i, kind := range kinds {
		lines = append(lines, []string{kind.name, kind.heap.String(), kind.stacks.String(), kind.total.String()})
		if i > 0 {
			b.recordTarget("Idle stream, "+kind.name+": bytes more than plain", kind.total.minus(kinds[0].total), atMost(2048))
		}
	}
	printTable(lines)
	return nil
}

// measureStreamMemory returns the live bytes that one more idle stream adds to a new process.
func (b *bench) measureStreamMemory(ctx context.Context, name, guard string) (heap, stacks float64, err error) {
	defer b.endGroup()
	p, err := b.startCaddy(name, guard)
	if err == nil && p.checksTokens {
		err = b.verifyTokenChecks(name, "RS256", p.statusFor)
	}
	if err != nil {
		return 0, 0, err
	}
	listen := request{method: "GET", path: "/mcp", token: b.signToken("RS256")}.encode()
	// The first streams pay for what is made only once, and settle the size that Go gives new stacks.
	var after [2]loadtest.Memory
	for i, count := range [...]int{b.streams/5 + 1, b.streams} {
		for range count {
			if err := b.openStream(ctx, p, listen); err != nil {
				return 0, 0, err
			}
		}
		if after[i], err = p.caddy.Memory(); err != nil {
			return 0, 0, err
		}
	}
	return float64(after[1].Heap-after[0].Heap) / float64(b.streams), float64(after[1].Stacks-after[0].Stacks) / float64(b.streams), nil
}

// openStream returns once the first event has come through.
func (b *bench) openStream(ctx context.Context, p proxy, listen []byte) error {
	c, err := dial(p.address)
	if err != nil {
		return err
	}
	b.atGroupEnd(func() { _ = c.Close() })
	err = c.roundTripOK(listen, new(messageInfo))
	for line := []byte(nil); err == nil && !bytes.HasPrefix(line, []byte("data:")); {
		line, err = c.reader.ReadSlice('\n')
	}
	if err != nil {
		return err
	}
	return context.Cause(ctx)
}

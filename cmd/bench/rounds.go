package main

import (
	"context"
	"fmt"
	"path/filepath"
	"regexp"
	"slices"
	"time"
)

// profileTime is the length of the extra turn in which a CPU profile is taken.
const profileTime = 5 * time.Second

// turnCost is the mean cost of one request or job in a turn.
type turnCost struct {
	// time is the turn's measured wall time divided by its requests, in microseconds.
	time float64
	// cpu is the proxy's CPU time in microseconds, or NaN if the system can't report it. Only proxy
	// cases set it.
	cpu float64
	// allocations and bytes count heap allocations and their size. Only in-process cases set them.
	allocations float64
	bytes       float64
}

// metric selects or derives one figure from a turn's cost.
type metric func(turnCost) float64

func timeOf(c turnCost) float64 { return c.time }
func cpuOf(c turnCost) float64  { return c.cpu }

// allocationsOf returns the mean number of heap allocations for one job. Only in-process cases
// measure it.
func allocationsOf(c turnCost) float64 { return c.allocations }
func bytesOf(c turnCost) float64       { return c.bytes }

// rateOf returns the turn's throughput, in requests a second.
func rateOf(c turnCost) float64 { return 1e6 / c.time }

func microsecondsPerRequest(total time.Duration, requests int) float64 {
	return total.Seconds() * 1e6 / float64(requests)
}

// benchCase is one proxy or handler under one workload, with the costs that were measured for it.
type benchCase struct {
	name string
	// runTurn runs the workload for about the given length of time.
	runTurn func(length time.Duration) (turnCost, error)
	// saveProfile writes a CPU profile of an extra turn. It is nil if the case is not worth profiling.
	saveProfile func(path string) error
	// costs has one entry for each round.
	costs []turnCost
}

// series returns the case's value of a metric in each round.
func (c *benchCase) series(valueOf metric) series {
	values := make(series, len(c.costs))
	for i, cost := range c.costs {
		values[i] = valueOf(cost)
	}
	return values
}

// ratioTo returns, for each round, the case's value of a metric divided by the value of base.
func (c *benchCase) ratioTo(base *benchCase, valueOf metric) series {
	return c.series(valueOf).dividedBy(base.series(valueOf))
}

// turnOrder returns the order in which the cases run in a round. The order rotates, and is reversed
// in every other round, so that no case always goes first or always follows the same case.
func turnOrder(round int, cases []*benchCase) []*benchCase {
	first := round / 2 % len(cases)
	order := slices.Concat(cases[first:], cases[:first])
	if round%2 == 1 {
		slices.Reverse(order)
	}
	return order
}

// runRounds measures the cases in interleaved turns, appends each turn's cost to its case, and then
// saves any profiles. It begins with an extra round as a warm-up, whose costs are discarded. Short
// turns that run close together meet the same background noise, which therefore cancels out in a
// ratio between two cases.
func (b *bench) runRounds(ctx context.Context, turnLength time.Duration, cases ...*benchCase) error {
	for round := range b.rounds + 1 {
		isWarmUp := round == 0
		for _, c := range turnOrder(round, cases) {
			if ctx.Err() != nil {
				return context.Cause(ctx)
			}
			cost, err := c.runTurn(turnLength)
			if err != nil {
				return fmt.Errorf("%s: %w", c.name, err)
			}
			if !isWarmUp {
				c.costs = append(c.costs, cost)
			}
		}
	}
	return b.saveProfiles(ctx, cases)
}

var nonWordCharacters = regexp.MustCompile(`\W+`)

// saveProfiles writes a CPU profile for each case that can be profiled, in a file that is named
// after the case. It writes nothing without the -profile flag.
func (b *bench) saveProfiles(ctx context.Context, cases []*benchCase) error {
	for _, c := range cases {
		if b.profileDir == "" || c.saveProfile == nil || ctx.Err() != nil {
			continue
		}
		fileName := nonWordCharacters.ReplaceAllString(c.name, "-") + ".pprof"
		if err := c.saveProfile(filepath.Join(b.profileDir, fileName)); err != nil {
			return fmt.Errorf("profiling %s: %w", c.name, err)
		}
	}
	return context.Cause(ctx)
}

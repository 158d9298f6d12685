package main

import (
	"context"
	"fmt"
	"path/filepath"
	"regexp"
	"slices"
	"time"
)

const profileTime = 5 * time.Second

// turnCost is the mean cost of a request in one turn. Times are in microseconds.
type turnCost struct{ time, cpu, allocations, bytes float64 }

func timeOf(c turnCost) float64        { return c.time }
func cpuOf(c turnCost) float64         { return c.cpu }
func allocationsOf(c turnCost) float64 { return c.allocations }
func bytesOf(c turnCost) float64       { return c.bytes }
func rateOf(c turnCost) float64        { return 1e6 / c.time }

func microsecondsPerRequest(d time.Duration, requests int) float64 {
	return d.Seconds() * 1e6 / float64(requests)
}

// benchCase is one way of handling one kind of request.
type benchCase struct {
	name        string
	runTurn     func(time.Duration) (turnCost, error)
	saveProfile func(path string) error // nil if its profile is of no interest
	costs       []turnCost              // one for each round
}

func (c *benchCase) series(of func(turnCost) float64) series {
	values := make(series, len(c.costs))
	for i, cost := range c.costs {
		values[i] = of(cost)
	}
	return values
}

// ratioTo returns c's figure as a multiple of base's, round by round.
func (c *benchCase) ratioTo(base *benchCase, of func(turnCost) float64) series {
	return c.series(of).dividedBy(base.series(of))
}

// turnOrder rotates, and runs backward in every other round, so that nobody always goes first or follows the same rival.
func turnOrder(round int, all []*benchCase) []*benchCase {
	first := round / 2 % len(all)
	order := slices.Concat(all[first:], all[:first])
	if round%2 == 1 {
		slices.Reverse(order)
	}
	return order
}

// runRounds runs the rounds. Short turns side by side meet the same noise, which so cancels in a ratio.
func (b *bench) runRounds(ctx context.Context, turn time.Duration, all ...*benchCase) error {
	// One more round comes first, to warm up.
	for round := range b.rounds + 1 {
		for _, c := range turnOrder(round, all) {
			if ctx.Err() != nil {
				return context.Cause(ctx)
			}
			cost, err := c.runTurn(turn)
			if err != nil {
				return fmt.Errorf("%s: %w", c.name, err)
			}
			if round > 0 {
				c.costs = append(c.costs, cost)
			}
		}
	}
	return b.saveProfiles(ctx, all)
}

var nonWordCharacters = regexp.MustCompile(`\W+`)

func (b *bench) saveProfiles(ctx context.Context, all []*benchCase) error {
	for _, c := range all {
		if b.profileDir == "" || c.saveProfile == nil || ctx.Err() != nil {
			continue
		}
		if err := c.saveProfile(filepath.Join(b.profileDir, nonWordCharacters.ReplaceAllString(c.name, "-")+".pprof")); err != nil {
			return fmt.Errorf("profiling %s: %w", c.name, err)
		}
	}
	return context.Cause(ctx)
}

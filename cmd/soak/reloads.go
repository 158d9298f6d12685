package main

import (
	"context"
	"fmt"
	"math"
	"time"
)

const reloadsPerTurn = 10

// compareReloads finds out whether the plugin adds to what Caddy drops in a reload. A cluster with it and
// a control without it take turns under the same traffic, so that both meet the same noise.
func compareReloads(ctx context.Context, opts options) (violations []string, err error) {
	var clusters [2]*cluster
	for i := range clusters {
		if clusters[i], err = startCluster(ctx, i == 1); err != nil {
			return nil, err
		}
		defer clusters[i].close()
	}
	var sent, drops [2]int
	var excess []float64 // of drops in a reload, for each round
	for round := range opts.rounds {
		var now [2]int
		for turn := range clusters {
			i := (round + turn) % 2
			t, err := clusters[i].reloadUnderTraffic(ctx)
			if err != nil {
				return violations, err
			}
			for _, count := range t.outcomes {
				sent[i] += count
			}
			now[i], drops[i] = t.outcomes[outcomeDroppedInReload], drops[i]+t.outcomes[outcomeDroppedInReload]
			for _, violation := range t.violations {
				if clusters[i].usesPlugin {
					violations = append(violations, violation)
				} else {
					fmt.Println("without the plugin:", violation)
				}
			}
		}
		excess = append(excess, float64(now[1]-now[0])/reloadsPerTurn)
	}
	count := opts.rounds * reloadsPerTurn
	for i, name := range []string{"without the plugin", "with mcp_auth"} {
		fmt.Printf("%-18s  %d reloads, %d requests, %d dropped: %.2f in each reload\n", name, count, sent[i], drops[i], float64(drops[i])/float64(count))
	}
	mean, standardError := meanAndStandardError(excess)
	fmt.Printf("The plugin's share is %+.2f in each reload, give or take %.2f (two standard errors).\n", mean, 2*standardError)
	return violations, nil
}

func (c *cluster) reloadUnderTraffic(ctx context.Context) (_ summary, err error) {
	e, firstID := faultReport{timeline: timeline{reloads: map[string][]timeSpan{}}}, c.requests.nextID()
	stop := c.startTraffic(ctx)
	for step := 0; step < reloadsPerTurn && err == nil && sleep(ctx, shortPause); step++ {
		err = c.reload(step, &e)
	}
	time.Sleep(shortPause)
	if stop(); ctx.Err() != nil {
		return summary{}, context.Cause(ctx)
	}
	if err == nil {
		err = c.readEntryLogs()
	}
	return c.requests.summarize(firstID, e.timeline, nil), err
}

// meanAndStandardError needs two values or more.
func meanAndStandardError(values []float64) (mean, standardError float64) {
	n, squares := float64(len(values)), 0.0
	for _, v := range values {
		mean += v / n
	}
	for _, v := range values {
		squares += (v - mean) * (v - mean)
	}
	return mean, math.Sqrt(squares / (n - 1) / n)
}

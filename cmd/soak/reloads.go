package main

import (
	"context"
	"fmt"
	"math"
	"time"
)

// reloadsPerRound is how many times each cluster is reloaded in one round of compareReloads.
const reloadsPerRound = 10

// reloadTrial is one of the two clusters that compareReloads compares, with its request counts.
type reloadTrial struct {
	name    string
	cluster *cluster
	sent    int
	dropped int
	// droppedInRound counts the dropped requests of the latest round only.
	droppedInRound int
}

// compareReloads runs the part "reloads", which measures whether the plugin adds to the requests
// that Caddy drops in a reload. A cluster with the plugin and a control cluster without it take
// turns under the same traffic, so that both meet the same background noise. Violations in the
// control cluster are printed, but do not fail the run.
func compareReloads(ctx context.Context, opts options) (violations violationList, err error) {
	control := &reloadTrial{name: "without the plugin"}
	plugin := &reloadTrial{name: "with mcp_auth"}
	trials := []*reloadTrial{control, plugin}
	for _, trial := range trials {
		if trial.cluster, err = startCluster(ctx, trial == plugin); err != nil {
			return nil, err
		}
		defer trial.cluster.close()
	}

	// For each round, this holds how many more requests the plugin's cluster dropped in a reload.
	var extraDrops []float64
	for round := range opts.rounds {
		for turn := range trials {
			// The cluster that goes first alternates from round to round.
			trial := trials[(round+turn)%len(trials)]
			result, err := trial.cluster.reloadUnderTraffic(ctx)
			if err != nil {
				return violations, err
			}
			trial.addRound(result)

			if trial == plugin {
				violations = append(violations, result.violations...)
				continue
			}
			for _, violation := range result.violations {
				fmt.Println("without the plugin:", violation)
			}
		}
		extraDrops = append(extraDrops, float64(plugin.droppedInRound-control.droppedInRound)/reloadsPerRound)
	}

	reloadCount := opts.rounds * reloadsPerRound
	for _, trial := range trials {
		fmt.Printf("%-18s  %d reloads, %d requests, %d dropped: %.2f in each reload\n",
			trial.name, reloadCount, trial.sent, trial.dropped, float64(trial.dropped)/float64(reloadCount))
	}
	mean, standardError := meanAndStandardError(extraDrops)
	fmt.Printf("The plugin's share is %+.2f in each reload, give or take %.2f (two standard errors).\n", mean, 2*standardError)
	return violations, nil
}

// addRound adds the requests of one round to the trial's counts.
func (t *reloadTrial) addRound(result summary) {
	for _, count := range result.outcomes {
		t.sent += count
	}
	t.droppedInRound = result.outcomes[outcomeDroppedInReload]
	t.dropped += t.droppedInRound
}

// reloadUnderTraffic sends traffic while it reloads the instances reloadsPerRound times, and returns
// the summary of those requests.
func (c *cluster) reloadUnderTraffic(ctx context.Context) (summary, error) {
	report := newFaultReport()
	firstID := c.requests.nextID()

	stopTraffic := c.startTraffic(ctx)
	var reloadErr error
	for step := 0; step < reloadsPerRound && reloadErr == nil; step++ {
		if !sleep(ctx, minReloadPause) {
			break
		}
		reloadErr = c.reload(step, report)
	}
	time.Sleep(minReloadPause)
	stopTraffic()

	if ctx.Err() != nil {
		return summary{}, context.Cause(ctx)
	}
	if reloadErr != nil {
		return summary{}, reloadErr
	}
	if err := c.readEntryLogs(); err != nil {
		return summary{}, err
	}
	return c.requests.summarize(firstID, report.timeline, nil), nil
}

// meanAndStandardError returns the mean of a sample of at least two values, and that mean's
// standard error.
func meanAndStandardError(values []float64) (mean, standardError float64) {
	count := float64(len(values))
	for _, value := range values {
		mean += value / count
	}

	var sumOfSquares float64
	for _, value := range values {
		sumOfSquares += (value - mean) * (value - mean)
	}
	variance := sumOfSquares / (count - 1)
	return mean, math.Sqrt(variance / count)
}

package main

import (
	"context"
	"fmt"
	"slices"
	"sync"
	"time"
)

// concurrentSenders is how many goroutines send the main traffic of a phase or a flood.
const concurrentSenders = 12

// startTraffic starts users who send requests of every kind through the load balancer. The returned
// function stops them, and waits for their last requests to finish.
func (c *cluster) startTraffic(ctx context.Context) (stop func()) {
	// Repeating the valid kinds makes them half of the requests.
	kinds := append(slices.Repeat(validKinds, 4), hostileKinds...)
	stopped := make(chan struct{})
	var senders sync.WaitGroup
	for i := range concurrentSenders {
		senders.Go(func() { c.runUser(ctx, fmt.Sprintf("user-%d", i), kinds, 4*time.Millisecond, stopped) })
	}

	// With the plugin, each of these requests waits for jwks_cooldown. They are sent at that same
	// interval, because the control cluster would otherwise get far more of them.
	const jwksCooldown = 500 * time.Millisecond
	for i, kind := range unknownKeyKinds {
		senders.Go(func() { c.runUser(ctx, fmt.Sprintf("slow-%d", i), []*requestKind{kind}, jwksCooldown, stopped) })
	}

	return func() {
		close(stopped)
		senders.Wait()
	}
}

// runLoadPhase sends traffic while injectFaults runs, then classifies every request and prints the
// results. It is also a violation if the foreign issuer was called, if no session was used on both
// instances, or if no instance called the issuer during its outage. If injecting a fault fails, it
// returns that error along with the violations so far.
func (c *cluster) runLoadPhase(ctx context.Context, reloadPause time.Duration) (violationList, error) {
	start := time.Now()
	firstID := c.requests.nextID()
	stopTraffic := c.startTraffic(ctx)
	faults, faultErr := c.injectFaults(ctx, reloadPause)
	stopTraffic()
	if ctx.Err() != nil {
		// Requests that the cancellation interrupted must not be reported as violations.
		return nil, context.Cause(ctx)
	}
	if err := c.readEntryLogs(); err != nil {
		return nil, err
	}

	outageLength := faults.outage.to.Sub(faults.outage.from)
	fmt.Printf("%d reloads, %d key rotations, an outage of %s and a kill, in %s\n",
		faults.reloadCount, faults.rotations, outageLength.Round(100*time.Millisecond), time.Since(start).Round(time.Second))
	result := c.requests.summarize(firstID, faults.timeline, slices.Concat(validKinds, hostileKinds, unknownKeyKinds))
	result.print()
	fmt.Printf("%d calls were in a session that the other instance had sealed.\n", c.crossInstanceCalls.Load())
	fmt.Printf("The issuer got %d calls, %d of them in the outage. The foreign issuer got %d.\n",
		c.issuer.Calls.Load(), faults.issuerCallsInOutage, c.foreignIssuer.Calls.Load())

	result.violations.addIf(c.crossInstanceCalls.Load() == 0, "no session was used on both instances")
	result.violations.addIf(faults.issuerCallsInOutage == 0, "no instance called the issuer during its outage")
	result.violations.addIf(c.foreignIssuer.Calls.Load() > 0, "an instance called the foreign issuer")
	return result.violations, faultErr
}

// readEntryLogs reads both instances' entry logs, and records in the request log which requests
// reached an instance.
func (c *cluster) readEntryLogs() error {
	for _, inst := range c.instances {
		if err := readEntryLog(entryLogPath(c.tempDir, inst.name), c.requests.recordAtInstance); err != nil {
			return err
		}
	}
	return nil
}

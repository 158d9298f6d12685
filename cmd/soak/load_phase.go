package main

import (
	"context"
	"fmt"
	"slices"
	"sync"
	"time"
)

const concurrentSenders = 12

// startTraffic sends requests of every kind through the balancer, until stop is called.
func (c *cluster) startTraffic(ctx context.Context) (stop func()) {
	kinds, stopped := append(slices.Repeat(validKinds, 4), hostileKinds...), make(chan struct{})
	var senders sync.WaitGroup
	for i := range concurrentSenders {
		senders.Go(func() { c.runUser(ctx, fmt.Sprintf("user-%d", i), kinds, 4*time.Millisecond, stopped) })
	}
	// These are paced by the cooldown that they wait out, or the control would send far more of them.
	for i, k := range unknownKeyKinds {
		senders.Go(func() { c.runUser(ctx, fmt.Sprintf("slow-%d", i), []*requestKind{k}, 500*time.Millisecond, stopped) })
	}
	return func() {
		close(stopped)
		senders.Wait()
	}
}

// runLoadPhase sends traffic while the events take place, and judges every request.
func (c *cluster) runLoadPhase(ctx context.Context, pause time.Duration) (violations []string, err error) {
	start, firstID := time.Now(), c.requests.nextID()
	stop := c.startTraffic(ctx)
	events, err := c.injectFaults(ctx, pause)
	stop()
	if ctx.Err() != nil {
		return nil, context.Cause(ctx) // requests that it cut short are no breach
	}
	if err := c.readEntryLogs(); err != nil {
		return nil, err
	}

	fmt.Printf("%d reloads, %d key rotations, an outage of %s and a kill, in %s\n", events.reloadCount, events.rotations,
		events.outage.to.Sub(events.outage.from).Round(100*time.Millisecond), time.Since(start).Round(time.Second))
	t := c.requests.summarize(firstID, events.timeline, slices.Concat(validKinds, hostileKinds, unknownKeyKinds))
	t.print()
	fmt.Printf("%d calls were in a session that the other instance had sealed.\n", c.crossInstanceCalls.Load())
	fmt.Printf("The issuer got %d calls, %d of them in the outage. The foreign issuer got %d.\n", c.issuer.Calls.Load(), events.issuerCallsInOutage, c.foreignIssuer.Calls.Load())
	for violation, happened := range map[string]bool{
		"no session crossed instances":     c.crossInstanceCalls.Load() == 0,
		"no instance met the outage":       events.issuerCallsInOutage == 0,
		"the foreign issuer got some call": c.foreignIssuer.Calls.Load() > 0,
	} {
		if happened {
			t.violations = append(t.violations, violation)
		}
	}
	return t.violations, err
}

func (c *cluster) readEntryLogs() error {
	for _, in := range c.instances {
		if err := readEntryLog(c.entryLogPath(in.name), c.requests.recordAtInstance); err != nil {
			return err
		}
	}
	return nil
}

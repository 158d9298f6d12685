package main

import (
	"context"
	"fmt"
	"slices"
	"sync"
	"time"
)

const users = 12

// startTraffic sends requests of every kind through the balancer, until stop is called.
func (c *cluster) startTraffic(ctx context.Context) (stop func()) {
	kinds, stopped := append(slices.Repeat(goodKinds, 4), hostileKinds...), make(chan struct{})
	var senders sync.WaitGroup
	for i := range users {
		senders.Go(func() { c.actAsUser(ctx, fmt.Sprintf("user-%d", i), kinds, 4*time.Millisecond, stopped) })
	}
	// These are paced by the cooldown that they wait out, or the control would send far more of them.
	for i, k := range slowKinds {
		senders.Go(func() { c.actAsUser(ctx, fmt.Sprintf("slow-%d", i), []*kind{k}, 500*time.Millisecond, stopped) })
	}
	return func() {
		close(stopped)
		senders.Wait()
	}
}

// storm sends traffic while the events take place, and judges every request.
func (c *cluster) storm(ctx context.Context, pause time.Duration) (breaches []string, err error) {
	start, firstMark := time.Now(), c.ledger.nextMark()
	stop := c.startTraffic(ctx)
	events, err := c.runEvents(ctx, pause)
	stop()
	if ctx.Err() != nil {
		return nil, context.Cause(ctx) // requests that it cut short are no breach
	}
	if err := c.readDoors(); err != nil {
		return nil, err
	}

	fmt.Printf("%d reloads, %d key rotations, an outage of %s and a kill, in %s\n", events.reloadCount, events.rotations,
		events.outage.to.Sub(events.outage.from).Round(100*time.Millisecond), time.Since(start).Round(time.Second))
	t := c.ledger.tally(firstMark, events.history, slices.Concat(goodKinds, hostileKinds, slowKinds))
	t.print()
	fmt.Printf("%d calls were in a session that the other instance had sealed.\n", c.crossed.Load())
	fmt.Printf("The issuer got %d calls, %d of them in the outage. The foreign issuer got %d.\n", c.issuer.Calls.Load(), events.callsInOutage, c.foreign.Calls.Load())
	for breach, happened := range map[string]bool{
		"no session crossed instances":     c.crossed.Load() == 0,
		"no instance met the outage":       events.callsInOutage == 0,
		"the foreign issuer got some call": c.foreign.Calls.Load() > 0,
	} {
		if happened {
			t.breaches = append(t.breaches, breach)
		}
	}
	return t.breaches, err
}

func (c *cluster) readDoors() error {
	for _, in := range c.instances {
		if err := readDoor(c.doorFile(in.name), c.ledger.enter); err != nil {
			return err
		}
	}
	return nil
}

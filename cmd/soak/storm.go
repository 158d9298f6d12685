package main

import (
	"context"
	"fmt"
	"os"
	"slices"
	"strconv"
	"strings"
	"sync"
	"time"
)

const users = 12

// storm sends traffic through the balancer while the events take place, and judges every request.
func (c *cluster) storm(ctx context.Context, pause time.Duration) (breaches []string, err error) {
	kinds, slow := slices.Repeat(goodKinds, 4), []*kind(nil)
	if c.guarded {
		kinds, slow = append(kinds, hostileKinds...), slowKinds
	}
	start, firstMark := time.Now(), c.ledger.nextMark()
	stop := make(chan struct{})
	var senders sync.WaitGroup
	for i := range users {
		senders.Go(func() { c.actAsUser(ctx, fmt.Sprintf("user-%d", i), kinds, stop) })
	}
	for i, k := range slow {
		senders.Go(func() { c.actAsUser(ctx, fmt.Sprintf("slow-%d", i), []*kind{k}, stop) })
	}
	events, err := c.runEvents(ctx, pause)
	close(stop)
	senders.Wait()
	if ctx.Err() != nil {
		return nil, context.Cause(ctx) // requests that it cut short are no breach
	}
	if err := c.readDoors(); err != nil {
		return nil, err
	}

	fmt.Printf("%d reloads, %d key rotations, an outage of %s and a kill, in %s\n", events.reloadCount, events.rotations,
		events.outage.to.Sub(events.outage.from).Round(100*time.Millisecond), time.Since(start).Round(time.Second))
	t := c.ledger.tally(firstMark, events.history, slices.Concat(kinds, slow))
	t.print()
	if !c.guarded {
		return t.breaches, err
	}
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
		marks, err := os.ReadFile(c.doorFile(in.name))
		if err != nil {
			return err
		}
		for field := range strings.FieldsSeq(string(marks)) {
			mark, err := strconv.Atoi(field)
			if err != nil {
				return fmt.Errorf("the door of instance %s: %w", in.name, err)
			}
			c.ledger.enter(mark)
		}
	}
	return nil
}

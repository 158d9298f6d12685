package main

import (
	"context"
	"fmt"
	"time"
)

// The users whose locks the instance holds when it is killed, as it waits for the provider.
const (
	// The provider has not acted, so the stored refresh token is good and the login must go on.
	unspent = "unspent"
	// The provider has replaced the refresh token, and the new one dies with the instance.
	spent = "spent"
	// Like unspent, but the other instance held the same lock a moment before. In Caddy's file
	// storage that one then keeps the dead instance's lock file fresh, so it never goes stale.
	trapped = "trapped"
)

// killHoldingLocks kills the second instance in the middle of a refresh for each victim, and lets them carry on at the balancer.
func (c *crowd) killHoldingLocks(ctx context.Context, s *snare, victims []*holder) (kill span, err error) {
	c.changing.Lock()
	defer c.changing.Unlock()
	survivor, doomed := c.instances[0], c.instances[1]
	time.Sleep(aftermath) // of the last reload
	for _, h := range victims {
		if h.user != trapped {
			continue
		}
		s.prepare(h.user)
		there := h.sibling("http://" + survivor.Address())
		if a := there.renew(ctx); !a.succeeded() {
			return kill, fmt.Errorf("the refresh before the kill got status %d %s", a.status, a.detail)
		}
		h.access, h.refresh = there.access, there.refresh
		time.Sleep(recheck)
	}

	for _, h := range victims {
		caught := s.arm(h.user)
		defer caught.release()
		c.Go(func() {
			h.sibling("http://" + doomed.Address()).renew(ctx)
			c.keep(ctx, c.spread(h), 1)
		})
		if err := caught.wait(ctx); err != nil {
			return kill, err
		}
	}
	kill.from = time.Now()
	doomed.Kill()
	doomed.dead, kill.to = true, time.Now().Add(aftermath)
	return kill, nil
}

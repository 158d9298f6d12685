package main

import (
	"context"
	"fmt"
	"math"
	"time"
)

const (
	goroutinePollInterval = 100 * time.Millisecond
	// goroutineExitTimeout is how long an idle instance has to get back to its initial goroutine count.
	goroutineExitTimeout = 15 * time.Second
)

// closeConnections closes the connections that the client, the upstream and the issuer have with
// the instances. Each idle connection would keep goroutines alive in an instance until it timed out.
func (c *cluster) closeConnections() {
	c.client.CloseIdleConnections()
	c.upstream.CloseClientConnections()
	c.issuer.CloseClientConnections()
}

// countInitialGoroutines sets each instance's initialGoroutines. It takes the lowest of several
// counts, because some of the goroutines that Caddy starts with are short-lived.
func (c *cluster) countInitialGoroutines() error {
	c.closeConnections()
	for _, inst := range c.instances {
		inst.initialGoroutines = math.MaxInt64
		for range 5 {
			time.Sleep(goroutinePollInterval)
			count, _, err := inst.Goroutines()
			if err != nil {
				return err
			}
			inst.initialGoroutines = min(inst.initialGoroutines, count)
		}
	}
	return nil
}

// checkGoroutines looks for goroutine leaks. It stops the load balancer, and returns a violation
// for each instance that does not get back to its initial goroutine count in goroutineExitTimeout.
// It prints the stacks of such an instance.
func (c *cluster) checkGoroutines(ctx context.Context) (violations violationList, err error) {
	c.balancer.Kill()
	for _, inst := range c.instances {
		var count int64 = math.MaxInt64
		var stacks string
		deadline := time.Now().Add(goroutineExitTimeout)
		for count > inst.initialGoroutines && time.Now().Before(deadline) {
			c.closeConnections()
			time.Sleep(goroutinePollInterval)
			if count, stacks, err = inst.Goroutines(); err != nil {
				return violations, err
			}
			if ctx.Err() != nil {
				return violations, context.Cause(ctx)
			}
		}

		fmt.Printf("instance %s: %d goroutines at the start, %d now\n", inst.name, inst.initialGoroutines, count)
		if leaked := count - inst.initialGoroutines; leaked > 0 {
			fmt.Println(stacks)
			violations.add("instance %s has %d goroutines more than at the start", inst.name, leaked)
		}
	}
	return violations, nil
}

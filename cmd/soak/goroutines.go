package main

import (
	"context"
	"fmt"
	"math"
	"time"
)

const pollInterval = 100 * time.Millisecond

// closeConnections closes the instances' idle connections from the far end, since each holds goroutines until it times out.
func (c *cluster) closeConnections() {
	c.client.CloseIdleConnections()
	c.upstream.CloseClientConnections()
	c.issuer.CloseClientConnections()
}

// countInitialGoroutines takes the least of several counts, as some goroutines of the start are brief.
func (c *cluster) countInitialGoroutines() error {
	c.closeConnections()
	for _, in := range c.instances {
		in.initialGoroutines = math.MaxInt64
		for range 5 {
			time.Sleep(pollInterval)
			count, _, err := in.Goroutines()
			if err != nil {
				return err
			}
			in.initialGoroutines = min(in.initialGoroutines, count)
		}
	}
	return nil
}

// checkGoroutines gives each instance 15 s to get back to its starting number.
func (c *cluster) checkGoroutines(ctx context.Context) (violations []string, err error) {
	c.balancer.Kill()
	for _, in := range c.instances {
		count, stacks := int64(math.MaxInt64), ""
		for end := time.Now().Add(15 * time.Second); count > in.initialGoroutines && time.Now().Before(end); {
			c.closeConnections()
			time.Sleep(pollInterval)
			if count, stacks, err = in.Goroutines(); err != nil {
				return violations, err
			}
			if ctx.Err() != nil {
				return violations, context.Cause(ctx)
			}
		}
		fmt.Printf("instance %s: %d goroutines at the start, %d now\n", in.name, in.initialGoroutines, count)
		if count > in.initialGoroutines {
			fmt.Println(stacks)
			violations = append(violations, fmt.Sprintf("instance %s has %d goroutines more than at the start", in.name, count-in.initialGoroutines))
		}
	}
	return violations, nil
}

package main

import (
	"context"
	"fmt"
	"math"
	"time"
)

const pollInterval = 100 * time.Millisecond

// hangUp closes the instances' idle connections from the far end, since each holds goroutines until it times out.
func (c *cluster) hangUp() {
	c.client.CloseIdleConnections()
	c.upstream.CloseClientConnections()
	c.issuer.CloseClientConnections()
}

// countStartingGoroutines takes the least of several counts, as some goroutines of the start are brief.
func (c *cluster) countStartingGoroutines() error {
	c.hangUp()
	for _, in := range c.instances {
		in.goroutines = math.MaxInt64
		for range 5 {
			time.Sleep(pollInterval)
			count, _, err := in.Goroutines()
			if err != nil {
				return err
			}
			in.goroutines = min(in.goroutines, count)
		}
	}
	return nil
}

// checkGoroutines gives each instance 15 s to get back to its starting number.
func (c *cluster) checkGoroutines(ctx context.Context) (breaches []string, err error) {
	c.balancer.Kill()
	for _, in := range c.instances {
		count, stacks := int64(math.MaxInt64), ""
		for end := time.Now().Add(15 * time.Second); count > in.goroutines && time.Now().Before(end); {
			c.hangUp()
			time.Sleep(pollInterval)
			if count, stacks, err = in.Goroutines(); err != nil {
				return breaches, err
			}
			if ctx.Err() != nil {
				return breaches, context.Cause(ctx)
			}
		}
		fmt.Printf("instance %s: %d goroutines at the start, %d now\n", in.name, in.goroutines, count)
		if count > in.goroutines {
			fmt.Println(stacks)
			breaches = append(breaches, fmt.Sprintf("instance %s has %d goroutines more than at the start", in.name, count-in.goroutines))
		}
	}
	return breaches, nil
}

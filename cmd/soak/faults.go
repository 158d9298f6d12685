package main

import (
	"context"
	"fmt"
	"net/http"
	"time"

	"github.com/caddymcpauth/caddy-mcp-auth/internal/dev/caddyproc"
	"github.com/caddymcpauth/caddy-mcp-auth/internal/dev/loadtest"
)

const (
	loadPhaseReloads = 100
	shortPause       = 150 * time.Millisecond
	// An old server shuts down after its reload has returned, and the balancer takes a moment to see a connection close.
	settleTime = 500 * time.Millisecond
)

// faultReport is the record of a storm.
type faultReport struct {
	timeline
	reloadCount, rotations int
	issuerCallsInOutage    int64
}

// injectFaults reloads the instances in turn, and does the rest at fixed steps in between. The outage begins
// when all instances have the keys, and none starts during it: without keys, 503 is the right answer.
func (c *cluster) injectFaults(ctx context.Context, pause time.Duration) (e faultReport, err error) {
	e.reloads, e.kills = map[string][]timeSpan{}, map[string][]timeSpan{}
	victim := c.instances[1]
	for step := 0; step < loadPhaseReloads && err == nil; step++ {
		select {
		case <-time.After(pause):
		case <-ctx.Done():
			return e, context.Cause(ctx)
		}
		switch step {
		case 5, 20, 35, 56, 85:
			c.rotateKey(step)
			e.rotations++
		case 8, 23, 38, 59, 88:
			err = c.propagateKeys(ctx)
		case 40:
			e.outage.from, e.issuerCallsInOutage = time.Now(), -c.issuer.Calls.Load()
			c.issuer.Down.Store(true)
		case 55:
			e.issuerCallsInOutage += c.issuer.Calls.Load()
			c.issuer.Down.Store(false)
			e.outage.to = time.Now()
		case 70:
			start := time.Now()
			victim.Kill()
			victim.killed, e.kills[victim.Address()] = true, []timeSpan{{start, time.Now().Add(settleTime)}}
		case 78:
			err = c.restart(victim)
		}
		if err == nil {
			err = c.reload(step, &e)
		}
	}
	return e, err
}

func (c *cluster) reload(step int, e *faultReport) error {
	in := c.instances[step%2]
	if in.killed {
		in = c.instances[0]
	}
	start := time.Now()
	if err := in.Load(loadtest.Caddyfile(in.Port, c.siteConfig(in.name, step+1))); err != nil {
		return fmt.Errorf("reloading instance %s: %w", in.name, err)
	}
	e.reloads[in.Address()] = append(e.reloads[in.Address()], timeSpan{start, time.Now().Add(settleTime)})
	e.reloadCount++
	return nil
}

func (c *cluster) restart(in *instance) error {
	process, err := caddyproc.Start(c.tempDir, loadtest.Caddyfile(in.Port, c.siteConfig(in.name, 0)))
	if err == nil {
		in.Process, in.killed = process, false
	}
	return err
}

// rotateKey signs with a new key from the moment that it is published, which gives instances no notice.
func (c *cluster) rotateKey(step int) {
	keys := *c.keys.Load()
	keys.current, keys.previous, keys.withdrawn = loadtest.NewKey("EdDSA", fmt.Sprintf("key-%d", step)), keys.current, keys.previous
	c.issuer.Publish(keys.current, keys.previous)
	c.keys.Store(&keys)
}

// propagateKeys shows each instance the current key. One that accepts it has also seen the withdrawn key go.
func (c *cluster) propagateKeys(ctx context.Context) error {
	time.Sleep(settleTime) // of the last reload, which could drop the connection
	for _, in := range c.instances {
		probe := validCall("operator", "")
		probe.header = http.Header{"Connection": {"close"}} // one that is kept would be closed by a reload
		if _, got := c.send(ctx, in.Address(), newTokenKind, probe); got.status != http.StatusOK {
			return fmt.Errorf("instance %s answered a token of the current key with status %d %s", in.name, got.status, got.detail)
		}
	}
	keys := *c.keys.Load()
	keys.retired = keys.withdrawn
	c.keys.Store(&keys)
	return nil
}

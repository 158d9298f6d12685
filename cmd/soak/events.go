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
	reloads    = 100
	shortPause = 150 * time.Millisecond
	// An old server shuts down after its reload has returned, and the balancer takes a moment to see a connection close.
	aftermath = 500 * time.Millisecond
)

// events is the record of a storm.
type events struct {
	history
	reloadCount, rotations int
	callsInOutage          int64
}

// runEvents reloads the instances in turn, and does the rest at fixed steps in between. The outage begins
// when all instances have the keys, and none starts during it: without keys, 503 is the right answer.
func (c *cluster) runEvents(ctx context.Context, pause time.Duration) (e events, err error) {
	e.reloads, e.kills = map[string][]span{}, map[string][]span{}
	victim := c.instances[1]
	for step := 0; step < reloads && err == nil; step++ {
		select {
		case <-time.After(pause):
		case <-ctx.Done():
			return e, context.Cause(ctx)
		}
		switch step {
		case 5, 20, 35, 56, 85:
			c.rotate(step)
			e.rotations++
		case 8, 23, 38, 59, 88:
			err = c.spreadKeys(ctx)
		case 40:
			e.outage.from, e.callsInOutage = time.Now(), -c.issuer.Calls.Load()
			c.issuer.Down.Store(true)
		case 55:
			e.callsInOutage += c.issuer.Calls.Load()
			c.issuer.Down.Store(false)
			e.outage.to = time.Now()
		case 70:
			start := time.Now()
			victim.Kill()
			victim.dead, e.kills[victim.Address()] = true, []span{{start, time.Now().Add(aftermath)}}
		case 78:
			err = c.restart(victim)
		}
		if err == nil {
			err = c.reload(step, &e)
		}
	}
	return e, err
}

func (c *cluster) reload(step int, e *events) error {
	in := c.instances[step%2]
	if in.dead {
		in = c.instances[0]
	}
	start := time.Now()
	if err := in.Load(loadtest.Caddyfile(in.Port, c.site(in.name, step+1))); err != nil {
		return fmt.Errorf("reloading instance %s: %w", in.name, err)
	}
	e.reloads[in.Address()] = append(e.reloads[in.Address()], span{start, time.Now().Add(aftermath)})
	e.reloadCount++
	return nil
}

func (c *cluster) restart(in *instance) error {
	process, err := caddyproc.Start(c.home, loadtest.Caddyfile(in.Port, c.site(in.name, 0)))
	if err == nil {
		in.Process, in.dead = process, false
	}
	return err
}

// rotate signs with a new key from the moment that it is published, which gives instances no notice.
func (c *cluster) rotate(step int) {
	keys := *c.keys.Load()
	keys.current, keys.previous, keys.withdrawn = loadtest.NewKey("EdDSA", fmt.Sprintf("key-%d", step)), keys.current, keys.previous
	c.issuer.Publish(keys.current, keys.previous)
	c.keys.Store(&keys)
}

// spreadKeys shows each instance the current key. One that accepts it has also seen the withdrawn key go.
func (c *cluster) spreadKeys(ctx context.Context) error {
	time.Sleep(aftermath) // of the last reload, which could drop the connection
	for _, in := range c.instances {
		probe := goodCall("operator", "")
		probe.header = http.Header{"Connection": {"close"}} // one that is kept would be closed by a reload
		if _, got := c.send(ctx, in.Address(), newToken, probe); got.status != http.StatusOK {
			return fmt.Errorf("instance %s answered a token of the current key with status %d %s", in.name, got.status, got.detail)
		}
	}
	keys := *c.keys.Load()
	keys.retired = keys.withdrawn
	c.keys.Store(&keys)
	return nil
}

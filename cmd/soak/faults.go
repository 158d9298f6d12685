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
	// loadPhaseReloads is the number of reloads in the load phase of the part "tokens".
	loadPhaseReloads = 100

	// minReloadPause is the shortest time between two reloads.
	minReloadPause = 150 * time.Millisecond

	// settleTime is how long after a reload or a kill requests may still be lost. The old server
	// shuts down after the reload has returned, and the load balancer takes a moment to see that a
	// connection has closed.
	settleTime = 500 * time.Millisecond
)

// faultReport records the faults that were injected into a cluster.
type faultReport struct {
	timeline
	reloadCount         int
	rotations           int
	issuerCallsInOutage int64
}

func newFaultReport() *faultReport {
	return &faultReport{timeline: timeline{reloads: map[string][]timeSpan{}, kills: map[string][]timeSpan{}}}
}

// injectFaults reloads the instances in turn, loadPhaseReloads times with a pause before each. At
// fixed steps it also rotates the signing key, takes the issuer down, and kills and restarts an
// instance. Even with an error, it returns a report of what it has done so far.
//
// The issuer's outage begins only when both instances have the current keys, and no instance starts
// during the outage. An instance without keys would rightly respond with 503 to valid tokens.
func (c *cluster) injectFaults(ctx context.Context, pause time.Duration) (*faultReport, error) {
	report := newFaultReport()
	target := c.instances[1]
	var callsBeforeOutage int64
	for step := range loadPhaseReloads {
		if !sleep(ctx, pause) {
			return report, context.Cause(ctx)
		}

		var err error
		switch step {
		case 5, 20, 35, 56, 85:
			c.rotateKey(step)
			report.rotations++
		case 8, 23, 38, 59, 88:
			err = c.propagateKeys(ctx)
		case 40:
			report.outage.from = time.Now()
			callsBeforeOutage = c.issuer.Calls.Load()
			c.issuer.Down.Store(true)
		case 55:
			report.issuerCallsInOutage = c.issuer.Calls.Load() - callsBeforeOutage
			c.issuer.Down.Store(false)
			report.outage.to = time.Now()
		case 70:
			report.kills[target.Address()] = []timeSpan{target.killAsFault()}
		case 78:
			err = c.restart(target)
		}
		if err != nil {
			return report, err
		}

		if err := c.reload(step, report); err != nil {
			return report, err
		}
	}
	return report, nil
}

// killAsFault kills the instance's process, and returns the time span in which requests to the
// instance may be lost as a result.
func (inst *instance) killAsFault() timeSpan {
	start := time.Now()
	inst.Kill()
	inst.killed = true
	return timeSpan{from: start, to: time.Now().Add(settleTime)}
}

// reload loads a new version of the config into one instance, and adds the reload to report. The
// instances take turns by step, except that the first stands in while the second is killed.
func (c *cluster) reload(step int, report *faultReport) error {
	inst := c.instances[step%2]
	if inst.killed {
		inst = c.instances[0]
	}

	start := time.Now()
	if err := inst.Load(loadtest.Caddyfile(inst.Port, c.siteConfig(inst.name, step+1))); err != nil {
		return fmt.Errorf("reloading instance %s: %w", inst.name, err)
	}
	span := timeSpan{from: start, to: time.Now().Add(settleTime)}
	report.reloads[inst.Address()] = append(report.reloads[inst.Address()], span)
	report.reloadCount++
	return nil
}

// restart starts a new process for a killed instance, on the same port.
func (c *cluster) restart(inst *instance) error {
	process, err := caddyproc.Start(c.tempDir, loadtest.Caddyfile(inst.Port, c.siteConfig(inst.name, 0)))
	if err != nil {
		return err
	}
	inst.Process = process
	inst.killed = false
	return nil
}

// rotateKey publishes a new signing key and withdraws the oldest. Users sign with the new key at
// once, so the instances get no time to fetch it in advance. step makes the key's ID unique.
func (c *cluster) rotateKey(step int) {
	keys := *c.keys.Load()
	keys.withdrawn = keys.previous
	keys.previous = keys.current
	keys.current = loadtest.NewKey("EdDSA", fmt.Sprintf("key-%d", step))
	c.issuer.Publish(keys.current, keys.previous)
	c.keys.Store(&keys)
}

// propagateKeys makes sure that every instance has the issuer's current key set, by sending each a
// token signed with the current key. An instance that accepts the token has also dropped the key
// that the issuer last stopped publishing. That key is then recorded as retired, which means that
// tokens signed with it must be refused.
func (c *cluster) propagateKeys(ctx context.Context) error {
	// Wait until the last reload can no longer drop the probe's connection.
	time.Sleep(settleTime)
	for _, inst := range c.instances {
		probe := validCall("operator")
		// A connection that was kept for the next probe would be closed by a reload.
		probe.header = http.Header{"Connection": {"close"}}
		if _, got := c.send(ctx, inst.Address(), newTokenKind, probe); got.status != http.StatusOK {
			return fmt.Errorf("instance %s responded to a token signed with the current key with status %d %s",
				inst.name, got.status, got.detail)
		}
	}

	keys := *c.keys.Load()
	keys.retired = keys.withdrawn
	c.keys.Store(&keys)
	return nil
}

package main

import (
	"context"
	"fmt"
	"net"
	"strings"
	"time"
)

// unusedConnectionTimeout is how long a Go server that is shutting down keeps a connection that has
// had no request yet. The server drops the first request on such a connection, and the load balancer
// pools one whenever it has dialed one too many. A reload can therefore drop a request this much later.
const unusedConnectionTimeout = 6 * time.Second

// keepReloading reloads the instances in turn until the load phase stops, during the other faults
// too. Before two of every three reloads, it also loads a config that Caddy rejects. It records both
// in history, and returns the number of reloads with a valid config.
func (l *loginLoad) keepReloading(ctx context.Context, history *loginTimeline) (reloadCount int, err error) {
	listener, err := net.ListenTCP("tcp", &net.TCPAddr{IP: net.IPv4(127, 0, 0, 1)})
	if err != nil {
		return 0, err
	}
	defer func() { _ = listener.Close() }()
	busyPort := listener.Addr().(*net.TCPAddr).Port

	const pause = 500 * time.Millisecond
	for turn := 0; sleep(ctx, pause) && l.pauseAndContinue(ctx); turn++ {
		version := turn + 1
		inst := l.instances[turn%2]
		// The rejected config goes to the other instance, so that its running config has to keep
		// working for a while after the failed reload.
		other := l.instances[(turn+1)%2]

		if turn%3 != 0 {
			err := l.reloadUnlessKilled(other, history, func() error {
				return l.loadRejectedUntilStarted(other, version, busyPort, history)
			})
			if err != nil {
				return reloadCount, err
			}
		}

		sleep(ctx, pause)
		err := l.reloadUnlessKilled(inst, history, func() error {
			reloadCount++
			return inst.Load(l.config(inst, version))
		})
		if err != nil {
			return reloadCount, err
		}
	}
	return reloadCount, nil
}

// reloadUnlessKilled calls load with instancesMu locked, and records in history the time span in
// which that reload can drop requests to the instance. It does nothing if the instance is killed.
func (c *loginCluster) reloadUnlessKilled(inst *instance, history *loginTimeline, load func() error) error {
	c.instancesMu.Lock()
	defer c.instancesMu.Unlock()
	if inst.killed {
		return nil
	}

	start := time.Now()
	err := load()
	span := timeSpan{from: start, to: time.Now().Add(unusedConnectionTimeout + settleTime)}
	history.reloads[inst.Address()] = append(history.reloads[inst.Address()], span)
	if err != nil {
		return fmt.Errorf("reloading instance %s: %w", inst.name, err)
	}
	return nil
}

// loadRejectedUntilStarted loads a config that Caddy rejects. It repeats that, up to a limit, as
// long as mcp_login has not started in any rejected config of this run. Caddy starts its apps in
// random order, and a rejected config can do harm only if mcp_login starts before the HTTP app
// fails on the busy port.
func (c *loginCluster) loadRejectedUntilStarted(inst *instance, version, busyPort int, history *loginTimeline) error {
	const maxTries = 20
	for range maxTries {
		if err := c.loadRejected(inst, version, busyPort); err != nil {
			return err
		}
		history.rejectedReloads++
		// Only an mcp_login that has started fetches its provider's metadata, and logs that the
		// mistyped URL failed.
		if history.startedInRejectedConfig || strings.Contains(inst.Log(), mistypedPath+"/.well-known/") {
			history.startedInRejectedConfig = true
			break
		}
	}
	return nil
}

// loadRejected loads a rejectedConfig into the instance. It returns nil only if Caddy rejected the
// config because of the busy port. A config that failed earlier would test nothing.
func (c *loginCluster) loadRejected(inst *instance, version, busyPort int) error {
	err := inst.Load(c.configOfKind(inst, version, rejectedConfig) + fmt.Sprintf(busySiteConfig, busyPort))
	switch {
	case err == nil:
		return fmt.Errorf("a config with the busy port %d was accepted", busyPort)
	case strings.Contains(err.Error(), fmt.Sprintf("listening on 127.0.0.1:%d", busyPort)):
		return nil
	}
	return err
}

package main

import (
	"errors"
	"fmt"
	"math"
	"os"
	"sync/atomic"
	"time"

	"golang.org/x/sync/errgroup"

	"github.com/caddymcpauth/caddy-mcp-auth/internal/dev/loadtest"
)

// proxy is a child process, Caddy or HAProxy, that forwards requests to the benchmark's upstream.
type proxy struct {
	name    string
	address string
	pid     int
	// checksTokens is true if the proxy must pass verifyTokenChecks before it is measured.
	checksTokens bool
	// caddy is nil for HAProxy.
	caddy *loadtest.Caddy
}

// startCaddy starts a Caddy whose site has the given directives and a reverse_proxy to the upstream.
// The process runs until the group ends. The proxy is taken to check tokens unless directives is empty.
func (b *bench) startCaddy(name, directives string) (proxy, error) {
	caddy, err := loadtest.StartCaddy(b.tempDir, directives+"\nreverse_proxy "+b.upstream.Addr().String())
	if err != nil {
		return proxy{}, err
	}
	b.atGroupEnd(caddy.Kill)
	return proxy{
		name:         name,
		address:      caddy.Address(),
		pid:          caddy.PID(),
		checksTokens: directives != "",
		caddy:        caddy,
	}, nil
}

// statusFor sends the encoded request on a new connection, and returns the response's status.
func (p proxy) statusFor(encoded []byte) (int, error) {
	response, err := sendOnce(p.address, encoded)
	return response.status, err
}

// loadGenerator sends a proxy a list of encoded requests in rotation, over persistent connections.
type loadGenerator struct {
	proxy
	conns    []*wireConn
	requests [][]byte
	// sent counts the requests of all turns, and so also selects the next request.
	sent atomic.Int64
}

// newProxyCase returns a case that puts the proxy under a load of the encoded requests. If
// p.checksTokens is true, it first verifies those checks with the given signature algorithm. It
// then sends every request at least once, so that the proxy's caches are warm. workload describes
// the requests in the case's name.
func (b *bench) newProxyCase(p proxy, algorithm, workload string, requests ...[]byte) (*benchCase, error) {
	name := p.name + ", " + workload
	if p.checksTokens {
		if err := b.verifyTokenChecks(name, algorithm, p.statusFor); err != nil {
			return nil, err
		}
	}

	generator := &loadGenerator{proxy: p, requests: requests}
	for range b.connections {
		conn, err := dial(p.address)
		if err != nil {
			return nil, err
		}
		b.atGroupEnd(func() { _ = conn.Close() })
		generator.conns = append(generator.conns, conn)
	}
	for generator.sent.Load() < int64(len(requests)) {
		if _, err := generator.runTurn(b.turnLength); err != nil {
			return nil, fmt.Errorf("%s: %w", name, err)
		}
	}

	proxyCase := &benchCase{name: name, runTurn: generator.runTurn}
	// One algorithm's profile is enough, because a cached token takes the same code path with all.
	if p.caddy != nil && algorithm == "RS256" {
		proxyCase.saveProfile = generator.saveProfile
	}
	return proxyCase, nil
}

// runTurn sends requests on all connections until length has passed, and returns the wall time and
// the proxy's CPU time for each request. It returns an error if any request is not served with 200.
func (g *loadGenerator) runTurn(length time.Duration) (turnCost, error) {
	sentBefore := g.sent.Load()
	cpuBefore, _ := cpuTime(g.pid)
	start := time.Now()

	var senders errgroup.Group
	for _, conn := range g.conns {
		senders.Go(func() error { return g.sendUntil(conn, start.Add(length)) })
	}
	if err := senders.Wait(); err != nil {
		return turnCost{}, err
	}

	sent := int(g.sent.Load() - sentBefore)
	cost := turnCost{time: microsecondsPerRequest(time.Since(start), sent), cpu: math.NaN()}
	if cpuAfter, ok := cpuTime(g.pid); ok {
		cost.cpu = microsecondsPerRequest(cpuAfter-cpuBefore, sent)
	}
	return cost, nil
}

// sendUntil sends one request after another on conn until the deadline, and always at least one.
// It stops with an error at the first response that is not 200.
func (g *loadGenerator) sendUntil(conn *wireConn, deadline time.Time) error {
	if err := conn.SetDeadline(deadline.Add(responseTimeout)); err != nil {
		return err
	}

	response := new(messageInfo)
	for {
		next := g.sent.Add(1) % int64(len(g.requests))
		if err := conn.roundTripOK(g.requests[next], response); err != nil {
			return err
		}
		if !time.Now().Before(deadline) {
			return nil
		}
	}
}

// saveProfile fetches a CPU profile from Caddy's admin API during an extra turn, and writes the
// profile to path.
func (g *loadGenerator) saveProfile(path string) error {
	var load errgroup.Group
	load.Go(func() error {
		_, err := g.runTurn(profileTime)
		return err
	})
	profile, err := g.caddy.Get(fmt.Sprintf("/debug/pprof/profile?seconds=%.0f", profileTime.Seconds()))
	if err := errors.Join(err, load.Wait()); err != nil {
		return err
	}
	return os.WriteFile(path, []byte(profile), 0o600)
}

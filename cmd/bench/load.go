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

// proxy is a process to put under load.
type proxy struct {
	name, address string
	pid           int
	checksTokens  bool
	caddy         *loadtest.Caddy // nil for HAProxy
}

// startCaddy runs reverse_proxy behind guard, which may be empty.
func (b *bench) startCaddy(name, guard string) (proxy, error) {
	caddy, err := loadtest.StartCaddy(b.tempDir, guard+"\nreverse_proxy "+b.upstream.Addr().String())
	if err != nil {
		return proxy{}, err
	}
	b.atGroupEnd(caddy.Kill)
	return proxy{name, caddy.Address(), caddy.PID(), guard != "", caddy}, nil
}

func (p proxy) statusFor(request []byte) (int, error) {
	h, err := sendOnce(p.address, request)
	return h.status, err
}

// loadGenerator sends prebuilt requests in turn, over connections that stay open.
type loadGenerator struct {
	proxy
	conns    []*wireConn
	requests [][]byte
	sent     atomic.Int64
}

// newProxyCase vets a proxy, and returns it as a contender that has seen each request once.
func (b *bench) newProxyCase(p proxy, algorithm, work string, requests ...[]byte) (*benchCase, error) {
	name := p.name + ", " + work
	if p.checksTokens {
		if err := b.verifyTokenChecks(name, algorithm, p.statusFor); err != nil {
			return nil, err
		}
	}
	l := &loadGenerator{proxy: p, requests: requests}
	for range b.connections {
		c, err := dial(p.address)
		if err != nil {
			return nil, err
		}
		b.atGroupEnd(func() { _ = c.Close() })
		l.conns = append(l.conns, c)
	}
	for l.sent.Load() < int64(len(requests)) {
		if _, err := l.runTurn(b.turnLength); err != nil {
			return nil, fmt.Errorf("%s: %w", name, err)
		}
	}
	c := &benchCase{name: name, runTurn: l.runTurn}
	// With a cached token, the other algorithms take the same path.
	if p.caddy != nil && algorithm == "RS256" {
		c.saveProfile = l.saveProfile
	}
	return c, nil
}

func (l *loadGenerator) runTurn(length time.Duration) (turnCost, error) {
	sentBefore := l.sent.Load()
	cpuBefore, _ := cpuTime(l.pid)
	start := time.Now()
	var senders errgroup.Group
	for _, c := range l.conns {
		senders.Go(func() error { return l.sendUntil(c, start.Add(length)) })
	}
	if err := senders.Wait(); err != nil {
		return turnCost{}, err
	}
	sent := int(l.sent.Load() - sentBefore)
	spent := turnCost{time: microsecondsPerRequest(time.Since(start), sent), cpu: math.NaN()}
	if cpu, ok := cpuTime(l.pid); ok {
		spent.cpu = microsecondsPerRequest(cpu-cpuBefore, sent)
	}
	return spent, nil
}

func (l *loadGenerator) sendUntil(c *wireConn, end time.Time) error {
	err := c.SetDeadline(end.Add(responseTimeout))
	for h, more := new(messageInfo), true; more && err == nil; more = time.Now().Before(end) {
		err = c.roundTripOK(l.requests[l.sent.Add(1)%int64(len(l.requests))], h)
	}
	return err
}

func (l *loadGenerator) saveProfile(path string) error {
	var busy errgroup.Group
	busy.Go(func() error {
		_, err := l.runTurn(profileTime)
		return err
	})
	profile, err := l.caddy.Get(fmt.Sprintf("/debug/pprof/profile?seconds=%.0f", profileTime.Seconds()))
	if err := errors.Join(err, busy.Wait()); err != nil {
		return err
	}
	return os.WriteFile(path, []byte(profile), 0o600)
}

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
	caddy, err := loadtest.StartCaddy(b.home, guard+"\nreverse_proxy "+b.upstream.Addr().String())
	if err != nil {
		return proxy{}, err
	}
	b.atGroupEnd(caddy.Kill)
	return proxy{name, caddy.Address(), caddy.PID(), guard != "", caddy}, nil
}

func (p proxy) status(request []byte) (int, error) {
	h, err := ask(p.address, request)
	return h.status, err
}

// load sends prebuilt requests in turn, over connections that stay open.
type load struct {
	proxy
	conns    []*conn
	requests [][]byte
	sent     atomic.Int64
}

// underLoad vets a proxy, and returns it as a contender that has seen each request once.
func (b *bench) underLoad(p proxy, algorithm, work string, requests ...[]byte) (*contender, error) {
	name := p.name + ", " + work
	if p.checksTokens {
		if err := b.vet(name, algorithm, p.status); err != nil {
			return nil, err
		}
	}
	l := &load{proxy: p, requests: requests}
	for range b.connections {
		c, err := dial(p.address)
		if err != nil {
			return nil, err
		}
		b.atGroupEnd(func() { _ = c.Close() })
		l.conns = append(l.conns, c)
	}
	for l.sent.Load() < int64(len(requests)) {
		if _, err := l.turn(b.slice); err != nil {
			return nil, fmt.Errorf("%s: %w", name, err)
		}
	}
	c := &contender{name: name, turn: l.turn}
	// With a cached token, the other algorithms take the same path.
	if p.caddy != nil && algorithm == "RS256" {
		c.profile = l.profile
	}
	return c, nil
}

func (l *load) turn(length time.Duration) (cost, error) {
	sentBefore := l.sent.Load()
	cpuBefore, _ := cpuTime(l.pid)
	start := time.Now()
	var senders errgroup.Group
	for _, c := range l.conns {
		senders.Go(func() error { return l.sendUntil(c, start.Add(length)) })
	}
	if err := senders.Wait(); err != nil {
		return cost{}, err
	}
	sent := int(l.sent.Load() - sentBefore)
	spent := cost{time: microseconds(time.Since(start), sent), cpu: math.NaN()}
	if cpu, ok := cpuTime(l.pid); ok {
		spent.cpu = microseconds(cpu-cpuBefore, sent)
	}
	return spent, nil
}

func (l *load) sendUntil(c *conn, end time.Time) error {
	err := c.SetDeadline(end.Add(answerTimeout))
	for h, more := new(head), true; more && err == nil; more = time.Now().Before(end) {
		err = c.expectOK(l.requests[l.sent.Add(1)%int64(len(l.requests))], h)
	}
	return err
}

func (l *load) profile(path string) error {
	var busy errgroup.Group
	busy.Go(func() error {
		_, err := l.turn(profileTime)
		return err
	})
	profile, err := l.caddy.Get(fmt.Sprintf("/debug/pprof/profile?seconds=%.0f", profileTime.Seconds()))
	if err := errors.Join(err, busy.Wait()); err != nil {
		return err
	}
	return os.WriteFile(path, []byte(profile), 0o600)
}

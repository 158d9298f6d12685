package main

import (
	"bufio"
	"bytes"
	"context"
	"fmt"
	"net"
	"strconv"
	"sync/atomic"
	"time"

	"github.com/caddymcpauth/caddy-mcp-auth/internal/dev/loadtest"
)

// Each trickler sends one byte, and then 640 KiB in steps. It never finishes.
const (
	trickleStep, trickleSteps = 32 << 10, 20
	trickleTimeout            = 5 * time.Minute
	mebibyte                  = 1 << 20
)

// tricklerKind is one kind of slow caller.
type tricklerKind struct {
	name                       string
	contentLength, bufferLimit int // bytes
	token                      func(i int) string
}

// measureSlowCallers fails if a good call is refused, or if a trickler gets any answer but 503.
func (b *bench) measureSlowCallers(ctx context.Context) error {
	userToken := func(i int) string { return b.keys["ES256"].Sign(b.issuer.Claims(fmt.Sprintf("user-%06d", i))) }
	one := userToken(0)
	lines := [][]string{{
		fmt.Sprintf("%d tricklers", b.tricklers), "heap KiB each, after a byte", "heap MiB, after 640 KiB each", "peak resident MiB", "got 503", "good calls, all served", "their ms",
	}}
	for _, kind := range []tricklerKind{
		{"of one user", 16 * mebibyte, 256 * mebibyte, func(int) string { return one }},
		{"of as many users", 16 * mebibyte, 256 * mebibyte, userToken},
		{"without a token", mebibyte, 64 * mebibyte, func(int) string { return "" }},
	} {
		line, err := b.measureTricklers(ctx, kind)
		if b.endGroup(); err != nil {
			return fmt.Errorf("tricklers %s: %w", kind.name, err)
		}
		lines = append(lines, line)
	}
	printTable(lines)
	return nil
}

func (b *bench) measureTricklers(ctx context.Context, kind tricklerKind) (line []string, err error) {
	p, err := b.startCaddy(pluginName, b.authBlock(loadtest.Resource, "policy {\ntool search_* public\n}"))
	if err != nil {
		return nil, err
	}
	// The token is that of a user who trickles too.
	var good [][]byte
	for _, token := range []string{b.signToken("RS256"), ""} {
		good = append(good, toolCall(token).encode(), sourceCallPayload(token, 1000).request.encode())
	}
	var waits series
	var heap [3]float64 // at rest, after a byte, and at the end
	measure := func(i int) error {
		m, err := p.caddy.Memory()
		heap[i] = float64(m.Heap)
		return err
	}
	if err := measure(0); err != nil {
		return nil, err
	}
	all := make([]*trickler, b.tricklers)
	for i := range all {
		if all[i], err = b.startTrickler(p, kind.token(i), kind.contentLength); err != nil {
			return nil, err
		}
	}
	if err := measure(1); err != nil {
		return nil, err
	}
	piece := bytes.Repeat([]byte(" "), trickleStep)
	for range trickleSteps {
		for _, t := range all {
			if t.status.Load() == 0 {
				_, _ = t.Write(piece) // it fails once the trickler is refused, which its status shows
			}
		}
		for _, request := range good {
			start := time.Now()
			if status, err := p.statusFor(request); err != nil {
				return nil, err
			} else if status != 200 {
				return nil, fmt.Errorf("a good call of %d bytes got status %d", len(request), status)
			}
			waits = append(waits, time.Since(start).Seconds()*1000)
		}
		if ctx.Err() != nil {
			return nil, context.Cause(ctx)
		}
	}
	if err := measure(2); err != nil {
		return nil, err
	}
	var refused int
	for _, t := range all {
		if status := t.status.Load(); status == 503 {
			refused++
		} else if status != 0 {
			return nil, fmt.Errorf("one got status %d", status)
		}
	}
	each, grown := (heap[1]-heap[0])/float64(len(all)), (heap[2]-heap[0])/mebibyte
	// Apart from the cap, each connection has its own cost.
	b.recordTarget("Tricklers "+kind.name+": MiB more heap", series{grown}, atMost((float64(kind.bufferLimit)+heap[1]-heap[0])/mebibyte))
	return []string{kind.name, formatNumber(each / 1024), formatNumber(grown), formatNumber(peakResidentBytes(p.pid) / mebibyte), strconv.Itoa(refused), strconv.Itoa(len(waits)), waits.String()}, nil
}

type trickler struct {
	net.Conn
	status atomic.Int64 // 0 until it is answered, and -1 if it is cut off without an answer
}

func (b *bench) startTrickler(p proxy, token string, declared int) (*trickler, error) {
	c, err := net.DialTimeout("tcp", p.address, responseTimeout)
	if err != nil {
		return nil, err
	}
	b.atGroupEnd(func() { _ = c.Close() })
	if err := c.SetDeadline(time.Now().Add(trickleTimeout)); err != nil {
		return nil, err
	}
	t := &trickler{Conn: c}
	go func() {
		h := messageInfo{status: -1}
		_ = (&wireConn{c, bufio.NewReader(c)}).readMessage(&h) // the status says enough
		t.status.Store(int64(h.status))
	}()
	start := request{method: "POST", path: "/mcp", token: token, body: "{"}.encode()
	_, err = c.Write(bytes.Replace(start, []byte("Content-Length: 1\r"), fmt.Appendf(nil, "Content-Length: %d\r", declared), 1))
	return t, err
}

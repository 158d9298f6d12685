package main

import (
	"bufio"
	"bytes"
	"context"
	"fmt"
	"net"
	"net/http"
	"strconv"
	"sync/atomic"
	"time"

	"github.com/caddymcpauth/caddy-mcp-auth/internal/dev/loadtest"
)

// Each trickler sends one byte of its body, and then 640 KiB in steps.
const (
	trickleStepSize = 32 << 10
	trickleSteps    = 20
	trickleTimeout  = 5 * time.Minute
)

const mebibyte = 1 << 20

// trickler is a connection that sends a large request body slowly, and never finishes it.
type trickler struct {
	net.Conn
	// status is the response's status. It is 0 until a response comes, and -1 if the connection
	// ends without one.
	status atomic.Int64
}

// tricklerKind describes the tricklers of one row of the table.
type tricklerKind struct {
	name string
	// contentLength is the body size that each trickler declares.
	contentLength int
	// bufferLimit is how many bytes mcp_auth may buffer for all tricklers of this kind together.
	bufferLimit int
	// token returns the access token of the trickler with the given index, or "" for none.
	token func(index int) string
}

// measureSlowCallers runs the group "slow". It measures how much memory mcp_auth uses for
// tricklers, which are connections that send a large body slowly and never finish it, and how long
// valid calls take meanwhile. It fails if a valid call is refused, or if a trickler gets any
// response other than 503.
func (b *bench) measureSlowCallers(ctx context.Context) error {
	sharedToken := b.signToken("ES256")
	kinds := []tricklerKind{
		{
			name:          "of one user",
			contentLength: 16 * mebibyte,
			bufferLimit:   256 * mebibyte,
			token:         func(int) string { return sharedToken },
		},
		{
			name:          "of as many users",
			contentLength: 16 * mebibyte,
			bufferLimit:   256 * mebibyte,
			token:         func(index int) string { return b.signTokenForUser("ES256", index) },
		},
		{
			name:          "without a token",
			contentLength: mebibyte,
			bufferLimit:   64 * mebibyte,
			token:         func(int) string { return "" },
		},
	}

	table := [][]string{{
		fmt.Sprintf("%d tricklers", b.tricklers),
		"heap KiB each, after a byte",
		"heap MiB, after 640 KiB each",
		"peak resident MiB",
		"got 503",
		"good calls, all served",
		"ms per good call",
	}}
	for _, kind := range kinds {
		row, err := b.measureTricklers(ctx, kind)
		b.endGroup()
		if err != nil {
			return fmt.Errorf("tricklers %s: %w", kind.name, err)
		}
		table = append(table, row)
	}
	printTable(table)
	return nil
}

// measureTricklers runs one kind of trickler against a new Caddy, records the growth of its live
// heap against the buffer limit, and returns the cells of a row for the table of measureSlowCallers.
func (b *bench) measureTricklers(ctx context.Context, kind tricklerKind) (row []string, err error) {
	plugin, err := b.startCaddy(pluginName, b.authBlock(loadtest.Resource, "policy {\ntool search_* public\n}"))
	if err != nil {
		return nil, err
	}
	// The valid calls are small and large, with and without a token. The token's user is also the
	// user of the first trickler that has a token.
	var validCalls [][]byte
	for _, token := range []string{b.signToken("RS256"), ""} {
		validCalls = append(validCalls, toolCall(token).encode(), sourceCallPayload(token, 1000).request.encode())
	}
	atRest, err := plugin.caddy.MemoryUsage()
	if err != nil {
		return nil, err
	}

	tricklers := make([]*trickler, b.tricklers)
	for i := range tricklers {
		if tricklers[i], err = b.startTrickler(plugin, kind.token(i), kind.contentLength); err != nil {
			return nil, err
		}
	}
	afterOneByte, err := plugin.caddy.MemoryUsage()
	if err != nil {
		return nil, err
	}

	latencies, err := trickleBetweenCalls(ctx, plugin, tricklers, validCalls)
	if err != nil {
		return nil, err
	}
	atEnd, err := plugin.caddy.MemoryUsage()
	if err != nil {
		return nil, err
	}
	refusedCount, err := countRefused(tricklers)
	if err != nil {
		return nil, err
	}

	// The buffer limit does not cover what the connections themselves cost, so the target adds that.
	connectionBytes := float64(afterOneByte.Heap - atRest.Heap)
	growthMiB := float64(atEnd.Heap-atRest.Heap) / mebibyte
	limitMiB := (float64(kind.bufferLimit) + connectionBytes) / mebibyte
	b.recordTarget("Tricklers "+kind.name+": MiB more heap", series{growthMiB}, atMost(limitMiB))
	return []string{
		kind.name,
		formatNumber(connectionBytes / float64(len(tricklers)) / 1024),
		formatNumber(growthMiB),
		formatNumber(peakResidentBytes(plugin.pid) / mebibyte),
		strconv.Itoa(refusedCount),
		strconv.Itoa(len(latencies)),
		latencies.String(),
	}, nil
}

// trickleBetweenCalls has the tricklers send their bodies in steps, and sends each of validCalls
// after every step. It returns the latency of each call in milliseconds, or an error if a call was
// not served.
func trickleBetweenCalls(ctx context.Context, plugin proxy, tricklers []*trickler, validCalls [][]byte) (series, error) {
	var latencies series
	chunk := bytes.Repeat([]byte(" "), trickleStepSize)
	for range trickleSteps {
		for _, t := range tricklers {
			if t.status.Load() == 0 {
				// The write fails once the trickler has been refused, which its status shows.
				_, _ = t.Write(chunk)
			}
		}

		for _, call := range validCalls {
			start := time.Now()
			status, err := plugin.statusFor(call)
			if err != nil {
				return nil, err
			}
			if status != http.StatusOK {
				return nil, fmt.Errorf("a valid call of %d bytes got status %d", len(call), status)
			}
			latencies = append(latencies, time.Since(start).Seconds()*1000)
		}
		if ctx.Err() != nil {
			return nil, context.Cause(ctx)
		}
	}
	return latencies, nil
}

// countRefused returns how many tricklers got 503. It returns an error if a trickler got any other
// response, or lost its connection without one.
func countRefused(tricklers []*trickler) (count int, err error) {
	for _, t := range tricklers {
		switch status := t.status.Load(); status {
		case 0: // The proxy is still waiting for the rest of the body.
		case http.StatusServiceUnavailable:
			count++
		default:
			return 0, fmt.Errorf("a trickler got status %d, not 503", status)
		}
	}
	return count, nil
}

// startTrickler connects to the proxy, and sends the headers and the first byte of a request that
// declares contentLength bytes. A goroutine waits for the response and stores its status.
func (b *bench) startTrickler(p proxy, token string, contentLength int) (*trickler, error) {
	conn, err := net.DialTimeout("tcp", p.address, responseTimeout)
	if err != nil {
		return nil, err
	}
	b.atGroupEnd(func() { _ = conn.Close() })
	if err := conn.SetDeadline(time.Now().Add(trickleTimeout)); err != nil {
		return nil, err
	}

	started := &trickler{Conn: conn}
	go func() {
		wire := &wireConn{Conn: conn, reader: bufio.NewReader(conn)}
		response := messageInfo{status: -1}
		_ = wire.readMessage(&response) // If no response comes, the status stays -1.
		started.status.Store(int64(response.status))
	}()

	oneByteRequest := request{method: "POST", path: "/mcp", token: token, body: "{"}.encode()
	declaredLength := fmt.Appendf(nil, "Content-Length: %d\r", contentLength)
	_, err = conn.Write(bytes.Replace(oneByteRequest, []byte("Content-Length: 1\r"), declaredLength, 1))
	return started, err
}

package main

import (
	"bufio"
	"bytes"
	"errors"
	"fmt"
	"net"
	"strconv"
	"time"
)

// The load and the upstream share CPUs with the proxy, so whatever they cost pulls
// every ratio toward 1. They therefore speak just enough HTTP/1.1, without allocating.

const responseTimeout = 30 * time.Second

type wireConn struct {
	net.Conn
	reader *bufio.Reader
}

// messageInfo is the part of a message that the benchmark looks at.
type messageInfo struct {
	status   int // 0 in a request
	isGet    bool
	session  []byte // reused by the next read
	chunked  bool
	bodySize int // of the body, as far as it was read
}

func newWireConn(c net.Conn) *wireConn { return &wireConn{c, bufio.NewReaderSize(c, 64<<10)} }

func dial(address string) (*wireConn, error) {
	c, err := net.DialTimeout("tcp", address, responseTimeout)
	if err != nil {
		return nil, err
	}
	return newWireConn(c), c.SetDeadline(time.Now().Add(responseTimeout))
}

// readMessage takes in one message. It leaves a body of unknown length unread.
func (c *wireConn) readMessage(h *messageInfo) error {
	line, err := c.reader.ReadSlice('\n')
	if err != nil {
		return err
	}
	*h = messageInfo{isGet: bytes.HasPrefix(line, []byte("GET ")), session: h.session[:0]}
	if rest, ok := bytes.CutPrefix(line, []byte("HTTP/1.1 ")); ok && len(rest) > 3 {
		h.status, err = strconv.Atoi(string(rest[:3]))
	}
	for err == nil {
		if line, err = c.reader.ReadSlice('\n'); err != nil {
			break
		}
		switch name, value, isHeader := bytes.Cut(line, []byte(":")); {
		case !isHeader:
			_, err = c.reader.Discard(h.bodySize)
			return err
		case bytes.EqualFold(name, []byte("Content-Length")):
			h.bodySize, err = strconv.Atoi(string(bytes.TrimSpace(value)))
		case bytes.EqualFold(name, []byte("Transfer-Encoding")):
			h.chunked = true
		case bytes.EqualFold(name, []byte("Mcp-Session-Id")):
			h.session = append(h.session, bytes.TrimSpace(value)...)
		}
	}
	return err
}

func (c *wireConn) roundTrip(request []byte, h *messageInfo) error {
	if _, err := c.Write(request); err != nil {
		return err
	}
	if err := c.readMessage(h); err != nil || !h.chunked || bytes.HasPrefix(request, []byte("GET ")) {
		return err
	}
	return c.readChunks(h)
}

func (c *wireConn) readChunks(h *messageInfo) error {
	for {
		line, err := c.reader.ReadSlice('\n')
		if err != nil {
			return err
		}
		size, err := strconv.ParseUint(string(bytes.TrimSpace(line)), 16, 30)
		if err != nil {
			return err
		}
		h.bodySize += int(size)
		if _, err := c.reader.Discard(int(size) + len("\r\n")); err != nil || size == 0 {
			return err
		}
	}
}

// roundTripOK is exchange for a request that must be admitted.
func (c *wireConn) roundTripOK(request []byte, h *messageInfo) error {
	err := c.roundTrip(request, h)
	if err == nil && h.status != 200 {
		err = fmt.Errorf("a good request got status %d", h.status)
	}
	return err
}

// sendOnce sends one request on a connection of its own.
func sendOnce(address string, request []byte) (h messageInfo, err error) {
	c, err := dial(address)
	if err != nil {
		return h, err
	}
	err = c.roundTrip(request, &h)
	return h, errors.Join(err, c.Close())
}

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

const answerTimeout = 30 * time.Second

type conn struct {
	net.Conn
	in *bufio.Reader
}

// head is the part of a message that the benchmark looks at.
type head struct {
	status  int // 0 in a request
	isGet   bool
	session []byte // reused by the next read
	chunked bool
	size    int // of the body, as far as it was read
}

func newConn(c net.Conn) *conn { return &conn{c, bufio.NewReaderSize(c, 64<<10)} }

func dial(address string) (*conn, error) {
	c, err := net.DialTimeout("tcp", address, answerTimeout)
	if err != nil {
		return nil, err
	}
	return newConn(c), c.SetDeadline(time.Now().Add(answerTimeout))
}

// read takes in one message. It leaves a body of unknown length unread.
func (c *conn) read(h *head) error {
	line, err := c.in.ReadSlice('\n')
	if err != nil {
		return err
	}
	*h = head{isGet: bytes.HasPrefix(line, []byte("GET ")), session: h.session[:0]}
	if rest, ok := bytes.CutPrefix(line, []byte("HTTP/1.1 ")); ok && len(rest) > 3 {
		h.status, err = strconv.Atoi(string(rest[:3]))
	}
	for err == nil {
		if line, err = c.in.ReadSlice('\n'); err != nil {
			break
		}
		switch name, value, isHeader := bytes.Cut(line, []byte(":")); {
		case !isHeader:
			_, err = c.in.Discard(h.size)
			return err
		case bytes.EqualFold(name, []byte("Content-Length")):
			h.size, err = strconv.Atoi(string(bytes.TrimSpace(value)))
		case bytes.EqualFold(name, []byte("Transfer-Encoding")):
			h.chunked = true
		case bytes.EqualFold(name, []byte("Mcp-Session-Id")):
			h.session = append(h.session, bytes.TrimSpace(value)...)
		}
	}
	return err
}

func (c *conn) exchange(request []byte, h *head) error {
	if _, err := c.Write(request); err != nil {
		return err
	}
	if err := c.read(h); err != nil || !h.chunked || bytes.HasPrefix(request, []byte("GET ")) {
		return err
	}
	return c.readChunks(h)
}

func (c *conn) readChunks(h *head) error {
	for {
		line, err := c.in.ReadSlice('\n')
		if err != nil {
			return err
		}
		size, err := strconv.ParseUint(string(bytes.TrimSpace(line)), 16, 30)
		if err != nil {
			return err
		}
		h.size += int(size)
		if _, err := c.in.Discard(int(size) + len("\r\n")); err != nil || size == 0 {
			return err
		}
	}
}

// expectOK is exchange for a request that must be admitted.
func (c *conn) expectOK(request []byte, h *head) error {
	err := c.exchange(request, h)
	if err == nil && h.status != 200 {
		err = fmt.Errorf("a good request got status %d", h.status)
	}
	return err
}

// ask sends one request on a connection of its own.
func ask(address string, request []byte) (h head, err error) {
	c, err := dial(address)
	if err != nil {
		return h, err
	}
	err = c.exchange(request, &h)
	return h, errors.Join(err, c.Close())
}

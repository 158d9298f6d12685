package main

import (
	"bufio"
	"bytes"
	"errors"
	"fmt"
	"net"
	"net/http"
	"strconv"
	"time"
)

// responseTimeout limits the wait for a connection or a response.
const responseTimeout = 30 * time.Second

// wireConn is a connection that speaks just enough HTTP/1.1 for the benchmark, without allocating.
// The load generator and the upstream use it instead of net/http because they share the CPUs with
// the proxy, so whatever they cost pulls every ratio between two proxies toward 1.
type wireConn struct {
	net.Conn
	reader *bufio.Reader
}

// messageInfo is what the benchmark needs to know about an HTTP request or response.
type messageInfo struct {
	// status is 0 in a request.
	status int
	isGet  bool
	// session is the value of Mcp-Session-Id. The next read into this struct reuses its memory.
	session   []byte
	isChunked bool
	// bodySize is the Content-Length, or the total size of the chunks that have been read.
	bodySize int
}

func newWireConn(conn net.Conn) *wireConn {
	return &wireConn{Conn: conn, reader: bufio.NewReaderSize(conn, 64<<10)}
}

// dial connects to address, and sets the connection's deadline to responseTimeout from now.
func dial(address string) (*wireConn, error) {
	conn, err := net.DialTimeout("tcp", address, responseTimeout)
	if err != nil {
		return nil, err
	}
	return newWireConn(conn), conn.SetDeadline(time.Now().Add(responseTimeout))
}

// readMessage reads the start line and the headers of one request or response into message. It
// discards a body that has a Content-Length, and leaves any other body unread. message is unchanged
// if not even the start line could be read.
func (c *wireConn) readMessage(message *messageInfo) error {
	startLine, err := c.reader.ReadSlice('\n')
	if err != nil {
		return err
	}
	*message = messageInfo{isGet: bytes.HasPrefix(startLine, []byte("GET ")), session: message.session[:0]}
	if rest, isResponse := bytes.CutPrefix(startLine, []byte("HTTP/1.1 ")); isResponse && len(rest) > 3 {
		if message.status, err = strconv.Atoi(string(rest[:3])); err != nil {
			return err
		}
	}

	for {
		line, err := c.reader.ReadSlice('\n')
		if err != nil {
			return err
		}
		name, value, isHeader := bytes.Cut(line, []byte(":"))
		switch {
		case !isHeader: // The empty line ends the headers.
			_, err = c.reader.Discard(message.bodySize)
			return err
		case bytes.EqualFold(name, []byte("Content-Length")):
			if message.bodySize, err = strconv.Atoi(string(bytes.TrimSpace(value))); err != nil {
				return err
			}
		case bytes.EqualFold(name, []byte("Transfer-Encoding")):
			message.isChunked = true
		case bytes.EqualFold(name, []byte("Mcp-Session-Id")):
			message.session = append(message.session, bytes.TrimSpace(value)...)
		}
	}
}

// roundTrip sends the encoded request, reads the response into response, and discards the body.
// It leaves the chunked body of a response to a GET unread, because that stream never ends.
func (c *wireConn) roundTrip(encoded []byte, response *messageInfo) error {
	if _, err := c.Write(encoded); err != nil {
		return err
	}
	if err := c.readMessage(response); err != nil {
		return err
	}
	if !response.isChunked || bytes.HasPrefix(encoded, []byte("GET ")) {
		return nil
	}
	return c.readChunks(response)
}

// readChunks discards a chunked body (RFC 9112, section 7.1) that has no extensions or trailers,
// and adds its size to message.bodySize.
func (c *wireConn) readChunks(message *messageInfo) error {
	for {
		line, err := c.reader.ReadSlice('\n')
		if err != nil {
			return err
		}
		size, err := strconv.ParseUint(string(bytes.TrimSpace(line)), 16, 30)
		if err != nil {
			return err
		}
		message.bodySize += int(size)
		if _, err := c.reader.Discard(int(size) + len("\r\n")); err != nil {
			return err
		}
		if size == 0 {
			return nil
		}
	}
}

// roundTripOK is roundTrip for a request that must be admitted. It returns an error unless the
// response's status is 200.
func (c *wireConn) roundTripOK(encoded []byte, response *messageInfo) error {
	if err := c.roundTrip(encoded, response); err != nil {
		return err
	}
	if response.status != http.StatusOK {
		return fmt.Errorf("a valid request got status %d", response.status)
	}
	return nil
}

// sendOnce sends the encoded request on a new connection, reads the response, and closes the connection.
func sendOnce(address string, encoded []byte) (response messageInfo, err error) {
	conn, err := dial(address)
	if err != nil {
		return response, err
	}
	err = conn.roundTrip(encoded, &response)
	return response, errors.Join(err, conn.Close())
}

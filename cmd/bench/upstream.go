package main

import (
	"bytes"
	"fmt"
	"net"
	"strings"
	"sync/atomic"
)

const (
	// upstreamSession is the session ID that the upstream gives out, before mcp_auth seals it.
	upstreamSession = "5f0c7c1e-8a54-4b0e-9d3a-6f2b1c9e7a10"
	// toolResult is the body of the upstream's usual response.
	toolResult = `{"jsonrpc":"2.0","id":1,"result":{"content":[{"type":"text","text":"Publish the new key, then sign with it."}]}}`
	// streamEvent is the only event that the upstream sends on a stream.
	streamEvent = "data: {\"jsonrpc\":\"2.0\",\"method\":\"notifications/tools/list_changed\"}\n\n"
)

// The upstream's usual responses are encoded once, so that sending one costs a single write.
var (
	plainResponse   = toolResultResponse("")
	sessionResponse = toolResultResponse("Mcp-Session-Id: " + upstreamSession + "\r\n")
	streamResponse  = fmt.Appendf(nil,
		"HTTP/1.1 200 OK\r\nContent-Type: text/event-stream\r\nTransfer-Encoding: chunked\r\n\r\n%x\r\n%s\r\n",
		len(streamEvent), streamEvent)
)

// toolResultResponse returns an encoded response whose body is toolResult. extraHeaders is empty,
// or header lines that each end in CRLF.
func toolResultResponse(extraHeaders string) []byte {
	return fmt.Appendf(nil, "HTTP/1.1 200 OK\r\nContent-Type: application/json\r\n%sContent-Length: %d\r\n\r\n%s",
		extraHeaders, len(toolResult), toolResult)
}

// upstream is a minimal stand-in for an MCP server. It responds to a POST with a tool's result, and
// to a GET with an SSE stream that stays idle after one event.
type upstream struct {
	net.Listener
	// beginsSessions makes the upstream send a session ID even if the request has none.
	beginsSessions atomic.Bool
	// fixedResponse, unless it is nil, is sent for every request instead of the usual responses.
	fixedResponse atomic.Pointer[responseTemplate]
	serial        atomic.Int64
}

// responseTemplate is an encoded response that has been split at its serialPlaceholder. If it has
// no placeholder, beforeSerial is the whole response and afterSerial is nil.
type responseTemplate struct {
	beforeSerial []byte
	afterSerial  []byte
}

// startUpstream starts an upstream on a loopback port. It accepts connections until it is closed.
func startUpstream() (*upstream, error) {
	listener, err := net.Listen("tcp", "127.0.0.1:0")
	if err != nil {
		return nil, err
	}
	u := &upstream{Listener: listener}
	go func() {
		for {
			conn, err := u.Accept()
			if err != nil {
				return
			}
			go u.serve(newWireConn(conn))
		}
	}()
	return u, nil
}

// serialPlaceholder marks the place in a response body for a number that differs in each response.
// It is not written as a literal, because sourceText would then copy it into other payloads.
var serialPlaceholder = strings.Repeat("#", 8)

// nextSerial returns the next serial number, with exactly the length of serialPlaceholder.
func (u *upstream) nextSerial() []byte { return fmt.Appendf(nil, "%08d", u.serial.Add(1)%1e8) }

// setFixedResponse makes the upstream respond to every request with body, in which it replaces the
// first serialPlaceholder, if there is one, with a new serial number each time. An SSE body is sent
// with chunked encoding.
func (u *upstream) setFixedResponse(mediaType, body string) {
	response := "HTTP/1.1 200 OK\r\nContent-Type: " + mediaType + "\r\n"
	if mediaType == mediaTypeSSE {
		response += fmt.Sprintf("Transfer-Encoding: chunked\r\n\r\n%x\r\n%s\r\n0\r\n\r\n", len(body), body)
	} else {
		response += fmt.Sprintf("Content-Length: %d\r\n\r\n%s", len(body), body)
	}
	before, after, _ := bytes.Cut([]byte(response), []byte(serialPlaceholder))
	u.fixedResponse.Store(&responseTemplate{beforeSerial: before, afterSerial: after})
}

// serve responds to the requests on one connection until a read or a write fails, and then closes
// the connection.
func (u *upstream) serve(conn *wireConn) {
	defer func() { _ = conn.Close() }()
	received := new(messageInfo)
	for conn.readMessage(received) == nil {
		if err := u.respond(conn, received); err != nil {
			return
		}
	}
}

// respond writes the fixed response if one is set, and otherwise the usual response to the request.
func (u *upstream) respond(conn *wireConn, received *messageInfo) error {
	if fixed := u.fixedResponse.Load(); fixed != nil {
		parts := net.Buffers{fixed.beforeSerial}
		if fixed.afterSerial != nil {
			parts = append(parts, u.nextSerial(), fixed.afterSerial)
		}
		_, err := parts.WriteTo(conn.Conn)
		return err
	}

	response := plainResponse
	if received.isGet {
		response = streamResponse
	} else if len(received.session) > 0 || u.beginsSessions.Load() {
		response = sessionResponse
	}
	_, err := conn.Write(response)
	return err
}

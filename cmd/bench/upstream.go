package main

import (
	"bytes"
	"fmt"
	"net"
	"strings"
	"sync/atomic"
)

const (
	upstreamSession = "5f0c7c1e-8a54-4b0e-9d3a-6f2b1c9e7a10"
	toolResult      = `{"jsonrpc":"2.0","id":1,"result":{"content":[{"type":"text","text":"Publish the new key, then sign with it."}]}}`
	streamEvent     = "data: {\"jsonrpc\":\"2.0\",\"method\":\"notifications/tools/list_changed\"}\n\n"
)

var (
	plainResponse   = toolResultResponse("")
	sessionResponse = toolResultResponse("Mcp-Session-Id: " + upstreamSession + "\r\n")
	streamResponse  = fmt.Appendf(nil, "HTTP/1.1 200 OK\r\nContent-Type: text/event-stream\r\nTransfer-Encoding: chunked\r\n\r\n%x\r\n%s\r\n", len(streamEvent), streamEvent)
)

func toolResultResponse(headers string) []byte {
	return fmt.Appendf(nil, "HTTP/1.1 200 OK\r\nContent-Type: application/json\r\n%sContent-Length: %d\r\n\r\n%s", headers, len(toolResult), toolResult)
}

// upstream answers a POST with a tool's result, and a GET with a stream that falls idle after one event.
type upstream struct {
	net.Listener
	beginsSessions atomic.Bool
	fixedResponse  atomic.Pointer[[2][]byte] // a whole answer for any request, cut at its serialMark
	serial         atomic.Int64
}

func startUpstream() (*upstream, error) {
	listener, err := net.Listen("tcp", "127.0.0.1:0")
	if err != nil {
		return nil, err
	}
	u := &upstream{Listener: listener}
	go func() {
		for {
			c, err := u.Accept()
			if err != nil {
				return
			}
			go u.serve(newWireConn(c))
		}
	}()
	return u, nil
}

// serialPlaceholder stands for digits that differ in each answer.
var serialPlaceholder = strings.Repeat("#", 8) // a literal would be in sourceText

func (u *upstream) nextSerial() []byte { return fmt.Appendf(nil, "%08d", u.serial.Add(1)%1e8) }

// setFixedResponse makes this the body of every answer. A stream's is chunked.
func (u *upstream) setFixedResponse(mediaType, body string) {
	framed := fmt.Sprintf("Content-Length: %d\r\n\r\n%s", len(body), body)
	if mediaType == mediaTypeSSE {
		framed = fmt.Sprintf("Transfer-Encoding: chunked\r\n\r\n%x\r\n%s\r\n0\r\n\r\n", len(body), body)
	}
	before, after, _ := bytes.Cut([]byte("HTTP/1.1 200 OK\r\nContent-Type: "+mediaType+"\r\n"+framed), []byte(serialPlaceholder))
	u.fixedResponse.Store(&[2][]byte{before, after})
}

func (u *upstream) serve(c *wireConn) {
	defer func() { _ = c.Close() }()
	for h := new(messageInfo); c.readMessage(h) == nil; {
		if fixed := u.fixedResponse.Load(); fixed != nil {
			parts := net.Buffers{fixed[0]}
			if fixed[1] != nil {
				parts = append(parts, u.nextSerial(), fixed[1])
			}
			if _, err := parts.WriteTo(c.Conn); err != nil {
				return
			}
			continue
		}
		answer := plainResponse
		if h.isGet {
			answer = streamResponse
		} else if len(h.session) > 0 || u.beginsSessions.Load() {
			answer = sessionResponse
		}
		if _, err := c.Write(answer); err != nil {
			return
		}
	}
}

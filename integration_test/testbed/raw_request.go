package testbed

import (
	"bufio"
	"io"
	"net"
	"net/http"
	"strings"
	"testing"
	"time"
)

// SendRaw writes text to a new connection to Caddy, and returns a reader for the response. It is
// for requests that Go's client would correct or refuse to send. Each "\n" in text is sent as CRLF,
// and nothing else changes. The connection is closed when the test ends.
func (b *Bed) SendRaw(t *testing.T, text string) *bufio.Reader {
	t.Helper()
	conn := Must(net.Dial("tcp", "127.0.0.1:"+b.Port))
	t.Cleanup(func() { _ = conn.Close() })
	if err := conn.SetDeadline(time.Now().Add(Timeout)); err != nil {
		t.Fatal(err)
	}
	Must(io.WriteString(conn, strings.ReplaceAll(text, "\n", "\r\n")))
	return bufio.NewReader(conn)
}

// RawStatus sends text as SendRaw does, and returns the status of the response.
func (b *Bed) RawStatus(t *testing.T, text string) int {
	t.Helper()
	// The body needs no Close, because SendRaw closes the connection.
	resp, err := http.ReadResponse(b.SendRaw(t, text), nil)
	if err != nil {
		t.Fatal(err)
	}
	return resp.StatusCode
}

// PostRaw sends a POST with an empty body and exactly this request target. The request has a forged
// X-Auth-Subject header, and the bearer token unless that is empty. PostRaw returns the status, and
// whether the request reached the upstream.
func (b *Bed) PostRaw(t *testing.T, target, token string) (status int, reachedUpstream bool) {
	t.Helper()
	head := "POST " + target + " HTTP/1.1\nHost: x\nX-Auth-Subject: forged\nContent-Length: 0\n"
	if token != "" {
		head += "Authorization: Bearer " + token + "\n"
	}

	countBefore := b.Upstream.RequestCount()
	status = b.RawStatus(t, head+"\n")
	return status, b.Upstream.RequestCount() > countBefore
}

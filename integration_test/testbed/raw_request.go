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

// PostRaw sends a target as it is written, and reports whether it reached the upstream.
func (b *Bed) PostRaw(t *testing.T, target, token string) (status int, arrived bool) {
	t.Helper()
	before, authorization := b.Upstream.RequestCount(), ""
	if token != "" {
		authorization = "Authorization: Bearer " + token + "\n"
	}
	status = b.RawStatus(t, "POST "+target+" HTTP/1.1\nHost: x\nX-Auth-Subject: forged\nContent-Length: 0\n"+authorization+"\n")
	return status, b.Upstream.RequestCount() > before
}

// SendRaw writes a request as it is, and returns the connection to read the answer from.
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

func (b *Bed) RawStatus(t *testing.T, text string) int {
	t.Helper()
	resp, err := http.ReadResponse(b.SendRaw(t, text), nil)
	if err != nil {
		t.Fatal(err)
	}
	return resp.StatusCode // the connection is closed with the test
}

package reply

import (
	"bytes"
	"context"
	"net/http"
	"slices"
	"sync/atomic"
	"time"

	"github.com/caddymcpauth/caddy-mcp-auth/internal/message"
)

// eventGrace is how long an event that is half sent may take to finish.
const eventGrace = time.Second

// streamExpiry ends a listening stream when its token expires. Its methods but stop work on nil.
type streamExpiry struct {
	timer  *time.Timer
	cancel context.CancelFunc

	due, midEvent, ended atomic.Bool
}

// endAt returns r with a context that ends with the token.
func endAt(r *http.Request, expiry time.Time, leeway time.Duration) (*http.Request, *streamExpiry) {
	left := time.Until(expiry)
	if left <= 0 {
		// Ending it at once would send the client into a loop for as long as the leeway lasts.
		left += leeway
	}
	ctx, cancel := context.WithCancel(r.Context())
	e := &streamExpiry{cancel: cancel}
	e.timer = time.AfterFunc(left, func() {
		if e.due.Store(true); e.midEvent.Load() {
			select {
			case <-time.After(eventGrace):
			case <-ctx.Done():
			}
		}
		e.end()
	})
	return r.WithContext(ctx), e
}

// listens goes by Mcp-Method where the body is not read. The revision that has subscriptions/listen requires that header.
func listens(r *http.Request, messages []message.Message) bool {
	return r.Method == http.MethodGet || message.DecodeHeader(r.Header.Get(message.MethodHeader)) == message.Listen ||
		slices.ContainsFunc(messages, func(m message.Message) bool { return m.Method == message.Listen })
}

// note is told of each write, so that the stream can end between two events.
func (e *streamExpiry) note(p []byte) {
	if e == nil || len(p) == 0 {
		return
	}
	between := bytes.HasSuffix(p, []byte("\n\n")) || bytes.HasSuffix(p, []byte("\n\r\n")) || bytes.HasSuffix(p, []byte("\r\r"))
	if e.midEvent.Store(!between); between && e.due.Load() {
		e.end()
	}
}

func (e *streamExpiry) end() {
	e.ended.Store(true)
	e.cancel()
}

func (e *streamExpiry) hasEnded() bool { return e != nil && e.ended.Load() }

func (e *streamExpiry) stop() {
	e.timer.Stop()
	e.cancel()
}

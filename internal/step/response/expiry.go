package response

import (
	"bytes"
	"context"
	"net/http"
	"slices"
	"sync/atomic"
	"time"

	"github.com/caddymcpauth/caddy-mcp-auth/internal/identity"
	"github.com/caddymcpauth/caddy-mcp-auth/internal/localissuer"
	"github.com/caddymcpauth/caddy-mcp-auth/internal/mcp/message"
)

// eventGrace is how long an event that is half sent may take to finish.
const eventGrace = time.Second

// streamExpiry ends a listening stream when its token expires, or its login ends. Its methods but stop work on nil.
type streamExpiry struct {
	timer  *time.Timer                // nil unless it ends at expiry
	next   atomic.Pointer[time.Timer] // of the next question about the login
	ctx    context.Context
	cancel context.CancelFunc

	due, midEvent, ended atomic.Bool
}

// watch returns r with a context that ends with a sibling's login and, if the settings say so, with the token.
func watch(r *http.Request, caller *identity.Identity, settings *Settings) (*http.Request, *streamExpiry) {
	e := new(streamExpiry)
	e.ctx, e.cancel = context.WithCancel(r.Context())
	if settings.EndAtExpiry {
		left := time.Until(caller.Expiry)
		if left <= 0 {
			// Ending it at once would send the client into a loop for as long as the leeway lasts.
			left += settings.Leeway
		}
		e.timer = time.AfterFunc(left, e.endSoon)
	}
	if issuer, ok := caller.Verifier.(localissuer.Issuer); ok {
		e.follow(issuer, caller)
	}
	return r.WithContext(e.ctx), e
}

// follow asks about the login each time that the last answer runs out.
func (e *streamExpiry) follow(issuer localissuer.Issuer, last *identity.Identity) {
	e.next.Store(time.AfterFunc(max(time.Until(last.ValidUntil), time.Second), func() {
		if e.ctx.Err() != nil {
			return
		}
		next := &identity.Identity{Caller: last.Caller, ValidUntil: time.Now().Add(time.Hour)}
		if issuer.CheckLogin(e.ctx, next, false) == nil {
			e.follow(issuer, next)
		} else {
			e.endSoon()
		}
	}))
}

func (e *streamExpiry) endSoon() {
	if e.due.Store(true); e.midEvent.Load() {
		select {
		case <-time.After(eventGrace):
		case <-e.ctx.Done():
		}
	}
	e.end()
}

// listens goes by Mcp-Method where the body is not read. The revision that has subscriptions/listen requires that header.
func listens(r *http.Request, messages []message.Message) bool {
	return r.Method == http.MethodGet || message.DecodeHeader(r.Header.Get(message.MethodHeader)) == message.ListenMethod ||
		slices.ContainsFunc(messages, func(m message.Message) bool { return m.Method == message.ListenMethod })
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
	// A timer that is left would keep the whole request in memory.
	for _, timer := range [...]*time.Timer{e.timer, e.next.Load()} {
		if timer != nil {
			timer.Stop()
		}
	}
	e.cancel()
}

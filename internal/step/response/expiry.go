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

// eventGracePeriod is how long an event that is half sent may take to finish.
const eventGracePeriod = time.Second

// streamExpiry ends a listening stream when its token expires, or its login ends. Its methods but stop work on nil.
type streamExpiry struct {
	expiryTimer *time.Timer                // nil unless it ends at expiry
	loginTimer  atomic.Pointer[time.Timer] // of the next question about the login
	ctx         context.Context
	cancel      context.CancelFunc

	endRequested, midEvent, ended atomic.Bool
}

// startStreamExpiry returns r with a context that ends with a sibling's login and, if the settings say so, with the token.
func startStreamExpiry(r *http.Request, caller *identity.Identity, settings *Settings) (*http.Request, *streamExpiry) {
	e := new(streamExpiry)
	e.ctx, e.cancel = context.WithCancel(r.Context())
	if settings.EndAtExpiry {
		left := time.Until(caller.Expiry)
		if left <= 0 {
			// Ending it at once would send the client into a loop for as long as the leeway lasts.
			left += settings.Leeway
		}
		e.expiryTimer = time.AfterFunc(left, e.endAfterCurrentEvent)
	}
	if issuer, ok := caller.Verifier.(localissuer.Issuer); ok {
		e.scheduleLoginCheck(issuer, caller)
	}
	return r.WithContext(e.ctx), e
}

// scheduleLoginCheck asks about the login each time that the last answer runs out.
func (e *streamExpiry) scheduleLoginCheck(issuer localissuer.Issuer, last *identity.Identity) {
	e.loginTimer.Store(time.AfterFunc(max(time.Until(last.ValidUntil), time.Second), func() {
		if e.ctx.Err() != nil {
			return
		}
		next := &identity.Identity{Caller: last.Caller, ValidUntil: time.Now().Add(time.Hour)}
		if issuer.CheckLogin(e.ctx, next, false) == nil {
			e.scheduleLoginCheck(issuer, next)
		} else {
			e.endAfterCurrentEvent()
		}
	}))
}

func (e *streamExpiry) endAfterCurrentEvent() {
	if e.endRequested.Store(true); e.midEvent.Load() {
		select {
		case <-time.After(eventGracePeriod):
		case <-e.ctx.Done():
		}
	}
	e.end()
}

// opensListeningStream goes by Mcp-Method where the body is not read. The revision that has subscriptions/listen requires that header.
func opensListeningStream(r *http.Request, messages []message.Message) bool {
	return r.Method == http.MethodGet || message.DecodeHeader(r.Header.Get(message.MethodHeader)) == message.ListenMethod ||
		slices.ContainsFunc(messages, func(m message.Message) bool { return m.Method == message.ListenMethod })
}

// observeWrite is told of each write, so that the stream can end between two events.
func (e *streamExpiry) observeWrite(p []byte) {
	if e == nil || len(p) == 0 {
		return
	}
	between := bytes.HasSuffix(p, []byte("\n\n")) || bytes.HasSuffix(p, []byte("\n\r\n")) || bytes.HasSuffix(p, []byte("\r\r"))
	if e.midEvent.Store(!between); between && e.endRequested.Load() {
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
	for _, timer := range [...]*time.Timer{e.expiryTimer, e.loginTimer.Load()} {
		if timer != nil {
			timer.Stop()
		}
	}
	e.cancel()
}

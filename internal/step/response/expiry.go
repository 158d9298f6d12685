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

const (
	// eventGracePeriod is how long a half-sent event may take to finish when its stream must end.
	eventGracePeriod = time.Second
	// The local issuer sets the time between two checks of a stream's login, within these limits.
	minLoginCheckInterval = time.Second
	maxLoginCheckInterval = time.Hour
)

// streamExpiry ends a listening stream when its token expires or its login ends, by cancelling the
// request's context. observeWrite and hasEnded can be called on a nil *streamExpiry.
type streamExpiry struct {
	// expiryTimer fires when the token expires. It is nil without end_streams_at_expiry.
	expiryTimer *time.Timer
	// loginTimer fires when the login is to be checked next. It is nil unless the token is from a
	// local issuer.
	loginTimer atomic.Pointer[time.Timer]

	ctx    context.Context
	cancel context.CancelFunc

	// endRequested is true once the stream must end, as soon as it is between two events.
	endRequested atomic.Bool
	// midEvent is true if the latest write stopped in the middle of an event.
	midEvent atomic.Bool
	// ended is true if ctx was cancelled because the token or the login ended.
	ended atomic.Bool
}

// needsStreamExpiry reports whether the request opens a GET or subscriptions/listen stream that
// must end with its token, under end_streams_at_expiry, or with its login at a local issuer.
func (w *Writer) needsStreamExpiry() bool {
	caller := w.record.Identity
	if caller == nil {
		return false
	}
	isFromLocalIssuer := caller.ChangeCounter != nil
	return (w.settings.EndAtExpiry || isFromLocalIssuer) && opensListeningStream(w.r, w.Call.Messages)
}

// opensListeningStream reports whether r is a GET or a subscriptions/listen. An mcp_auth block
// without a policy reads no messages, and so relies on Mcp-Method. The revision of MCP that has
// subscriptions/listen requires that header.
func opensListeningStream(r *http.Request, messages []message.Message) bool {
	return r.Method == http.MethodGet ||
		message.DecodeHeader(r.Header.Get(message.MethodHeader)) == message.ListenMethod ||
		slices.ContainsFunc(messages, func(msg message.Message) bool { return msg.Method == message.ListenMethod })
}

// startStreamExpiry returns a copy of r whose context is cancelled when the caller's login at a
// local issuer ends and, under end_streams_at_expiry, when the token expires. A token that has
// expired already lasts until the end of the leeway. The streamExpiry's stop method must be called
// when the request is over.
func startStreamExpiry(r *http.Request, caller *identity.Identity, settings *Settings) (*http.Request, *streamExpiry) {
	e := new(streamExpiry)
	e.ctx, e.cancel = context.WithCancel(r.Context())

	if settings.EndAtExpiry {
		remaining := time.Until(caller.Expiry)
		if remaining <= 0 {
			// The token has expired, and was accepted within the leeway. Ending the stream at once
			// would make the client reconnect in a loop until the leeway is over.
			remaining += settings.Leeway
		}
		e.expiryTimer = time.AfterFunc(remaining, e.endAfterCurrentEvent)
	}
	if issuer, isLocal := caller.Verifier.(localissuer.Issuer); isLocal {
		e.scheduleLoginCheck(issuer, caller)
	}
	return r.WithContext(e.ctx), e
}

// scheduleLoginCheck checks the login with its local issuer again when the previous check's result
// expires, at lastChecked.ValidUntil. The checks repeat until one fails, which ends the stream.
func (e *streamExpiry) scheduleLoginCheck(issuer localissuer.Issuer, lastChecked *identity.Identity) {
	checkLogin := func() {
		if e.ctx.Err() != nil {
			return
		}

		// Requests share a cached identity, so CheckLogin gets a new one in which to shorten
		// ValidUntil. The stream is already open, and so needs no provider token.
		caller := &identity.Identity{Caller: lastChecked.Caller, ValidUntil: time.Now().Add(maxLoginCheckInterval)}
		if refused := issuer.CheckLogin(e.ctx, caller, false); refused != nil {
			e.endAfterCurrentEvent()
			return
		}
		e.scheduleLoginCheck(issuer, caller)
	}

	delay := max(time.Until(lastChecked.ValidUntil), minLoginCheckInterval)
	e.loginTimer.Store(time.AfterFunc(delay, checkLogin))
}

// endAfterCurrentEvent ends the stream. If an event is half sent, it first blocks until
// that event is complete, for at most eventGracePeriod.
func (e *streamExpiry) endAfterCurrentEvent() {
	e.endRequested.Store(true)
	if e.midEvent.Load() {
		select {
		case <-time.After(eventGracePeriod):
		case <-e.ctx.Done():
			// observeWrite has seen the end of the event, or the request is over.
		}
	}
	e.end()
}

// observeWrite must be called with each piece of the response's body. It tracks whether the stream
// is between two events, and ends the stream there if an end has been requested.
func (e *streamExpiry) observeWrite(p []byte) {
	if e == nil || len(p) == 0 {
		return
	}

	endsEvent := bytes.HasSuffix(p, []byte("\n\n")) ||
		bytes.HasSuffix(p, []byte("\n\r\n")) ||
		bytes.HasSuffix(p, []byte("\r\r"))
	e.midEvent.Store(!endsEvent)
	if endsEvent && e.endRequested.Load() {
		e.end()
	}
}

// end marks the stream as expired and cancels its context, which stops the next handler.
func (e *streamExpiry) end() {
	e.ended.Store(true)
	e.cancel()
}

// hasEnded reports whether the stream was ended because of its token or its login.
func (e *streamExpiry) hasEnded() bool { return e != nil && e.ended.Load() }

// stop releases the timers and the context once the request is over. A pending timer would keep
// the whole request in memory.
func (e *streamExpiry) stop() {
	for _, timer := range [...]*time.Timer{e.expiryTimer, e.loginTimer.Load()} {
		if timer != nil {
			timer.Stop()
		}
	}
	e.cancel()
}

// Package response finishes the response to a request: the block's own refusal, or the upstream's
// answer with its session ID sealed, its lists filtered and its end at the token's.
package response

import (
	"errors"
	"net/http"
	"net/url"
	"time"

	"github.com/caddyserver/caddy/v2/modules/caddyhttp"

	"github.com/caddymcpauth/caddy-mcp-auth/internal/audit"
	"github.com/caddymcpauth/caddy-mcp-auth/internal/caddyext/routes"
	"github.com/caddymcpauth/caddy-mcp-auth/internal/mcp/endpointevent"
	"github.com/caddymcpauth/caddy-mcp-auth/internal/mcp/session"
	"github.com/caddymcpauth/caddy-mcp-auth/internal/refusal"
	"github.com/caddymcpauth/caddy-mcp-auth/internal/step/call"
	"github.com/caddymcpauth/caddy-mcp-auth/internal/step/cors"
	"github.com/caddymcpauth/caddy-mcp-auth/internal/step/forward"
	"github.com/caddymcpauth/caddy-mcp-auth/internal/step/possession"
)

// Settings say how one block answers. For refusals without a challenge, Audit is enough.
type Settings struct {
	Audit     *audit.Log
	Responder refusal.Responder
	Metadata  *url.URL // Responder.MetadataURL, parsed; its origin is the resource's

	Lists *ListSettings // nil without a policy

	EndAtExpiry bool
	Leeway      time.Duration

	Routes *routes.Table
}

// Writer finishes a response's headers. It passes the body straight on, unless that may hold a list or an endpoint.
type Writer struct {
	http.ResponseWriter
	settings *Settings
	r        *http.Request
	record   *audit.Record

	earlier       *Writer // of another block on the request
	hasLaterBlock bool    // a later block speaks for the upstream

	// What the steps have found, for a refusal too.
	allowedOrigin cors.AllowedOrigin
	Nonce         string
	Call          call.Call

	session *session.Binding
	token   forward.Token

	wroteHeader     bool // the status has been given, though a list may still be held
	refusing        bool // the response is a refusal,
	discardUpstream bool // and the next handler's is thrown away

	endpoint *endpointevent.Rewriter // nil unless the reply may begin with HTTP+SSE's endpoint
	list     *listResponse           // nil unless the reply may hold a list
	expiry   *streamExpiry           // nil unless the reply ends with the token
}

// Init readies a Writer in place. earlier is that of the block before this one on r, or nil.
func (w *Writer) Init(s *Settings, out http.ResponseWriter, r *http.Request, record *audit.Record, earlier *Writer) {
	w.ResponseWriter, w.settings, w.r, w.record, w.earlier = out, s, r, record, earlier
	if earlier != nil {
		earlier.hasLaterBlock = true
	}
}

// AllowOrigin gives the response CORS headers. They are set at once too, since Caddy writes an error without going through w.
func (w *Writer) AllowOrigin(origin cors.AllowedOrigin) {
	w.allowedOrigin = origin
	origin.SetHeaders(w.Header())
}

// Refuse records and writes the answer itself, so that handle_errors can't lose the challenge.
func (w *Writer) Refuse(refused *refusal.Refusal) {
	// To interrupt a body also ends its request's context.
	if refused.Status == http.StatusServiceUnavailable && !refused.BodyUnread && w.r.Context().Err() != nil {
		refused = clientGone.With("", "") // or anyone could raise the alarm of an outage
	}
	w.list, w.endpoint, w.refusing = nil, nil, true
	w.writeRefusal(w, refused)
}

func (w *Writer) writeRefusal(out http.ResponseWriter, refused *refusal.Refusal) {
	w.settings.Audit.RecordRefusal(w.r, w.record, refused)
	w.settings.Responder.Write(out, w.r, refused, w.Call.ResponseID(w.record.Message))
}

// ServeNext runs the next handler, whose request has this session and token. If that gives
// no answer, Caddy writes one itself or has handle_errors do so.
func (w *Writer) ServeNext(next caddyhttp.Handler, binding *session.Binding, token forward.Token) (answered bool, err error) {
	w.session, w.token = binding, token
	w.list, w.endpoint = w.prepareListFilter(), w.prepareEndpointRewriter()
	if caller := w.record.Identity; caller != nil && (w.settings.EndAtExpiry || caller.ChangeCounter != nil) && opensListeningStream(w.r, w.Call.Messages) {
		w.r, w.expiry = startStreamExpiry(w.r, caller, w.settings)
		defer w.expiry.stop()
	}
	if w.list == nil && w.expiry == nil && w.endpoint == nil {
		err = next.ServeHTTP(w, w.r)
	} else {
		err = w.serveNextInterruptibly(next)
	}
	if w.wroteHeader {
		return true, err
	}
	if failure, ok := errors.AsType[caddyhttp.HandlerError](err); ok && w.Header()["Www-Authenticate"] != nil && w.replaceResponse(failure.StatusCode) {
		return true, nil // basic_auth's, which never sees a password
	}
	w.finishHeaders()
	return false, err
}

// serveNextInterruptibly is for a reply that this handler may cut short.
func (w *Writer) serveNextInterruptibly(next caddyhttp.Handler) (err error) {
	defer func() {
		interrupted := w.expiry.hasEnded() || w.list.hasFailed()
		if !interrupted {
			return
		}
		// reverse_proxy aborts the connection when a copy stops, but this response ends cleanly.
		cause := recover()
		if abort, _ := cause.(error); cause != nil && !errors.Is(abort, http.ErrAbortHandler) {
			panic(cause)
		}
		if err = nil; !w.wroteHeader {
			w.replaceResponse(0)
		}
	}()
	if err = next.ServeHTTP(w, w.r); w.endpoint != nil && w.wroteHeader {
		_, _ = w.writeBody(w.endpoint.Flush()) // it fails only if the client has gone
	}
	return w.list.finish(err)
}

func (w *Writer) finishHeaders() {
	w.allowedOrigin.SetHeaders(w.Header())
	if w.session != nil {
		w.session.Seal(w.Header())
	}
	if w.Nonce != "" {
		w.Header().Set(possession.NonceHeader, w.Nonce)
	}
}

func (w *Writer) WriteHeader(status int) {
	if w.wroteHeader {
		return
	}
	if status >= http.StatusOK || status == http.StatusSwitchingProtocols {
		if w.replaceResponse(status) {
			return
		}
		w.wroteHeader = true
		w.Call.Body.Release() // nothing will send it again, and a stream may last for hours
		w.finishHeaders()
		if w.endpoint != nil && !isUncompressedEventStream(status, w.Header()) {
			w.endpoint = nil
		} else if w.endpoint != nil {
			w.Header().Del("Content-Length")
		}
		if w.list != nil && !w.list.start(status) {
			return
		}
	}
	w.ResponseWriter.WriteHeader(status)
}

func (w *Writer) Write(p []byte) (int, error) {
	w.WriteHeader(http.StatusOK)
	if w.discardUpstream {
		return len(p), nil
	}
	if w.endpoint == nil {
		return w.writeBody(p)
	}
	_, err := w.writeBody(w.endpoint.Rewrite(p))
	return len(p), err
}

func (w *Writer) writeBody(p []byte) (int, error) {
	w.expiry.observeWrite(p)
	if w.list != nil {
		return w.list.Write(p)
	}
	return w.ResponseWriter.Write(p)
}

// FlushError is what http.ResponseController calls.
func (w *Writer) FlushError() error {
	w.WriteHeader(http.StatusOK)
	if w.list.isBuffering() {
		return nil
	}
	return http.NewResponseController(w.ResponseWriter).Flush()
}

// Unwrap lets http.ResponseController reach deadlines and hijacking.
func (w *Writer) Unwrap() http.ResponseWriter { return w.ResponseWriter }

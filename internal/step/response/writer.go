// Package response is the step that produces the response to a request. That is either the block's
// own refusal, or the upstream response with these changes where they apply:
//
//   - CORS headers and a DPoP nonce are added, and the session ID is sealed;
//   - lists lose the entries that the policy hides (lists.go);
//   - the endpoint event of HTTP+SSE gets its public URL (endpoint.go);
//   - a listening stream ends when its token or login does (expiry.go);
//   - a 401 or 403 that would start a useless login is replaced (replace.go).
//
// The handlers mcp_auth and mcp_auth_metadata write their refusals through a Writer, and mcp_auth
// runs the next handler through it.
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

// Settings say how one mcp_auth block responds. Only Audit is needed for a Writer that writes
// nothing but refusals without a challenge.
type Settings struct {
	Audit     *audit.Log
	Responder refusal.Responder
	// Metadata is Responder.MetadataURL, parsed. It has the same origin as the resource.
	Metadata *url.URL

	// Lists is nil if the block has no policy.
	Lists *ListSettings

	// EndAtExpiry is the option end_streams_at_expiry.
	EndAtExpiry bool
	// Leeway is how long after its expiry the block still accepts a token.
	Leeway time.Duration

	// Routes maps a path at the upstream to its public path.
	Routes *routes.Table
}

// Writer is the http.ResponseWriter for one request in one mcp_auth block. It adjusts the
// response's headers before they are sent. It passes the body straight on, unless that may contain
// a list or an endpoint event.
type Writer struct {
	http.ResponseWriter
	settings *Settings
	r        *http.Request
	record   *audit.Record

	// earlier is the Writer of the previous block on this request, or nil.
	earlier *Writer
	// hasLaterBlock is true if the request has gone on to another block. That block is closer to
	// the upstream, so it alone rewrites an endpoint event or replaces a misleading 401.
	hasLaterBlock bool

	// The next three fields are results of earlier steps, and apply to a refusal too.

	allowedOrigin cors.AllowedOrigin
	// Nonce is the DPoP nonce to send to the client, or "".
	Nonce string
	// Call is the request's body and messages, if the block has read them.
	Call call.Call

	// session is nil unless this block seals the response's session ID.
	session *session.Binding
	// token is the token that the upstream got.
	token forward.Token

	// wroteHeader is true once the final status is known. It may not have been sent yet, if a list
	// is being buffered.
	wroteHeader bool
	// refusing is true if the response is the block's own refusal.
	refusing bool
	// discardUpstream is true if a refusal has replaced the next handler's response, so that the
	// body which that handler writes must be discarded.
	discardUpstream bool

	// endpoint is nil unless the response may begin with the endpoint event of HTTP+SSE.
	endpoint *endpointevent.Rewriter
	// list is nil unless the response may contain a list.
	list *listResponse
	// expiry is nil unless the response must end when its token or login does.
	expiry *streamExpiry
}

// Init sets up a zero Writer that wraps out. It works in place, so that the Writer can be part of
// the request's state without an allocation of its own. earlier is the Writer of the previous block
// on this request, or nil.
func (w *Writer) Init(settings *Settings, out http.ResponseWriter, r *http.Request, record *audit.Record, earlier *Writer) {
	w.ResponseWriter = out
	w.settings = settings
	w.r = r
	w.record = record
	w.earlier = earlier
	if earlier != nil {
		earlier.hasLaterBlock = true
	}
}

// AllowOrigin gives the response the CORS headers for origin. They are set again when the status is
// written, but also right away, because Caddy writes a handler's error without going through w.
func (w *Writer) AllowOrigin(origin cors.AllowedOrigin) {
	w.allowedOrigin = origin
	origin.SetHeaders(w.Header())
}

// Refuse records a refusal in the log and the metrics, and writes it as the response. It does not
// return an error to Caddy, because a handle_errors route could then lose the challenge.
func (w *Writer) Refuse(refused *refusal.Refusal) {
	// A 503 that is due to the client's disconnect is recorded as such, or else anyone could make
	// the log report an outage. An unread body is exempt, because the block itself cancels the
	// request's context when it interrupts a slow body.
	if refused.Status == http.StatusServiceUnavailable && !refused.BodyUnread && w.r.Context().Err() != nil {
		refused = clientGone.With("", "")
	}

	w.list = nil
	w.endpoint = nil
	w.refusing = true
	w.writeRefusal(w, refused)
}

// writeRefusal records a refusal and writes it to out, which is w or the writer that w wraps.
func (w *Writer) writeRefusal(out http.ResponseWriter, refused *refusal.Refusal) {
	w.settings.Audit.RecordRefusal(w.r, w.record, refused)
	w.settings.Responder.Write(out, w.r, refused, w.Call.ResponseID(w.record.Message))
}

// ServeNext runs the next handler with w as its ResponseWriter. binding seals the response's session
// ID and may be nil, and upstreamToken is the token that the request carries to the upstream.
//
// responded is false if no response has been written. Caddy then writes one itself, or runs
// handle_errors.
func (w *Writer) ServeNext(next caddyhttp.Handler, binding *session.Binding, upstreamToken forward.Token) (responded bool, err error) {
	w.session = binding
	w.token = upstreamToken
	w.list = w.prepareListFilter()
	w.endpoint = w.prepareEndpointRewriter()
	if w.needsStreamExpiry() {
		w.r, w.expiry = startStreamExpiry(w.r, w.record.Identity, w.settings)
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

	// A handler such as basic_auth sets its challenge and returns the 401 as an error. It can never
	// see a password behind this block, so its 401 is treated like the upstream's.
	handlerErr, isHandlerErr := errors.AsType[caddyhttp.HandlerError](err)
	if isHandlerErr && w.Header()["Www-Authenticate"] != nil {
		if replaced := w.replaceResponse(handlerErr.StatusCode); replaced {
			return true, nil
		}
	}
	w.finishHeaders()
	return false, err
}

// serveNextInterruptibly runs the next handler for a response that w may buffer or cut short, and
// then sends whatever is still buffered. If w has cut the response short, because the stream has
// expired or a list was refused, the response ends cleanly and the handler's error is discarded.
func (w *Writer) serveNextInterruptibly(next caddyhttp.Handler) (err error) {
	defer func() {
		interrupted := w.expiry.hasEnded() || w.list.hasFailed()
		if !interrupted {
			return
		}

		// When its copy of the body fails, reverse_proxy aborts the connection by panicking with
		// http.ErrAbortHandler. Only that panic is suppressed.
		if recovered := recover(); recovered != nil {
			recoveredErr, _ := recovered.(error)
			if !errors.Is(recoveredErr, http.ErrAbortHandler) {
				panic(recovered)
			}
		}

		err = nil
		if !w.wroteHeader {
			// The stream expired before the upstream sent a status.
			w.replaceResponse(noStatus)
		}
	}()

	err = next.ServeHTTP(w, w.r)
	if w.endpoint != nil && w.wroteHeader {
		// The write fails only if the client has disconnected.
		_, _ = w.writeBody(w.endpoint.Flush())
	}
	w.list.finish(err)
	return err
}

// finishHeaders adds the CORS headers and the DPoP nonce to the response, and seals its session ID.
func (w *Writer) finishHeaders() {
	w.allowedOrigin.SetHeaders(w.Header())
	if w.session != nil {
		w.session.Seal(w.Header())
	}
	if w.Nonce != "" {
		w.Header().Set(possession.NonceHeader, w.Nonce)
	}
}

// WriteHeader implements http.ResponseWriter. On the first final status, it finishes the headers
// and decides how to treat the body. The status may be replaced by a refusal, or be delayed until
// a list has been filtered. An informational status is passed straight on.
func (w *Writer) WriteHeader(status int) {
	if w.wroteHeader {
		return
	}
	isFinal := status >= http.StatusOK || status == http.StatusSwitchingProtocols
	if !isFinal {
		w.ResponseWriter.WriteHeader(status)
		return
	}
	if replaced := w.replaceResponse(status); replaced {
		return
	}

	w.wroteHeader = true
	// Nothing will send the request's body again, and a stream may stay open for hours.
	w.Call.Body.Release()
	w.finishHeaders()

	if w.endpoint != nil {
		if isUncompressedEventStream(status, w.Header()) {
			w.Header().Del("Content-Length")
		} else {
			w.endpoint = nil
		}
	}
	if w.list != nil {
		if sendHeaderNow := w.list.start(status); !sendHeaderNow {
			return
		}
	}
	w.ResponseWriter.WriteHeader(status)
}

// Write implements http.ResponseWriter. It passes p through the endpoint rewriter and the list
// filter, where those apply, or discards p if a refusal has replaced the response.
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

// writeBody sends p to the client, through the list filter if there is one. It also shows p to the
// stream's expiry, which looks for the end of an event.
func (w *Writer) writeBody(p []byte) (int, error) {
	w.expiry.observeWrite(p)
	if w.list != nil {
		return w.list.Write(p)
	}
	return w.ResponseWriter.Write(p)
}

// FlushError flushes the response for http.ResponseController. It does nothing while a JSON
// response is being buffered, because a flush would send the headers too early.
func (w *Writer) FlushError() error {
	w.WriteHeader(http.StatusOK)
	if w.list.isBuffering() {
		return nil
	}
	return http.NewResponseController(w.ResponseWriter).Flush()
}

// Unwrap returns the underlying writer, so that http.ResponseController can set deadlines and
// hijack the connection.
func (w *Writer) Unwrap() http.ResponseWriter { return w.ResponseWriter }

package mcpauth

import (
	"errors"
	"net/http"

	"github.com/caddyserver/caddy/v2/modules/caddyhttp"
)

// responseWriter finishes a response's headers. It passes the body straight on, unless that may hold a list.
type responseWriter struct {
	http.ResponseWriter
	v *visit

	begun  bool          // the status has been given, though a list may still be held
	list   *listReply    // nil unless the reply may hold a list
	expiry *streamExpiry // nil unless the reply ends with the token
}

// passOn runs the next handler.
func (v *visit) passOn(next caddyhttp.Handler) error {
	w := &v.w
	w.list = v.expectList()
	if w.expiry = v.endAtExpiry(); w.expiry != nil {
		defer w.expiry.stop()
	}
	var err error
	if w.list == nil && w.expiry == nil {
		err = next.ServeHTTP(w, v.r)
	} else {
		err = v.passOnInterruptibly(next)
	}
	if !w.begun {
		// Caddy writes this response itself.
		w.finishHeaders()
	}
	return err
}

// passOnInterruptibly is for a reply that this handler may cut short.
func (v *visit) passOnInterruptibly(next caddyhttp.Handler) (err error) {
	w := &v.w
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
		if err = nil; !w.begun {
			v.refuse(expiredToken.with("a token that outlasts the upstream's first answer", "it expired"))
		}
	}()
	return w.list.finish(next.ServeHTTP(w, v.r))
}

func (w *responseWriter) finishHeaders() {
	w.v.setCORSHeaders()
	w.v.sealSession()
	if w.v.nonce != "" {
		w.Header().Set(nonceHeader, w.v.nonce)
	}
}

func (w *responseWriter) WriteHeader(status int) {
	if w.begun {
		return
	}
	if status >= http.StatusOK || status == http.StatusSwitchingProtocols {
		w.begun = true
		w.finishHeaders()
		if w.list != nil && !w.list.begin(status) {
			return
		}
	}
	w.ResponseWriter.WriteHeader(status)
}

func (w *responseWriter) Write(p []byte) (int, error) {
	w.WriteHeader(http.StatusOK)
	w.expiry.note(p)
	if w.list != nil {
		return w.list.Write(p)
	}
	return w.ResponseWriter.Write(p)
}

// FlushError is what http.ResponseController calls.
func (w *responseWriter) FlushError() error {
	w.WriteHeader(http.StatusOK)
	if w.list.isHeld() {
		return nil
	}
	return http.NewResponseController(w.ResponseWriter).Flush()
}

// Unwrap lets http.ResponseController reach deadlines and hijacking.
func (w *responseWriter) Unwrap() http.ResponseWriter { return w.ResponseWriter }

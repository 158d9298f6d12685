package mcpauth

import (
	"errors"
	"net/http"
	"regexp"
	"strings"

	"github.com/caddyserver/caddy/v2/modules/caddyhttp"

	"github.com/caddymcpauth/caddy-mcp-auth/internal/endpoint"
	"github.com/caddymcpauth/caddy-mcp-auth/internal/message"
	"github.com/caddymcpauth/caddy-mcp-auth/internal/weburl"
)

// responseWriter finishes a response's headers. It passes the body straight on, unless that may hold a list.
type responseWriter struct {
	http.ResponseWriter
	v *visit

	begun    bool               // the status has been given, though a list may still be held
	own      bool               // the response is a refusal
	dropped  bool               // and the next handler's is thrown away
	endpoint *endpoint.Rewriter // nil unless the reply may begin with HTTP+SSE's endpoint
	list     *listReply         // nil unless the reply may hold a list
	expiry   *streamExpiry      // nil unless the reply ends with the token
}

// passOn runs the next handler.
func (v *visit) passOn(next caddyhttp.Handler) error {
	w := &v.w
	r := v.r
	w.list, w.endpoint = v.expectList(), v.expectEndpoint()
	if w.expiry = v.endAtExpiry(); w.expiry != nil {
		defer w.expiry.stop()
	}
	var err error
	if w.list == nil && w.expiry == nil && w.endpoint == nil {
		err = next.ServeHTTP(w, v.r)
	} else {
		err = v.passOnInterruptibly(next)
	}
	if w.begun {
		return err
	}
	if failure, ok := errors.AsType[caddyhttp.HandlerError](err); ok && w.Header()["Www-Authenticate"] != nil && w.overrule(failure.StatusCode) {
		return nil // basic_auth's, which never sees a password
	}
	// Caddy writes this response itself, or has handle_errors do so, where a block starts afresh.
	w.finishHeaders()
	if v.client.sessionOwner == v {
		v.client.sessionOwner = nil
	}
	if v.r = r; v.body != nil {
		v.replaceBody(v.body)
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
			w.overrule(0)
		}
	}()
	if err = next.ServeHTTP(w, v.r); w.endpoint != nil && w.begun {
		_, _ = w.send(w.endpoint.Rest()) // it fails only if the client has gone
	}
	return w.list.finish(err)
}

// overrule answers in the next handler's place, if a status would mislead the client.
func (w *responseWriter) overrule(status int) bool {
	var no *refusal
	switch v := w.v; {
	case w.own:
		return false
	case w.expiry.hasEnded():
		no = expiredToken.with("a token that outlasts the upstream's first answer", "it expired")
	case status == http.StatusUnauthorized && v.loginCannotHelp():
		no = upstreamUnauthorized.with("an answer to a request with a good token", "401")
		if v.exchanged != "" {
			v.who.issuer.client.ForgetExchange(v.credential.digest, v.h.UpstreamToken.target())
		}
	default:
		return false
	}
	for _, name := range [...]string{"WWW-Authenticate", "Content-Encoding", "Etag", "Trailer", message.SessionHeader} {
		w.Header().Del(name)
	}
	w.v.refuse(no)
	w.dropped = true
	return true
}

// loginCannotHelp reports whether a 401 from further in is about something other than the client's token.
// One that names a block's own metadata is the upstream's way to ask for a new login.
func (v *visit) loginCannotHelp() bool {
	if v.who == nil || v.h.UpstreamToken.is("forward") || v.client.latest != v {
		return false
	}
	challenge := strings.Join(v.w.Header().Values("WWW-Authenticate"), ", ")
	for block := v; block != nil; block = block.earlier {
		for _, named := range namedMetadata.FindAllStringSubmatch(challenge, -1) {
			if weburl.SameResource(block.h.metadata, named[1]) {
				return false
			}
		}
	}
	return true
}

var namedMetadata = regexp.MustCompile(`(?i)\bresource_metadata\s*=\s*"?([^", ]+)`)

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
		if w.overrule(status) {
			return
		}
		w.begun = true
		w.finishHeaders()
		if w.endpoint != nil && !beginsPlainStream(status, w.Header()) {
			w.endpoint = nil
		} else if w.endpoint != nil {
			w.Header().Del("Content-Length")
		}
		if w.list != nil && !w.list.begin(status) {
			return
		}
	}
	w.ResponseWriter.WriteHeader(status)
}

func (w *responseWriter) Write(p []byte) (int, error) {
	w.WriteHeader(http.StatusOK)
	if w.dropped {
		return len(p), nil
	}
	if w.endpoint == nil {
		return w.send(p)
	}
	_, err := w.send(w.endpoint.Next(p))
	return len(p), err
}

func (w *responseWriter) send(p []byte) (int, error) {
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

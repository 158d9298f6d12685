package mcpauth

import (
	"bytes"
	"errors"
	"io"
	"net/http"
	"slices"
	"strconv"
	"strings"

	"github.com/caddymcpauth/caddy-mcp-auth/internal/listfilter"
	"github.com/caddymcpauth/caddy-mcp-auth/internal/message"
	"github.com/caddymcpauth/caddy-mcp-auth/internal/policy"
)

var errListRefused = errors.New("mcp_auth refused the upstream's list")

// listReply filters a reply that may hold lists. Its methods that ask about state work on nil.
type listReply struct {
	v    *visit
	view *policy.View
	// asked is false where no list was asked for, but one may come all the same.
	asked bool

	status int
	events *listfilter.Stream // set for an SSE reply
	held   *bytes.Buffer      // set for a JSON reply, which waits until it is whole
	failed bool
	hidden []string // the first few names, for report_only
}

// expectList returns nil if the reply can't hold a list.
func (v *visit) expectList() *listReply {
	if v.h.Policy == nil {
		return nil
	}
	asked := slices.ContainsFunc(v.messages, func(m message.Message) bool { return m.List })
	// In a session, servers route a result by its id. A call that reuses the id of a pending list gets that list.
	mayGetAnothers := v.r.Header[message.SessionHeader] != nil &&
		slices.ContainsFunc(v.messages, func(m message.Message) bool { return m.Method != "" && m.ID != nil })
	if !asked && !mayGetAnothers && v.r.Method != http.MethodGet {
		return nil
	}
	// The reply has to come whole and plain. Caddy's encode runs further in, and would compress it.
	v.r.Header.Del("Accept-Encoding")
	v.r.Header.Del("Range")
	var caller *policy.Caller
	if v.who != nil {
		caller = &v.who.Caller
	}
	return &listReply{v: v, asked: asked, view: v.h.Policy.rules.View(caller, v.h.Policy.listing())}
}

func (l *listReply) isHeld() bool    { return l != nil && l.held != nil }
func (l *listReply) hasFailed() bool { return l != nil && l.failed }

// limit is not lowered by a small max_body_size, which is about requests.
func (l *listReply) limit() int { return int(max(l.v.h.maxBodySize(), defaultMaxBodySize)) }

// begin looks at the reply's headers, and reports whether they can go out now.
func (l *listReply) begin(status int) bool {
	header := l.v.w.Header()
	mediaType, _, _ := strings.Cut(strings.ToLower(header.Get("Content-Type")), ";")
	mediaType = strings.TrimSpace(mediaType)
	isStream, isJSON := mediaType == "text/event-stream", mediaType == "application/json"
	switch encoding := strings.Join(header["Content-Encoding"], ", "); {
	case !isStream && status >= http.StatusMultipleChoices, status == http.StatusNoContent:
		return true // an error has no result
	case !isStream && !isJSON && (status == http.StatusAccepted || !l.asked):
		return true // the older transport's receipt, or something else that is not MCP
	case !isStream && !isJSON:
		l.fail(unreadableList.with("application/json or text/event-stream", mediaType))
	case encoding != "" && !strings.EqualFold(encoding, "identity"):
		l.fail(unreadableList.with("no Content-Encoding", encoding))
	case isStream:
		header.Del("Content-Length")
		l.events = &listfilter.Stream{Out: l.v.w.ResponseWriter, Keep: l.keep, Limit: l.limit(), PassContent: !l.asked, Substitute: l.errorEvent}
		return true
	default:
		l.status, l.held = status, new(bytes.Buffer)
		if size, err := strconv.Atoi(header.Get("Content-Length")); l.asked && err == nil && size > 0 && size <= l.limit() {
			l.held.Grow(size)
		}
	}
	return false
}

func (l *listReply) Write(p []byte) (int, error) {
	if l.held != nil && !l.asked && l.isContent(p) {
		start := l.held.Bytes()
		l.held = nil
		l.v.w.ResponseWriter.WriteHeader(l.status)
		if _, err := l.v.w.ResponseWriter.Write(start); err != nil {
			return 0, err
		}
	}
	if l.held != nil && l.held.Len()+len(p) > l.limit() {
		l.fail(unreadableList.because(listfilter.ErrTooLarge))
	}
	var out io.Writer = l.v.w.ResponseWriter
	switch {
	case l.failed:
		return 0, errListRefused
	case l.held != nil:
		out = l.held
	case l.events != nil:
		out = l.events
	}
	defer l.reportHidden() // a stream may never end well
	return out.Write(p)
}

func (l *listReply) reportHidden() {
	l.v.recordHidden(l.hidden)
	l.hidden = nil
}

// isContent looks at the start of a JSON reply, with the bytes that have just come.
func (l *listReply) isContent(p []byte) bool {
	if l.held.Len() == 0 {
		return listfilter.IsContent(p)
	}
	room := listfilter.SniffSize - l.held.Len()
	return room > 0 && listfilter.IsContent(slices.Concat(l.held.Bytes(), p[:min(len(p), room)]))
}

// mustRefuse is false for an odd reply to a call, which is the call's own result and no server's list.
func (l *listReply) mustRefuse(err error) bool {
	return err != nil && (l.asked || l.v.r.Method == http.MethodGet || !errors.Is(err, listfilter.ErrUnreadable))
}

// finish sends what is still held, unless the next handler ended with an error.
func (l *listReply) finish(err error) error {
	if l == nil {
		return err
	}
	if err == nil && l.events != nil {
		_ = l.events.Close() // it fails only if the client has gone
	} else if err == nil && l.held != nil {
		l.release()
	} else if l.held != nil {
		l.v.w.Header().Del("Content-Length")
	}
	l.reportHidden()
	return err
}

func (l *listReply) release() {
	body, w := l.held.Bytes(), l.v.w.ResponseWriter
	if len(body) > 0 {
		filtered, err := listfilter.JSON(body, l.keep)
		if l.mustRefuse(err) {
			l.fail(unreadableList.because(err))
			return
		}
		if filtered != nil {
			body = filtered
			w.Header().Del("Etag")
		}
	}
	w.Header().Set("Content-Length", strconv.Itoa(len(body)))
	w.WriteHeader(l.status)
	_, _ = w.Write(body) // it fails only if the client has gone
}

func (l *listReply) keep(entry message.Target) bool {
	if l.view.Shows(entry) {
		return true
	}
	// report_only never waives a token, and without one a URI is data.
	if !l.v.h.Policy.ReportOnly || l.v.who == nil && entry.Kind == message.Resource {
		l.v.h.audit.hidden.Inc()
		return false
	}
	if l.v.h.audit.wouldHide.Inc(); len(l.hidden) < maxLoggedNames {
		l.hidden = append(l.hidden, clip(entry.Name))
	}
	return true
}

// fail answers in the upstream's place, of which nothing has been sent.
func (l *listReply) fail(no *refusal) {
	l.failed, l.held = true, nil
	for _, name := range [...]string{"Content-Encoding", "Etag", "Trailer"} {
		l.v.w.Header().Del(name)
	}
	l.v.record(refused, no)
	l.v.writeRefusal(l.v.w.ResponseWriter, no)
}

func (l *listReply) errorEvent(err error) []byte {
	if !l.mustRefuse(err) {
		return nil
	}
	no := unreadableList.because(err)
	l.v.record(refused, no)
	return l.v.rpcError(no, no.status)
}

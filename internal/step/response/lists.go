package response

import (
	"errors"
	"net/http"
	"slices"
	"strconv"
	"strings"

	"go.uber.org/zap"

	"github.com/caddymcpauth/caddy-mcp-auth/internal/audit"
	"github.com/caddymcpauth/caddy-mcp-auth/internal/buffer"
	"github.com/caddymcpauth/caddy-mcp-auth/internal/mcp/listfilter"
	"github.com/caddymcpauth/caddy-mcp-auth/internal/mcp/message"
	"github.com/caddymcpauth/caddy-mcp-auth/internal/mcp/policy"
	"github.com/caddymcpauth/caddy-mcp-auth/internal/refusal"
)

var errListRefused = errors.New("mcp_auth refused the upstream's list")

// maxLoggedNames bounds the entries in one line of report_only's log.
const maxLoggedNames = 50

// ListSettings say what a policy hides.
type ListSettings struct {
	Policy     *policy.Policy
	Listing    policy.Listing
	ReportOnly bool
	MaxSize    int // of what is held, in bytes

	memory listfilter.Cache
}

// listReply filters a reply that may hold lists. Its methods that ask about state work on nil.
type listReply struct {
	*ListSettings
	w    *Writer
	view *policy.View
	// asked is false where no list was asked for, but one may come all the same.
	asked bool

	status  int
	events  *listfilter.Stream // set for an SSE reply
	holding bool               // set for a JSON reply, which waits until it is whole
	held    []byte             // of package buffer
	failed  bool
	hidden  []string // the first few names, for report_only
}

// expectList returns nil if the reply can't hold a list.
func (w *Writer) expectList() *listReply {
	if w.settings.Lists == nil {
		return nil
	}
	asked := slices.ContainsFunc(w.Call.Messages, func(m message.Message) bool { return m.ReturnsList })
	// In a session, servers route a result by its id. A call that reuses the id of a pending list gets that list.
	mayGetAnothers := w.r.Header[message.SessionHeader] != nil &&
		slices.ContainsFunc(w.Call.Messages, func(m message.Message) bool { return m.Method != "" && m.ID != nil })
	if !asked && !mayGetAnothers && w.r.Method != http.MethodGet {
		return nil
	}
	// The reply has to come whole and plain. Caddy's encode runs further in, and would compress it.
	w.r.Header.Del("Accept-Encoding")
	w.r.Header.Del("Range")
	lists := w.settings.Lists
	return &listReply{ListSettings: lists, w: w, asked: asked, view: lists.Policy.View(w.record.Identity.PolicyCaller(), lists.Listing)}
}

func (l *listReply) isHeld() bool    { return l != nil && l.holding }
func (l *listReply) hasFailed() bool { return l != nil && l.failed }

// begin looks at the reply's headers, and reports whether they can go out now.
func (l *listReply) begin(status int) bool {
	header := l.w.Header()
	mediaType, _, _ := strings.Cut(strings.ToLower(header.Get("Content-Type")), ";")
	mediaType = strings.TrimSpace(mediaType)
	isStream, isJSON := mediaType == "text/event-stream", mediaType == "application/json"
	switch encoding := strings.Join(header["Content-Encoding"], ", "); {
	case !isStream && status >= http.StatusMultipleChoices, status == http.StatusNoContent:
		return true // an error has no result
	case !isStream && !isJSON && (status == http.StatusAccepted || !l.asked):
		return true // the older transport's receipt, or something else that is not MCP
	case !isStream && !isJSON:
		l.fail(unreadableList.With("application/json or text/event-stream", mediaType))
	case encoding != "" && !strings.EqualFold(encoding, "identity"):
		l.fail(unreadableList.With("no Content-Encoding", encoding))
	case isStream:
		header.Del("Content-Length")
		l.events = &listfilter.Stream{Out: l.w.ResponseWriter, Keep: l.keep, Cache: &l.memory, Limit: l.MaxSize, PassContent: !l.asked, Substitute: l.errorEvent}
		return true
	default:
		l.status, l.holding = status, true
		if size, err := strconv.Atoi(header.Get("Content-Length")); l.asked && err == nil && size > 0 && size <= l.MaxSize {
			l.held = buffer.Grow(nil, size)
		}
	}
	return false
}

func (l *listReply) Write(p []byte) (int, error) {
	if l.holding && !l.asked && l.isContent(p) {
		l.w.ResponseWriter.WriteHeader(l.status)
		if err := buffer.WriteAndFree(l.w.ResponseWriter, l.takeHeld()); err != nil {
			return 0, err
		}
	}
	if l.holding && len(l.held)+len(p) > l.MaxSize {
		l.fail(unreadableList.WithError(listfilter.ErrTooLarge))
	}
	switch {
	case l.failed:
		return 0, errListRefused
	case l.holding:
		l.held = buffer.Append(l.held, p)
		return len(p), nil
	case l.events != nil:
		defer l.reportHidden() // a stream may never end well
		return l.events.Write(p)
	}
	return l.w.ResponseWriter.Write(p)
}

// takeHeld ends the holding. The buffer is then the caller's.
func (l *listReply) takeHeld() []byte {
	held := l.held
	l.holding, l.held = false, nil
	return held
}

func (l *listReply) reportHidden() {
	if len(l.hidden) > 0 {
		l.w.settings.Audit.Sampled(refusal.LevelNoteworthy, "would hide list entries, but for report_only", zap.Inline(l.w.record), zap.Strings("entries", l.hidden))
		l.hidden = nil
	}
}

// isContent looks at the start of a JSON reply, with the bytes that have just come.
func (l *listReply) isContent(p []byte) bool {
	if len(l.held) == 0 {
		return listfilter.IsContentResult(p)
	}
	room := listfilter.SniffSize - len(l.held)
	return room > 0 && listfilter.IsContentResult(slices.Concat(l.held, p[:min(len(p), room)]))
}

// mustRefuse is false for an odd reply to a call, which is the call's own result and no server's list.
func (l *listReply) mustRefuse(err error) bool {
	return err != nil && (l.asked || l.w.r.Method == http.MethodGet || !errors.Is(err, listfilter.ErrUnreadable))
}

// finish sends what is still held, unless the next handler ended with an error.
func (l *listReply) finish(err error) error {
	if l == nil {
		return err
	}
	if err == nil && l.events != nil {
		_ = l.events.Close() // it fails only if the client has gone
	} else if err == nil && l.holding {
		l.release()
	} else if l.holding {
		l.w.Header().Del("Content-Length")
	}
	l.reportHidden()
	return err
}

func (l *listReply) release() {
	body, w := l.takeHeld(), l.w.ResponseWriter
	if len(body) > 0 {
		filtered, err := listfilter.Filter(body, l.keep, &l.memory)
		if l.mustRefuse(err) {
			l.fail(unreadableList.WithError(err))
			return
		}
		if filtered != nil {
			buffer.Free(body)
			body = filtered
			w.Header().Del("Etag")
		}
	}
	w.Header().Set("Content-Length", strconv.Itoa(len(body)))
	w.WriteHeader(l.status)
	_ = buffer.WriteAndFree(w, body) // it fails only if the client has gone
}

func (l *listReply) keep(entry message.Target) bool {
	if l.view.Shows(entry) {
		return true
	}
	// report_only never waives a token, and without one a URI is data.
	if !l.ReportOnly || l.w.record.Identity == nil && entry.Kind == message.Resource {
		l.w.settings.Audit.Hidden.Inc()
		return false
	}
	if l.w.settings.Audit.WouldHide.Inc(); len(l.hidden) < maxLoggedNames {
		l.hidden = append(l.hidden, audit.Truncate(entry.Name))
	}
	return true
}

// fail answers in the upstream's place, of which nothing has been sent.
func (l *listReply) fail(refused *refusal.Refusal) {
	l.failed = true
	buffer.Free(l.takeHeld())
	for _, name := range [...]string{"Content-Encoding", "Etag", "Trailer"} {
		l.w.Header().Del(name)
	}
	l.w.refuseTo(l.w.ResponseWriter, refused)
}

func (l *listReply) errorEvent(err error) []byte {
	if !l.mustRefuse(err) {
		return nil
	}
	refused := unreadableList.WithError(err)
	l.w.settings.Audit.RecordRefusal(l.w.r, l.w.record, refused)
	// A GET has no id.
	return refused.RPCError(message.SafeID(l.w.Call.ResponseID(l.w.record.Message)))
}

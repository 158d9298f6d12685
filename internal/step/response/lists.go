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

	cache listfilter.Cache
}

// listResponse filters a reply that may hold lists. Its methods that ask about state work on nil.
type listResponse struct {
	*ListSettings
	writer *Writer
	view   *policy.View
	// listRequested is false where no list was asked for, but one may come all the same.
	listRequested bool

	status    int
	events    *listfilter.Stream // set for an SSE reply
	buffering bool               // set for a JSON reply, which waits until it is whole
	buffered  []byte             // of package buffer
	failed    bool
	wouldHide []string // the first few names, for report_only
}

// prepareListFilter returns nil if the reply can't hold a list.
func (w *Writer) prepareListFilter() *listResponse {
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
	return &listResponse{ListSettings: lists, writer: w, listRequested: asked, view: lists.Policy.View(w.record.Identity.PolicyCaller(), lists.Listing)}
}

func (l *listResponse) isBuffering() bool { return l != nil && l.buffering }
func (l *listResponse) hasFailed() bool   { return l != nil && l.failed }

// start looks at the reply's headers, and reports whether they can go out now.
func (l *listResponse) start(status int) bool {
	header := l.writer.Header()
	mediaType, _, _ := strings.Cut(strings.ToLower(header.Get("Content-Type")), ";")
	mediaType = strings.TrimSpace(mediaType)
	isStream, isJSON := mediaType == "text/event-stream", mediaType == "application/json"
	switch encoding := strings.Join(header["Content-Encoding"], ", "); {
	case !isStream && status >= http.StatusMultipleChoices, status == http.StatusNoContent:
		return true // an error has no result
	case !isStream && !isJSON && (status == http.StatusAccepted || !l.listRequested):
		return true // the older transport's receipt, or something else that is not MCP
	case !isStream && !isJSON:
		l.fail(unreadableList.With("application/json or text/event-stream", mediaType))
	case encoding != "" && !strings.EqualFold(encoding, "identity"):
		l.fail(unreadableList.With("no Content-Encoding", encoding))
	case isStream:
		header.Del("Content-Length")
		l.events = &listfilter.Stream{Out: l.writer.ResponseWriter, Keep: l.keepEntry, Cache: &l.cache, Limit: l.MaxSize, PassContent: !l.listRequested, Substitute: l.errorEvent}
		return true
	default:
		l.status, l.buffering = status, true
		if size, err := strconv.Atoi(header.Get("Content-Length")); l.listRequested && err == nil && size > 0 && size <= l.MaxSize {
			l.buffered = buffer.Grow(nil, size)
		}
	}
	return false
}

func (l *listResponse) Write(p []byte) (int, error) {
	if l.buffering && !l.listRequested && l.startsContentResult(p) {
		l.writer.ResponseWriter.WriteHeader(l.status)
		if err := buffer.WriteAndFree(l.writer.ResponseWriter, l.takeBuffered()); err != nil {
			return 0, err
		}
	}
	if l.buffering && len(l.buffered)+len(p) > l.MaxSize {
		l.fail(unreadableList.WithError(listfilter.ErrTooLarge))
	}
	switch {
	case l.failed:
		return 0, errListRefused
	case l.buffering:
		l.buffered = buffer.Append(l.buffered, p)
		return len(p), nil
	case l.events != nil:
		defer l.logWouldHide() // a stream may never end well
		return l.events.Write(p)
	}
	return l.writer.ResponseWriter.Write(p)
}

// takeBuffered ends the holding. The buffer is then the caller's.
func (l *listResponse) takeBuffered() []byte {
	held := l.buffered
	l.buffering, l.buffered = false, nil
	return held
}

func (l *listResponse) logWouldHide() {
	if len(l.wouldHide) > 0 {
		l.writer.settings.Audit.Sampled(refusal.LevelNoteworthy, "would hide list entries, but for report_only", zap.Inline(l.writer.record), zap.Strings("entries", l.wouldHide))
		l.wouldHide = nil
	}
}

// startsContentResult looks at the start of a JSON reply, with the bytes that have just come.
func (l *listResponse) startsContentResult(p []byte) bool {
	if len(l.buffered) == 0 {
		return listfilter.IsContentResult(p)
	}
	room := listfilter.SniffSize - len(l.buffered)
	return room > 0 && listfilter.IsContentResult(slices.Concat(l.buffered, p[:min(len(p), room)]))
}

// mustRefuse is false for an odd reply to a call, which is the call's own result and no server's list.
func (l *listResponse) mustRefuse(err error) bool {
	return err != nil && (l.listRequested || l.writer.r.Method == http.MethodGet || !errors.Is(err, listfilter.ErrUnreadable))
}

// finish sends what is still held, unless the next handler ended with an error.
func (l *listResponse) finish(err error) error {
	if l == nil {
		return err
	}
	if err == nil && l.events != nil {
		_ = l.events.Close() // it fails only if the client has gone
	} else if err == nil && l.buffering {
		l.sendFiltered()
	} else if l.buffering {
		l.writer.Header().Del("Content-Length")
	}
	l.logWouldHide()
	return err
}

func (l *listResponse) sendFiltered() {
	body, w := l.takeBuffered(), l.writer.ResponseWriter
	if len(body) > 0 {
		filtered, err := listfilter.Filter(body, l.keepEntry, &l.cache)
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

func (l *listResponse) keepEntry(entry message.Target) bool {
	if l.view.Shows(entry) {
		return true
	}
	// report_only never waives a token, and without one a URI is data.
	if !l.ReportOnly || l.writer.record.Identity == nil && entry.Kind == message.Resource {
		l.writer.settings.Audit.Hidden.Inc()
		return false
	}
	if l.writer.settings.Audit.WouldHide.Inc(); len(l.wouldHide) < maxLoggedNames {
		l.wouldHide = append(l.wouldHide, audit.Truncate(entry.Name))
	}
	return true
}

// fail answers in the upstream's place, of which nothing has been sent.
func (l *listResponse) fail(refused *refusal.Refusal) {
	l.failed = true
	buffer.Free(l.takeBuffered())
	for _, name := range [...]string{"Content-Encoding", "Etag", "Trailer"} {
		l.writer.Header().Del(name)
	}
	l.writer.writeRefusal(l.writer.ResponseWriter, refused)
}

func (l *listResponse) errorEvent(err error) []byte {
	if !l.mustRefuse(err) {
		return nil
	}
	refused := unreadableList.WithError(err)
	l.writer.settings.Audit.RecordRefusal(l.writer.r, l.writer.record, refused)
	// A GET has no id.
	return refused.RPCError(message.SafeID(l.writer.Call.ResponseID(l.writer.record.Message)))
}

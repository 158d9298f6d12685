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

// errListRefused is what the next handler gets from Write once a refusal has replaced its response.
var errListRefused = errors.New("mcp_auth refused the upstream's list")

// maxLoggedNames limits the list entries that report_only names in one log line.
const maxLoggedNames = 50

// ListSettings say how one mcp_auth block filters lists. They must not be copied after first use,
// because they contain the block's cache of lists.
type ListSettings struct {
	Policy  *policy.Policy
	Listing policy.Listing
	// ReportOnly logs and counts the entries that the policy would hide, but leaves them in.
	ReportOnly bool
	// MaxSize is the most that is buffered of one response or one event, in bytes.
	MaxSize int

	cache listfilter.Cache
}

// listResponse filters one upstream response that may contain lists. It buffers a JSON response
// whole, and filters an event stream one event at a time. isBuffering, hasFailed and finish can be
// called on a nil *listResponse.
type listResponse struct {
	*ListSettings
	writer *Writer
	view   *policy.View
	// listRequested is true if the request has a list method. If it is false, a list may still
	// arrive on a GET stream, or in response to a call that reuses a list request's id.
	listRequested bool

	// events is set if the response is an event stream.
	events *listfilter.Stream

	// buffering is true while a JSON response is collected in buffered, which is a pooled buffer.
	// Its status and headers have not been sent yet.
	buffering bool
	buffered  []byte
	status    int

	// failed is true if a refusal has replaced the response.
	failed bool
	// wouldHide has the first few entries that report_only has left in, until they are logged.
	wouldHide []string
}

// prepareListFilter returns the filter for the request's response, or nil if the mcp_auth block has
// no policy or the response can't contain a list. With a filter, it also removes the request
// headers that would let the upstream respond with a compressed or partial body.
func (w *Writer) prepareListFilter() *listResponse {
	lists := w.settings.Lists
	if lists == nil {
		return nil
	}

	listRequested := slices.ContainsFunc(w.Call.Messages, func(msg message.Message) bool { return msg.ReturnsList })
	// Within a session, servers route a result by its JSON-RPC id. So any request that reuses the
	// id of a pending list request can get that list.
	isRPCRequest := func(msg message.Message) bool { return msg.Method != "" && msg.ID != nil }
	mayReuseListID := w.r.Header[message.SessionHeader] != nil && slices.ContainsFunc(w.Call.Messages, isRPCRequest)
	if !listRequested && !mayReuseListID && w.r.Method != http.MethodGet {
		return nil
	}

	// This also disables Caddy's encode handler, which runs after this block and would compress
	// the response before the filter saw it.
	w.r.Header.Del("Accept-Encoding")
	w.r.Header.Del("Range")

	return &listResponse{
		ListSettings:  lists,
		writer:        w,
		view:          lists.Policy.View(w.record.Identity.PolicyCaller(), lists.Listing),
		listRequested: listRequested,
	}
}

func (l *listResponse) isBuffering() bool { return l != nil && l.buffering }
func (l *listResponse) hasFailed() bool   { return l != nil && l.failed }

// start chooses how to treat the body, from the response's status and headers. It reports whether
// those can be sent now. They can't if the response is JSON, which is buffered first, or if it is
// in a form that can't be filtered, for which start writes a refusal.
//
// Some responses pass unfiltered: a 204, and a status of 300 or more unless it has an event stream.
// So does a body that is neither JSON nor an event stream, if its status is 202 or no list was
// requested.
func (l *listResponse) start(status int) (sendHeaderNow bool) {
	header := l.writer.Header()
	mediaType, _, _ := strings.Cut(strings.ToLower(header.Get("Content-Type")), ";")
	mediaType = strings.TrimSpace(mediaType)
	isStream := mediaType == eventStreamType
	isOtherType := !isStream && mediaType != "application/json"
	encoding := strings.Join(header["Content-Encoding"], ", ")

	switch {
	case status == http.StatusNoContent, !isStream && status >= http.StatusMultipleChoices:
		// An empty response, a redirect or an error has no result.
		return true
	case isOtherType && (status == http.StatusAccepted || !l.listRequested):
		// This is the acknowledgement of HTTP+SSE, or some other response that is not MCP.
		return true
	case isOtherType:
		l.fail(unreadableList.With("application/json or text/event-stream", mediaType))
		return false
	case encoding != "" && !strings.EqualFold(encoding, "identity"):
		l.fail(unreadableList.With("no Content-Encoding", encoding))
		return false
	case isStream:
		l.startStream()
		return true
	}
	l.startBuffering(status)
	return false
}

// startStream sets up the filter for an event stream, whose length can then change.
func (l *listResponse) startStream() {
	l.writer.Header().Del("Content-Length")
	l.events = &listfilter.Stream{
		Out:         l.writer.ResponseWriter,
		Keep:        l.keepEntry,
		Cache:       &l.cache,
		Limit:       l.MaxSize,
		PassContent: !l.listRequested,
		Substitute:  l.errorEvent,
	}
}

// startBuffering begins to collect a JSON response. A requested list is always buffered to its end,
// so its buffer is sized from Content-Length at once.
func (l *listResponse) startBuffering(status int) {
	l.status = status
	l.buffering = true

	size, err := strconv.Atoi(l.writer.Header().Get("Content-Length"))
	if l.listRequested && err == nil && size > 0 && size <= l.MaxSize {
		l.buffered = buffer.Grow(nil, size)
	}
}

// Write buffers, filters or passes on the next bytes of the body, as start has chosen. If no list
// was requested, and the response begins like the result of a tool call, a resource read or a
// prompt, buffering stops and the response passes unfiltered. A buffered response over MaxSize is
// replaced by a refusal, after which Write returns errListRefused.
func (l *listResponse) Write(p []byte) (int, error) {
	out := l.writer.ResponseWriter
	if l.buffering && !l.listRequested && l.startsContentResult(p) {
		out.WriteHeader(l.status)
		if err := buffer.WriteAndFree(out, l.takeBuffered()); err != nil {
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
		// Log after each write, because a stream may never end normally.
		defer l.logWouldHide()
		return l.events.Write(p)
	}
	return out.Write(p)
}

// takeBuffered stops the buffering, and returns the pooled buffer. The caller must free it.
func (l *listResponse) takeBuffered() []byte {
	buffered := l.buffered
	l.buffering = false
	l.buffered = nil
	return buffered
}

// logWouldHide logs the entries that report_only has left in since the last call, if any.
func (l *listResponse) logWouldHide() {
	if len(l.wouldHide) == 0 {
		return
	}
	l.writer.settings.Audit.Throttled(refusal.LevelNoteworthy,
		"would hide list entries, but for report_only",
		zap.Inline(l.writer.record),
		zap.Strings("entries", l.wouldHide),
	)
	l.wouldHide = nil
}

// startsContentResult reports whether the buffered bytes, followed by p, are the start of the
// result of a tool call, a resource read or a prompt. Such a result is not a list.
func (l *listResponse) startsContentResult(p []byte) bool {
	if len(l.buffered) == 0 {
		return listfilter.IsContentResult(p)
	}

	leftToSniff := listfilter.SniffSize - len(l.buffered)
	if leftToSniff <= 0 {
		return false
	}
	return listfilter.IsContentResult(slices.Concat(l.buffered, p[:min(len(p), leftToSniff)]))
}

// mustRefuse reports whether a filter error means that the response must be withheld. Every error
// does, except for a malformed response to a POST that requested no list. Such a response is that
// call's own result, and not one of the server's lists.
func (l *listResponse) mustRefuse(err error) bool {
	if err == nil {
		return false
	}
	return l.listRequested || l.writer.r.Method == http.MethodGet || !errors.Is(err, listfilter.ErrUnreadable)
}

// finish filters and sends whatever is still buffered, once the next handler has returned. If that
// handler returned an error, nothing more is sent.
func (l *listResponse) finish(handlerErr error) {
	if l == nil {
		return
	}

	switch {
	case handlerErr != nil:
		if l.buffering {
			// The length describes a body that will not be sent.
			l.writer.Header().Del("Content-Length")
		}
	case l.events != nil:
		// Close fails only if the client has disconnected.
		_ = l.events.Close()
	case l.buffering:
		l.sendFiltered()
	}
	l.logWouldHide()
}

// sendFiltered filters the buffered JSON response, and sends it with its status and its new length.
// It sends a refusal instead if the response can't be filtered.
func (l *listResponse) sendFiltered() {
	out := l.writer.ResponseWriter
	body := l.takeBuffered()

	if len(body) > 0 {
		filtered, err := listfilter.Filter(body, l.keepEntry, &l.cache)
		if l.mustRefuse(err) {
			l.fail(unreadableList.WithError(err))
			return
		}
		if filtered != nil {
			buffer.Free(body)
			body = filtered
			out.Header().Del("Etag")
		}
	}

	out.Header().Set("Content-Length", strconv.Itoa(len(body)))
	out.WriteHeader(l.status)
	// The write fails only if the client has disconnected.
	_ = buffer.WriteAndFree(out, body)
}

// keepEntry is the listfilter.KeepFunc that reports whether the policy lets the caller see a list
// entry, and counts each hidden entry. Under report_only, it keeps such an entry and notes it for
// the log, except that a resource stays hidden from an anonymous caller.
func (l *listResponse) keepEntry(entry message.Target) bool {
	if l.view.Shows(entry) {
		return true
	}

	// report_only never lifts the need for a token. A URI can itself reveal data, so a resource
	// stays hidden from an anonymous caller.
	auditLog := l.writer.settings.Audit
	isResourceForAnonymous := l.writer.record.Identity == nil && entry.Kind == message.Resource
	if !l.ReportOnly || isResourceForAnonymous {
		auditLog.Hidden.Inc()
		return false
	}

	auditLog.WouldHide.Inc()
	if len(l.wouldHide) < maxLoggedNames {
		l.wouldHide = append(l.wouldHide, audit.Truncate(entry.Name))
	}
	return true
}

// fail discards the upstream response, and writes a refusal instead. It must be called before any
// part of the upstream response has been sent.
func (l *listResponse) fail(refused *refusal.Refusal) {
	l.failed = true
	buffer.Free(l.takeBuffered())
	for _, name := range [...]string{"Content-Encoding", "Etag", "Trailer"} {
		l.writer.Header().Del(name)
	}
	l.writer.writeRefusal(l.writer.ResponseWriter, refused)
}

// errorEvent returns the JSON-RPC error that replaces an event which can't be filtered, and records
// the refusal. It returns nil if mustRefuse lets the event pass unchanged.
func (l *listResponse) errorEvent(err error) []byte {
	if !l.mustRefuse(err) {
		return nil
	}

	w := l.writer
	refused := unreadableList.WithError(err)
	w.settings.Audit.RecordRefusal(w.r, w.record, refused)
	// A GET has no id, and SafeID turns that into null.
	id := message.SafeID(w.Call.ResponseID(w.record.Message))
	return refused.RPCError(id)
}

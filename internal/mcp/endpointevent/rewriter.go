// Package endpointevent rewrites the endpoint event of HTTP+SSE, the transport of MCP 2024-11-05.
// That event is the first in a stream, and tells the client which URL to POST its messages to.
//
// Package step/response uses it, because the upstream does not know the URL under which Caddy's
// routes make it reachable.
package endpointevent

import (
	"bytes"
	"slices"
)

// MaxSize is the most that is buffered of a stream's first event, in bytes. A larger event is
// passed on unchanged.
const MaxSize = 8 << 10

// Rewriter replaces the URL in the first event of a stream, if that is an endpoint event. It
// changes nothing else.
type Rewriter struct {
	// RewriteURL returns the URL that replaces the upstream's. It must not contain a line break.
	RewriteURL func(address string) string

	// buffered contains the complete lines from the event's first data line on, followed by the
	// incomplete line that begins at lineStart.
	buffered  []byte
	lineStart int
	// afterCR is true if the last byte was a CR, so that a following LF is part of the same line
	// ending.
	afterCR bool
	// done is true once the rest of the stream is passed on unchanged.
	done bool

	// isEndpoint is true if the current event's type is "endpoint".
	isEndpoint bool
	dataLines  int
	// dataStart and dataEnd are the offsets in buffered of the last data line's value.
	dataStart, dataEnd int
}

// Rewrite accepts the next bytes of the stream, which may be split anywhere, and returns the bytes
// that can be sent to the client now. It buffers the first event's data until that event ends. An
// event that is larger than MaxSize is passed on unchanged.
func (rw *Rewriter) Rewrite(p []byte) []byte {
	if rw.done {
		return p
	}

	var output []byte
	for i, c := range p {
		if len(rw.buffered) == MaxSize {
			return slices.Concat(output, rw.Flush(), p[i:])
		}

		completesCRLF := rw.afterCR && c == '\n'
		rw.buffered = append(rw.buffered, c)
		rw.afterCR = c == '\r'
		if c != '\r' && c != '\n' {
			continue
		}

		if !completesCRLF {
			if endsEvent := rw.endLine(); endsEvent {
				return slices.Concat(output, rw.finishEvent(), p[i+1:])
			}
		}
		// Lines before the data are sent at once, because a comment that keeps the connection
		// alive must not wait.
		if rw.dataLines == 0 {
			output = append(output, rw.buffered...)
			rw.buffered = rw.buffered[:0]
		}
		rw.lineStart = len(rw.buffered)
	}
	return output
}

// endLine records the event type or the data in the buffered line that has just ended. It reports
// whether that line is the blank line that ends an event with data.
func (rw *Rewriter) endLine() (endsEvent bool) {
	end := len(rw.buffered) - 1
	line := bytes.TrimPrefix(rw.buffered[rw.lineStart:end], []byte("\uFEFF"))
	field, value, _ := bytes.Cut(line, []byte(":"))
	value = bytes.TrimPrefix(value, []byte(" "))

	switch {
	case len(line) == 0 && rw.dataLines > 0:
		return true
	case len(line) == 0:
		// Clients ignore an event without data, and its type does not carry over to the next.
		rw.isEndpoint = false
	case string(field) == "event":
		rw.isEndpoint = string(value) == "endpoint"
	case string(field) == "data":
		rw.dataLines++
		rw.dataStart = end - len(value)
		rw.dataEnd = end
	}
	return false
}

// finishEvent returns the buffered event and ends the rewriting. The event's URL is replaced if it
// is an endpoint event with exactly one data line, which is not empty.
func (rw *Rewriter) finishEvent() []byte {
	event := rw.Flush()
	if !rw.isEndpoint || rw.dataLines > 1 || rw.dataStart == rw.dataEnd {
		return event
	}

	address := rw.RewriteURL(string(event[rw.dataStart:rw.dataEnd]))
	return slices.Concat(event[:rw.dataStart], []byte(address), event[rw.dataEnd:])
}

// Flush returns the bytes that are still buffered, unchanged, and ends the rewriting. It must be
// called when the stream ends, so that an unfinished event is not lost.
func (rw *Rewriter) Flush() []byte {
	buffered := rw.buffered
	rw.buffered = nil
	rw.done = true
	return buffered
}

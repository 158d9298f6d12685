// Package endpointevent rewrites the event with which a stream of HTTP+SSE, the transport of
// 2024-11-05, tells its client where to POST.
package endpointevent

import (
	"bytes"
	"slices"
)

// MaxSize is the most that is held of a stream's first event, in bytes.
const MaxSize = 8 << 10

// Rewriter changes a stream's first event if that is an endpoint, and nothing else.
type Rewriter struct {
	// RewriteURL returns the address, on one line, to give in the place of the upstream's.
	RewriteURL func(address string) string

	buffered  []byte // whole lines from the event's first field on, and then the line so far
	lineStart int
	afterCR   bool
	done      bool

	isEndpoint         bool // as an endpoint
	dataLines          int
	dataStart, dataEnd int // of the last data line's value, in held
}

// Rewrite takes the stream's next bytes, split anywhere, and returns those that can go on.
func (rw *Rewriter) Rewrite(p []byte) []byte {
	if rw.done {
		return p
	}
	var ready []byte
	for i, c := range p {
		if len(rw.buffered) == MaxSize {
			return slices.Concat(ready, rw.Flush(), p[i:])
		}
		endsCRLF := rw.afterCR && c == '\n'
		rw.buffered, rw.afterCR = append(rw.buffered, c), c == '\r'
		if !endsCRLF && (c == '\r' || c == '\n') && rw.endLine() {
			return slices.Concat(ready, rw.finishEvent(), p[i+1:])
		}
		if c == '\r' || c == '\n' {
			rw.lineStart = len(rw.buffered)
			if rw.dataLines == 0 {
				// Comments keep a connection alive, so what comes before the data does not wait.
				ready, rw.buffered, rw.lineStart = append(ready, rw.buffered...), rw.buffered[:0], 0
			}
		}
	}
	return ready
}

// endLine reads the line that has just ended, and reports whether it ends an event with data.
func (rw *Rewriter) endLine() bool {
	end := len(rw.buffered) - 1
	line := bytes.TrimPrefix(rw.buffered[rw.lineStart:end], []byte("\uFEFF"))
	field, value, _ := bytes.Cut(line, []byte(":"))
	switch value = bytes.TrimPrefix(value, []byte(" ")); {
	case len(line) == 0 && rw.dataLines > 0:
		return true
	case len(line) == 0, string(field) == "event":
		rw.isEndpoint = string(value) == "endpoint"
	case string(field) == "data":
		rw.dataLines, rw.dataStart, rw.dataEnd = rw.dataLines+1, end-len(value), end
	}
	return false
}

func (rw *Rewriter) finishEvent() []byte {
	event := rw.Flush()
	if !rw.isEndpoint || rw.dataLines > 1 || rw.dataStart == rw.dataEnd {
		return event
	}
	return slices.Concat(event[:rw.dataStart], []byte(rw.RewriteURL(string(event[rw.dataStart:rw.dataEnd]))), event[rw.dataEnd:])
}

// Flush returns what is still held, and ends the search.
func (rw *Rewriter) Flush() []byte {
	held := rw.buffered
	rw.buffered, rw.done = nil, true
	return held
}

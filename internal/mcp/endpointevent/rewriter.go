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

	held      []byte // whole lines from the event's first field on, and then the line so far
	lineStart int
	afterCR   bool
	done      bool

	named              bool // as an endpoint
	dataLines          int
	dataStart, dataEnd int // of the last data line's value, in held
}

// Rewrite takes the stream's next bytes, split anywhere, and returns those that can go on.
func (w *Rewriter) Rewrite(p []byte) []byte {
	if w.done {
		return p
	}
	var ready []byte
	for i, c := range p {
		if len(w.held) == MaxSize {
			return slices.Concat(ready, w.Flush(), p[i:])
		}
		endsCRLF := w.afterCR && c == '\n'
		w.held, w.afterCR = append(w.held, c), c == '\r'
		if !endsCRLF && (c == '\r' || c == '\n') && w.endLine() {
			return slices.Concat(ready, w.rewritten(), p[i+1:])
		}
		if c == '\r' || c == '\n' {
			w.lineStart = len(w.held)
			if w.dataLines == 0 {
				// Comments keep a connection alive, so what comes before the data does not wait.
				ready, w.held, w.lineStart = append(ready, w.held...), w.held[:0], 0
			}
		}
	}
	return ready
}

// endLine reads the line that has just ended, and reports whether it ends an event with data.
func (w *Rewriter) endLine() bool {
	end := len(w.held) - 1
	line := bytes.TrimPrefix(w.held[w.lineStart:end], []byte("\uFEFF"))
	field, value, _ := bytes.Cut(line, []byte(":"))
	switch value = bytes.TrimPrefix(value, []byte(" ")); {
	case len(line) == 0 && w.dataLines > 0:
		return true
	case len(line) == 0, string(field) == "event":
		w.named = string(value) == "endpoint"
	case string(field) == "data":
		w.dataLines, w.dataStart, w.dataEnd = w.dataLines+1, end-len(value), end
	}
	return false
}

func (w *Rewriter) rewritten() []byte {
	event := w.Flush()
	if !w.named || w.dataLines > 1 || w.dataStart == w.dataEnd {
		return event
	}
	return slices.Concat(event[:w.dataStart], []byte(w.RewriteURL(string(event[w.dataStart:w.dataEnd]))), event[w.dataEnd:])
}

// Flush returns what is still held, and ends the search.
func (w *Rewriter) Flush() []byte {
	held := w.held
	w.held, w.done = nil, true
	return held
}

package listfilter

import (
	"bytes"
	"io"
	"slices"

	"github.com/caddymcpauth/caddy-mcp-auth/internal/buffer"
)

const byteOrderMark = "\uFEFF"

// Stream filters server-sent events as they are written to it. It holds an
// event from its first data line to its end, before which no client acts on it.
type Stream struct {
	Out   io.Writer
	Keep  KeepFunc
	Cache *Cache // may be nil
	// Limit is the most that is held of one event, in bytes.
	Limit int
	// PassContent lets an event through as it comes, once IsContent knows its first data line.
	PassContent bool
	// Substitute returns the data, on one line, that replaces an event which can't be
	// filtered. For ErrUnreadable it may return nil, which leaves the event as it is.
	Substitute func(error) []byte

	// held and ready are of package buffer, and nil while the stream is idle.
	held      []byte // whole lines of the event, and then the line so far
	lineStart int    // of the line so far, in held
	begun     bool   // the first line has ended
	afterCR   bool   // the last byte was a CR, which an LF may yet join
	rest      fate   // of the event
	midLine   bool   // while the event is not held: the line so far is not empty
	ready     []byte // what the current Write passes on
}

// fate is what becomes of the rest of an event.
type fate int

const (
	hold fate = iota
	pass      // it is no list
	drop      // it is too large
)

// Write takes the next bytes of the stream, split anywhere.
func (s *Stream) Write(p []byte) (int, error) {
	if s.rest == pass && s.midLine && lineEnd(p) < 0 {
		return s.Out.Write(p) // the bulk of a large result, which needs no copy
	}
	for rest := p; len(rest) > 0; {
		if s.afterCR && rest[0] == '\n' {
			s.joinLF()
			rest = rest[1:]
			continue
		}
		end := lineEnd(rest)
		if end < 0 {
			s.take(rest, false)
			break
		}
		s.take(rest[:end+1], true)
		s.afterCR, rest = rest[end] == '\r', rest[end+1:]
	}
	return len(p), s.flush()
}

// Close filters an event that the stream left unfinished, since some clients act on it.
func (s *Stream) Close() error {
	s.endEvent(nil)
	return s.flush()
}

func (s *Stream) flush() error {
	if len(s.ready) == 0 {
		return nil
	}
	err := buffer.WriteAndFree(s.Out, s.ready)
	s.ready = nil
	return err
}

func (s *Stream) send(p []byte) { s.ready = buffer.Append(s.ready, p) }

func (s *Stream) dropHeld() {
	buffer.Free(s.held)
	s.held, s.lineStart = nil, 0
}

func (s *Stream) joinLF() {
	s.afterCR = false
	switch {
	case s.rest == drop:
	case len(s.held) > 0:
		s.held = buffer.Append(s.held, "\n")
		s.lineStart++
	default:
		s.send([]byte("\n"))
	}
}

// take adds a piece of a line, which ends with the line's first CR or LF if it is whole.
func (s *Stream) take(piece []byte, whole bool) {
	s.afterCR = false
	if s.rest == hold && s.isContent(piece) {
		s.send(s.held)
		s.stopHolding(pass)
	} else if s.rest == hold && len(s.held)+len(piece) > s.Limit {
		s.sendData(s.Substitute(ErrTooLarge), "\n")
		s.send([]byte("\n"))
		s.stopHolding(drop)
	}
	if s.rest == hold {
		if s.held = buffer.Append(s.held, piece); whole {
			s.endLine()
		}
		return
	}
	if s.rest == pass {
		s.send(piece)
	}
	if whole && !s.midLine && len(piece) == 1 {
		s.rest = hold
	}
	s.midLine = !whole
}

// isContent looks at the start of the event's first data line, with the piece that has just come.
func (s *Stream) isContent(piece []byte) bool {
	if !s.PassContent || s.lineStart > 0 || len(s.held) >= SniffSize {
		return false
	}
	line := piece[:min(len(piece), SniffSize-len(s.held))]
	if len(s.held) > 0 {
		line = slices.Concat(s.held, line)
	}
	data, isData := dataOf(line)
	return isData && IsContentResult(data)
}

func (s *Stream) stopHolding(rest fate) {
	s.rest, s.midLine, s.begun = rest, len(s.held) > s.lineStart, true
	s.dropHeld()
}

func (s *Stream) endLine() {
	s.passByteOrderMark()
	line := s.held[s.lineStart:]
	switch _, isData := dataOf(line); {
	case len(line) == 1:
		s.held = s.held[:s.lineStart]
		s.endEvent(line)
	case s.lineStart == 0 && !isData:
		// Comments keep a connection alive, so they can't wait.
		s.send(line)
		s.dropHeld()
	default:
		s.lineStart = len(s.held)
	}
}

func (s *Stream) passByteOrderMark() {
	if rest, found := bytes.CutPrefix(s.held, []byte(byteOrderMark)); found && !s.begun {
		s.send([]byte(byteOrderMark))
		s.held = rest
	}
	s.begun = true
}

// endEvent passes on the held event, and the blank line that ends it.
func (s *Stream) endEvent(blank []byte) {
	s.passByteOrderMark()
	event := s.held
	defer s.dropHeld()

	var data, joined, others []byte
	defer func() { buffer.Free(joined) }()
	var dataLines int
	for rest := event; len(rest) > 0; {
		var line []byte
		line, rest = cutLine(rest)
		if value, isData := dataOf(line); isData {
			if dataLines++; dataLines == 1 {
				data = value // most events have one line, which needs no copy
				continue
			}
			if dataLines == 2 {
				joined = buffer.Append(joined, data)
			}
			joined = buffer.Append(buffer.Append(joined, "\n"), value)
			data = joined
		} else if others = append(others, line...); len(bytes.TrimRight(line, "\r\n")) == len(line) {
			others = append(others, '\n') // the last line of an unfinished event
		}
	}
	// What has no object holds no list: an empty priming event, or the older transport's endpoint.
	if bytes.IndexByte(data, '{') >= 0 {
		edits, err := findEdits(data, s.Keep, s.Cache)
		var substitute []byte
		if err != nil {
			substitute = s.Substitute(err)
		}
		if edits != nil || substitute != nil {
			newline := "\n"
			if bytes.Contains(event, []byte("\r\n")) {
				newline = "\r\n"
			}
			// The data goes last: a field that ends in CR would join the blank line's LF.
			s.send(others)
			switch {
			case substitute != nil:
				s.sendData(substitute, newline)
			case dataLines == 1: // it can go straight out
				s.ready = buffer.Append(appendEdited(buffer.Append(s.ready, "data: "), data, edits), newline)
			default:
				filtered := appendEdited(nil, data, edits)
				s.sendData(filtered, newline)
				buffer.Free(filtered)
			}
			s.send(blank)
			return
		}
	}
	s.send(event)
	s.send(blank)
}

// lineEnd returns the index of the first CR or LF, or -1. It looks in ever larger
// windows, or each line that ends in the one would be searched to the end of text for the other.
func lineEnd(text []byte) int {
	for start, size := 0, 128; start < len(text); start, size = start+size, 2*size {
		window := text[start:min(start+size, len(text))]
		end := bytes.IndexByte(window, '\n')
		if end >= 0 {
			window = window[:end]
		}
		if cr := bytes.IndexByte(window, '\r'); cr >= 0 {
			end = cr
		}
		if end >= 0 {
			return start + end
		}
	}
	return -1
}

// cutLine splits text after its first CRLF, CR or LF.
func cutLine(text []byte) (line, rest []byte) {
	end := lineEnd(text)
	if end < 0 {
		return text, nil
	}
	if bytes.HasPrefix(text[end:], []byte("\r\n")) {
		end++
	}
	return text[:end+1], text[end+1:]
}

func dataOf(line []byte) (value []byte, isData bool) {
	field, value, _ := bytes.Cut(bytes.TrimRight(line, "\r\n"), []byte(":"))
	return bytes.TrimPrefix(value, []byte(" ")), string(field) == "data"
}

func (s *Stream) sendData(data []byte, newline string) {
	for line := range bytes.SplitSeq(data, []byte("\n")) {
		s.ready = buffer.Append(buffer.Append(buffer.Append(s.ready, "data: "), line), newline)
	}
}

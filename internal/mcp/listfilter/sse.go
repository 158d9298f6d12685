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

	// buffered and ready are of package buffer, and nil while the stream is idle.
	buffered      []byte    // whole lines of the event, and then the line so far
	lineStart     int       // of the line so far, in held
	pastFirstLine bool      // the first line has ended
	afterCR       bool      // the last byte was a CR, which an LF may yet join
	mode          eventMode // of the event
	midLine       bool      // while the event is not held: the line so far is not empty
	output        []byte    // what the current Write passes on
}

// eventMode is what becomes of the rest of an event.
type eventMode int

const (
	bufferEvent eventMode = iota
	passEvent             // it is no list
	dropEvent             // it is too large
)

// Write takes the next bytes of the stream, split anywhere.
func (s *Stream) Write(p []byte) (int, error) {
	if s.mode == passEvent && s.midLine && indexLineEnd(p) < 0 {
		return s.Out.Write(p) // the bulk of a large result, which needs no copy
	}
	for rest := p; len(rest) > 0; {
		if s.afterCR && rest[0] == '\n' {
			s.completeCRLF()
			rest = rest[1:]
			continue
		}
		end := indexLineEnd(rest)
		if end < 0 {
			s.consume(rest, false)
			break
		}
		s.consume(rest[:end+1], true)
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
	if len(s.output) == 0 {
		return nil
	}
	err := buffer.WriteAndFree(s.Out, s.output)
	s.output = nil
	return err
}

func (s *Stream) queue(p []byte) { s.output = buffer.Append(s.output, p) }

func (s *Stream) freeBuffered() {
	buffer.Free(s.buffered)
	s.buffered, s.lineStart = nil, 0
}

func (s *Stream) completeCRLF() {
	s.afterCR = false
	switch {
	case s.mode == dropEvent:
	case len(s.buffered) > 0:
		s.buffered = buffer.Append(s.buffered, "\n")
		s.lineStart++
	default:
		s.queue([]byte("\n"))
	}
}

// consume adds a piece of a line, which ends with the line's first CR or LF if it is whole.
func (s *Stream) consume(piece []byte, whole bool) {
	s.afterCR = false
	if s.mode == bufferEvent && s.startsContentResult(piece) {
		s.queue(s.buffered)
		s.stopBuffering(passEvent)
	} else if s.mode == bufferEvent && len(s.buffered)+len(piece) > s.Limit {
		s.queueData(s.Substitute(ErrTooLarge), "\n")
		s.queue([]byte("\n"))
		s.stopBuffering(dropEvent)
	}
	if s.mode == bufferEvent {
		if s.buffered = buffer.Append(s.buffered, piece); whole {
			s.endLine()
		}
		return
	}
	if s.mode == passEvent {
		s.queue(piece)
	}
	if whole && !s.midLine && len(piece) == 1 {
		s.mode = bufferEvent
	}
	s.midLine = !whole
}

// startsContentResult looks at the start of the event's first data line, with the piece that has just come.
func (s *Stream) startsContentResult(piece []byte) bool {
	if !s.PassContent || s.lineStart > 0 || len(s.buffered) >= SniffSize {
		return false
	}
	line := piece[:min(len(piece), SniffSize-len(s.buffered))]
	if len(s.buffered) > 0 {
		line = slices.Concat(s.buffered, line)
	}
	data, isData := parseDataLine(line)
	return isData && IsContentResult(data)
}

func (s *Stream) stopBuffering(rest eventMode) {
	s.mode, s.midLine, s.pastFirstLine = rest, len(s.buffered) > s.lineStart, true
	s.freeBuffered()
}

func (s *Stream) endLine() {
	s.passByteOrderMark()
	line := s.buffered[s.lineStart:]
	switch _, isData := parseDataLine(line); {
	case len(line) == 1:
		s.buffered = s.buffered[:s.lineStart]
		s.endEvent(line)
	case s.lineStart == 0 && !isData:
		// Comments keep a connection alive, so they can't wait.
		s.queue(line)
		s.freeBuffered()
	default:
		s.lineStart = len(s.buffered)
	}
}

func (s *Stream) passByteOrderMark() {
	if rest, found := bytes.CutPrefix(s.buffered, []byte(byteOrderMark)); found && !s.pastFirstLine {
		s.queue([]byte(byteOrderMark))
		s.buffered = rest
	}
	s.pastFirstLine = true
}

// endEvent passes on the held event, and the blank line that ends it.
func (s *Stream) endEvent(blank []byte) {
	s.passByteOrderMark()
	event := s.buffered
	defer s.freeBuffered()

	var data, joined, others []byte
	defer func() { buffer.Free(joined) }()
	var dataLines int
	for rest := event; len(rest) > 0; {
		var line []byte
		line, rest = cutLine(rest)
		if value, isData := parseDataLine(line); isData {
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
			s.queue(others)
			switch {
			case substitute != nil:
				s.queueData(substitute, newline)
			case dataLines == 1: // it can go straight out
				s.output = buffer.Append(appendEdited(buffer.Append(s.output, "data: "), data, edits), newline)
			default:
				filtered := appendEdited(nil, data, edits)
				s.queueData(filtered, newline)
				buffer.Free(filtered)
			}
			s.queue(blank)
			return
		}
	}
	s.queue(event)
	s.queue(blank)
}

// indexLineEnd returns the index of the first CR or LF, or -1. It looks in ever larger
// windows, or each line that ends in the one would be searched to the end of text for the other.
func indexLineEnd(text []byte) int {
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
	end := indexLineEnd(text)
	if end < 0 {
		return text, nil
	}
	if bytes.HasPrefix(text[end:], []byte("\r\n")) {
		end++
	}
	return text[:end+1], text[end+1:]
}

func parseDataLine(line []byte) (value []byte, isData bool) {
	field, value, _ := bytes.Cut(bytes.TrimRight(line, "\r\n"), []byte(":"))
	return bytes.TrimPrefix(value, []byte(" ")), string(field) == "data"
}

func (s *Stream) queueData(data []byte, newline string) {
	for line := range bytes.SplitSeq(data, []byte("\n")) {
		s.output = buffer.Append(buffer.Append(buffer.Append(s.output, "data: "), line), newline)
	}
}

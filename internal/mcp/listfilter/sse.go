package listfilter

import (
	"bytes"
	"io"
	"slices"

	"github.com/caddymcpauth/caddy-mcp-auth/internal/buffer"
)

const (
	byteOrderMark = "\uFEFF"
	dataPrefix    = "data: "
)

// Stream is an io.WriteCloser that filters the lists in a stream of server-sent events. It buffers
// each event from its first data line to its end. That delays nothing, because a client does not
// act on an event until it ends.
type Stream struct {
	Out  io.Writer
	Keep KeepFunc
	// Cache may be nil.
	Cache *Cache
	// Limit is the most that is buffered of one event, in bytes. A larger event is replaced.
	Limit int
	// PassContent lets an event through unbuffered, and so at any size, once IsContentResult
	// recognizes its first data line.
	PassContent bool
	// Substitute returns the data, on one line, that replaces an event which can't be filtered.
	// For ErrUnreadable it may return nil, which leaves the event unchanged.
	Substitute func(error) []byte

	// buffered contains the complete lines of the current event, followed by the incomplete line
	// that begins at lineStart. It is a pooled buffer, and is nil while the stream is idle.
	buffered  []byte
	lineStart int
	// pastFirstLine is true once the place where a byte-order mark may appear has passed.
	pastFirstLine bool
	// afterCR is true if the last byte was a CR, so that a following LF is part of the same line
	// ending.
	afterCR bool
	mode    eventMode
	// midLine is true if the current line is not empty. It is maintained only while the event is
	// passed or dropped, to find the blank line that ends the event.
	midLine bool
	// output collects what the current Write or Close will send to Out. It is a pooled buffer, and
	// is nil between calls.
	output []byte
}

// eventMode says what a Stream does with the rest of the current event.
type eventMode int

const (
	// bufferEvent collects the event, to filter it when it ends. Every event starts in this mode.
	bufferEvent eventMode = iota
	// passEvent sends the bytes on as they arrive, because the event is not a list.
	passEvent
	// dropEvent discards the bytes, because the event is too large and has been replaced.
	dropEvent
)

// Write accepts the next bytes of the stream, which may be split anywhere, and writes to Out
// whatever no longer needs to be buffered.
func (s *Stream) Write(p []byte) (int, error) {
	// Most of a large result is the middle of one long line, which can go out without a copy.
	if s.mode == passEvent && s.midLine && indexLineEnd(p) < 0 {
		return s.Out.Write(p)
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
		s.afterCR = rest[end] == '\r'
		rest = rest[end+1:]
	}
	return len(p), s.flush()
}

// Close filters and sends an event that the upstream left unfinished, because some clients act on
// such an event. It does not close Out.
func (s *Stream) Close() error {
	s.endEvent(nil)
	return s.flush()
}

// flush writes the queued output to Out, and frees its buffer.
func (s *Stream) flush() error {
	if len(s.output) == 0 {
		return nil
	}
	err := buffer.WriteAndFree(s.Out, s.output)
	s.output = nil
	return err
}

// queue adds p to the output that the next flush writes.
func (s *Stream) queue(p []byte) { s.output = buffer.Append(s.output, p) }

// queueData adds each line of data to the output as a data field that ends with lineEnding.
func (s *Stream) queueData(data []byte, lineEnding string) {
	for line := range bytes.SplitSeq(data, []byte("\n")) {
		s.output = buffer.Append(s.output, dataPrefix)
		s.output = buffer.Append(s.output, line)
		s.output = buffer.Append(s.output, lineEnding)
	}
}

// freeBuffered discards the buffered part of the current event, and returns its buffer to the pool.
func (s *Stream) freeBuffered() {
	buffer.Free(s.buffered)
	s.buffered = nil
	s.lineStart = 0
}

// completeCRLF handles the LF of a CRLF. The CR has already ended the line, so the LF follows that
// line: it is dropped, buffered or sent.
func (s *Stream) completeCRLF() {
	s.afterCR = false
	if s.mode == dropEvent {
		return
	}

	if len(s.buffered) == 0 {
		s.queue([]byte("\n"))
		return
	}
	s.buffered = buffer.Append(s.buffered, "\n")
	s.lineStart++
}

// consume buffers, passes or drops the next piece of a line, as the event's mode requires.
// endsLine is true if the piece's last byte is the CR or LF that ends the line.
func (s *Stream) consume(piece []byte, endsLine bool) {
	s.afterCR = false
	if s.mode == bufferEvent {
		s.chooseMode(piece)
	}

	if s.mode == bufferEvent {
		s.buffered = buffer.Append(s.buffered, piece)
		if endsLine {
			s.endLine()
		}
		return
	}

	if s.mode == passEvent {
		s.queue(piece)
	}
	isBlankLine := endsLine && !s.midLine && len(piece) == 1
	if isBlankLine {
		s.mode = bufferEvent
	}
	s.midLine = !endsLine
}

// chooseMode decides, given the next piece of the current event, whether to go on buffering it. If
// PassContent is set and the event starts a result that is not a list to filter, the event is
// passed on unbuffered. Otherwise, an event that would exceed Limit is dropped, and the data from
// s.Substitute is sent in its place.
func (s *Stream) chooseMode(piece []byte) {
	switch {
	case s.startsContentResult(piece):
		s.queue(s.buffered)
		s.stopBuffering(passEvent)
	case len(s.buffered)+len(piece) > s.Limit:
		s.queueData(s.Substitute(ErrTooLarge), "\n")
		s.queue([]byte("\n"))
		s.stopBuffering(dropEvent)
	}
}

// startsContentResult reports whether PassContent applies to the current event: whether its first
// data line, as far as it has arrived with piece, is the start of a result that is not a list.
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

// stopBuffering discards what is buffered, and passes or drops the rest of the current event.
func (s *Stream) stopBuffering(mode eventMode) {
	s.mode = mode
	s.midLine = len(s.buffered) > s.lineStart
	s.pastFirstLine = true
	s.freeBuffered()
}

// endLine handles the buffered line that has just ended. A blank line ends the event. A line that
// comes before the event's first data line is sent at once, because a comment that keeps the
// connection alive must not wait. Any other line stays in the buffer.
func (s *Stream) endLine() {
	s.passByteOrderMark()
	line := s.buffered[s.lineStart:]
	_, isData := parseDataLine(line)
	isBlank := len(line) == 1

	switch {
	case isBlank:
		s.buffered = s.buffered[:s.lineStart]
		s.endEvent(line)
	case s.lineStart == 0 && !isData:
		s.queue(line)
		s.freeBuffered()
	default:
		s.lineStart = len(s.buffered)
	}
}

// passByteOrderMark moves a byte-order mark at the very start of the stream from the buffer to the
// output. Clients skip that mark, so it must not keep a data line from being recognized.
func (s *Stream) passByteOrderMark() {
	rest, hasMark := bytes.CutPrefix(s.buffered, []byte(byteOrderMark))
	if hasMark && !s.pastFirstLine {
		s.queue([]byte(byteOrderMark))
		s.buffered = rest
	}
	s.pastFirstLine = true
}

// endEvent queues the buffered event, filtered if it contains a list, and then the blank line that
// ended it. blankLine is nil if the stream ended in the middle of the event.
func (s *Stream) endEvent(blankLine []byte) {
	s.passByteOrderMark()
	defer s.freeBuffered()

	event := parseEvent(s.buffered)
	defer buffer.Free(event.joined)

	if changed := s.queueIfChanged(&event); !changed {
		s.queue(s.buffered)
	}
	s.queue(blankLine)
}

// queueIfChanged filters the buffered event, and reports whether that changes it. If so, it queues
// the event with the filtered data, or with the substitute for data that can't be read.
func (s *Stream) queueIfChanged(event *parsedEvent) (changed bool) {
	// Data without a JSON object contains no list. Examples are the empty event that primes a
	// client to reconnect, and the endpoint event of the older HTTP+SSE transport.
	if bytes.IndexByte(event.data, '{') < 0 {
		return false
	}

	edits, err := findEdits(event.data, s.Keep, s.Cache)
	var substitute []byte
	if err != nil {
		substitute = s.Substitute(err)
	}
	if edits == nil && substitute == nil {
		return false
	}

	lineEnding := "\n"
	if bytes.Contains(s.buffered, []byte("\r\n")) {
		lineEnding = "\r\n"
	}

	// The data goes last. If another field came last and ended in CR, that CR and the blank line's
	// LF would read as one line ending, and the event would not end.
	s.queue(event.otherLines)
	switch {
	case substitute != nil:
		s.queueData(substitute, lineEnding)
	case event.dataLineCount == 1:
		// A single line need not be split, so it is edited straight into the output.
		s.output = buffer.Append(s.output, dataPrefix)
		s.output = appendEdited(s.output, event.data, edits)
		s.output = buffer.Append(s.output, lineEnding)
	default:
		filtered := appendEdited(nil, event.data, edits)
		s.queueData(filtered, lineEnding)
		buffer.Free(filtered)
	}
	return true
}

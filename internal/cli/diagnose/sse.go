package diagnose

import (
	"bufio"
	"bytes"
	"io"
)

// event is a server-sent event that has data. Its name is "" if the server sent none.
type event struct {
	name string
	data string
}

// findEvent parses a stream of server-sent events as browsers do, and returns the first event for
// which isWanted returns true, without waiting for anything after it. It returns io.EOF if the
// stream ends first. The caller must limit the stream's size.
func findEvent(stream io.Reader, isWanted func(event) bool) (event, error) {
	lines := lineReader{in: bufio.NewReader(stream)}
	var name string
	var data []byte
	for isFirstLine := true; ; isFirstLine = false {
		line, err := lines.next()
		if err != nil {
			return event{}, err
		}
		if isFirstLine {
			line = bytes.TrimPrefix(line, []byte(byteOrderMark))
		}

		// An empty line ends an event. An event without data is ignored.
		if len(line) == 0 {
			if len(data) > 0 {
				complete := event{name: name, data: string(bytes.TrimSuffix(data, []byte("\n")))}
				if isWanted(complete) {
					return complete, nil
				}
			}
			name = ""
			data = nil
			continue
		}

		field, value, _ := bytes.Cut(line, []byte(":"))
		value = bytes.TrimPrefix(value, []byte(" "))
		switch string(field) {
		case "event":
			name = string(value)
		case "data":
			data = append(data, value...)
			data = append(data, '\n')
		}
	}
}

// lineReader splits an event stream into lines, which may end in CR, LF or CRLF.
type lineReader struct {
	in *bufio.Reader

	// afterCR is true if the last byte was a CR, so that an LF that follows is part of the same
	// line end.
	afterCR bool
}

// next returns the next line without its ending. It returns at a CR without waiting to see whether
// an LF follows, since the server may send nothing more. An unfinished last line is dropped.
func (r *lineReader) next() ([]byte, error) {
	var line []byte
	for {
		char, err := r.in.ReadByte()
		if err != nil {
			return nil, err
		}
		completesCRLF := r.afterCR && char == '\n'
		r.afterCR = char == '\r'

		switch {
		case completesCRLF:
			continue
		case char == '\r', char == '\n':
			return line, nil
		}
		line = append(line, char)
	}
}

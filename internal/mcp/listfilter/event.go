package listfilter

import (
	"bytes"

	"github.com/caddymcpauth/caddy-mcp-auth/internal/buffer"
)

// firstSearchWindow is the number of bytes in which indexLineEnd first looks for a line ending.
const firstSearchWindow = 128

// parsedEvent is a server-sent event, split into its data and its other lines.
type parsedEvent struct {
	// data is the values of the data lines, joined by LF as a client would join them.
	data          []byte
	dataLineCount int
	// joined is the pooled buffer that contains data if there are several data lines. It is nil
	// otherwise, because data then points into the event's own text.
	joined []byte
	// otherLines contains the other fields and the comments, each with a line ending.
	otherLines []byte
}

// parseEvent splits the text of one event, without the blank line that ends it. The caller must
// free the result's joined buffer.
func parseEvent(text []byte) parsedEvent {
	var event parsedEvent
	for len(text) > 0 {
		var line []byte
		line, text = cutLine(text)

		if value, isData := parseDataLine(line); isData {
			event.addData(value)
			continue
		}
		event.otherLines = append(event.otherLines, line...)
		// The last line of an unfinished event may have no line ending.
		if lacksEnding := len(bytes.TrimRight(line, "\r\n")) == len(line); lacksEnding {
			event.otherLines = append(event.otherLines, '\n')
		}
	}
	return event
}

// addData appends the value of a data line to the event's data. Most events have only one data
// line, so the data is not copied until a second line arrives.
func (e *parsedEvent) addData(value []byte) {
	e.dataLineCount++
	if e.dataLineCount == 1 {
		e.data = value
		return
	}

	if e.dataLineCount == 2 {
		e.joined = buffer.Append(e.joined, e.data)
	}
	e.joined = buffer.Append(e.joined, "\n")
	e.joined = buffer.Append(e.joined, value)
	e.data = e.joined
}

// parseDataLine reports whether a line of an event is a data field, and if so returns its value
// without the optional leading space and the line ending.
func parseDataLine(line []byte) (value []byte, isData bool) {
	field, value, _ := bytes.Cut(bytes.TrimRight(line, "\r\n"), []byte(":"))
	return bytes.TrimPrefix(value, []byte(" ")), string(field) == "data"
}

// cutLine splits text after its first CRLF, CR or LF. If there is none, line is all of text.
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

// indexLineEnd returns the index of the first CR or LF in text, or -1. It searches in windows that
// double in size. Otherwise, in a text that uses only one of the two bytes, the search for the
// other would run to the end of the text for every line.
func indexLineEnd(text []byte) int {
	start := 0
	for size := firstSearchWindow; start < len(text); size *= 2 {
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
		start += size
	}
	return -1
}

package diagnose

import (
	"bufio"
	"bytes"
	"io"
)

// event is a server-sent event that has data.
type event struct{ name, data string }

// findEvent returns the first event that is wanted, without waiting for anything after it.
// At the stream's end it returns io.EOF. The caller bounds the stream.
func findEvent(stream io.Reader, wanted func(event) bool) (event, error) {
	var (
		in         = bufio.NewReader(stream)
		line, data []byte
		name       string
		previous   byte
		begun      bool
	)
	for {
		b, err := in.ReadByte()
		if err != nil {
			return event{}, err
		}
		endsCRLF := previous == '\r' && b == '\n'
		if previous = b; endsCRLF {
			continue
		}
		if b != '\r' && b != '\n' {
			line = append(line, b)
			continue
		}
		if !begun {
			line, begun = bytes.TrimPrefix(line, []byte(byteOrderMark)), true
		}
		field, value, _ := bytes.Cut(line, []byte(":"))
		switch value = bytes.TrimPrefix(value, []byte(" ")); {
		case string(field) == "event":
			name = string(value)
		case string(field) == "data":
			data = append(append(data, value...), '\n')
		case len(line) == 0:
			if len(data) > 0 {
				if e := (event{name, string(data[:len(data)-1])}); wanted(e) {
					return e, nil
				}
			}
			name, data = "", nil
		}
		line = line[:0]
	}
}

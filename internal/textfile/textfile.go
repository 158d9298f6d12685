// Package textfile reads small text files as editors and shells save them.
package textfile

import (
	"bytes"
	"encoding/binary"
	"errors"
	"fmt"
	"io"
	"os"
	"slices"
	"strings"
	"unicode/utf16"
	"unicode/utf8"
)

// MaxSize is the largest file that is read, in bytes.
const MaxSize = 1 << 20

// Read returns the text of the file at path, as Decode does.
func Read(path string) (string, error) {
	// Opening a named pipe or a terminal would wait without end.
	info, err := os.Stat(path)
	if err != nil {
		return "", err
	}
	if !info.Mode().IsRegular() {
		return "", fmt.Errorf("%s is not a regular file", path)
	}
	file, err := os.Open(path)
	if err != nil {
		return "", err
	}
	defer func() { _ = file.Close() }()
	text, err := Decode(file)
	if err != nil {
		return "", fmt.Errorf("%s: %w", path, err)
	}
	return text, nil
}

// Decode returns UTF-8 or UTF-16 text as UTF-8, with LF for line ends, and
// without a byte-order mark or white space at either end.
func Decode(r io.Reader) (string, error) {
	data, err := io.ReadAll(io.LimitReader(r, MaxSize+1))
	if err != nil {
		return "", err
	}
	if len(data) > MaxSize {
		return "", errors.New("larger than 1 MiB")
	}
	text := string(data)
	if order := detectUTF16(data); order != nil {
		if text, err = decodeUTF16(data, order); err != nil {
			return "", err
		}
	}
	if !utf8.ValidString(text) || strings.ContainsRune(text, 0) {
		return "", errors.New("not UTF-8 or UTF-16 text; save it as UTF-8")
	}
	// Joining files, such as certificates, leaves a mark at the start of each.
	text = strings.NewReplacer("\r\n", "\n", "\r", "\n", "\uFEFF", "").Replace(text)
	return strings.TrimSpace(text), nil
}

// detectUTF16 goes by the byte-order mark or, without one, by the zero byte of
// a first ASCII character. It returns nil for anything else.
func detectUTF16(data []byte) binary.ByteOrder {
	switch {
	case len(data) < 2:
		return nil
	case bytes.HasPrefix(data, []byte{0xFF, 0xFE}), data[0] != 0 && data[1] == 0:
		return binary.LittleEndian
	case bytes.HasPrefix(data, []byte{0xFE, 0xFF}), data[0] == 0 && data[1] != 0:
		return binary.BigEndian
	}
	return nil
}

func decodeUTF16(data []byte, order binary.ByteOrder) (string, error) {
	// A Unix tool that adds a final newline adds a single byte.
	if len(data)%2 == 1 {
		data = bytes.TrimSuffix(data, []byte("\n"))
	}
	units := make([]uint16, len(data)/2)
	for i := range units {
		units[i] = order.Uint16(data[2*i:])
	}
	runes := utf16.Decode(units)
	if len(data)%2 == 1 || slices.Contains(runes, utf8.RuneError) {
		return "", errors.New("broken UTF-16 text; save it as UTF-8")
	}
	return string(runes), nil
}

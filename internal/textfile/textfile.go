// Package textfile reads small text files, such as secrets, tokens, keys and certificates, in any of
// the encodings and line endings that editors and shells save. The commands use it, as does the code
// that loads the files that a config names.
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

// MaxSize is the size in bytes of the largest input that Read and Decode accept.
const MaxSize = 1 << 20

// Read returns the text of the regular file at path, normalized as by Decode. Its errors name the
// path.
func Read(path string) (string, error) {
	// Opening a named pipe or a terminal could block forever.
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

// Decode reads UTF-8 or UTF-16 text and returns it as UTF-8, with LF line endings, no byte-order
// marks, and no white space at either end. It returns an error for input that is larger than MaxSize,
// is in another encoding, or contains a NUL.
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
		text, err = decodeUTF16(data, order)
		if err != nil {
			return "", err
		}
	}
	if !utf8.ValidString(text) || strings.ContainsRune(text, 0) {
		return "", errors.New("not UTF-8 or UTF-16 text; save it as UTF-8")
	}

	// A byte-order mark can be anywhere, because concatenating files, such as certificates, keeps the
	// mark at the start of each.
	text = strings.NewReplacer("\r\n", "\n", "\r", "\n", "\uFEFF", "").Replace(text)
	return strings.TrimSpace(text), nil
}

// detectUTF16 returns the byte order of data if data looks like UTF-16, and otherwise nil. It goes by
// the byte-order mark or, without one, by the zero byte of a first character that is ASCII.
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

// decodeUTF16 converts UTF-16 to UTF-8. It returns an error for an odd number of bytes, unless the
// last is a newline, which it drops. It also returns an error for an unpaired surrogate or U+FFFD,
// which it can't tell apart.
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

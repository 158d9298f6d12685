package testbed

import (
	"encoding/json"
	"io"
	"log"
	"strings"
	"testing"
	"time"
	"unicode/utf16"
)

func Eventually(t *testing.T, what string, holds func() bool) {
	t.Helper()
	for deadline := time.Now().Add(Timeout); !holds(); time.Sleep(20 * time.Millisecond) {
		if time.Now().After(deadline) {
			t.Fatalf("gave up waiting for %s", what)
		}
	}
}

// Must is for calls that fail only if the test itself is broken.
func Must[T any](value T, err error) T {
	if err != nil {
		panic(err)
	}
	return value
}

func ToJSON(value any) string { return string(Must(json.Marshal(value))) }

// QuietLog is for a server whose failed handshakes are part of the test.
var QuietLog = log.New(io.Discard, "", 0)

// FileEncodings are the ways in which editors and shells save one text.
func FileEncodings(text string) map[string]string {
	inUTF16 := func(text string, bigEndian bool) string {
		var data []byte
		for _, unit := range utf16.Encode([]rune(text)) {
			if bigEndian {
				unit = unit>>8 | unit<<8
			}
			data = append(data, byte(unit), byte(unit>>8))
		}
		return string(data)
	}
	windows := strings.ReplaceAll(text+"\n", "\n", "\r\n")
	return map[string]string{
		"clean": text, "final newlines": text + "\n\n", "CRLF": windows, "byte-order mark": "\uFEFF" + windows,
		"UTF-16LE": inUTF16("\uFEFF"+windows, false), "UTF-16BE": inUTF16("\uFEFF"+text, true), "UTF-16 without a mark": inUTF16(text, false),
	}
}

// Tamper returns sealed text with one character changed.
func Tamper(text string) string {
	i, letter := len(text)/2, "A"
	if text[i] == 'A' {
		letter = "B"
	}
	return text[:i] + letter + text[i+1:]
}

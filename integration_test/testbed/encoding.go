package testbed

import (
	"crypto/sha256"
	"encoding/base64"
	"encoding/binary"
	"encoding/json"
	"strings"
	"unicode/utf16"
)

// ToJSON returns value as JSON, and panics if it can't be encoded.
func ToJSON(value any) string { return string(Must(json.Marshal(value))) }

// Base64URL returns data in base64url without padding, as JWTs and JWKs have it.
func Base64URL(data []byte) string { return base64.RawURLEncoding.EncodeToString(data) }

// Base64SHA256 returns the SHA-256 hash of text in base64url, which is the form of a DPoP proof's
// ath claim and of a thumbprint.
func Base64SHA256(text string) string {
	sum := sha256.Sum256([]byte(text))
	return Base64URL(sum[:])
}

// Tamper returns text with its middle character changed to another base64 letter, so that a sealed
// or signed value is still well formed but not authentic.
func Tamper(text string) string {
	middle := len(text) / 2
	replacement := "A"
	if text[middle] == 'A' {
		replacement = "B"
	}
	return text[:middle] + replacement + text[middle+1:]
}

// FileEncodings returns the file contents that various editors and shells produce when they save
// text, keyed by a name for each encoding.
func FileEncodings(text string) map[string]string {
	const byteOrderMark = "\uFEFF"
	withCRLF := strings.ReplaceAll(text+"\n", "\n", "\r\n")
	return map[string]string{
		"clean":                 text,
		"final newlines":        text + "\n\n",
		"CRLF":                  withCRLF,
		"byte-order mark":       byteOrderMark + withCRLF,
		"UTF-16LE":              encodeUTF16(byteOrderMark+withCRLF, binary.LittleEndian),
		"UTF-16BE":              encodeUTF16(byteOrderMark+text, binary.BigEndian),
		"UTF-16 without a mark": encodeUTF16(text, binary.LittleEndian),
	}
}

// encodeUTF16 returns the bytes of text in UTF-16. It adds no byte-order mark.
func encodeUTF16(text string, order binary.AppendByteOrder) string {
	var data []byte
	for _, unit := range utf16.Encode([]rune(text)) {
		data = order.AppendUint16(data, unit)
	}
	return string(data)
}

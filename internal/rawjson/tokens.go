package rawjson

import (
	"encoding/binary"
	"math/bits"
	"strings"
	"unicode/utf16"
	"unicode/utf8"
)

// The endOf functions take the offset at which a token starts, and return that of its end, or failed.

// peek returns 0, which no token holds, past the end.
func peek(data []byte, i int) byte {
	if uint(i) < uint(len(data)) {
		return data[i]
	}
	return 0
}

// skipSpace returns the first offset from i on that is not white space.
func skipSpace(data []byte, i int) int {
	for uint(i) < uint(len(data)) && data[i] <= ' ' && (data[i] == ' ' || data[i] == '\n' || data[i] == '\t' || data[i] == '\r') {
		i++
	}
	return i
}

func endOfLiteral(data []byte, i int, word string) int {
	if end := i + len(word); end <= len(data) && string(data[i:end]) == word {
		return end
	}
	return failed
}

func endOfNumber(data []byte, i int) int {
	if peek(data, i) == '-' {
		i++
	}
	if peek(data, i) == '0' {
		i++
	} else {
		i = endOfDigits(data, i)
	}
	if peek(data, i) == '.' {
		i = endOfDigits(data, i+1)
	}
	if c := peek(data, i); c == 'e' || c == 'E' {
		if c = peek(data, i+1); c == '+' || c == '-' {
			i++
		}
		i = endOfDigits(data, i+1)
	}
	return i
}

func endOfDigits(data []byte, start int) int {
	i := start
	for peek(data, i)-'0' <= 9 {
		i++
	}
	if i == start {
		return failed
	}
	return i
}

// endOfString leaves UTF-8 to Read.
func endOfString(data []byte, start int, mode Mode) (end int, escaped bool) {
	for i := start + 1; ; {
		for ; i+8 <= len(data); i += 8 {
			if found := findSpecialBytes(binary.LittleEndian.Uint64(data[i : i+8])); found != 0 {
				i += bits.TrailingZeros64(found) / 8
				break
			}
		}
		switch c := peek(data, i); {
		case c == '"':
			return i + 1, escaped
		case c < ' ':
			return failed, false
		case c != '\\':
			i++ // one of the data's last bytes
		case isShortEscape[peek(data, i+1)]:
			if i, escaped = i+2, true; i-start > longStringLength {
				i = skipEscapedText(data, i)
			}
		default:
			if i, escaped = endOfUnicodeEscape(data, i, mode), true; i == failed {
				return failed, false
			}
		}
	}
}

var isShortEscape = [256]bool{'"': true, '\\': true, '/': true, 'b': true, 'f': true, 'n': true, 'r': true, 't': true}

// findSpecialBytes looks at eight bytes at once. Its lowest set bit is in the first that is a quote, a
// backslash or a control character: the first from which one of the subtractions borrows.
func findSpecialBytes(word uint64) uint64 {
	const each = 0x0101010101010101
	quotes, backslashes := word^(each*'"'), word^(each*'\\')
	return ((quotes - each) | (backslashes - each) | (word - each*' ')) &^ word & (each * 0x80)
}

// longStringLength is the length from which passText pays.
const longStringLength = 128

// stopPairs is 1 for two bytes of a string that passText leaves to its caller. Two backslashes
// are among them, so in what it passes a byte is escaped just if a backslash precedes it.
var stopPairs = func() (table [1 << 16]uint8) {
	for pair := range table {
		before, c := byte(pair), byte(pair>>8)
		if before == '\\' && (c == '\\' || !isShortEscape[c]) || before != '\\' && (c == '"' || c < ' ') {
			table[pair] = 1
		}
	}
	return table
}()

// skipEscapedText passes over the plain text and short escapes that follow an escape, eight bytes at a time. Source
// code has an escape every few bytes, at each of which endOfString would mispredict a branch.
func skipEscapedText(data []byte, i int) int {
	rest := data[i-1:] // its first byte has been passed
	if rest[0] == '\\' {
		return i
	}
	for len(rest) > 8 {
		stop := func(at int) uint8 { return stopPairs[binary.LittleEndian.Uint16(rest[at:])] }
		if stop(0)|stop(1)|stop(2)|stop(3)|stop(4)|stop(5)|stop(6)|stop(7) != 0 {
			break
		}
		rest = rest[8:]
	}
	if i = len(data) - len(rest); rest[0] == '\\' {
		return i // in the middle of an escape
	}
	return i + 1
}

// endOfUnicodeEscape reads a \u escape. In Strict mode, half a surrogate pair must have its other half.
func endOfUnicodeEscape(data []byte, i int, mode Mode) int {
	switch unit := codeUnit(data, i); {
	case unit < 0:
		return failed
	case mode == Lenient || !utf16.IsSurrogate(unit):
		return i + 6
	case utf16.DecodeRune(unit, codeUnit(data, i+6)) == utf8.RuneError:
		return failed
	}
	return i + 12
}

// codeUnit is negative if there is no such escape.
func codeUnit(data []byte, i int) rune {
	if i+6 > len(data) || data[i] != '\\' || data[i+1] != 'u' {
		return failed
	}
	return rune(hexDigits[data[i+2]])<<12 | rune(hexDigits[data[i+3]])<<8 | rune(hexDigits[data[i+4]])<<4 | rune(hexDigits[data[i+5]])
}

// hexDigits has -1 for any other byte.
var hexDigits = func() (values [256]int8) {
	for c := range values {
		values[c] = int8(strings.IndexByte("0123456789abcdef", byte(c)))
		if 'A' <= c && c <= 'F' {
			values[c] = int8(c - 'A' + 10)
		}
	}
	return values
}()

// validUTF8Length returns the length of the valid start of data.
func validUTF8Length(data []byte) (n int) {
	for {
		r, size := utf8.DecodeRune(data[n:])
		if r == utf8.RuneError && size <= 1 {
			return n
		}
		n += size
	}
}

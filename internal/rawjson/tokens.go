package rawjson

// This file is the Reader's tokenizer, which follows the grammar of RFC 8259.

import (
	"encoding/binary"
	"math/bits"
	"strings"
	"unicode/utf16"
	"unicode/utf8"
)

// peek returns data[i], or 0 if i is out of range, as failed is. No JSON token contains a 0 byte, so
// callers need no separate check for the end of the input.
func peek(data []byte, i int) byte {
	if uint(i) < uint(len(data)) {
		return data[i]
	}
	return 0
}

// skipSpace returns the first offset, from i on, that is not JSON white space.
func skipSpace(data []byte, i int) int {
	// The comparison with ' ' settles the usual case, in which there is no white space, in one step.
	for uint(i) < uint(len(data)) && data[i] <= ' ' && isSpace(data[i]) {
		i++
	}
	return i
}

// isSpace reports whether c is JSON white space.
func isSpace(c byte) bool { return c == ' ' || c == '\n' || c == '\t' || c == '\r' }

// endOfLiteral returns the offset after a literal such as "true", or failed if data does not have
// that literal at start.
func endOfLiteral(data []byte, start int, literal string) int {
	end := start + len(literal)
	if end <= len(data) && string(data[start:end]) == literal {
		return end
	}
	return failed
}

// endOfNumber returns the offset after the number at start, or failed if there is no valid number.
func endOfNumber(data []byte, start int) int {
	i := start
	if peek(data, i) == '-' {
		i++
	}
	// Once i is failed, peek returns 0 and the remaining steps leave i unchanged.
	if peek(data, i) == '0' {
		i++
	} else {
		i = endOfDigits(data, i)
	}
	if peek(data, i) == '.' {
		i = endOfDigits(data, i+1)
	}
	if c := peek(data, i); c == 'e' || c == 'E' {
		if sign := peek(data, i+1); sign == '+' || sign == '-' {
			i++
		}
		i = endOfDigits(data, i+1)
	}
	return i
}

// endOfDigits returns the offset after the decimal digits at start, or failed if there are none.
func endOfDigits(data []byte, start int) int {
	i := start
	// The subtraction wraps around for a byte below '0'.
	for peek(data, i)-'0' <= 9 {
		i++
	}
	if i == start {
		return failed
	}
	return i
}

// endOfString returns the offset after the string whose opening quote is at start, or failed if the
// string is invalid. It does not validate UTF-8, which Read does for the whole input.
func endOfString(data []byte, start int, mode Mode) (end int, hasEscapes bool) {
	i := start + 1
	for {
		// Skip plain text, eight bytes at a time.
		for ; i+8 <= len(data); i += 8 {
			if found := findSpecialBytes(binary.LittleEndian.Uint64(data[i : i+8])); found != 0 {
				i += bits.TrailingZeros64(found) / 8
				break
			}
		}

		switch c := peek(data, i); {
		case c == '"':
			return i + 1, hasEscapes
		case c < ' ':
			return failed, false
		case c != '\\':
			// This is plain text among the input's last seven bytes, which the loop above can't read.
			i++
		case isShortEscape[peek(data, i+1)]:
			hasEscapes = true
			i += 2
			if i-start > longStringLength {
				i = skipEscapedText(data, i)
			}
		default:
			hasEscapes = true
			i = endOfUnicodeEscape(data, i, mode)
			if i == failed {
				return failed, false
			}
		}
	}
}

// isShortEscape is true for each byte that forms a complete escape after a backslash, as n does.
var isShortEscape = [256]bool{'"': true, '\\': true, '/': true, 'b': true, 'f': true, 'n': true, 'r': true, 't': true}

// findSpecialBytes searches eight bytes of a string at once for a quote, a backslash or a control
// character. It returns 0 if there is none. Otherwise the result's lowest set bit lies in the first
// such byte, and its higher bits mean nothing.
func findSpecialBytes(word uint64) uint64 {
	// Multiplying a byte by eachByte repeats it in all eight positions.
	const eachByte = 0x0101010101010101
	const highBits = eachByte * 0x80

	// The XOR turns each wanted byte into 0. A subtraction then borrows, and so sets the high bit, at a
	// byte that is 0, or in the third case below ' '.
	quotes := (word ^ (eachByte * '"')) - eachByte
	backslashes := (word ^ (eachByte * '\\')) - eachByte
	controls := word - eachByte*' '

	// A byte whose high bit was set to begin with is not ASCII, and is not special.
	return (quotes | backslashes | controls) &^ word & highBits
}

// longStringLength is the offset into a string from which skipEscapedText is worth calling.
const longStringLength = 128

// stopPairs is 1 for each pair of adjacent bytes at which skipEscapedText must stop: an unescaped
// quote or control character, an escape that is not a short one, and two backslashes. Because it
// stops at two backslashes, a byte in the skipped text is escaped exactly if a backslash precedes it.
// The index is the pair as a little-endian uint16.
var stopPairs = func() (table [1 << 16]uint8) {
	for pair := range table {
		first, second := byte(pair), byte(pair>>8)
		var mustStop bool
		if first == '\\' {
			mustStop = second == '\\' || !isShortEscape[second]
		} else {
			mustStop = second == '"' || second < ' '
		}
		if mustStop {
			table[pair] = 1
		}
	}
	return table
}()

// skipEscapedText skips plain text and short escapes, eight bytes at a time, starting just after an
// escape that ends at i. It returns the offset from which endOfString must go on. It exists for text
// such as source code, which has an escape every few bytes, at each of which endOfString would
// mispredict a branch.
func skipEscapedText(data []byte, i int) int {
	// rest[0] is always the last byte that has been skipped, since it is the first half of a pair.
	rest := data[i-1:]
	if rest[0] == '\\' {
		// The escape was \\, whose second backslash would be mistaken for the start of another.
		return i
	}

	for len(rest) > 8 {
		stop := func(offset int) uint8 { return stopPairs[binary.LittleEndian.Uint16(rest[offset:])] }
		if stop(0)|stop(1)|stop(2)|stop(3)|stop(4)|stop(5)|stop(6)|stop(7) != 0 {
			break
		}
		rest = rest[8:]
	}

	last := len(data) - len(rest)
	if rest[0] == '\\' {
		// The last byte starts an escape, which endOfString must read from its beginning.
		return last
	}
	return last + 1
}

// unicodeEscapeLength is the length of one \u escape.
const unicodeEscapeLength = len(`\u0000`)

// endOfUnicodeEscape returns the offset after the \u escape at start, or failed if it is invalid. In
// Strict mode, a UTF-16 surrogate is valid only as part of a pair, and both escapes are consumed.
func endOfUnicodeEscape(data []byte, start int, mode Mode) int {
	unit := codeUnit(data, start)
	if unit < 0 {
		return failed
	}
	end := start + unicodeEscapeLength
	if mode == Lenient || !utf16.IsSurrogate(unit) {
		return end
	}
	if utf16.DecodeRune(unit, codeUnit(data, end)) == utf8.RuneError {
		return failed
	}
	return end + unicodeEscapeLength
}

// codeUnit returns the UTF-16 code unit of the \u escape at i, or a negative number if there is no
// valid escape there.
func codeUnit(data []byte, i int) rune {
	if i+unicodeEscapeLength > len(data) || data[i] != '\\' || data[i+1] != 'u' {
		return failed
	}
	// A -1 from any digit makes the whole result negative.
	return rune(hexDigits[data[i+2]])<<12 |
		rune(hexDigits[data[i+3]])<<8 |
		rune(hexDigits[data[i+4]])<<4 |
		rune(hexDigits[data[i+5]])
}

// hexDigits maps each hexadecimal digit to its value, and every other byte to -1.
var hexDigits = func() (values [256]int8) {
	for c := range values {
		values[c] = int8(strings.IndexByte("0123456789abcdef", byte(c)))
		if 'A' <= c && c <= 'F' {
			values[c] = int8(c - 'A' + 10)
		}
	}
	return values
}()

// validUTF8Length returns the length of the longest prefix of data that is valid UTF-8, which is the
// offset to report for invalid input.
func validUTF8Length(data []byte) int {
	length := 0
	for {
		r, size := utf8.DecodeRune(data[length:])
		if r == utf8.RuneError && size <= 1 {
			return length
		}
		length += size
	}
}

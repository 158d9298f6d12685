package routes

import (
	"slices"
	"strings"

	"github.com/caddymcpauth/caddy-mcp-auth/internal/weburl"
)

// These limit the work on one path, which an unauthenticated caller can send. A path that exceeds a
// limit is refused as ambiguous.
const (
	// maxVariants limits the number of a path's variants, including the path itself.
	maxVariants = 32
	// maxVariantBytes limits a path's length times the number of its variants, if it has several.
	maxVariantBytes = 18 << 10
	// maxWeightedLength limits the length of a path that has an escape, a semicolon or a doubled
	// slash, where each of those counts for oddSequenceWeight extra bytes.
	maxWeightedLength = maxVariantBytes / 2
	// oddSequenceWeight is how many ordinary bytes take as long to process as one such sequence.
	oddSequenceWeight = 16
)

// pathVariants returns an escaped path, followed by its variants, which are the other paths that
// some server could take it for. They come from applying each subset of serverQuirks, in the order
// of that list. It returns nil if they exceed maxVariants or maxVariantBytes.
func pathVariants(path string) []string {
	variants := []string{path}
	for _, quirk := range serverQuirks {
		// The range covers only the variants that existed before this quirk.
		for _, before := range variants {
			if after := quirk(before); !slices.Contains(variants, after) {
				variants = append(variants, after)
			}
		}
		tooLarge := len(variants) > 1 && len(variants)*len(path) > maxVariantBytes
		if len(variants) > maxVariants || tooLarge {
			return nil
		}
	}
	return variants
}

// serverQuirks lists the ways in which a server may interpret an escaped path differently from
// Caddy, which decodes the path once and merges slashes. Each function returns an escaped path that
// Caddy routes as such a server would route the original.
//
// The functions avoid regular expressions, which take milliseconds on a long path. A test compares
// each with the regular expression that defines it.
var serverQuirks = []func(string) string{
	decodeTwice,
	backslashesToSlashes,
	dropParameters,
	cutAtDelimiter,
	trimSegments,
	dropHost,
	keepEmptySegments,
	keepEncodedSlashes,
	keepNeedlessEscapes,
}

// decodeTwice removes one level of double escaping, so that %2561 becomes %61. It models a server
// that decodes the path twice.
func decodeTwice(path string) string {
	return replaceIfFollowedBy(path, "%25", "%", func(rest string) bool { return hexPairValue(rest) >= 0 })
}

// backslashesToSlashes turns each escaped backslash into a slash, as IIS does.
func backslashesToSlashes(path string) string {
	path = strings.ReplaceAll(path, "%5C", "/")
	return strings.ReplaceAll(path, "%5c", "/")
}

// dropParameters ends each segment at its first semicolon, escaped or not, so that /a;x/b becomes
// /a/b. It models Tomcat and Jetty.
func dropParameters(path string) string {
	if !containsAnyOf(path, ";", "%3B", "%3b") {
		return path
	}
	kept := make([]byte, 0, len(path))
	inParameters := false
	for i := range len(path) {
		if path[i] == '/' {
			inParameters = false
		} else if path[i] == ';' || escapeAt(path, i) == ';' {
			inParameters = true
		}
		if !inParameters {
			kept = append(kept, path[i])
		}
	}
	return string(kept)
}

// cutAtDelimiter ends the whole path at its first semicolon, or at an escaped ;, ?, # or NUL. It
// models Fastify, and any server that decodes a URL before parsing it.
func cutAtDelimiter(path string) string {
	for _, delimiter := range [...]string{";", "%3B", "%3b", "%3F", "%3f", "%23", "%00"} {
		path, _, _ = strings.Cut(path, delimiter)
	}
	return path
}

// trimSegments removes dots, and escaped spaces and control characters, from the end of each
// segment. It models Windows, and Python, where a regular expression's $ matches before a final
// newline.
func trimSegments(path string) string {
	if !containsAnyOf(path, ".", "%20", "%0", "%1") {
		return path
	}
	kept := make([]byte, 0, len(path))
	// trimmedLen is the length to which kept is cut back if the segment ends here.
	trimmedLen := 0
	for i := 0; i < len(path); i++ {
		escaped := escapeAt(path, i)
		switch {
		case 0 <= escaped && escaped <= ' ':
			kept = append(kept, path[i:i+3]...)
			i += 2
		case path[i] == '.':
			kept = append(kept, '.')
		case path[i] == '/':
			kept = append(kept[:trimmedLen], '/')
			trimmedLen = len(kept)
		default:
			kept = append(kept, path[i])
			trimmedLen = len(kept)
		}
	}
	return string(kept[:trimmedLen])
}

// dropHost turns //host/path into /path, as a server does that parses the target with JavaScript's
// new URL().
func dropHost(path string) string {
	if !strings.HasPrefix(path, "//") {
		return path
	}
	_, rest, _ := strings.Cut(strings.TrimLeft(path, "/"), "/")
	return "/" + rest
}

// keepEmptySegments models Express, which does not merge doubled slashes. It puts a NUL, which no
// route names, between the two slashes, so that Caddy does not merge them either.
func keepEmptySegments(path string) string { return strings.ReplaceAll(path, "//", "/%00/") }

// keepEncodedSlashes models nearly all servers, for which %2F does not separate segments. It escapes
// each %2F once more, so that Caddy does not decode it to a slash.
func keepEncodedSlashes(path string) string {
	path = strings.ReplaceAll(path, "%2F", "%252F")
	return strings.ReplaceAll(path, "%2f", "%252F")
}

// keepNeedlessEscapes models Express, which routes before it decodes, so that /%74eam is not /team.
// It escapes once more each escape of a character that needs no escaping.
func keepNeedlessEscapes(path string) string {
	return replaceIfFollowedBy(path, "%", "%25", func(rest string) bool {
		escaped := hexPairValue(rest)
		return escaped >= 0 && isPathChar(byte(escaped))
	})
}

// isPathChar reports whether c may appear unescaped in a path segment (pchar in RFC 3986 section
// 3.3).
func isPathChar(c byte) bool {
	isAlphanumeric := 'a' <= c && c <= 'z' || 'A' <= c && c <= 'Z' || '0' <= c && c <= '9'
	return isAlphanumeric || strings.IndexByte("-._~!$&'()*+,;=:@", c) >= 0
}

// replaceIfFollowedBy replaces each occurrence of old in path for which accepts, called with the
// rest of the path after that occurrence, returns true.
func replaceIfFollowedBy(path, old, replacement string, accepts func(rest string) bool) string {
	var replaced strings.Builder
	copiedTo := 0
	searchedTo := 0
	for {
		i := strings.Index(path[searchedTo:], old)
		if i < 0 {
			return replaced.String() + path[copiedTo:]
		}
		start := searchedTo + i
		searchedTo = start + len(old)
		if accepts(path[searchedTo:]) {
			replaced.WriteString(path[copiedTo:start])
			replaced.WriteString(replacement)
			copiedTo = searchedTo
		}
	}
}

// containsAnyOf reports whether text contains at least one of the substrings.
func containsAnyOf(text string, substrings ...string) bool {
	return slices.ContainsFunc(substrings, func(substring string) bool { return strings.Contains(text, substring) })
}

// escapeAt returns the byte that the percent-escape at path[i] stands for, or a negative number if
// no escape starts there.
func escapeAt(path string, i int) int {
	if path[i] != '%' {
		return -1
	}
	return hexPairValue(path[i+1:])
}

// hexPairValue returns the value of the two hexadecimal digits that text starts with, or a negative
// number if it does not start with two.
func hexPairValue(text string) int {
	if len(text) < 2 {
		return -1
	}
	// A -1 from either digit makes the whole result negative.
	return hexValue(text[0])<<4 | hexValue(text[1])
}

// hexValue returns the value of a hexadecimal digit, or -1 for any other byte.
func hexValue(c byte) int {
	switch {
	case '0' <= c && c <= '9':
		return int(c - '0')
	case 'a' <= c && c <= 'f':
		return int(c-'a') + 10
	case 'A' <= c && c <= 'F':
		return int(c-'A') + 10
	}
	return -1
}

// isTooLong reports whether an escaped path has an escape, a semicolon or a doubled slash, and
// exceeds maxWeightedLength. No real client sends such a path. A path with none of those is never
// too long.
func isTooLong(path string) bool {
	oddSequences := strings.Count(path, "%") + strings.Count(path, ";") + strings.Count(path, "//")
	return oddSequences > 0 && len(path)+oddSequences*oddSequenceWeight > maxWeightedLength
}

// isPlain reports whether an escaped path is one that all servers interpret alike, apart from case.
// A plain path starts with a slash, has only unreserved characters and single slashes, and has no
// segment that ends in a dot, so it has no other variants. lowerCase is meaningful only for a plain
// path, and says that it has no capital.
func isPlain(path string) (plain, lowerCase bool) {
	lowerCase = true
	for i := range len(path) {
		c := path[i]
		isLast := i == len(path)-1
		switch {
		case 'a' <= c && c <= 'z', '0' <= c && c <= '9', c == '-', c == '_', c == '~':
		case 'A' <= c && c <= 'Z':
			lowerCase = false
		case c == '/' && (isLast || path[i+1] != '/'):
		case c == '.' && !isLast && path[i+1] != '/':
		default:
			return false, false
		}
	}
	return strings.HasPrefix(path, "/"), lowerCase
}

// maxDecodings is how often a path may be decoded on its way: by a rewrite, a proxy and a server.
const maxDecodings = 3

// hasDotSegment reports whether a server could find a . or .. segment in an escaped path. It allows
// for decoding up to maxDecodings times, backslashes as separators, spaces and control characters
// around or between the dots, and a segment that is cut short by ;, ?, # or NUL.
func hasDotSegment(path string) bool {
	for range maxDecodings {
		path = weburl.Unescape(path)
	}
	if !strings.Contains(path, ".") {
		return false
	}

	// These describe the current segment so far.
	dots := 0
	hasOtherText := false
	isCutShort := false
	for _, c := range []byte(path + "/") {
		switch {
		case c == '/' || c == '\\':
			if !hasOtherText && (dots == 1 || dots == 2) {
				return true
			}
			dots, hasOtherText, isCutShort = 0, false, false
		case isCutShort || hasOtherText:
			// The rest of the segment can't change the outcome.
		case c == ';' || c == '?' || c == '#' || c == 0:
			isCutShort = true
		case c == '.':
			dots++
		case c > ' ':
			hasOtherText = true
		}
	}
	return false
}

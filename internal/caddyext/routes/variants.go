package routes

import (
	"slices"
	"strings"

	"github.com/caddymcpauth/caddy-mcp-auth/internal/weburl"
)

// These bound the work on one path, which anyone can ask for. A path that has more is ambiguous.
const (
	maxVariants       = 32
	maxVariantBytes   = 18 << 10            // its length times the number of its readings, if there are several
	maxWeightedLength = maxVariantBytes / 2 // the weightedLength of a path with an escape, a semicolon or a doubled slash
	oddSequenceWeight = 16                  // each of those takes about as long to read as this many other bytes
)

// serverQuirks are the ways in which a server's reading of an escaped path departs from Caddy's,
// which decodes it once and merges slashes. Each gives a path that Caddy reads as that server would.
// They use no regular expressions, which take milliseconds over a long path. A test holds each to its expression.
var serverQuirks = []func(string) string{
	decodeTwice,
	backslashesToSlashes, // IIS
	dropParameters,       // Tomcat, Jetty
	cutAtDelimiter,       // Fastify, and whatever decodes before it parses
	trimSegments,         // Windows, and Python, whose $ matches before a newline
	dropHost,             // new URL()
	keepEmptySegments,    // Express
	keepEncodedSlashes,   // nearly all
	keepNeedlessEscapes,  // Express, which routes before it decodes
}

func decodeTwice(path string) string {
	return replaceIfFollowedBy(path, "%25", "%", func(rest string) bool { return hexPairValue(rest) >= 0 })
}

func backslashesToSlashes(path string) string {
	path = strings.ReplaceAll(path, "%5C", "/")
	return strings.ReplaceAll(path, "%5c", "/")
}

// dropParameters ends each segment at its first semicolon.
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

func cutAtDelimiter(path string) string {
	for _, delimiter := range [...]string{";", "%3B", "%3b", "%3F", "%3f", "%23", "%00"} {
		path, _, _ = strings.Cut(path, delimiter)
	}
	return path
}

// trimSegments takes dots, spaces and control characters off the end of each segment.
func trimSegments(path string) string {
	if !containsAnyOf(path, ".", "%20", "%0", "%1") {
		return path
	}
	kept := make([]byte, 0, len(path))
	end := 0 // of what is kept if the segment ends here
	for i := 0; i < len(path); i++ {
		switch c := escapeAt(path, i); {
		case 0 <= c && c <= ' ':
			kept = append(kept, path[i:i+3]...)
			i += 2
		case path[i] == '.':
			kept = append(kept, '.')
		case path[i] == '/':
			kept = append(kept[:end], '/')
			end = len(kept)
		default:
			kept = append(kept, path[i])
			end = len(kept)
		}
	}
	return string(kept[:end])
}

// dropHost reads //host/path as /path.
func dropHost(path string) string {
	if !strings.HasPrefix(path, "//") {
		return path
	}
	_, rest, _ := strings.Cut(strings.TrimLeft(path, "/"), "/")
	return "/" + rest
}

// keepEmptySegments fills them with what no route names, so that Caddy does not merge their slashes.
func keepEmptySegments(path string) string { return strings.ReplaceAll(path, "//", "/%00/") }

func keepEncodedSlashes(path string) string {
	path = strings.ReplaceAll(path, "%2F", "%252F")
	return strings.ReplaceAll(path, "%2f", "%252F")
}

// keepNeedlessEscapes escapes once more each escape of a character that may stand in a segment as it is.
func keepNeedlessEscapes(path string) string {
	return replaceIfFollowedBy(path, "%", "%25", func(rest string) bool {
		c := hexPairValue(rest)
		return c >= 0 && isPathChar(byte(c))
	})
}

// isPathChar follows pchar in RFC 3986 section 3.3.
func isPathChar(c byte) bool {
	isAlphanumeric := 'a' <= c && c <= 'z' || 'A' <= c && c <= 'Z' || '0' <= c && c <= '9'
	return isAlphanumeric || strings.IndexByte("-._~!$&'()*+,;=:@", c) >= 0
}

// replaceIfFollowedBy replaces old wherever wanted accepts the text that follows it.
func replaceIfFollowedBy(path, old, replacement string, wanted func(rest string) bool) string {
	var replaced strings.Builder
	copied := 0
	for end := 0; ; {
		i := strings.Index(path[end:], old)
		if i < 0 {
			break
		}
		end += i + len(old)
		if wanted(path[end:]) {
			replaced.WriteString(path[copied : end-len(old)])
			replaced.WriteString(replacement)
			copied = end
		}
	}
	return replaced.String() + path[copied:]
}

func containsAnyOf(text string, parts ...string) bool {
	return slices.ContainsFunc(parts, func(part string) bool { return strings.Contains(text, part) })
}

// escapeAt returns the byte that an escape at path[i] stands for, or a negative number if none starts there.
func escapeAt(path string, i int) int {
	if path[i] != '%' {
		return -1
	}
	return hexPairValue(path[i+1:])
}

// hexPairValue is negative unless text starts with two hexadecimal digits.
func hexPairValue(text string) int {
	if len(text) < 2 {
		return -1
	}
	return hexValue(text[0])<<4 | hexValue(text[1])
}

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

// weightedLength returns an escaped path's length, with more for each escape, semicolon and doubled slash.
func weightedLength(path string) int {
	oddities := strings.Count(path, "%") + strings.Count(path, ";") + strings.Count(path, "//")
	return len(path) + oddities*oddSequenceWeight
}

// isTooLong reports whether an escaped path is too long for its spelling. No real client sends such a path.
func isTooLong(path string) bool {
	length := weightedLength(path)
	return length > maxWeightedLength && length > len(path)
}

// pathVariants returns an escaped path and what each combination of quirks makes of it, or nil if those are too many.
func pathVariants(path string) []string {
	all := []string{path}
	for _, quirk := range serverQuirks {
		for _, before := range all {
			if after := quirk(before); !slices.Contains(all, after) {
				all = append(all, after)
			}
		}
		if len(all) > maxVariants || len(all) > 1 && len(all)*len(path) > maxVariantBytes {
			return nil
		}
	}
	return all
}

// isPlain reports whether a path has only what every server reads alike, but for case. It spares nearly all requests the rest.
func isPlain(path string) (plain, lower bool) {
	lower = true
	for i := range len(path) {
		switch c, last := path[i], i == len(path)-1; {
		case 'a' <= c && c <= 'z', '0' <= c && c <= '9', c == '-', c == '_', c == '~':
		case 'A' <= c && c <= 'Z':
			lower = false
		case c == '/' && (last || path[i+1] != '/'):
		case c == '.' && !last && path[i+1] != '/':
		default:
			return false, false
		}
	}
	return strings.HasPrefix(path, "/"), lower
}

// maxDecodings is how often a path may be decoded on its way: by a rewrite, a proxy and a server.
const maxDecodings = 3

// hasDotSegment reports whether any server could find . or .. in an escaped path.
func hasDotSegment(path string) bool {
	for range maxDecodings {
		path = weburl.Unescape(path)
	}
	if !strings.Contains(path, ".") {
		return false
	}
	dots := 0      // in this segment so far
	other := false // the segment has more than dots and white space
	ended := false // a server may have taken the segment to end already
	for _, c := range []byte(path + "/") {
		switch {
		case c == '/' || c == '\\':
			if !other && (dots == 1 || dots == 2) {
				return true
			}
			dots, other, ended = 0, false, false
		case ended || other:
		case c == ';' || c == '?' || c == '#' || c == 0:
			ended = true
		case c == '.':
			dots++
		case c > ' ':
			other = true
		}
	}
	return false
}

// knownPathKey is the same for all paths that a lenient server takes for one.
func knownPathKey(path string) string {
	return strings.ToLower(strings.TrimSuffix(weburl.Unescape(path), "/"))
}

package routes

import (
	"regexp"
	"slices"
	"strings"

	"github.com/caddymcpauth/caddy-mcp-auth/internal/weburl"
)

// These bound the work on one path, which anyone can ask for. A path that has more is ambiguous.
const (
	maxReadings     = 32
	maxReadingBytes = maxReadings << 10 // its length times the number of its readings, if there are several
)

// quirks are the ways in which a server's reading of an escaped path departs from Caddy's,
// which decodes it once and merges slashes. Each gives a path that Caddy reads as that server would.
var quirks = []func(string) string{
	replacing(`%25([0-9A-Fa-f]{2})`, "%$1"),         // it decodes twice
	replacing(`(?i)%5C`, "/"),                       // a backslash is a slash: IIS
	replacing(`(?i)(;|%3B)[^/]*`, ""),               // a segment ends at its parameters: Tomcat, Jetty
	replacing(`(?i)(;|%3B|%3F|%23|%00).*`, ""),      // the path ends there: Fastify, and whatever decodes before it parses
	replacing(`(\.|%20|%[01].)+(/|$)`, "$2"),        // Windows trims a segment, and Python's $ matches before a newline
	replacing(`^//+[^/]*/?`, "/"),                   // //host/path: new URL()
	replacing(`//`, "/%00/"),                        // it does not merge slashes: Express
	replacing(`(?i)%2F`, "%252F"),                   // an encoded slash is no slash: nearly all
	replacing(`(?i)%(`+needlessEscape+`)`, "%25$1"), // it routes before it decodes: Express
}

// needlessEscape matches the hex of a character that may stand in a segment as it is.
const needlessEscape = `2[146-9A-E]|3[0-9ABD]|[46][1-9A-F]|[57][0-9A]|40|5F|7E`

func replacing(pattern, with string) func(string) string {
	compiled := regexp.MustCompile(pattern)
	return func(path string) string { return compiled.ReplaceAllString(path, with) }
}

// readings returns an escaped path and what each combination of quirks makes of it, or nil if those are too many.
func readings(path string) []string {
	all := []string{path}
	for _, quirk := range quirks {
		for _, before := range all {
			if after := quirk(before); !slices.Contains(all, after) {
				all = append(all, after)
			}
		}
		if len(all) > maxReadings || len(all) > 1 && len(all)*len(path) > maxReadingBytes {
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
	for segment := range strings.FieldsFuncSeq(path, func(r rune) bool { return r == '/' || r == '\\' }) {
		if end := strings.IndexAny(segment, ";?#\x00"); end >= 0 {
			segment = segment[:end]
		}
		segment = strings.Map(func(r rune) rune {
			if r <= ' ' {
				return -1
			}
			return r
		}, segment)
		if segment == "." || segment == ".." {
			return true
		}
	}
	return false
}

// placeKey is the same for all paths that a lenient server takes for one.
func placeKey(path string) string {
	return strings.ToLower(strings.TrimSuffix(weburl.Unescape(path), "/"))
}

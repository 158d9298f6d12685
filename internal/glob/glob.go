// Package glob matches the one kind of pattern in the plugin's config, in which * stands for any run
// of characters and nothing else is special. Policy rules, claim conditions, allowed origins and
// mcp_login's redirect URI patterns use it.
package glob

import "strings"

// Pattern is a parsed pattern: the literal pieces of text around each *. Make one with New.
type Pattern []string

// New parses a pattern. Every string is a valid pattern.
func New(text string) Pattern { return strings.Split(text, "*") }

// Matches reports whether the pattern matches the whole of text. Case matters.
func (p Pattern) Matches(text string) bool {
	if len(p) == 1 {
		return text == p[0]
	}

	prefix, middle, suffix := p[0], p[1:len(p)-1], p[len(p)-1]
	rest, found := strings.CutPrefix(text, prefix)
	if !found {
		return false
	}
	// Taking the earliest occurrence of each piece leaves the most text for the later pieces.
	for _, piece := range middle {
		_, rest, found = strings.Cut(rest, piece)
		if !found {
			return false
		}
	}
	return strings.HasSuffix(rest, suffix)
}

// LowerASCII lowers the case of A to Z only, for text such as an email address that is compared
// without regard to case. strings.ToLower would turn the Kelvin sign into k, and so let a different
// address pass as an allowed one.
func LowerASCII(text string) string {
	lower := []byte(text)
	for i, c := range lower {
		if 'A' <= c && c <= 'Z' {
			lower[i] += 'a' - 'A'
		}
	}
	return string(lower)
}

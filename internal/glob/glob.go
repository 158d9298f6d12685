// Package glob has the one kind of pattern in the plugin's config: * matches any run of characters, and nothing else is special.
package glob

import "strings"

// Pattern is a pattern, split at each *.
type Pattern []string

// New returns the Pattern that text spells.
func New(text string) Pattern { return strings.Split(text, "*") }

// Matches reports whether the pattern matches all of text.
func (p Pattern) Matches(text string) bool {
	if len(p) == 1 {
		return text == p[0]
	}
	rest, ok := strings.CutPrefix(text, p[0])
	for _, part := range p[1 : len(p)-1] {
		if !ok {
			return false
		}
		_, rest, ok = strings.Cut(rest, part)
	}
	return ok && strings.HasSuffix(rest, p[len(p)-1])
}

// LowerASCII is for text that compares without case. strings.ToLower would make the Kelvin sign a k.
func LowerASCII(text string) string {
	lower := []byte(text)
	for i, c := range lower {
		if 'A' <= c && c <= 'Z' {
			lower[i] += 'a' - 'A'
		}
	}
	return string(lower)
}

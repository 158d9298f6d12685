package routes

import (
	"regexp/syntax"
	"runtime"
	"slices"
	"strings"
	"unicode/utf8"

	"github.com/caddyserver/caddy/v2/modules/caddyhttp"
)

// requiredLiterals is text that a path must have before a pattern can match it under any caseRule. Looking for
// that text is far cheaper than running the pattern. The zero value rules out no path.
type requiredLiterals struct {
	prefix string   // the path starts with this
	anyOf  []string // unless there are none, the path contains one of these
}

// pathForms has a decoded path in the forms that a walk needs again and again.
type pathForms struct {
	path, lower string

	// These two are empty if Caddy may clean the path in ways that literals do not allow for.
	cleaned    string
	searchText string // where literals are looked for; it ends in a slash, since the rule loosely may add one
}

func newPathForms(path string) pathForms {
	forms := pathForms{path: path, lower: strings.ToLower(path)}
	cleaned := caddyhttp.CleanPath(path, true)
	if !strings.HasPrefix(path, "/") || runtime.GOOS == "windows" && cleaned != caddyhttp.NormalizedPath(path, true) {
		return forms
	}
	forms.cleaned = cleaned
	forms.searchText = foldCase(cleaned)
	if !strings.HasSuffix(cleaned, "/") {
		forms.searchText += "/"
	}
	return forms
}

// foldCase turns everything that a matcher can take for an ASCII letter into that letter in lower case.
// The long s is the only such character that ToLower leaves as it is.
func foldCase(text string) string { return strings.ReplaceAll(strings.ToLower(text), "ſ", "s") }

// foldASCIIPrefix returns text up to its first character outside ASCII, whose cases foldCase does not cover.
func foldASCIIPrefix(text string) string {
	if end := strings.IndexFunc(text, isNotASCII); end >= 0 {
		text = text[:end]
	}
	return foldCase(text)
}

func isNotASCII(r rune) bool { return r >= utf8.RuneSelf }

// literalsOfGlob takes a pattern of the `path` matcher.
func literalsOfGlob(pattern string) requiredLiterals {
	// Caddy compares such a pattern with another form of the path, and a placeholder can turn into any pattern.
	if strings.ContainsAny(pattern, "{%") || strings.Contains(pattern, "//") {
		return requiredLiterals{}
	}
	// What follows a character class or an escape would have to be parsed.
	if end := strings.IndexAny(pattern, `[\`); end >= 0 {
		pattern = pattern[:end]
	}
	pieces := strings.Split(strings.ReplaceAll(pattern, "?", "*"), "*")
	found := requiredLiterals{prefix: foldASCIIPrefix(pieces[0])}
	for _, piece := range pieces[1:] {
		found.anyOf = moreSelective(found.anyOf, []string{foldASCIIPrefix(piece)})
	}
	return found
}

// decisiveLength returns how many bytes at the start of a cleaned path decide whether any of the patterns
// of a `path` matcher match it, under every caseRule. It returns 0 if a pattern is more than a path or a prefix.
func decisiveLength(patterns []string) (length int) {
	for _, pattern := range patterns {
		if strings.ContainsAny(strings.TrimSuffix(pattern, "*"), `*?[\{%`) || strings.Contains(pattern, "//") {
			return 0
		}
		// A character of any size may match one byte of the pattern. One more tells a longer path from an equal one.
		length = max(length, (len(pattern)+1)*utf8.UTFMax)
	}
	return length
}

// literalsOfRegexp takes a pattern of the `path_regexp` matcher.
func literalsOfRegexp(pattern string) requiredLiterals {
	parsed, err := syntax.Parse(pattern, syntax.Perl)
	if err != nil {
		return requiredLiterals{}
	}
	parts := flattenSequence(parsed)
	var prefix string
	if len(parts) > 0 && parts[0].Op == syntax.OpBeginText {
		parts = parts[1:]
		for len(parts) > 0 && parts[0].Op == syntax.OpLiteral {
			prefix += string(parts[0].Rune)
			parts = parts[1:]
		}
	}
	return requiredLiterals{prefix: foldASCIIPrefix(prefix), anyOf: requiredText(parts)}
}

// flattenSequence returns the parts of a regular expression that must match one after another.
func flattenSequence(re *syntax.Regexp) (parts []*syntax.Regexp) {
	if re.Op != syntax.OpConcat && re.Op != syntax.OpCapture {
		return []*syntax.Regexp{re}
	}
	for _, sub := range re.Sub {
		parts = append(parts, flattenSequence(sub)...)
	}
	return parts
}

// requiredText returns strings of which each match of a sequence contains one, or nil if it finds none.
func requiredText(parts []*syntax.Regexp) (best []string) {
	for _, part := range parts {
		switch part.Op {
		case syntax.OpLiteral:
			best = moreSelective(best, []string{foldASCIIPrefix(string(part.Rune))})
		case syntax.OpAlternate:
			best = moreSelective(best, requiredTextOfAny(part.Sub))
		}
	}
	return best
}

func requiredTextOfAny(alternatives []*syntax.Regexp) (all []string) {
	for _, alternative := range alternatives {
		required := requiredText(flattenSequence(alternative))
		if required == nil {
			return nil
		}
		all = append(all, required...)
	}
	return all
}

// moreSelective returns the list whose shortest string is longer, since fewer paths contain that.
func moreSelective(a, b []string) []string {
	if shortestLength(b) > shortestLength(a) {
		return b
	}
	return a
}

func shortestLength(list []string) int {
	if len(list) == 0 {
		return 0
	}
	return len(slices.MinFunc(list, func(a, b string) int { return len(a) - len(b) }))
}

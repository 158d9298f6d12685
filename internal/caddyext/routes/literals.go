package routes

// This file avoids running path patterns, in two ways. mayMatch rules a pattern out by the literal
// text that it requires, which makes a check 3 to 10 times faster among 100 globs or regular
// expressions that have no prefix for the index to use. shortenedPath gives a pattern only the start
// of a long path, which halves the time for a path of 16 KB.

import (
	"regexp/syntax"
	"runtime"
	"slices"
	"strings"
	"unicode/utf8"

	"github.com/caddyserver/caddy/v2/modules/caddyhttp"
)

// requiredLiterals is text that a path's searchText must have if a pattern is to match the path in
// any matchMode. Searching for the text is far cheaper than running the pattern. The zero value
// rules out no path.
type requiredLiterals struct {
	// prefix is what the path must start with.
	prefix string
	// anyOf, unless it is nil, has strings of which the path must contain at least one.
	anyOf []string
}

// pathForms has the forms of a decoded path that a walk needs for each matcher.
type pathForms struct {
	path  string
	lower string

	// cleaned is the path without dot segments or doubled slashes, as Caddy's matchers see it.
	cleaned string
	// searchText is where required literals are searched for. It is cleaned after foldCase, and always
	// ends in a slash, because modeLenient may add one.
	searchText string
}

// newPathForms computes the forms of a decoded path. It leaves cleaned and searchText empty, which
// turns the optimizations off, if Caddy could clean the path in a way that they do not allow for:
// the path is relative, or Caddy's normalization on Windows changes it.
func newPathForms(path string) pathForms {
	forms := pathForms{path: path, lower: strings.ToLower(path)}
	cleaned := caddyhttp.CleanPath(path, true)
	differsOnWindows := runtime.GOOS == "windows" && cleaned != caddyhttp.NormalizedPath(path, true)
	if !strings.HasPrefix(path, "/") || differsOnWindows {
		return forms
	}

	forms.cleaned = cleaned
	if cleaned == path {
		// Reusing the lower-case path saves up to a fifth of the check of a long path.
		forms.searchText = foldLongS(forms.lower)
	} else {
		forms.searchText = foldCase(cleaned)
	}
	if !strings.HasSuffix(cleaned, "/") {
		forms.searchText += "/"
	}
	return forms
}

// mayMatch reports whether a matcher has to be run. It is false for a path or path_regexp matcher
// if each of its patterns requires some literal text that the request's path lacks. It is false for
// any matcher if the budget, which limits the work for one path, has run out.
func (w *walker) mayMatch(matcher any) bool {
	patterns := w.index.literalsOf(matcher)
	searchText := w.pathForms().searchText
	if !w.budget.spend(searchWeight, len(patterns)) {
		return false
	}

	for _, required := range patterns {
		if !strings.HasPrefix(searchText, required.prefix) {
			continue
		}
		if required.anyOf == nil {
			return true
		}
		for _, literal := range required.anyOf {
			if w.budget.spend(searchWeight, len(searchText)) && strings.Contains(searchText, literal) {
				return true
			}
		}
	}

	// Nothing can be ruled out for a matcher without patterns, or for a path without a searchText.
	return patterns == nil || searchText == ""
}

// shortenedPath returns a short path on which a path matcher decides exactly as it does on the
// request's long path. It returns "" if the path is short already, or the matcher needs all of it.
func (w *walker) shortenedPath(matcher any) string {
	// For any other kind of matcher, patterns is nil and so length is 0.
	patterns, _ := matcher.(*caddyhttp.MatchPath)
	length := w.index.paths[patterns].decisiveLength
	cleaned := w.pathForms().cleaned
	if length == 0 || len(cleaned) <= 2*length {
		return ""
	}
	// The added letter keeps the cut from leaving a dot segment or a final slash.
	return cleaned[:length] + "x"
}

// decisiveLength returns how many bytes at the start of a cleaned path are enough to decide a path
// matcher in every matchMode. It returns 0 unless every pattern is a literal path or prefix.
func decisiveLength(patterns []string) int {
	length := 0
	for _, pattern := range patterns {
		if isComplexGlob(pattern) || strings.Contains(pattern, "//") {
			return 0
		}
		// A character of any size may match one byte of the pattern. One more character tells a longer
		// path from an equal one.
		length = max(length, (len(pattern)+1)*utf8.UTFMax)
	}
	return length
}

// foldCase returns text in lower case, with every character that a case-insensitive matcher can take
// for an ASCII letter replaced by that letter.
func foldCase(text string) string { return foldLongS(strings.ToLower(text)) }

// foldLongS replaces each long s (U+017F) in lower-case text with "s". It is the only character that
// matches an ASCII letter regardless of case, and that strings.ToLower does not turn into that letter.
func foldLongS(lower string) string { return strings.ReplaceAll(lower, "ſ", "s") }

// foldASCIIPrefix applies foldCase to text up to its first non-ASCII character. It drops the rest,
// since foldCase does not unify all the cases of such characters.
func foldASCIIPrefix(text string) string {
	if end := strings.IndexFunc(text, isNotASCII); end >= 0 {
		text = text[:end]
	}
	return foldCase(text)
}

func isNotASCII(r rune) bool { return r >= utf8.RuneSelf }

// literalsOfGlob returns the required literals of a path matcher's pattern: the text before its
// first wildcard, and the longest piece of text after a wildcard.
func literalsOfGlob(pattern string) requiredLiterals {
	// Caddy compares a pattern that has % or // with another form of the path, and a placeholder can
	// expand to any pattern.
	if strings.ContainsAny(pattern, "{%") || strings.Contains(pattern, "//") {
		return requiredLiterals{}
	}
	// Ignore everything from a character class or a backslash on, which would have to be parsed.
	if end := strings.IndexAny(pattern, `[\`); end >= 0 {
		pattern = pattern[:end]
	}

	pieces := strings.Split(strings.ReplaceAll(pattern, "?", "*"), "*")
	required := requiredLiterals{prefix: foldASCIIPrefix(pieces[0])}
	for _, piece := range pieces[1:] {
		required.anyOf = moreSelective(required.anyOf, []string{foldASCIIPrefix(piece)})
	}
	return required
}

// literalsOfRegexp returns the required literals of a path_regexp matcher's pattern: the literal
// text after a leading ^, and the most selective literal text in the rest.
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

// flattenSequence returns the parts of a regular expression that must match one after another, with
// concatenations and capture groups unwrapped.
func flattenSequence(re *syntax.Regexp) []*syntax.Regexp {
	if re.Op != syntax.OpConcat && re.Op != syntax.OpCapture {
		return []*syntax.Regexp{re}
	}
	var parts []*syntax.Regexp
	for _, sub := range re.Sub {
		parts = append(parts, flattenSequence(sub)...)
	}
	return parts
}

// requiredText returns strings such that any text that matches the sequence of parts contains at
// least one of them. It returns nil if it finds no such strings.
func requiredText(parts []*syntax.Regexp) []string {
	var best []string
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

// requiredTextOfAny is requiredText for the alternatives of a|b. It returns nil if even one
// alternative requires no text, since that alternative could match any path.
func requiredTextOfAny(alternatives []*syntax.Regexp) []string {
	var anyOf []string
	for _, alternative := range alternatives {
		required := requiredText(flattenSequence(alternative))
		if required == nil {
			return nil
		}
		anyOf = append(anyOf, required...)
	}
	return anyOf
}

// moreSelective returns whichever list has the longer shortest string, since fewer paths will
// contain one of its strings. On a tie it returns a.
func moreSelective(a, b []string) []string {
	if shortestLength(b) > shortestLength(a) {
		return b
	}
	return a
}

// shortestLength returns the length of a list's shortest string, or 0 for an empty list.
func shortestLength(list []string) int {
	if len(list) == 0 {
		return 0
	}
	return len(slices.MinFunc(list, func(a, b string) int { return len(a) - len(b) }))
}

package routes

import (
	"encoding/json"
	"regexp"
	"slices"
	"strings"
	"unicode"
	"unicode/utf8"

	"github.com/caddyserver/caddy/v2/modules/caddyhttp"

	"github.com/caddymcpauth/caddy-mcp-auth/internal/rawjson"
)

// configPatterns describes the path and path_regexp patterns of a whole config. It is read from the
// config's JSON, because Caddy converts each path pattern to lower case as it loads the pattern.
type configPatterns struct {
	// originalCases maps a path pattern in lower case to the ways in which the config writes it.
	originalCases map[string][]string
	// caseInsensitiveRegexps maps a path_regexp pattern to a version that ignores case.
	caseInsensitiveRegexps map[string]*regexp.Regexp
	// lastSegments has the last segment of each path pattern, in lower case and without a final *.
	lastSegments map[string]bool
	// capitalizedSegments has, in lower case, each segment of a path pattern that has a capital.
	capitalizedSegments []string
	// hasComplexGlob is set if some path pattern is neither a literal path nor a literal prefix.
	hasComplexGlob bool
}

// readConfigPatterns collects the patterns at any depth of a JSON config. If config is nil, the
// result is empty, and every pattern is treated as if it were written in lower case.
func readConfigPatterns(config rawjson.Value) *configPatterns {
	patterns := &configPatterns{
		originalCases:          map[string][]string{},
		caseInsensitiveRegexps: map[string]*regexp.Regexp{},
		lastSegments:           map[string]bool{},
	}
	patterns.collect(rawjson.Member{Value: config})
	return patterns
}

// collect adds the patterns of a JSON member that is a path or path_regexp matcher, and otherwise
// searches inside the member. It ignores what is malformed, since Caddy will refuse such a config.
func (p *configPatterns) collect(member rawjson.Member) {
	if string(member.Name) == "path_regexp" {
		var matcher struct{ Pattern string }
		if json.Unmarshal(member.Value, &matcher) == nil {
			p.caseInsensitiveRegexps[matcher.Pattern], _ = regexp.Compile("(?i)" + matcher.Pattern)
			return
		}
	}

	if string(member.Name) == "path" && member.Value.Kind() == '[' {
		var patterns []string
		err := json.Unmarshal(member.Value, &patterns)
		for _, pattern := range patterns {
			p.addPathPattern(pattern)
		}
		if err == nil {
			return
		}
	}

	descend := func(inner rawjson.Member) error {
		p.collect(inner)
		return nil
	}
	switch member.Value.Kind() {
	case '{':
		_ = rawjson.Object(member.Value, rawjson.Lenient, descend)
	case '[':
		_ = rawjson.Array(member.Value, rawjson.Lenient, descend)
	}
}

// addPathPattern records one pattern of a path matcher, in the case in which it was written.
func (p *configPatterns) addPathPattern(pattern string) {
	lower := strings.ToLower(pattern)
	if !slices.Contains(p.originalCases[lower], pattern) {
		p.originalCases[lower] = append(p.originalCases[lower], pattern)
		p.capitalizedSegments = appendCapitalizedSegments(p.capitalizedSegments, pattern)
	}

	p.lastSegments[lastSegment(strings.TrimSuffix(lower, "*"))] = true
	if isComplexGlob(lower) {
		p.hasComplexGlob = true
	}
}

// mayMatchLeniently reports whether some pattern could match a simple path (see Table.isSimple) in
// modeLenient but not in modeCaddy. For a literal path or prefix, a final slash makes a difference
// only if the pattern and the path end in the same segment. Any other pattern is assumed to match.
func (p *configPatterns) mayMatchLeniently(path string) bool {
	return p.hasComplexGlob || len(p.caseInsensitiveRegexps) > 0 || p.lastSegments[lastSegment(path)]
}

// isComplexGlob reports whether a path pattern has a wildcard other than a final *, a placeholder or
// an escape, and so is neither a literal path nor a literal prefix.
func isComplexGlob(pattern string) bool {
	return strings.ContainsAny(strings.TrimSuffix(pattern, "*"), `*?[\{%`)
}

// lastSegment returns the last segment of a path, ignoring a final slash.
func lastSegment(path string) string {
	path = strings.TrimSuffix(path, "/")
	return path[strings.LastIndexByte(path, '/')+1:]
}

// appendCapitalizedSegments splits a path or a pattern at each slash and *. It appends to segments
// the lower-case form of each piece that has a capital, unless segments has that form already.
func appendCapitalizedSegments(segments []string, pattern string) []string {
	isSeparator := func(r rune) bool { return r == '/' || r == '*' }
	for segment := range strings.FieldsFuncSeq(pattern, isSeparator) {
		lower := strings.ToLower(segment)
		if lower != segment && !slices.Contains(segments, lower) {
			segments = append(segments, lower)
		}
	}
	return segments
}

// caseSensitivePatterns is a path matcher prepared for modeCaseSensitive. It matches if either of
// its two parts does.
type caseSensitivePatterns struct {
	// marked has the patterns in their original case after markCapitals. It must be run on a path that
	// has been through markCapitals too.
	marked singleMatcher
	// unmarked has the patterns whose meaning the marks would change: those with a placeholder, an
	// escape, a ? or a character class. These still ignore case.
	unmarked singleMatcher
}

// newCaseSensitivePatterns prepares a loaded path matcher, whose patterns are in lower case, for
// modeCaseSensitive.
func (t *Table) newCaseSensitivePatterns(patterns caddyhttp.MatchPath) caseSensitivePatterns {
	var marked, unmarked caddyhttp.MatchPath
	for _, pattern := range patterns {
		if strings.ContainsAny(pattern, "{%?[") {
			unmarked = append(unmarked, pattern)
			continue
		}
		for _, original := range t.originalCasesOf(pattern) {
			marked = append(marked, markCapitals(original))
		}
	}
	slices.Sort(marked)
	marked = slices.Compact(marked)
	return caseSensitivePatterns{marked: singleMatcher{&marked}, unmarked: singleMatcher{&unmarked}}
}

// originalCasesOf returns the ways of writing a lower-case path pattern that count as correct in
// modeCaseSensitive: as the config writes it, and with its literal prefix as a resource's path writes
// that text. With the resource /Team/mcp, the pattern /team/* also yields /Team/*.
func (t *Table) originalCasesOf(pattern string) []string {
	originals := slices.Clone(t.patterns.originalCases[pattern])
	if originals == nil {
		originals = []string{pattern}
	}

	prefix, _, _ := strings.Cut(pattern, "*")
	for _, block := range t.capitalizedBlocks {
		path := block.URL.Path
		lower := strings.ToLower(path)
		if len(lower) != len(path) {
			continue // An offset in lower would not be valid in path.
		}
		if i := strings.Index(lower, prefix); i >= 0 {
			originals = append(originals, path[i:i+len(prefix)]+pattern[len(prefix):])
		}
	}
	return originals
}

// capitalMark is the control character that markCapitals puts before each letter that it lowers.
const capitalMark = '\x01'

// markCapitals replaces each capital with capitalMark and the letter in lower case. Caddy's path
// matcher ignores case, but it can tell a marked letter from an unmarked one, so marking both the
// pattern and the path makes the matcher case-sensitive.
func markCapitals(text string) string {
	if strings.ToLower(text) == text {
		return text
	}
	marked := make([]byte, 0, 2*len(text))
	for _, r := range text {
		lower := unicode.ToLower(r)
		if lower != r {
			marked = append(marked, capitalMark)
		}
		marked = utf8.AppendRune(marked, lower)
	}
	return string(marked)
}

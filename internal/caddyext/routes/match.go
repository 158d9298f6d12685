package routes

import (
	"cmp"
	"encoding/json"
	"reflect"
	"regexp"
	"slices"
	"strings"
	"unicode"
	"unicode/utf8"

	"github.com/caddyserver/caddy/v2"
	"github.com/caddyserver/caddy/v2/modules/caddyhttp"

	"github.com/caddymcpauth/caddy-mcp-auth/internal/rawjson"
)

// matchMode is how a walk compares the case of a path. Caddy's `path` ignores it, and its other matchers don't.
type matchMode int

const (
	modeCaddy           matchMode = iota
	modeCaseSensitive             // as Go's ServeMux and Starlette do
	modeCaseInsensitive           // as Express and ASP.NET do
	modeLenient                   // as they do too: a pattern's own case and a final slash count for nothing
	modeProbe                     // as Caddy does, but noting each other rule by which some matcher would decide otherwise
)

func (w *walker) matchesAnySet(sets []caddyhttp.MatcherSet) (bool, error) {
	for _, set := range sets {
		if matches, err := w.matchesSet(set); matches || err != nil {
			return matches, err
		}
	}
	return false, nil
}

func (w *walker) matchesSet(set caddyhttp.MatcherSet) (bool, error) {
	for i := range set {
		if matches, err := w.matchesInMode(set[i : i+1]); !matches || err != nil {
			return false, err
		}
	}
	return true, nil
}

// matchesInMode takes a set of one matcher.
func (w *walker) matchesInMode(one caddyhttp.MatcherSet) (bool, error) {
	if not, ok := one[0].(*caddyhttp.MatchNot); ok {
		matches, err := w.matchesAnySet(not.MatcherSets)
		return !matches, err
	}
	if !w.mayMatch(one[0]) {
		return false, nil
	}
	if start := w.shortenedPath(one[0]); start != "" {
		saved := *w.r.URL
		defer func() { *w.r.URL = saved }()
		w.r.URL.Path, w.r.URL.RawPath = start, ""
	}
	matches, err := w.matchesAsCaddy(one)
	if err != nil {
		return false, err
	}
	if w.mode == modeProbe {
		w.recordModeDifferences(one, matches)
		return matches, nil
	}
	return w.applyMode(w.mode, one, matches), nil
}

// mayMatch is false if the path lacks the literals of all of a matcher's patterns, or the budget is spent.
func (w *walker) mayMatch(matcher any) bool {
	all, key := w.index.literalsOf(matcher), w.pathForms().searchText
	if !w.budget.spend(searchWeight, len(all)) {
		return false
	}
	for _, required := range all {
		if !strings.HasPrefix(key, required.prefix) {
			continue
		}
		if required.anyOf == nil {
			return true
		}
		for _, text := range required.anyOf {
			if w.budget.spend(searchWeight, len(key)) && strings.Contains(key, text) {
				return true
			}
		}
	}
	return all == nil || key == ""
}

// shortenedPath returns a short path that a matcher treats as it does the request's long one, or else "".
func (w *walker) shortenedPath(matcher any) string {
	patterns, _ := matcher.(*caddyhttp.MatchPath)
	length, cleaned := w.index.paths[patterns].decisiveLength, w.pathForms().cleaned
	if length == 0 || len(cleaned) <= 2*length {
		return ""
	}
	// The letter keeps the cut from leaving a dot segment or a final slash.
	return cleaned[:length] + "x"
}

// matchesAsCaddy takes a set of one matcher.
func (w *walker) matchesAsCaddy(one caddyhttp.MatcherSet) (bool, error) {
	if !w.spendOnMatcher(one[0]) {
		return false, errStopWalk
	}
	if _, ok := one[0].(*caddyhttp.MatchHeader); ok {
		w.dependsOnlyOnURL = false
	}
	// Caddy's own matcher would store its captures in the replacer that all bare walks share.
	if matcher, ok := one[0].(*caddyhttp.MatchPathRE); ok && w.isLightweight {
		cleaned := caddyhttp.NormalizedPath(cmp.Or(w.r.URL.Path, "."), true)
		return w.index.regexps[matcher].compiled().MatchString(cleaned), nil
	}
	return one.MatchWithError(w.r)
}

// recordModeDifferences takes a set of one matcher, and what Caddy makes of it. A rule
// that agrees with Caddy on each matcher of a walk makes the same trip, and needs no walk of its own.
func (w *walker) recordModeDifferences(one caddyhttp.MatcherSet, matches bool) {
	// A regular expression that matches by anyCase leaves its captures behind, which may mislead the rest
	// of this walk. Inside an expression it can do so even though the whole expression stays false.
	expression, isExpression := one[0].(*caddyhttp.MatchExpression)
	mayLeaveCaptures := isExpression && !w.isPathLowerCase() && containsAnyOf(expression.Expr, "regexp", "file")
	if w.mayDifferIn[modeCaseInsensitive] || mayLeaveCaptures || w.applyMode(modeCaseInsensitive, one, matches) != matches {
		w.mayDifferIn = [...]bool{modeCaddy: true, modeCaseSensitive: true, modeCaseInsensitive: true, modeLenient: true}
		return
	}
	for _, rule := range [...]matchMode{modeCaseSensitive, modeLenient} {
		w.mayDifferIn[rule] = w.mayDifferIn[rule] || w.applyMode(rule, one, matches) != matches
	}
}

// applyMode takes a set of one matcher and what Caddy makes of it, and returns what the rule makes of it.
func (w *walker) applyMode(rule matchMode, one caddyhttp.MatcherSet, matches bool) bool {
	patterns, isPath := one[0].(*caddyhttp.MatchPath)
	switch {
	case rule == modeCaseSensitive && isPath && matches:
		return w.matchesCaseSensitively(patterns)
	case rule == modeCaseInsensitive && !isPath && !matches:
		return w.matchesInLowerCase(one)
	case rule == modeLenient && !matches:
		return w.matchesLeniently(one)
	}
	return matches
}

// matchesInLowerCase takes a set of one matcher that does not match the path as it is.
func (w *walker) matchesInLowerCase(one caddyhttp.MatcherSet) bool {
	// A bare walk's matchers have no placeholders, so only a regular expression can see the path's case.
	if _, isRegexp := one[0].(*caddyhttp.MatchPathRE); w.isLightweight && !isRegexp {
		return false
	}
	return !w.isPathLowerCase() && w.matchesWithPath(one, w.pathForms().lower)
}

// isPathLowerCase reports whether the request's path is its own lower-case form, with no other spelling.
func (w *walker) isPathLowerCase() bool {
	lower := w.pathForms().lower
	return lower == w.r.URL.Path && lower == cmp.Or(w.r.URL.RawPath, lower)
}

// matchesLeniently takes a set of one matcher. It leaves an expression alone, which may hold a negation.
func (w *walker) matchesLeniently(one caddyhttp.MatcherSet) bool {
	path := w.r.URL.Path
	switch matcher := one[0].(type) {
	case *caddyhttp.MatchPath:
		return w.matchesWithPath(one, toggleFinalSlash(path))
	case *caddyhttp.MatchPathRE:
		folded := w.patterns.caseInsensitiveRegexps[matcher.Pattern]
		matches := func(path string) bool {
			return w.spendOnMatcher(matcher) && folded.MatchString(caddyhttp.CleanPath(path, true))
		}
		return folded != nil && (matches(path) || matches(toggleFinalSlash(path)))
	}
	return false
}

func toggleFinalSlash(path string) string {
	twin, hadSlash := strings.CutSuffix(path, "/")
	if !hadSlash || twin == "" {
		twin += "/"
	}
	return twin
}

// caseSensitivePatterns is a `path` matcher for the rule exactCase. Each field is a set of one matcher.
type caseSensitivePatterns struct {
	marked   caddyhttp.MatcherSet // for a path that has been through markCapitals
	unmarked caddyhttp.MatcherSet // the patterns whose meaning marks would change
}

func (t *Table) newCaseSensitivePatterns(patterns caddyhttp.MatchPath) caseSensitivePatterns {
	var marked, others caddyhttp.MatchPath
	for _, pattern := range patterns {
		if strings.ContainsAny(pattern, "{%?[") {
			others = append(others, pattern)
			continue
		}
		for _, spelling := range t.originalCasesOf(pattern) {
			marked = append(marked, markCapitals(spelling))
		}
	}
	slices.Sort(marked)
	marked = slices.Compact(marked)
	return caseSensitivePatterns{caddyhttp.MatcherSet{&marked}, caddyhttp.MatcherSet{&others}}
}

func (w *walker) matchesCaseSensitively(patterns *caddyhttp.MatchPath) bool {
	var exact caseSensitivePatterns
	if known, ok := w.index.paths[patterns]; ok {
		exact = known.caseSensitive()
	} else {
		exact = w.newCaseSensitivePatterns(*patterns)
	}
	if w.matchesWithPath(exact.marked, markCapitals(w.r.URL.Path)) {
		return true
	}
	matches, err := w.matchesAsCaddy(exact.unmarked)
	return matches && err == nil
}

// matchesWithPath swaps the path in place, since placeholders read it from there.
func (w *walker) matchesWithPath(set caddyhttp.MatcherSet, path string) bool {
	savedPath, savedRawPath := w.r.URL.Path, w.r.URL.RawPath
	defer func() { w.r.URL.Path, w.r.URL.RawPath = savedPath, savedRawPath }()
	w.r.URL.Path, w.r.URL.RawPath = path, ""
	matches, err := w.matchesAsCaddy(set)
	return matches && err == nil
}

// markCapitals returns text that differs from its lower case even for a matcher that ignores case.
func markCapitals(text string) string {
	if strings.ToLower(text) == text {
		return text
	}
	marked := make([]byte, 0, 2*len(text))
	for _, r := range text {
		lower := unicode.ToLower(r)
		if lower != r {
			marked = append(marked, 1)
		}
		marked = utf8.AppendRune(marked, lower)
	}
	return string(marked)
}

// originalCasesOf returns a pattern as the operator wrote it, and as the resources spell its start.
func (t *Table) originalCasesOf(pattern string) []string {
	all := slices.Clone(t.patterns.originalCases[pattern])
	if all == nil {
		all = []string{pattern}
	}
	start, _, _ := strings.Cut(pattern, "*")
	for _, b := range t.capitalizedBlocks {
		if lower := strings.ToLower(b.URL.Path); len(lower) == len(b.URL.Path) {
			if i := strings.Index(lower, start); i >= 0 {
				all = append(all, b.URL.Path[i:i+len(start)]+pattern[len(start):])
			}
		}
	}
	return all
}

// configPatterns is what the config's matchers say of paths.
type configPatterns struct {
	originalCases          map[string][]string       // the `path` patterns as they were written, by their lower case
	caseInsensitiveRegexps map[string]*regexp.Regexp // for each `path_regexp`, one that ignores case
	lastSegments           map[string]bool           // the last segment of each `path` pattern, before any final *
	capitalizedSegments    []string                  // see appendCapitals
	hasComplexGlob         bool                      // some pattern is more than a path or a prefix
}

func readConfigPatterns(config rawjson.Value) *configPatterns {
	s := &configPatterns{originalCases: map[string][]string{}, caseInsensitiveRegexps: map[string]*regexp.Regexp{}, lastSegments: map[string]bool{}}
	s.collect(rawjson.Member{Value: config})
	return s
}

// collect passes over what it can't, which Caddy then refuses.
func (s *configPatterns) collect(m rawjson.Member) {
	descend := func(inner rawjson.Member) error {
		s.collect(inner)
		return nil
	}
	var patterns []string
	var expression struct{ Pattern string }
	switch {
	case string(m.Name) == "path_regexp" && json.Unmarshal(m.Value, &expression) == nil:
		s.caseInsensitiveRegexps[expression.Pattern], _ = regexp.Compile("(?i)" + expression.Pattern)
	case m.Value.Kind() == '{':
		_ = rawjson.Object(m.Value, rawjson.Lenient, descend)
	case m.Value.Kind() != '[':
	case string(m.Name) != "path" || json.Unmarshal(m.Value, &patterns) != nil:
		_ = rawjson.Array(m.Value, rawjson.Lenient, descend)
	}
	for _, pattern := range patterns {
		lower := strings.ToLower(pattern)
		if !slices.Contains(s.originalCases[lower], pattern) {
			s.originalCases[lower] = append(s.originalCases[lower], pattern)
			s.capitalizedSegments = appendCapitalizedSegments(s.capitalizedSegments, pattern)
		}
		start := strings.TrimSuffix(lower, "*")
		s.lastSegments[lastSegment(start)], s.hasComplexGlob = true, s.hasComplexGlob || strings.ContainsAny(start, `*?[\{%`)
	}
}

// mayMatchLeniently is false if no pattern could take a plain path in lower case only by the rule loosely.
func (s *configPatterns) mayMatchLeniently(path string) bool {
	return s.hasComplexGlob || len(s.caseInsensitiveRegexps) > 0 || s.lastSegments[lastSegment(path)]
}

func lastSegment(path string) string {
	path = strings.TrimSuffix(path, "/")
	return path[strings.LastIndexByte(path, '/')+1:]
}

// appendCapitalizedSegments appends, in lower case, each part of a path or pattern that has a capital.
func appendCapitalizedSegments(all []string, pattern string) []string {
	for part := range strings.FieldsFuncSeq(pattern, func(r rune) bool { return r == '/' || r == '*' }) {
		if lower := strings.ToLower(part); lower != part && !slices.Contains(all, lower) {
			all = append(all, lower)
		}
	}
	return all
}

// rawHTTPApp returns the http app's JSON, or nil. Caddy lowers the case of each pattern as it loads
// it, and offers no other way to the config. Without it, patterns count as written in lower case.
func rawHTTPApp(ctx caddy.Context) []byte {
	config := reflect.ValueOf(ctx).FieldByName("cfg")
	if !config.IsValid() || config.Type() != reflect.TypeFor[*caddy.Config]() || config.IsNil() {
		return nil
	}
	return (*caddy.Config)(config.UnsafePointer()).AppsRaw["http"]
}

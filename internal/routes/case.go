package routes

import (
	"encoding/json"
	"reflect"
	"regexp"
	"slices"
	"strings"
	"unicode"

	"github.com/caddyserver/caddy/v2"
	"github.com/caddyserver/caddy/v2/modules/caddyhttp"

	"github.com/caddymcpauth/caddy-mcp-auth/internal/rawjson"
)

// caseRule is how a walk compares the case of a path. Caddy's `path` ignores it, and its other matchers don't.
type caseRule int

const (
	asCaddy   caseRule = iota
	exactCase          // as Go's ServeMux and Starlette do
	anyCase            // as Express and ASP.NET do
	loosely            // as they do too: a pattern's own case and a final slash count for nothing
)

func (w *walk) matchesAny(sets []caddyhttp.MatcherSet) (bool, error) {
	for _, set := range sets {
		if matches, err := w.matchesAll(set); matches || err != nil {
			return matches, err
		}
	}
	return false, nil
}

func (w *walk) matchesAll(set caddyhttp.MatcherSet) (bool, error) {
	if w.cases == asCaddy {
		return set.MatchWithError(w.r)
	}
	for i := range set {
		if matches, err := w.matchesByRule(set[i : i+1]); !matches || err != nil {
			return false, err
		}
	}
	return true, nil
}

// matchesByRule takes a set of one matcher.
func (w *walk) matchesByRule(one caddyhttp.MatcherSet) (bool, error) {
	if not, ok := one[0].(*caddyhttp.MatchNot); ok {
		matches, err := w.matchesAny(not.MatcherSets)
		return !matches, err
	}
	matches, err := one.MatchWithError(w.r)
	patterns, isPath := one[0].(*caddyhttp.MatchPath)
	switch {
	case err == nil && w.cases == exactCase && isPath && matches:
		return w.matchesExactly(*patterns), nil
	case err == nil && w.cases == anyCase && !isPath && !matches:
		return w.matchesPath(one, strings.ToLower(w.r.URL.Path)), nil
	case err == nil && w.cases == loosely && !matches:
		return w.matchesLoosely(one), nil
	}
	return matches, err
}

// matchesLoosely takes a set of one matcher. It leaves an expression alone, which may hold a negation.
func (w *walk) matchesLoosely(one caddyhttp.MatcherSet) bool {
	path := w.r.URL.Path
	twin, hadSlash := strings.CutSuffix(path, "/")
	if !hadSlash || twin == "" {
		twin += "/"
	}
	switch matcher := one[0].(type) {
	case *caddyhttp.MatchPath:
		return w.matchesPath(one, twin)
	case *caddyhttp.MatchPathRE:
		folded := w.patterns.regexps[matcher.Pattern]
		return folded != nil && (folded.MatchString(caddyhttp.CleanPath(path, true)) || folded.MatchString(caddyhttp.CleanPath(twin, true)))
	}
	return false
}

func (w *walk) matchesExactly(patterns caddyhttp.MatchPath) bool {
	var marked, others caddyhttp.MatchPath
	for _, pattern := range patterns {
		if strings.ContainsAny(pattern, "{%?[") {
			others = append(others, pattern) // marks would change their meaning
			continue
		}
		for _, spelling := range w.spellingsOf(pattern) {
			marked = append(marked, markCapitals(spelling))
		}
	}
	return w.matchesPath(caddyhttp.MatcherSet{marked}, markCapitals(w.r.URL.Path)) || others.Match(w.r)
}

// matchesPath swaps the path in place, since placeholders read it from there.
func (w *walk) matchesPath(set caddyhttp.MatcherSet, path string) bool {
	saved := *w.r.URL
	defer func() { *w.r.URL = saved }()
	w.r.URL.Path, w.r.URL.RawPath = path, ""
	matches, err := set.MatchWithError(w.r)
	return matches && err == nil
}

// markCapitals returns text that differs from its lower case even for a matcher that ignores case.
func markCapitals(text string) string {
	var marked strings.Builder
	for _, r := range text {
		if unicode.ToLower(r) != r {
			marked.WriteByte(1)
		}
		marked.WriteRune(unicode.ToLower(r))
	}
	return marked.String()
}

// spellingsOf returns a pattern as the operator wrote it, and as the resources spell its start.
func (m *Map) spellingsOf(pattern string) []string {
	all := slices.Clone(m.patterns.paths[pattern])
	if all == nil {
		all = []string{pattern}
	}
	start, _, _ := strings.Cut(pattern, "*")
	for _, b := range m.added {
		if lower := strings.ToLower(b.URL.Path); lower != b.URL.Path && len(lower) == len(b.URL.Path) {
			if i := strings.Index(lower, start); i >= 0 {
				all = append(all, b.URL.Path[i:i+len(start)]+pattern[len(start):])
			}
		}
	}
	return all
}

// spellings is what the config's matchers say of paths.
type spellings struct {
	paths   map[string][]string       // the `path` patterns as they were written, by their lower case
	regexps map[string]*regexp.Regexp // for each `path_regexp`, one that ignores case
	ends    map[string]bool           // the last segment of each `path` pattern, before any final *
	globs   bool                      // some pattern is more than a path or a prefix
}

func readSpellings(config rawjson.Value) *spellings {
	s := &spellings{paths: map[string][]string{}, regexps: map[string]*regexp.Regexp{}, ends: map[string]bool{}}
	s.read(rawjson.Member{Value: config})
	return s
}

// read passes over what it can't, which Caddy then refuses.
func (s *spellings) read(m rawjson.Member) {
	descend := func(inner rawjson.Member) error {
		s.read(inner)
		return nil
	}
	var patterns []string
	var expression struct{ Pattern string }
	switch {
	case string(m.Name) == "path_regexp" && json.Unmarshal(m.Value, &expression) == nil:
		s.regexps[expression.Pattern], _ = regexp.Compile("(?i)" + expression.Pattern)
	case m.Value.Kind() == '{':
		_ = rawjson.Object(m.Value, rawjson.Lenient, descend)
	case m.Value.Kind() != '[':
	case string(m.Name) != "path" || json.Unmarshal(m.Value, &patterns) != nil:
		_ = rawjson.Array(m.Value, rawjson.Lenient, descend)
	}
	for _, pattern := range patterns {
		lower := strings.ToLower(pattern)
		if !slices.Contains(s.paths[lower], pattern) {
			s.paths[lower] = append(s.paths[lower], pattern)
		}
		start := strings.TrimSuffix(lower, "*")
		s.ends[lastSegment(start)], s.globs = true, s.globs || strings.ContainsAny(start, `*?[\{%`)
	}
}

// mayMatchLoosely is false if no pattern could take a plain path in lower case only by the rule loosely.
func (s *spellings) mayMatchLoosely(path string) bool {
	return s.globs || len(s.regexps) > 0 || s.ends[lastSegment(path)]
}

func lastSegment(path string) string {
	path = strings.TrimSuffix(path, "/")
	return path[strings.LastIndexByte(path, '/')+1:]
}

func (s *spellings) withCapitals() (all []string) {
	for _, written := range s.paths {
		for _, pattern := range written {
			all = appendCapitals(all, pattern)
		}
	}
	return all
}

// appendCapitals appends, in lower case, each part of a path or pattern that has a capital.
func appendCapitals(all []string, pattern string) []string {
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

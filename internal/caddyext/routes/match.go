package routes

import (
	"cmp"
	"strings"

	"github.com/caddyserver/caddy/v2/modules/caddyhttp"
)

// matchMode says how a walk treats the case of a path, and its final slash. Every mode but
// modeCaddy and modeProbe shows where a request would go if Caddy routed as some upstreams do.
type matchMode int

const (
	// modeCaddy matches as Caddy does: the path matcher ignores case, and other matchers don't.
	modeCaddy matchMode = iota
	// modeCaseSensitive makes the path matcher respect case, as Go's ServeMux and Starlette do.
	modeCaseSensitive
	// modeCaseInsensitive also tries other matchers on the path in lower case, since Express and
	// ASP.NET ignore case.
	modeCaseInsensitive
	// modeLenient ignores a final slash and the case of a path_regexp pattern itself, as Express
	// and ASP.NET also do.
	modeLenient
	// modeProbe matches as Caddy does, and records each other mode in which some matcher would decide
	// differently. Usually there is none, so that one walk does the work of four.
	modeProbe

	// modeCount is the number of modes that a walk in modeProbe reports on.
	modeCount = modeProbe
)

// singleMatcher is a matcher set with exactly one matcher. A matcher is kept in a set because
// MatcherSet.MatchWithError knows how to call both of Caddy's matcher interfaces.
type singleMatcher = caddyhttp.MatcherSet

// matchesAnySet reports whether the request matches at least one of the sets, in the walker's mode.
func (w *walker) matchesAnySet(sets []caddyhttp.MatcherSet) (bool, error) {
	for _, set := range sets {
		if matches, err := w.matchesSet(set); matches || err != nil {
			return matches, err
		}
	}
	return false, nil
}

// matchesSet reports whether the request matches every matcher of a set, in the walker's mode.
func (w *walker) matchesSet(set caddyhttp.MatcherSet) (bool, error) {
	for i := range set {
		if matches, err := w.matchesInMode(set[i : i+1]); !matches || err != nil {
			return false, err
		}
	}
	return true, nil
}

// matchesInMode reports whether the request matches one matcher, in the walker's mode. It evaluates
// a not matcher itself, so that the mode also applies to the matchers inside.
func (w *walker) matchesInMode(single singleMatcher) (bool, error) {
	matcher := single[0]
	if not, ok := matcher.(*caddyhttp.MatchNot); ok {
		matches, err := w.matchesAnySet(not.MatcherSets)
		return !matches, err
	}

	// These two steps only save time. See literals.go.
	if !w.mayMatch(matcher) {
		return false, nil
	}
	if shortPath := w.shortenedPath(matcher); shortPath != "" {
		savedURL := *w.r.URL
		defer func() { *w.r.URL = savedURL }()
		w.r.URL.Path, w.r.URL.RawPath = shortPath, ""
	}

	caddyMatches, err := w.matchesAsCaddy(single)
	if err != nil {
		return false, err
	}
	if w.mode == modeProbe {
		w.recordModeDifferences(single, caddyMatches)
		return caddyMatches, nil
	}
	return w.applyMode(w.mode, single, caddyMatches), nil
}

// matchesAsCaddy returns Caddy's own decision on a matcher, whatever the walker's mode. It returns
// errStopWalk if the budget does not cover the matcher.
func (w *walker) matchesAsCaddy(single singleMatcher) (bool, error) {
	if !w.spendOnMatcher(single[0]) {
		return false, errStopWalk
	}

	switch matcher := single[0].(type) {
	case *caddyhttp.MatchHeader:
		w.result.dependsOnlyOnURL = false
	case *caddyhttp.MatchPathRE:
		// Caddy's matcher would store its captures in the replacer that all lightweight walks share.
		if w.isLightweight {
			// Caddy's matcher cleans an empty path to ".", whereas NormalizedPath leaves it empty.
			cleaned := caddyhttp.NormalizedPath(cmp.Or(w.r.URL.Path, "."), true)
			return w.index.regexps[matcher].compiled().MatchString(cleaned), nil
		}
	}
	return single.MatchWithError(w.r)
}

// recordModeDifferences marks in the result each mode in which a matcher's decision is not
// caddyMatches. A mode that agrees with Caddy on every matcher of a walk takes the same route, and
// needs no walk of its own. It marks all modes if trying the matcher on the lower-case path may
// have left captures that mislead the rest of this walk.
func (w *walker) recordModeDifferences(single singleMatcher, caddyMatches bool) {
	mayDifferIn := &w.result.mayDifferIn

	// A regular expression that matches the lower-case path leaves its captures in the replacer, where
	// they may mislead the rest of this walk. Every mode then needs a walk of its own, even modeCaddy.
	// Inside an expression, that can happen even though the whole expression stays false.
	expression, isExpression := single[0].(*caddyhttp.MatchExpression)
	mayLeaveCaptures := isExpression && !w.isPathLowerCase() && containsAnyOf(expression.Expr, "regexp", "file")
	isUnreliable := mayDifferIn[modeCaseInsensitive] ||
		mayLeaveCaptures ||
		w.applyMode(modeCaseInsensitive, single, caddyMatches) != caddyMatches
	if isUnreliable {
		for mode := range modeCount {
			mayDifferIn[mode] = true
		}
		return
	}

	for _, mode := range [...]matchMode{modeCaseSensitive, modeLenient} {
		if !mayDifferIn[mode] {
			mayDifferIn[mode] = w.applyMode(mode, single, caddyMatches) != caddyMatches
		}
	}
}

// applyMode returns a matcher's decision in a mode, given Caddy's decision. modeCaseSensitive can
// only take a match away, and modeCaseInsensitive and modeLenient can only add one.
func (w *walker) applyMode(mode matchMode, single singleMatcher, caddyMatches bool) bool {
	patterns, isPathMatcher := single[0].(*caddyhttp.MatchPath)
	switch {
	case mode == modeCaseSensitive && isPathMatcher && caddyMatches:
		return w.matchesCaseSensitively(patterns)
	case mode == modeCaseInsensitive && !isPathMatcher && !caddyMatches:
		return w.matchesInLowerCase(single)
	case mode == modeLenient && !caddyMatches:
		return w.matchesLeniently(single)
	}
	return caddyMatches
}

// matchesCaseSensitively reports whether a path matcher would match the request if it respected the
// case in which its patterns were written, or in which a resource's path writes the same text. A
// pattern with a placeholder, an escape, a ? or a character class still ignores case.
func (w *walker) matchesCaseSensitively(patterns *caddyhttp.MatchPath) bool {
	var caseSensitive caseSensitivePatterns
	if info, ok := w.index.paths[patterns]; ok {
		caseSensitive = info.caseSensitive()
	} else {
		caseSensitive = w.table.newCaseSensitivePatterns(*patterns)
	}

	if w.matchesWithPath(caseSensitive.marked, markCapitals(w.r.URL.Path)) {
		return true
	}
	matches, err := w.matchesAsCaddy(caseSensitive.unmarked)
	return matches && err == nil
}

// matchesInLowerCase reports whether a matcher that did not match the request would match it with
// the path in lower case.
func (w *walker) matchesInLowerCase(single singleMatcher) bool {
	// The matchers of a lightweight walk have no placeholders, so only path_regexp can see the case.
	_, isRegexp := single[0].(*caddyhttp.MatchPathRE)
	if w.isLightweight && !isRegexp {
		return false
	}
	return !w.isPathLowerCase() && w.matchesWithPath(single, w.pathForms().lower)
}

// isPathLowerCase reports whether the request's path is in lower case and has no different raw form,
// so that trying a matcher on the lower-case path would change nothing.
func (w *walker) isPathLowerCase() bool {
	lower := w.pathForms().lower
	return w.r.URL.Path == lower && (w.r.URL.RawPath == "" || w.r.URL.RawPath == lower)
}

// matchesLeniently reports whether a path or path_regexp matcher that did not match the request
// would match it if case and a final slash were ignored. It returns false for any other matcher: an
// expression may contain a negation, so a match on a changed path would not mean the same.
func (w *walker) matchesLeniently(single singleMatcher) bool {
	path := w.r.URL.Path
	switch matcher := single[0].(type) {
	case *caddyhttp.MatchPath:
		return w.matchesWithPath(single, toggleFinalSlash(path))
	case *caddyhttp.MatchPathRE:
		caseInsensitive := w.table.patterns.caseInsensitiveRegexps[matcher.Pattern]
		if caseInsensitive == nil {
			return false
		}
		matches := func(path string) bool {
			return w.spendOnMatcher(matcher) && caseInsensitive.MatchString(caddyhttp.CleanPath(path, true))
		}
		return matches(path) || matches(toggleFinalSlash(path))
	}
	return false
}

// matchesWithPath reports whether Caddy would match the request if it had another decoded path. An
// error counts as no match. The path is swapped in place and then restored, because placeholders
// read it from the walker's own request.
func (w *walker) matchesWithPath(single singleMatcher, path string) bool {
	savedPath, savedRawPath := w.r.URL.Path, w.r.URL.RawPath
	defer func() { w.r.URL.Path, w.r.URL.RawPath = savedPath, savedRawPath }()
	w.r.URL.Path, w.r.URL.RawPath = path, ""

	matches, err := w.matchesAsCaddy(single)
	return matches && err == nil
}

// toggleFinalSlash removes a path's final slash, or adds one if it has none. It leaves "/" as it is.
func toggleFinalSlash(path string) string {
	toggled, hadSlash := strings.CutSuffix(path, "/")
	if !hadSlash || toggled == "" {
		toggled += "/"
	}
	return toggled
}

package routes

import (
	"strings"

	"github.com/caddyserver/caddy/v2/modules/caddyhttp"
)

// budget limits the work of checking one unusual path, since an unauthenticated caller can send a
// path with many long variants. It counts the bytes that each step of a walk reads, weighted by how
// slow that kind of step can be. It reads no clock, so the same request to the same routes always
// gets the same decision. A nil *budget is unlimited.
type budget struct{ remaining int }

// These are the costs of one byte in each kind of step, in rough proportion to the worst time that
// was measured for that kind.
const (
	// searchWeight is for a substring search, such as for a pattern's required literals.
	searchWeight = 1
	// expressionWeight is for an expression matcher that runs no regular expression.
	expressionWeight = 4
	// matchWeight is for one pattern of a path matcher.
	matchWeight = 12
	// walkWeight is for starting a walk, which parses a variant and computes its pathForms.
	walkWeight = 12
	// rewriteWeight is for a rewrite.
	rewriteWeight = 32
	// regexpWeight is for a regular expression, a query matcher and any matcher of unknown cost.
	regexpWeight = 48
)

const (
	// stepWork is the fixed cost of any step, however few bytes it reads.
	stepWork = 100
	// expressionBytes is added to the bytes that an expression reads, because it is slow to start.
	expressionBytes = 128
	// maxWork is the budget for one check of a path. It keeps a check under 1 ms with 100 routes.
	maxWork = 320_000
)

// spend charges for a step that reads the given number of bytes, and reports whether the budget
// covers it. The caller must skip the step if it does not.
func (b *budget) spend(weight, bytes int) bool {
	if b != nil {
		b.remaining -= weight*bytes + stepWork
	}
	return !b.isExceeded()
}

// isExceeded reports whether any call of spend has failed.
func (b *budget) isExceeded() bool { return b != nil && b.remaining < 0 }

// spendOnMatcher charges for running a matcher once on the walker's request, and reports whether
// the budget covers it.
func (w *walker) spendOnMatcher(matcher any) bool {
	if w.budget == nil {
		return true
	}
	pathBytes := len(w.r.URL.Path)
	queryBytes := len(w.r.URL.RawQuery)

	switch matcher := matcher.(type) {
	case *caddyhttp.MatchHost, *caddyhttp.MatchMethod, *caddyhttp.MatchHeader,
		*caddyhttp.MatchClientIP, *caddyhttp.MatchRemoteIP, *caddyhttp.MatchProtocol:
		// These do not read the URL, so they cost only stepWork.
		return w.budget.spend(0, 0)
	case *caddyhttp.MatchHeaderRE:
		headerBytes := 0
		for name := range *matcher {
			for _, value := range w.r.Header.Values(name) {
				headerBytes += len(value)
			}
		}
		return w.budget.spend(regexpWeight, headerBytes)
	case *caddyhttp.VarsMatcher:
		return w.budget.spend(searchWeight, pathBytes+queryBytes)
	case *caddyhttp.MatchPath:
		return w.budget.spend(matchWeight*len(*matcher), pathBytes)
	case *caddyhttp.MatchPathRE:
		return w.budget.spend(regexpWeight, pathBytes)
	case *caddyhttp.MatchQuery:
		return w.budget.spend(regexpWeight, queryBytes)
	case *caddyhttp.MatchExpression:
		if !containsAnyOf(matcher.Expr, "matches", "regexp") {
			return w.budget.spend(expressionWeight, pathBytes+queryBytes+expressionBytes)
		}
	}
	return w.budget.spend(regexpWeight, pathBytes+queryBytes)
}

// A path within both of these limits is ordinary. An example is /team//files/a%2Fb.
const (
	maxOrdinaryLength   = 256
	maxOrdinaryVariants = 4
)

// isOrdinary reports, from the result of pathVariants, whether a path is of a kind that real clients
// send: it has no variants and no escapes, or it is short and has few variants. An ordinary path is
// checked without a budget, so that it works however costly the routes are.
func isOrdinary(variants []string) bool {
	path := variants[0]
	if len(variants) == 1 && !strings.Contains(path, "%") {
		return true
	}
	return len(path) <= maxOrdinaryLength && len(variants) <= maxOrdinaryVariants
}

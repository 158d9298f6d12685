package routes

import (
	"strings"

	"github.com/caddyserver/caddy/v2/modules/caddyhttp"
)

// budget bounds the work on one oddly spelled path, which anyone can send. It counts the bytes that the steps
// of the walks read, each weighted by how slow such a step can be. It does not read a clock, so the same
// request to the same routes always gets the same answer.
type budget struct{ remaining int }

// These are the weights of a byte, in rough proportion to the worst time that was measured for each kind of step.
const (
	searchWeight     = 1  // looking for a pattern's literals
	expressionWeight = 4  // an expression that runs no regular expression
	matchWeight      = 12 // a pattern of `path`
	walkWeight       = 12 // parsing a reading, and making its pathForms
	rewriteWeight    = 32
	regexpWeight     = 48 // also a query, and any matcher whose work is not known
)

const (
	// stepWork is added for each step, for what does not depend on its bytes.
	stepWork = 100
	// expressionBytes is added to the bytes of an expression, which is slow to start.
	expressionBytes = 128
	// maxWork is the budget for one check of a path.
	maxWork = 320_000
)

// spend reports whether there was enough left for a step. A nil budget always has enough.
func (b *budget) spend(weight, bytes int) bool {
	if b != nil {
		b.remaining -= weight*bytes + stepWork
	}
	return !b.isExceeded()
}

func (b *budget) isExceeded() bool { return b != nil && b.remaining < 0 }

// spendOnMatcher reports whether the budget has enough left to run a matcher once.
func (w *walker) spendOnMatcher(matcher any) bool {
	if w.budget == nil {
		return true
	}
	path, query := len(w.r.URL.Path), len(w.r.URL.RawQuery)
	switch matcher := matcher.(type) {
	case *caddyhttp.MatchHost, *caddyhttp.MatchMethod, *caddyhttp.MatchHeader, *caddyhttp.MatchClientIP, *caddyhttp.MatchRemoteIP, *caddyhttp.MatchProtocol:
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
		return w.budget.spend(searchWeight, path+query)
	case *caddyhttp.MatchPath:
		return w.budget.spend(matchWeight*len(*matcher), path)
	case *caddyhttp.MatchPathRE:
		return w.budget.spend(regexpWeight, path)
	case *caddyhttp.MatchQuery:
		return w.budget.spend(regexpWeight, query)
	case *caddyhttp.MatchExpression:
		if !containsAnyOf(matcher.Expr, "matches", "regexp") {
			return w.budget.spend(expressionWeight, path+query+expressionBytes)
		}
	}
	return w.budget.spend(regexpWeight, path+query)
}

// A path within both of these limits is ordinary, such as one with %2F in an ID after a doubled slash.
const (
	maxOrdinaryLength   = 256
	maxOrdinaryVariants = 4
)

// isOrdinary takes a path's readings, and reports whether real clients send such paths. These get no budget, so that
// they work with any routes. They are short with few readings, or have one reading and nothing to decode.
func isOrdinary(readings []string) bool {
	path := readings[0]
	if len(readings) == 1 && !strings.Contains(path, "%") {
		return true
	}
	return len(path) <= maxOrdinaryLength && len(readings) <= maxOrdinaryVariants
}

// Package match makes Caddy's request matchers fit to guard with. They were made to route: a line that
// can never match is harmless there, and they see the request as the client sent it.
package match

import (
	"encoding/json"
	"errors"
	"fmt"
	"net/http"
	"reflect"
	"regexp"
	"slices"
	"strings"

	"github.com/caddyserver/caddy/v2"
	"github.com/caddyserver/caddy/v2/modules/caddyhttp"
	"go.uber.org/zap"
)

// Condition is a rule's matchers, all of which must match.
type Condition struct {
	caddyhttp.MatcherSet

	// Warnings are about lines that refuse more than they seem to.
	Warnings []string

	// ReadsURL is true if a matcher may look at the path or the query.
	ReadsURL bool

	patternPlaceholders []string // placeholders whose values Caddy would read as patterns
	seenSubjects        []string

	// What header and query lines allow, by name.
	allowedHeaders, allowedParams map[string][]string
	// The words in all matchers, and in those but header and query, in lower case. Any may be a header's or a parameter's name.
	words, wordsOutsideHeaderAndQuery map[string]bool
}

var (
	quotedPlaceholderInJSON = regexp.MustCompile(`\\"[^"]*\{[a-z]+\.[\w.-]+\}`)
	wordPattern             = regexp.MustCompile(`[\w-]+`)
	envOrFilePlaceholder    = regexp.MustCompile(`\{((?:env|file)\.[\w./-]+)\}`)
	urlReference            = regexp.MustCompile(`\b(path|path_regexp|query|url_pattern)("|\s*\()|http\.request\.(orig_)?uri`)
)

// Load provisions the matchers. It fails for any that would pass what it was written to refuse.
func Load(ctx caddy.Context, raw caddy.ModuleMap) (*Condition, error) {
	route := caddyhttp.Route{MatcherSetsRaw: caddyhttp.RawMatcherSets{raw}}
	if err := route.ProvisionMatchers(ctx); err != nil {
		if quotedPlaceholderInJSON.Match(raw["expression"]) {
			return nil, fmt.Errorf("%w (%w)", errQuotedPlaceholder, err)
		}
		return nil, err
	}
	c := &Condition{allowedHeaders: http.Header{}, allowedParams: map[string][]string{}, words: map[string]bool{}, wordsOutsideHeaderAndQuery: map[string]bool{}}
	for name, config := range raw {
		c.ReadsURL = c.ReadsURL || urlReference.MatchString(name+`"`) || urlReference.Match(config)
	}
	var err error
	c.MatcherSet, err = c.prepareSet(removeDoubleNegation(route.MatcherSets[0]), false)
	return c, err
}

// removeDoubleNegation turns each "not not" back into a line.
func removeDoubleNegation(set caddyhttp.MatcherSet) (lines caddyhttp.MatcherSet) {
	for _, matcher := range set {
		not, ok := matcher.(*caddyhttp.MatchNot)
		if !ok || len(not.MatcherSets) == 0 {
			lines = append(lines, matcher)
			continue
		}
		for _, negated := range not.MatcherSets {
			if inner, ok := soleMatcher(negated).(*caddyhttp.MatchNot); ok && len(inner.MatcherSets) == 1 {
				lines = append(lines, removeDoubleNegation(inner.MatcherSets[0])...)
			} else {
				lines = append(lines, &caddyhttp.MatchNot{MatcherSets: []caddyhttp.MatcherSet{negated}})
			}
		}
	}
	return lines
}

// soleMatcher returns a set's matcher if it has just one.
func soleMatcher(set caddyhttp.MatcherSet) caddyhttp.RequestMatcherWithError {
	if len(set) != 1 {
		return nil
	}
	matcher, _ := set[0].(caddyhttp.RequestMatcherWithError)
	return matcher
}

// prepareSet checks a set and returns it as it is to be evaluated. In a negated set, a line that can't match admits everyone.
func (c *Condition) prepareSet(set caddyhttp.MatcherSet, negated bool) (vetted caddyhttp.MatcherSet, err error) {
	for _, matcher := range set {
		module, _ := matcher.(caddy.Module)
		if isEmpty(module) && !negated {
			return nil, fmt.Errorf("%s is empty, and so would match everything; remove it", caddy.GetModuleName(module))
		}
		if fault, whole := whyNeverMatches(module); whole && negated {
			return nil, errors.New("a not would pass everything: " + fault)
		} else if fault != "" {
			c.Warnings = append(c.Warnings, "this can never match: "+fault)
		}
		switch m := matcher.(type) {
		case *caddyhttp.MatchNot:
			for i := range m.MatcherSets {
				if m.MatcherSets[i], err = c.prepareSet(m.MatcherSets[i], !negated); err != nil {
					return nil, err
				}
			}
		case *caddyhttp.MatchExpression:
			disableLogging(m)
			patterns, err := checkExpression(m.Expr, negated)
			if err != nil {
				return nil, err
			}
			c.patternPlaceholders = append(c.patternPlaceholders, requestPlaceholdersIn(patterns)...)
		}
		c.patternPlaceholders = append(c.patternPlaceholders, requestPlaceholdersIn(wildcardPatterns(module))...)
		if c.recordWords(module); !negated {
			c.recordLine(module)
		}
		switch keys := splitVarsByKey(module); {
		case len(keys) == 0:
			vetted = append(vetted, matcher)
		case negated:
			vetted = append(vetted, anyItemMatcher(keys))
		default: // Caddy would be content with any one key
			for _, one := range keys {
				vetted = append(vetted, one)
			}
		}
	}
	return vetted, nil
}

// recordLine records what a line allows in a header or parameter, and warns of one that was likely meant as an alternative.
func (c *Condition) recordLine(matcher caddy.Module) {
	var subjects []string
	switch m := matcher.(type) {
	case *caddyhttp.MatchHeader:
		for name, values := range *m {
			name = http.CanonicalHeaderKey(name)
			c.allowedHeaders[name], subjects = append(c.allowedHeaders[name], values...), append(subjects, "header "+name)
		}
	case *caddyhttp.MatchQuery:
		for name, values := range *m {
			c.allowedParams[name], subjects = append(c.allowedParams[name], values...), append(subjects, "query "+name)
		}
	case *caddyhttp.VarsMatcher:
		for key := range *m {
			subjects = append(subjects, "vars "+key)
		}
	case *caddyhttp.MatchClientIP, *caddyhttp.MatchRemoteIP, *caddyhttp.MatchHost, *caddyhttp.MatchPath, *caddyhttp.MatchMethod:
		subjects = []string{caddy.GetModuleName(m)}
	}
	for _, subject := range subjects {
		if slices.Contains(c.seenSubjects, subject) {
			c.Warnings = append(c.Warnings, "it has several lines of "+subject+", and all must hold; "+
				"to accept any one, put the values on one line, or for a header use header_regexp")
		}
		c.seenSubjects = append(c.seenSubjects, subject)
	}
}

// recordWords records the words in a matcher, and warns of a value that is missing from the environment.
func (c *Condition) recordWords(matcher caddy.Module) {
	if _, isNot := matcher.(*caddyhttp.MatchNot); isNot {
		return
	}
	text, _ := json.Marshal(matcher) // it was read from JSON
	name := caddy.GetModuleName(matcher)
	for _, w := range append(wordPattern.FindAllString(strings.ToLower(string(text)), -1), name) {
		c.words[w], c.wordsOutsideHeaderAndQuery[w] = true, c.wordsOutsideHeaderAndQuery[w] || name != "header" && name != "query"
	}
	for _, found := range envOrFilePlaceholder.FindAllStringSubmatch(string(text), -1) {
		if value, _ := caddy.NewReplacer().GetString(found[1]); value == "" {
			c.Warnings = append(c.Warnings, found[0]+" is empty, and so equal to a header that is absent; set it where Caddy runs")
		}
	}
}

// disableLogging takes the logger from an expression. It would log every failed
// evaluation, unthrottled and with the argument that caused it, and Caddy has no
// way to give a module another logger. The refusal is logged in its place.
func disableLogging(expression *caddyhttp.MatchExpression) {
	for _, field := range reflect.ValueOf(expression).Elem().Fields() {
		if field.Type() == reflect.TypeFor[*zap.Logger]() {
			*(**zap.Logger)(field.Addr().UnsafePointer()) = zap.NewNop()
		}
	}
}

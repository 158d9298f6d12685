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

	inPatterns []string // placeholders whose values Caddy would read as patterns
	subjects   []string

	// What header and query lines allow, by name.
	headers, parameters map[string][]string
	// The words in all matchers, and in those but header and query, in lower case. Any may be a header's or a parameter's name.
	words, otherWords map[string]bool
}

var (
	doubleQuoted = regexp.MustCompile(`\\"[^"]*\{[a-z]+\.[\w.-]+\}`)
	word         = regexp.MustCompile(`[\w-]+`)
	fromOutside  = regexp.MustCompile(`\{((?:env|file)\.[\w./-]+)\}`)
	ofURL        = regexp.MustCompile(`\b(path|path_regexp|query|url_pattern)("|\s*\()|http\.request\.(orig_)?uri`)
)

// Load provisions the matchers. It fails for any that would pass what it was written to refuse.
func Load(ctx caddy.Context, raw caddy.ModuleMap) (*Condition, error) {
	route := caddyhttp.Route{MatcherSetsRaw: caddyhttp.RawMatcherSets{raw}}
	if err := route.ProvisionMatchers(ctx); err != nil {
		if doubleQuoted.Match(raw["expression"]) {
			return nil, fmt.Errorf("%w (%w)", errQuoted, err)
		}
		return nil, err
	}
	c := &Condition{headers: http.Header{}, parameters: map[string][]string{}, words: map[string]bool{}, otherWords: map[string]bool{}}
	for name, config := range raw {
		c.ReadsURL = c.ReadsURL || ofURL.MatchString(name+`"`) || ofURL.Match(config)
	}
	var err error
	c.MatcherSet, err = c.vet(unwrap(route.MatcherSets[0]), false)
	return c, err
}

// unwrap turns each "not not" back into a line.
func unwrap(set caddyhttp.MatcherSet) (lines caddyhttp.MatcherSet) {
	for _, matcher := range set {
		not, ok := matcher.(*caddyhttp.MatchNot)
		if !ok || len(not.MatcherSets) == 0 {
			lines = append(lines, matcher)
			continue
		}
		for _, negated := range not.MatcherSets {
			if inner, ok := only(negated).(*caddyhttp.MatchNot); ok && len(inner.MatcherSets) == 1 {
				lines = append(lines, unwrap(inner.MatcherSets[0])...)
			} else {
				lines = append(lines, &caddyhttp.MatchNot{MatcherSets: []caddyhttp.MatcherSet{negated}})
			}
		}
	}
	return lines
}

// only returns a set's matcher if it has just one.
func only(set caddyhttp.MatcherSet) caddyhttp.RequestMatcherWithError {
	if len(set) != 1 {
		return nil
	}
	matcher, _ := set[0].(caddyhttp.RequestMatcherWithError)
	return matcher
}

// vet checks a set and returns it as it is to be evaluated. In a negated set, a line that can't match admits everyone.
func (c *Condition) vet(set caddyhttp.MatcherSet, negated bool) (vetted caddyhttp.MatcherSet, err error) {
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
				if m.MatcherSets[i], err = c.vet(m.MatcherSets[i], !negated); err != nil {
					return nil, err
				}
			}
		case *caddyhttp.MatchExpression:
			silence(m)
			patterns, err := checkExpression(m.Expr, negated)
			if err != nil {
				return nil, err
			}
			c.inPatterns = append(c.inPatterns, placeholdersIn(patterns)...)
		}
		c.inPatterns = append(c.inPatterns, placeholdersIn(wildcardPatterns(module))...)
		if c.noteText(module); !negated {
			c.noteLine(module)
		}
		switch keys := perKey(module); {
		case len(keys) == 0:
			vetted = append(vetted, matcher)
		case negated:
			vetted = append(vetted, anyItem(keys))
		default: // Caddy would be content with any one key
			for _, one := range keys {
				vetted = append(vetted, one)
			}
		}
	}
	return vetted, nil
}

// noteLine records what a line allows in a header or parameter, and warns of one that was likely meant as an alternative.
func (c *Condition) noteLine(matcher caddy.Module) {
	var subjects []string
	switch m := matcher.(type) {
	case *caddyhttp.MatchHeader:
		for name, values := range *m {
			name = http.CanonicalHeaderKey(name)
			c.headers[name], subjects = append(c.headers[name], values...), append(subjects, "header "+name)
		}
	case *caddyhttp.MatchQuery:
		for name, values := range *m {
			c.parameters[name], subjects = append(c.parameters[name], values...), append(subjects, "query "+name)
		}
	case *caddyhttp.VarsMatcher:
		for key := range *m {
			subjects = append(subjects, "vars "+key)
		}
	case *caddyhttp.MatchClientIP, *caddyhttp.MatchRemoteIP, *caddyhttp.MatchHost, *caddyhttp.MatchPath, *caddyhttp.MatchMethod:
		subjects = []string{caddy.GetModuleName(m)}
	}
	for _, subject := range subjects {
		if slices.Contains(c.subjects, subject) {
			c.Warnings = append(c.Warnings, "it has several lines of "+subject+", and all must hold; "+
				"to accept any one, put the values on one line, or for a header use header_regexp")
		}
		c.subjects = append(c.subjects, subject)
	}
}

// noteText records the words in a matcher, and warns of a value that is missing from the environment.
func (c *Condition) noteText(matcher caddy.Module) {
	if _, isNot := matcher.(*caddyhttp.MatchNot); isNot {
		return
	}
	text, _ := json.Marshal(matcher) // it was read from JSON
	name := caddy.GetModuleName(matcher)
	for _, w := range append(word.FindAllString(strings.ToLower(string(text)), -1), name) {
		c.words[w], c.otherWords[w] = true, c.otherWords[w] || name != "header" && name != "query"
	}
	for _, found := range fromOutside.FindAllStringSubmatch(string(text), -1) {
		if value, _ := caddy.NewReplacer().GetString(found[1]); value == "" {
			c.Warnings = append(c.Warnings, found[0]+" is empty, and so equal to a header that is absent; set it where Caddy runs")
		}
	}
}

// silence takes the logger from an expression. It would log every failed
// evaluation, unthrottled and with the argument that caused it, and Caddy has no
// way to give a module another logger. The refusal is logged in its place.
func silence(expression *caddyhttp.MatchExpression) {
	for _, field := range reflect.ValueOf(expression).Elem().Fields() {
		if field.Type() == reflect.TypeFor[*zap.Logger]() {
			*(**zap.Logger)(field.Addr().UnsafePointer()) = zap.NewNop()
		}
	}
}

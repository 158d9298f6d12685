package match

import (
	"encoding/json"
	"regexp"
	"slices"
	"strings"

	"github.com/caddyserver/caddy/v2"
	"github.com/caddyserver/caddy/v2/caddyconfig/caddyfile"
	"github.com/caddyserver/caddy/v2/modules/caddyhttp"
)

// maxValuesByMatcher lists the matchers whose Caddyfile parser reads a surplus value as the start
// of another line, with the number of values that each accepts.
var maxValuesByMatcher = map[string]int{
	"header":        2,
	"header_regexp": 3,
	"protocol":      1,
	"url_pattern":   1,
	"vars_regexp":   3,
}

// minTokensOfVariadicMatcher lists the matchers that accept any number of values, with the number
// of tokens that each needs, its name included. Only a token after those could start another
// matcher.
var minTokensOfVariadicMatcher = map[string]int{
	"file":   2,
	"host":   2,
	"method": 2,
	"path":   2,
	"vars":   3,
}

// matcherLine is the Caddyfile tokens of one matcher: its name, its values and any block.
type matcherLine []caddyfile.Token

// name returns the matcher's name. A quoted first token is Caddy's shorthand for an expression.
func (l matcherLine) name() string {
	if l[0].Quoted() {
		return "expression"
	}
	return l[0].Text
}

// Parse reads the matchers that follow d's current token, on the same line or in a block, and
// returns their JSON config. In the result, every line must match. Caddy's own parser would treat
// two lines of the same matcher as alternatives, or keep only the last.
func Parse(d *caddyfile.Dispenser) (caddy.ModuleMap, error) { return parseSet(d, false) }

// parseSet parses one set of matchers for Parse. negated is true if the set is inside an odd number
// of `not` matchers. There, lines of the same matcher stay alternatives, as in Caddy, so that any
// one of them can refuse the request.
func parseSet(d *caddyfile.Dispenser, negated bool) (caddy.ModuleMap, error) {
	var groups [][]matcherLine // Caddy parses the lines of each group into one matcher.
	var negatedSets []caddy.ModuleMap

	for nesting := d.Nesting(); d.NextArg() || d.NextBlock(nesting); {
		line, err := readLine(d)
		if err != nil {
			return nil, err
		}

		if line.name() == "not" {
			inner := caddyfile.NewDispenser(line)
			inner.Next()
			set, err := parseSet(inner, !negated)
			if err != nil {
				return nil, err
			}
			negatedSets = append(negatedSets, set)
			continue
		}

		i := slices.IndexFunc(groups, func(group []matcherLine) bool { return group[0].name() == line.name() })
		switch {
		case i < 0 || !negated:
			groups = append(groups, []matcherLine{line})
		case slices.ContainsFunc(groups[i], line.overwrites):
			return nil, d.Errf("Caddy would keep only the last %s line in this not block; "+
				"put each line in a separate not block", line.name())
		default:
			groups[i] = append(groups[i], line)
		}
	}
	return buildModuleMap(groups, negatedSets)
}

// readLine consumes the matcher that starts at d's current token. It returns an error for a line
// that Caddy would silently misread: one with too many values, or with a second matcher among its
// values.
func readLine(d *caddyfile.Dispenser) (matcherLine, error) {
	if d.Token().Quoted() {
		return matcherLine{d.Token()}, nil
	}
	if maxValues, limited := maxValuesByMatcher[d.Val()]; limited && d.CountRemainingArgs() > maxValues {
		return nil, d.Errf("%s takes at most %d values; for alternatives, use a regular expression or an expression", d.Val(), maxValues)
	}

	line := matcherLine(d.NextSegment())
	minTokens, isVariadic := minTokensOfVariadicMatcher[line.name()]
	if !isVariadic {
		return line, nil
	}
	for i := minTokens; i < len(line); i++ {
		if IsMatcher(line[i:]) {
			return nil, d.Errf("%s would be taken as a value of %s; "+
				"give each matcher a line of its own, in a block after match, or put it in quotes", line[i].Text, line.name())
		}
	}
	return line, nil
}

// matcherStartPattern matches the name of a standard matcher, followed by the start of a value that
// is typical of that matcher.
var matcherStartPattern = regexp.MustCompile(`^(not )?(` +
	`(client_ip|remote_ip|url_pattern|(path|header|vars)_regexp) |` +
	`(vars|expression) \S*\{|` +
	`protocol (http|grpc)|` +
	`method [A-Z]{3}|` +
	`path [/*]|` +
	`host \S+\.|` +
	`query \S+=|` +
	`header (!|[A-Z]\S* ))`)

// maxMatcherStartTokens is the most tokens that matcherStartPattern needs, as in
// `not header X-Env prod`.
const maxMatcherStartTokens = 4

// IsMatcher reports whether tokens look like the start of a request matcher, such as `path /admin`,
// and not like plain values of which the first happens to be a matcher's name. It is a heuristic
// for finding a matcher that was written on another option's line. A quoted first token is always a
// plain value.
func IsMatcher(tokens []caddyfile.Token) bool {
	if len(tokens) < 2 || tokens[0].Quoted() {
		return false
	}

	var words []string
	for _, word := range tokens[:min(len(tokens), maxMatcherStartTokens)] {
		words = append(words, word.Text)
	}
	return matcherStartPattern.MatchString(strings.Join(words, " "))
}

// overwrites reports whether Caddy's parser would discard earlier, a line of the same matcher, when
// it reads l.
func (l matcherLine) overwrites(earlier matcherLine) bool {
	switch l.name() {
	case "protocol", "url_pattern":
		// These matchers store only one value.
		return true

	case "vars_regexp":
		// Caddy stores one pattern for each variable, which is the second to last token.
		if len(l) < 3 || len(earlier) < 3 {
			return false
		}
		return l[len(l)-2].Text == earlier[len(earlier)-2].Text

	case "header":
		// Caddy can't store both `header !Name` and `header Name value` for the same header.
		if len(l) < 2 || len(earlier) < 2 {
			return false
		}
		sameHeader := strings.EqualFold(strings.TrimPrefix(l[1].Text, "!"), strings.TrimPrefix(earlier[1].Text, "!"))
		hasValue := len(l) > 2
		earlierHasValue := len(earlier) > 2
		return sameHeader && hasValue != earlierHasValue
	}
	return false
}

// buildModuleMap returns the JSON config of a matcher set in which every group must match and none
// of negatedSets may. Caddy's JSON has only one key for each matcher name, so a further group of
// the same name is written as "not not". removeDoubleNegation reverses that when the config loads.
// A group is one or more Caddyfile lines that Caddy parses into a single matcher.
func buildModuleMap(groups [][]matcherLine, negatedSets []caddy.ModuleMap) (caddy.ModuleMap, error) {
	set := caddy.ModuleMap{}
	for _, group := range groups {
		parsed, err := parseGroup(group)
		if err != nil {
			return nil, err
		}

		name := group[0].name()
		if set[name] == nil {
			set[name] = parsed[name]
			continue
		}
		innerNot, err := json.Marshal([]caddy.ModuleMap{parsed})
		if err != nil {
			return nil, err
		}
		negatedSets = append(negatedSets, caddy.ModuleMap{"not": innerNot})
	}

	if negatedSets != nil {
		not, err := json.Marshal(negatedSets)
		if err != nil {
			return nil, err
		}
		set["not"] = not
	}
	return set, nil
}

// parseGroup parses lines of one matcher with Caddy's own parser, and returns the matcher's JSON
// config. That parser expects a block, so parseGroup wraps the lines in made-up `match {` and `}`
// tokens.
func parseGroup(group []matcherLine) (caddy.ModuleMap, error) {
	tokens := slices.Concat(group...)
	first := tokens[0]
	last := tokens[len(tokens)-1]

	// The dispenser finds line breaks by comparing line numbers, so the braces need lines of their
	// own.
	opening := matcherLine{
		{File: first.File, Line: first.Line - 1, Text: "match"},
		{File: first.File, Line: first.Line - 1, Text: "{"},
	}
	closing := matcherLine{
		{File: last.File, Line: last.Line + last.NumLineBreaks() + 1, Text: "}"},
	}

	d := caddyfile.NewDispenser(slices.Concat(opening, tokens, closing))
	d.Next()
	return caddyhttp.ParseCaddyfileNestedMatcherSet(d)
}

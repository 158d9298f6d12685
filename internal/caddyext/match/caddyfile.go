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

// maxValuesByMatcher has the matchers that read a surplus value as the start of another line.
var maxValuesByMatcher = map[string]int{"protocol": 1, "url_pattern": 1, "header": 2, "header_regexp": 3, "vars_regexp": 3}

// matcherLine is one matcher's tokens, from its name on.
type matcherLine []caddyfile.Token

func (l matcherLine) name() string {
	if l[0].Quoted() {
		return "expression"
	}
	return l[0].Text
}

// Parse reads the matchers that follow d's token, on its line or in a block, so that every line must hold.
// Caddy would take two lines of one matcher as alternatives, or keep only the last.
func Parse(d *caddyfile.Dispenser) (caddy.ModuleMap, error) { return parseSet(d, false) }

// parseSet leaves Caddy's alternatives as they are in a negated set, where any of them refuses.
func parseSet(d *caddyfile.Dispenser, negated bool) (caddy.ModuleMap, error) {
	var groups [][]matcherLine // each is parsed as one matcher
	var nots []caddy.ModuleMap
	for nesting := d.Nesting(); d.NextArg() || d.NextBlock(nesting); {
		l, err := readLine(d)
		if err != nil {
			return nil, err
		}
		switch i := slices.IndexFunc(groups, func(group []matcherLine) bool { return group[0].name() == l.name() }); {
		case l.name() == "not":
			inner := caddyfile.NewDispenser(l)
			inner.Next()
			set, err := parseSet(inner, !negated)
			if err != nil {
				return nil, err
			}
			nots = append(nots, set)
		case i < 0 || !negated:
			groups = append(groups, []matcherLine{l})
		case slices.ContainsFunc(groups[i], l.overwrites):
			return nil, d.Errf("Caddy would keep only the last %s line in this not; give each line a not of its own", l.name())
		default:
			groups[i] = append(groups[i], l)
		}
	}
	return buildModuleMap(groups, nots)
}

func readLine(d *caddyfile.Dispenser) (matcherLine, error) {
	if d.Token().Quoted() {
		return matcherLine{d.Token()}, nil
	}
	if most, bounded := maxValuesByMatcher[d.Val()]; bounded && d.CountRemainingArgs() > most {
		return nil, d.Errf("%s takes at most %d values; for alternatives, use a regular expression or an expression", d.Val(), most)
	}
	l := matcherLine(d.NextSegment())
	if first, isList := minTokensOfVariadicMatcher[l.name()]; isList {
		for i := first; i < len(l); i++ {
			if IsMatcher(l[i:]) {
				return nil, d.Errf("%s would be taken as a value of %s; give each matcher a line of its own, in a block after match, or put it in quotes", l[i].Text, l.name())
			}
		}
	}
	return l, nil
}

// minTokensOfVariadicMatcher has the matchers that take any number of values, and the first token at which another matcher could begin.
var minTokensOfVariadicMatcher = map[string]int{"vars": 3, "method": 2, "path": 2, "host": 2, "file": 2}

// matcherStartPattern is a standard matcher's name, and the start of a value that only it would have.
var matcherStartPattern = regexp.MustCompile(`^(not )?((client_ip|remote_ip|url_pattern|(path|header|vars)_regexp) |(vars|expression) \S*\{|` +
	`protocol (http|grpc)|method [A-Z]{3}|path [/*]|host \S+\.|query \S+=|header (!|[A-Z]\S* ))`)

// IsMatcher reports whether tokens are a matcher, and not values of which the first happens to be one's name.
func IsMatcher(tokens []caddyfile.Token) bool {
	var words []string
	for _, token := range tokens[:min(len(tokens), 4)] {
		words = append(words, token.Text)
	}
	return len(tokens) > 1 && !tokens[0].Quoted() && matcherStartPattern.MatchString(strings.Join(words, " "))
}

// overwrites reports whether Caddy would drop an earlier line of the same matcher for l.
func (l matcherLine) overwrites(earlier matcherLine) bool {
	switch l.name() {
	case "protocol", "url_pattern":
		return true
	case "vars_regexp":
		return len(l) > 2 && len(earlier) > 2 && l[len(l)-2].Text == earlier[len(earlier)-2].Text
	case "header":
		return len(l) > 1 && len(earlier) > 1 && (len(l) == 2) != (len(earlier) == 2) &&
			strings.EqualFold(strings.TrimPrefix(l[1].Text, "!"), strings.TrimPrefix(earlier[1].Text, "!"))
	}
	return false
}

// buildModuleMap has one key for each matcher, as Caddy's JSON must. A second of one name becomes "not not".
func buildModuleMap(groups [][]matcherLine, nots []caddy.ModuleMap) (caddy.ModuleMap, error) {
	set := caddy.ModuleMap{}
	for _, group := range groups {
		one, err := parseGroup(group)
		if err != nil {
			return nil, err
		}
		if name := group[0].name(); set[name] == nil {
			set[name] = one[name]
			continue
		}
		not, err := json.Marshal([]caddy.ModuleMap{one})
		if err != nil {
			return nil, err
		}
		nots = append(nots, caddy.ModuleMap{"not": not})
	}
	var err error
	if nots != nil {
		set["not"], err = json.Marshal(nots)
	}
	return set, err
}

// parseGroup gives Caddy's parser the lines in a block of their own.
func parseGroup(group []matcherLine) (caddy.ModuleMap, error) {
	tokens := slices.Concat(group...)
	first, last := tokens[0], tokens[len(tokens)-1]
	open := caddyfile.Token{File: first.File, Line: first.Line - 1, Text: "{"}
	end := caddyfile.Token{File: last.File, Line: last.Line + last.NumLineBreaks() + 1, Text: "}"}
	head := open
	head.Text = "match"
	d := caddyfile.NewDispenser(slices.Concat(matcherLine{head, open}, tokens, matcherLine{end}))
	d.Next()
	return caddyhttp.ParseCaddyfileNestedMatcherSet(d)
}

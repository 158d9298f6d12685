package policy

import (
	"fmt"
	"strings"

	"github.com/caddymcpauth/caddy-mcp-auth/internal/glob"
	"github.com/caddymcpauth/caddy-mcp-auth/internal/mcp/message"
)

// globs returns a rule's pattern in each spelling that a name is tried in. A
// rule for "file:///my%20docs/*" would otherwise miss the decoded URI.
func globs(kind message.Kind, pattern string) []glob.Pattern {
	spellings := []string{pattern}
	if kind == message.Resource {
		spellings = patternSpellings(pattern)
	}
	var all []glob.Pattern
	for _, spelling := range spellings {
		// Decoding %2A must not add a wildcard.
		if strings.Count(spelling, "*") == strings.Count(pattern, "*") {
			all = append(all, glob.New(spelling))
		}
	}
	return all
}

// table finds the first rule of one kind that matches a name.
type table struct {
	rules []*Rule
	exact map[string]int // to a position in rules
	wild  []wildcard
}

type wildcard struct {
	glob     glob.Pattern
	position int
}

func (t *table) add(rule *Rule) error {
	all := globs(rule.Kind, rule.Pattern)
	for _, g := range all {
		// Taken as a name, a pattern's * is matched only by another *.
		if earlier := t.find(strings.Join(g, "*")); earlier < len(t.rules) {
			return fmt.Errorf("the rule %q can never apply, since the earlier rule %q hides it; put the narrower rule first", rule, t.rules[earlier])
		}
	}
	for _, g := range all {
		if len(g) > 1 {
			t.wild = append(t.wild, wildcard{g, len(t.rules)})
		} else {
			t.exact[g[0]] = len(t.rules)
		}
	}
	t.rules = append(t.rules, rule)
	return nil
}

// find returns the position of the first rule that matches, or len(t.rules).
func (t *table) find(name string) int {
	position, exact := t.exact[name]
	if !exact {
		position = len(t.rules)
	}
	for i := 0; i < len(t.wild) && t.wild[i].position < position; i++ {
		if t.wild[i].glob.Matches(name) {
			return t.wild[i].position
		}
	}
	return position
}

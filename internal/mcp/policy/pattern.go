package policy

import (
	"fmt"
	"strings"

	"github.com/caddymcpauth/caddy-mcp-auth/internal/glob"
	"github.com/caddymcpauth/caddy-mcp-auth/internal/mcp/message"
)

// compilePattern returns a rule's pattern in each spelling that a name is tried in. A
// rule for "file:///my%20docs/*" would otherwise miss the decoded URI.
func compilePattern(kind message.Kind, pattern string) []glob.Pattern {
	spellings := []string{pattern}
	if kind == message.Resource {
		spellings = patternVariants(pattern)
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

// ruleTable finds the first rule of one kind that matches a name.
type ruleTable struct {
	rules     []*Rule
	exact     map[string]int // to a position in rules
	wildcards []wildcardRule
}

type wildcardRule struct {
	glob     glob.Pattern
	position int
}

func (t *ruleTable) add(rule *Rule) error {
	all := compilePattern(rule.Kind, rule.Pattern)
	for _, g := range all {
		// Taken as a name, a pattern's * is matched only by another *.
		if earlier := t.find(strings.Join(g, "*")); earlier < len(t.rules) {
			return fmt.Errorf("the rule %q can never apply, since the earlier rule %q hides it; put the narrower rule first", rule, t.rules[earlier])
		}
	}
	for _, g := range all {
		if len(g) > 1 {
			t.wildcards = append(t.wildcards, wildcardRule{g, len(t.rules)})
		} else {
			t.exact[g[0]] = len(t.rules)
		}
	}
	t.rules = append(t.rules, rule)
	return nil
}

// find returns the position of the first rule that matches, or len(t.rules).
func (t *ruleTable) find(name string) int {
	position, exact := t.exact[name]
	if !exact {
		position = len(t.rules)
	}
	for i := 0; i < len(t.wildcards) && t.wildcards[i].position < position; i++ {
		if t.wildcards[i].glob.Matches(name) {
			return t.wildcards[i].position
		}
	}
	return position
}

package policy

import (
	"fmt"
	"strings"

	"github.com/caddymcpauth/caddy-mcp-auth/internal/glob"
	"github.com/caddymcpauth/caddy-mcp-auth/internal/mcp/message"
)

// compilePattern returns the globs for a rule's pattern. A resource pattern gets one as written and
// one for each of its normalized and percent-decoded forms, because a URI is matched in those forms
// too: a rule for "file:///my%20docs/*" would otherwise miss the decoded URI.
func compilePattern(kind message.Kind, pattern string) []glob.Pattern {
	variants := []string{pattern}
	if kind == message.Resource {
		variants = patternVariants(pattern)
	}

	var globs []glob.Pattern
	for _, variant := range variants {
		// Skip a variant with other wildcards than the operator wrote, as after decoding %2A.
		if strings.Count(variant, "*") == strings.Count(pattern, "*") {
			globs = append(globs, glob.New(variant))
		}
	}
	return globs
}

// ruleTable contains the rules of one kind, and finds the first that matches a name.
type ruleTable struct {
	// rules is in the order of the config.
	rules []*Rule
	// exact maps each pattern without a wildcard to its rule's position in rules.
	exact map[string]int
	// wildcards lists the other patterns, in order of position.
	wildcards []wildcardRule
}

// wildcardRule is a pattern that contains a *, with its rule's position in ruleTable.rules.
type wildcardRule struct {
	glob     glob.Pattern
	position int
}

// add appends a rule to the table. It returns an error if an earlier rule matches everything that
// the new pattern matches, because the new rule would silently fail to apply. For a resource
// pattern, the same goes for each of its normalized and percent-decoded forms.
func (t *ruleTable) add(rule *Rule) error {
	globs := compilePattern(rule.Kind, rule.Pattern)
	for _, pattern := range globs {
		// Look the pattern up as if it were a name. Only a wildcard can match its literal *, so an
		// earlier rule that matches this text matches every name that the pattern does.
		if earlier := t.find(strings.Join(pattern, "*")); earlier < len(t.rules) {
			return fmt.Errorf("the rule %q can never apply, since the earlier rule %q hides it; put the narrower rule first",
				rule, t.rules[earlier])
		}
	}

	position := len(t.rules)
	for _, pattern := range globs {
		// A glob.Pattern is the text split at each *.
		if hasWildcard := len(pattern) > 1; hasWildcard {
			t.wildcards = append(t.wildcards, wildcardRule{glob: pattern, position: position})
		} else {
			t.exact[pattern[0]] = position
		}
	}
	t.rules = append(t.rules, rule)
	return nil
}

// find returns the position of the first rule that matches name, or len(t.rules) if none does.
func (t *ruleTable) find(name string) int {
	position, isExact := t.exact[name]
	if !isExact {
		position = len(t.rules)
	}

	// Only a wildcard that comes before the exact match can take precedence over it.
	for i := 0; i < len(t.wildcards) && t.wildcards[i].position < position; i++ {
		if t.wildcards[i].glob.Matches(name) {
			return t.wildcards[i].position
		}
	}
	return position
}

package config

import (
	"fmt"
	"slices"
	"strings"

	"github.com/caddyserver/caddy/v2"
	"github.com/caddyserver/caddy/v2/caddyconfig/caddyfile"

	"github.com/caddymcpauth/caddy-mcp-auth/internal/caddyext/match"
	"github.com/caddymcpauth/caddy-mcp-auth/internal/oauth/token"
)

// minValuesOfVariadicOption lists the options that checkSwallowedOption examines, all of which
// accept any number of values, with the number of values that each needs. Only a value after those
// could be the start of another option.
var minValuesOfVariadicOption = map[string]int{
	"audience":         1,
	"claim":            2,
	"claim_like":       2,
	"match":            2,
	"metadata":         2,
	"scope_claims":     1,
	"scope_implies":    2,
	"scopes":           1,
	"scopes_supported": 1,
}

// checkSwallowedOption returns an error if a line has a second requirement after its first option,
// as in `claim groups admins scopes write`. The second would be parsed as more values of the first,
// and so would silently not be enforced. In a policy rule, a request matcher counts as a
// requirement too. A value is accepted if it is quoted, or if it equals an option's name but is not
// followed by what that option needs. Only the options in minValuesOfVariadicOption are checked,
// and not a match line that has an expression.
func (o Options) checkSwallowedOption(segment caddyfile.Segment) error {
	name := segment[0].Text
	minValues, isVariadic := minValuesOfVariadicOption[name]
	if !isVariadic {
		return nil
	}

	line := caddyfile.NewDispenser(segment)
	line.Next()
	values := line.RemainingArgs()
	if name == "match" && slices.Contains(values, "expression") {
		return nil // The rest of the line is CEL, in which any word may appear.
	}

	valueTokens := segment[1 : 1+len(values)]
	opensBlock := len(segment) > 1+len(values)
	_, inRule := o["match"] // Only a policy rule has the match option.

	for i := minValues; i < len(values); i++ {
		if inRule && name != "match" && match.IsMatcher(valueTokens[i:]) {
			return fmt.Errorf("%s would be taken as a value of %s; "+
				"give it a line of its own in the rule's block, after match, or if it is a value, put it in quotes", values[i], name)
		}

		_, isOptionName := o[values[i]]
		if isOptionName && !valueTokens[i].Quoted() && isRequirement(values[i], values[i+1:], opensBlock) {
			return swallowedOptionError(name, values, i)
		}
	}
	return nil
}

// swallowedOptionError returns the error for a line of the option name on which values[start]
// begins another option. The error shows the two lines to write, unless that would reveal an API
// key.
func swallowedOptionError(name string, values []string, start int) error {
	if slices.ContainsFunc(values, token.ContainsAPIKey) {
		return errAPIKeyInConfig
	}
	return fmt.Errorf("%[1]s would be taken as a value of %[2]s; give each a line of its own, which in a rule needs a block: "+
		"{\n\t%[2]s %[3]s\n\t%[4]s\n}\nor, if %[1]s is a value, put it in quotes",
		values[start], name, strings.Join(values[:start], " "), strings.Join(values[start:], " "))
}

// isRequirement reports whether name and values form a complete option that restricts access. If
// such an option were parsed as more values of an earlier option on its line, it would silently not
// be enforced. opensBlock is true if the line ends by opening a block.
func isRequirement(name string, values []string, opensBlock bool) bool {
	switch name {
	case "require_at_jwt", "end_streams_at_expiry":
		return true
	case "scopes", "algorithms", "expires":
		return len(values) > 0
	case "claim", "claim_like":
		return len(values) > 1
	case "dpop":
		return len(values) > 0 && values[0] == "required"
	case "match":
		if len(values) == 0 {
			return opensBlock
		}
		_, err := caddy.GetModule("http.matchers." + values[0])
		return err == nil
	}
	return false
}

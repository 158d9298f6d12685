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

// minValuesOfVariadicOption has the options that take any number of values, and how many come before another option could begin.
var minValuesOfVariadicOption = map[string]int{"claim": 2, "claim_like": 2, "match": 2, "scopes": 1, "scopes_supported": 1, "scope_implies": 2, "scope_claims": 1, "audience": 1, "metadata": 2}

// checkSwallowedOption refuses a line on which a requirement would be lost among another option's values.
// A value that is only some option's name is none, nor is one in quotes.
func (known Options) checkSwallowedOption(segment caddyfile.Segment) error {
	first, swallows := minValuesOfVariadicOption[segment[0].Text]
	line := caddyfile.NewDispenser(segment)
	line.Next()
	values := line.RemainingArgs()
	if !swallows || segment[0].Text == "match" && slices.Contains(values, "expression") {
		return nil
	}
	for i := first; i < len(values); i++ {
		if _, inRule := known["match"]; inRule && segment[0].Text != "match" && match.IsMatcher(segment[1+i:1+len(values)]) {
			return fmt.Errorf("%s would be taken as a value of %s; give each a line of its own in the rule's block, the matcher after match, or put it in quotes", values[i], segment[0].Text)
		}
		opensBlock := len(segment) > 1+len(values)
		if _, ok := known[values[i]]; ok && !segment[1+i].Quoted() && isRequirement(values[i], values[i+1:], opensBlock) {
			if slices.ContainsFunc(values, token.ContainsAPIKey) {
				return errAPIKeyInConfig
			}
			return fmt.Errorf("%[1]s would be taken as a value of %[2]s; give each a line of its own, which in a rule takes a block: "+
				"{\n\t%[2]s %[3]s\n\t%[4]s\n}\nor, if %[1]s is a value, put it in quotes",
				values[i], segment[0].Text, strings.Join(values[:i], " "), strings.Join(values[i:], " "))
		}
	}
	return nil
}

// isRequirement reports whether words are a whole option that refuses something.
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

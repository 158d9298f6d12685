package policy

import (
	"slices"
	"strings"

	"github.com/caddymcpauth/caddy-mcp-auth/internal/glob"
	"github.com/caddymcpauth/caddy-mcp-auth/internal/oauth/token"
	"github.com/caddymcpauth/caddy-mcp-auth/internal/rawjson"
)

// Claim requires that a claim be one of Values, an array that holds one, or an object that has one as a key.
type Claim struct {
	Name   string
	Values []string

	// Both are nil if Values are literal.
	patterns, lowerCasePatterns []glob.Pattern
}

// ClaimLike returns a Claim whose values are patterns.
func ClaimLike(name string, patterns []string) Claim {
	c := Claim{Name: name, Values: patterns}
	for _, pattern := range patterns {
		c.patterns = append(c.patterns, glob.New(pattern))
		c.lowerCasePatterns = append(c.lowerCasePatterns, glob.New(glob.LowerASCII(pattern)))
	}
	return c
}

func (c *Claim) isMetBy(caller *Caller) bool {
	// An address has the case in which its owner typed it, so a pattern for email ignores case.
	ignoreCase := slices.Contains(caller.CaseInsensitiveClaims, c.Name) || c.Name == "email" && c.patterns != nil
	return slices.ContainsFunc(caller.Claims.Find(c.Name).Items(), func(item rawjson.Value) bool {
		switch {
		case item.Absent(), item.Kind() == '[':
			return false
		case item.Kind() != '{':
			return c.acceptsValue(item.String(), ignoreCase)
		}
		// Zitadel's roles are the keys of an object. A key with another kind of value, as in {"admin": false}, grants nothing.
		members, _ := token.ParseClaims(item)
		return slices.ContainsFunc(members, func(m rawjson.Member) bool {
			return m.Value.Kind() == '{' && c.acceptsValue(string(m.Name), ignoreCase)
		})
	})
}

func (c *Claim) acceptsValue(value string, ignoreCase bool) bool {
	patterns := c.patterns
	if ignoreCase {
		value = glob.LowerASCII(value)
		patterns = c.lowerCasePatterns
	}
	if patterns == nil {
		return slices.ContainsFunc(c.Values, func(wanted string) bool { return wanted == value || ignoreCase && glob.LowerASCII(wanted) == value })
	}
	// Issuers write "" for what a user does not have, and a lone * asks that they have it.
	return value != "" && slices.ContainsFunc(patterns, func(p glob.Pattern) bool { return p.Matches(value) })
}

// Requirement says what is required, for a log.
func (c *Claim) Requirement() string {
	if c.patterns == nil {
		return c.Name + ": " + strings.Join(c.Values, " or ")
	}
	return c.Name + " like " + strings.Join(c.Values, " or ")
}

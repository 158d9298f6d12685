package policy

import (
	"slices"
	"strings"

	"github.com/caddymcpauth/caddy-mcp-auth/internal/glob"
	"github.com/caddymcpauth/caddy-mcp-auth/internal/oauth/token"
	"github.com/caddymcpauth/caddy-mcp-auth/internal/rawjson"
)

// Claim is a requirement on one of the caller's claims, from a claim or claim_like option. The
// caller's claim must be one of Values, an array that contains one of them, or an object in which
// one of them is the key of another object.
type Claim struct {
	// Name is the claim's name, or a dotted path to a nested claim.
	Name   string
	Values []string

	// patterns are the compiled Values of claim_like, and lowerCasePatterns are the same in lower
	// case. Both are nil if Values are literal.
	patterns          []glob.Pattern
	lowerCasePatterns []glob.Pattern
}

// ClaimLike returns a Claim whose values are patterns, in which * matches any run of characters.
func ClaimLike(name string, patterns []string) Claim {
	claim := Claim{Name: name, Values: patterns}
	for _, pattern := range patterns {
		claim.patterns = append(claim.patterns, glob.New(pattern))
		claim.lowerCasePatterns = append(claim.lowerCasePatterns, glob.New(glob.LowerASCII(pattern)))
	}
	return claim
}

// isMetBy reports whether the caller has the claim with one of the required values. It ignores
// ASCII case if the claim is one of the caller's CaseInsensitiveClaims, or if c has patterns for
// the email claim.
func (c *Claim) isMetBy(caller *Caller) bool {
	// An email address has whatever case its owner typed, so a pattern for it ignores case.
	isEmailPattern := c.Name == "email" && c.patterns != nil
	ignoreCase := isEmailPattern || slices.Contains(caller.CaseInsensitiveClaims, c.Name)

	return slices.ContainsFunc(caller.Claims.Find(c.Name).Items(), func(item rawjson.Value) bool {
		switch {
		case item.Absent(), item.Kind() == '[':
			return false
		case item.Kind() == '{':
			return c.acceptsKeyOf(item, ignoreCase)
		}
		return c.acceptsValue(item.String(), ignoreCase)
	})
}

// acceptsKeyOf reports whether a required value is a key of object, which is how Zitadel lists
// roles. The key's own value must be an object too, so that {"admin": false} grants nothing.
func (c *Claim) acceptsKeyOf(object rawjson.Value, ignoreCase bool) bool {
	members, _ := token.ParseClaims(object)
	return slices.ContainsFunc(members, func(member rawjson.Member) bool {
		return member.Value.Kind() == '{' && c.acceptsValue(string(member.Name), ignoreCase)
	})
}

// acceptsValue reports whether value equals one of the required values, or matches one of the
// patterns. An empty value matches no pattern: issuers write "" for something that a user does not
// have, and a lone * is meant to require that the user has it.
func (c *Claim) acceptsValue(value string, ignoreCase bool) bool {
	patterns := c.patterns
	if ignoreCase {
		value = glob.LowerASCII(value)
		patterns = c.lowerCasePatterns
	}

	if patterns == nil {
		return slices.ContainsFunc(c.Values, func(required string) bool {
			return required == value || (ignoreCase && glob.LowerASCII(required) == value)
		})
	}
	if value == "" {
		return false
	}
	return slices.ContainsFunc(patterns, func(pattern glob.Pattern) bool { return pattern.Matches(value) })
}

// Requirement describes the requirement for a log, as in "groups: admins or staff".
func (c *Claim) Requirement() string {
	if c.patterns == nil {
		return c.Name + ": " + strings.Join(c.Values, " or ")
	}
	return c.Name + " like " + strings.Join(c.Values, " or ")
}

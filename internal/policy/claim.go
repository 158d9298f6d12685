package policy

import (
	"slices"
	"strings"

	"github.com/caddymcpauth/caddy-mcp-auth/internal/glob"
	"github.com/caddymcpauth/caddy-mcp-auth/internal/token"
)

// Claim requires that a claim be one of Values, or an array that holds one.
type Claim struct {
	Name   string
	Values []string

	patterns []glob.Pattern // nil if Values are literal
}

// ClaimLike returns a Claim whose values are patterns.
func ClaimLike(name string, patterns []string) Claim {
	c := Claim{Name: name, Values: patterns}
	for _, pattern := range patterns {
		c.patterns = append(c.patterns, glob.New(c.fold(pattern)))
	}
	return c
}

// fold is for the case of an address, which is as its owner typed it.
func (c *Claim) fold(text string) string {
	if c.Name == "email" {
		return glob.LowerASCII(text)
	}
	return text
}

func (c *Claim) metBy(claims token.Claims) bool {
	if c.patterns == nil {
		return claims.Has(c.Name, c.Values)
	}
	return claims.HasFunc(c.Name, func(value string) bool {
		value = c.fold(value)
		// Issuers write "" for what a user does not have, and a lone * asks that they have it.
		return value != "" && slices.ContainsFunc(c.patterns, func(p glob.Pattern) bool { return p.Matches(value) })
	})
}

// Wants says what is required, for a log.
func (c *Claim) Wants() string {
	if c.patterns == nil {
		return c.Name + ": " + strings.Join(c.Values, " or ")
	}
	return c.Name + " like " + strings.Join(c.Values, " or ")
}

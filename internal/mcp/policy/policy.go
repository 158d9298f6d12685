// Package policy decides who may use each tool, prompt, resource and method.
package policy

import (
	"net/http"
	"slices"

	"github.com/caddymcpauth/caddy-mcp-auth/internal/mcp/message"
	"github.com/caddymcpauth/caddy-mcp-auth/internal/oauth/token"
)

// Matcher is a condition on the HTTP request.
type Matcher interface {
	MatchWithError(*http.Request) (bool, error)
}

// Rule says what it takes to use the names that match Pattern. One that sets nothing takes a token.
type Rule struct {
	Kind    message.Kind
	Pattern string

	Public bool
	Deny   bool
	Scopes []string
	Claims []Claim
	Match  Matcher
}

// The rules that stand in where none is written.
var (
	defaultAllow  = &Rule{Kind: "default", Pattern: "allow"}
	defaultDeny   = &Rule{Kind: "default", Pattern: "deny", Deny: true}
	denyUnsafeURI = &Rule{Kind: "a URI", Pattern: "that can't be read safely", Deny: true}
)

func (r *Rule) String() string { return string(r.Kind) + " " + r.Pattern }

// Caller is who sent a request. Without a token it is nil.
type Caller struct {
	Scopes []string // implied ones included
	Claims token.Claims

	// CaseInsensitiveClaims names the claims whose values the issuer compares without case, such as user names at GitHub.
	CaseInsensitiveClaims []string
}

// MissingScopes returns those of scopes that the caller lacks.
func (c *Caller) MissingScopes(scopes []string) []string {
	var missing []string
	for _, scope := range scopes {
		if !slices.Contains(c.Scopes, scope) {
			missing = append(missing, scope)
		}
	}
	return missing
}

// FirstUnmetClaim returns the first of claims that the caller does not have, or nil.
func (c *Caller) FirstUnmetClaim(claims []Claim) *Claim {
	for i := range claims {
		if !claims[i].isMetBy(c) {
			return &claims[i]
		}
	}
	return nil
}

// Policy is a set of rules. Once they are added, it is safe for concurrent use.
type Policy struct {
	// DefaultDeny refuses the tools, prompts and resources that no rule names.
	DefaultDeny bool

	tables           map[message.Kind]*ruleTable
	hasPublicRule    bool
	hasMethodMatcher bool // a method rule has a matcher, which may look at a URI
}

// New returns a policy without rules.
func New() *Policy {
	p := &Policy{tables: map[message.Kind]*ruleTable{}}
	for _, kind := range [...]message.Kind{message.Tool, message.Prompt, message.Resource, message.Method} {
		p.tables[kind] = &ruleTable{exact: map[string]int{}}
	}
	return p
}

// Add puts a rule after the others of its kind, unless one of them hides it.
func (p *Policy) Add(rule *Rule) error {
	p.hasPublicRule = p.hasPublicRule || rule.Public
	p.hasMethodMatcher = p.hasMethodMatcher || rule.Kind == message.Method && rule.Match != nil
	return p.tables[rule.Kind].add(rule)
}

// HasPublicRule reports whether a caller without a token may do anything at all.
func (p *Policy) HasPublicRule() bool { return p.hasPublicRule }

// nameVariant is one way to read a name, and the rule that it must pass when it is read so.
type nameVariant struct {
	name string
	rule *Rule
}

// appendVariants appends those of a target.
func (p *Policy) appendVariants(all []nameVariant, target message.Target) []nameVariant {
	t := p.tables[target.Kind]
	if target.Kind != message.Resource || len(t.rules) == 0 && !p.hasMethodMatcher {
		return append(all, nameVariant{target.Name, p.ruleOrDefault(t, t.find(target.Name))})
	}
	names, ok := uriVariants(target.Name)
	if !ok && !target.Template {
		return append(all, nameVariant{target.Name, denyUnsafeURI})
	}
	for _, name := range names {
		position := t.find(name)
		all = append(all, nameVariant{name, p.ruleOrDefault(t, position)})
		// A loose spelling counts only against a rule that comes first. Otherwise
		// "file:///pub/" would fail "file:///pub/* allow" for want of a rule for "file:///pub".
		for _, loose := range looseURIVariants(name) {
			if earlier := t.find(loose); earlier < position {
				all = append(all, nameVariant{loose, t.rules[earlier]})
			}
		}
	}
	return all
}

func (p *Policy) ruleOrDefault(t *ruleTable, position int) *Rule {
	switch {
	case position < len(t.rules):
		return t.rules[position]
	case p.DefaultDeny:
		return defaultDeny
	}
	return defaultAllow
}

// methodRule returns nil if there is none, since the default does not cover methods.
func (p *Policy) methodRule(method string) *Rule {
	t := p.tables[message.Method]
	if position := t.find(method); position < len(t.rules) {
		return t.rules[position]
	}
	return nil
}

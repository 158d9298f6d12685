// Package policy decides who may use each tool, prompt, resource and method.
package policy

import (
	"net/http"
	"slices"

	"github.com/caddymcpauth/caddy-mcp-auth/internal/message"
	"github.com/caddymcpauth/caddy-mcp-auth/internal/token"
)

// Claim requires that a claim be one of Values, or an array that holds one.
type Claim struct {
	Name   string
	Values []string
}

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
	defaultAllow = &Rule{Kind: "default", Pattern: "allow"}
	defaultDeny  = &Rule{Kind: "default", Pattern: "deny", Deny: true}
	unreadable   = &Rule{Kind: "a URI", Pattern: "that does not parse, or has a NUL", Deny: true}
)

func (r *Rule) String() string { return string(r.Kind) + " " + r.Pattern }

// Caller is who sent a request. Without a token it is nil.
type Caller struct {
	Scopes []string // implied ones included
	Claims token.Claims
}

// Missing returns those of scopes that the caller lacks.
func (c *Caller) Missing(scopes []string) []string {
	var missing []string
	for _, scope := range scopes {
		if !slices.Contains(c.Scopes, scope) {
			missing = append(missing, scope)
		}
	}
	return missing
}

// Unmet returns the first of claims that the caller does not have, or nil.
func (c *Caller) Unmet(claims []Claim) *Claim {
	for i := range claims {
		if !c.Claims.Has(claims[i].Name, claims[i].Values) {
			return &claims[i]
		}
	}
	return nil
}

// Policy is a set of rules. Once they are added, it is safe for concurrent use.
type Policy struct {
	// DefaultDeny refuses the tools, prompts and resources that no rule names.
	DefaultDeny bool

	tables    map[message.Kind]*table
	hasPublic bool
}

// New returns a policy without rules.
func New() *Policy {
	p := &Policy{tables: map[message.Kind]*table{}}
	for _, kind := range [...]message.Kind{message.Tool, message.Prompt, message.Resource, message.Method} {
		p.tables[kind] = &table{exact: map[string]int{}}
	}
	return p
}

// Add puts a rule after the others of its kind, unless one of them hides it.
func (p *Policy) Add(rule *Rule) error {
	p.hasPublic = p.hasPublic || rule.Public
	return p.tables[rule.Kind].add(rule)
}

// HasPublic reports whether a caller without a token may do anything at all.
func (p *Policy) HasPublic() bool { return p.hasPublic }

// rulesFor appends the rules that a target must pass: one for each of its spellings.
func (p *Policy) rulesFor(rules []*Rule, target message.Target) []*Rule {
	t := p.tables[target.Kind]
	names := []string{target.Name}
	if target.Kind == message.Resource && len(t.rules) > 0 {
		var ok bool
		if names, ok = spellings(target.Name); !ok && !target.Template {
			return append(rules, unreadable)
		}
	}
	for _, name := range names {
		rule := t.find(name)
		if rule == nil {
			if rule = defaultAllow; p.DefaultDeny {
				rule = defaultDeny
			}
		}
		rules = appendNew(rules, rule)
	}
	return rules
}

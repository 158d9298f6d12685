// Package policy decides who may use each tool, prompt, resource and method of an MCP server. It
// implements the policy option of mcp_auth, and does not depend on Caddy.
//
// The top-level package builds a Policy at load. Package step/authorize evaluates it for each
// request, and step/response filters lists through a View of it. Caller and Claim also serve a
// block's own claim options, and the allow and scope options of mcp_login.
package policy

import (
	"net/http"
	"slices"

	"github.com/caddymcpauth/caddy-mcp-auth/internal/mcp/message"
	"github.com/caddymcpauth/caddy-mcp-auth/internal/oauth/token"
)

// Matcher is a rule's condition on the HTTP request. This package never calls a Matcher itself,
// but passes it to Request.Matches.
type Matcher interface {
	MatchWithError(*http.Request) (bool, error)
}

// Rule lists the requirements for using the tools, prompts, resources or methods that match
// Pattern. A rule with no requirements allows any caller that has a token.
type Rule struct {
	Kind message.Kind
	// Pattern is a name or URI, in which * matches any run of characters.
	Pattern string

	// Public allows anonymous callers too.
	Public bool
	// Deny refuses every caller.
	Deny bool
	// The caller must have all of Scopes, and must meet all of Claims.
	Scopes []string
	Claims []Claim
	// Match is nil if the rule has no condition on the request.
	Match Matcher
}

// These built-in rules apply where no configured rule does. Their Kind and Pattern serve only to
// name them in logs, through String.
var (
	defaultAllow  = &Rule{Kind: "default", Pattern: "allow"}
	defaultDeny   = &Rule{Kind: "default", Pattern: "deny", Deny: true}
	denyUnsafeURI = &Rule{Kind: "a URI", Pattern: "that can't be read safely", Deny: true}
)

// String names the rule as the Caddyfile does, for example "tool delete_*".
func (r *Rule) String() string { return string(r.Kind) + " " + r.Pattern }

// Caller is the part of an authenticated identity that rules can test. A nil *Caller stands for an
// anonymous request.
type Caller struct {
	// Scopes includes the scopes that scope_implies adds.
	Scopes []string
	Claims token.Claims

	// CaseInsensitiveClaims names the claims whose values the issuer compares without regard to
	// case, such as user names at GitHub.
	CaseInsensitiveClaims []string
}

// MissingScopes returns the required scopes that the caller lacks, or nil if it has them all.
func (c *Caller) MissingScopes(required []string) []string {
	var missing []string
	for _, scope := range required {
		if !slices.Contains(c.Scopes, scope) {
			missing = append(missing, scope)
		}
	}
	return missing
}

// FirstUnmetClaim returns a pointer to the first element of required that the caller does not
// meet, or nil if it meets them all.
func (c *Caller) FirstUnmetClaim(required []Claim) *Claim {
	for i := range required {
		if !required[i].isMetBy(c) {
			return &required[i]
		}
	}
	return nil
}

// Policy is an ordered list of rules for each kind, in which the first match decides. It is safe
// for concurrent use once all rules have been added.
type Policy struct {
	// DefaultDeny refuses the tools, prompts and resources that no rule matches.
	DefaultDeny bool

	tables        map[message.Kind]*ruleTable
	hasPublicRule bool
	// hasMethodMatcher is true if a method rule has a matcher. Such a matcher may look at a URI,
	// so the variants of URIs are needed even if there are no resource rules.
	hasMethodMatcher bool
}

// New returns a policy without rules.
func New() *Policy {
	p := &Policy{tables: map[message.Kind]*ruleTable{}}
	for _, kind := range [...]message.Kind{message.Tool, message.Prompt, message.Resource, message.Method} {
		p.tables[kind] = &ruleTable{exact: map[string]int{}}
	}
	return p
}

// Add appends a rule to those of its kind. It returns an error if an earlier rule would keep the
// new one from applying.
func (p *Policy) Add(rule *Rule) error {
	if rule.Public {
		p.hasPublicRule = true
	}
	if rule.Kind == message.Method && rule.Match != nil {
		p.hasMethodMatcher = true
	}
	return p.tables[rule.Kind].add(rule)
}

// HasPublicRule reports whether any rule is public. If none is, every request needs a token.
func (p *Policy) HasPublicRule() bool { return p.hasPublicRule }

// nameVariant is one way in which a server may interpret a name or URI, with the rule that applies
// to that interpretation.
type nameVariant struct {
	name string
	rule *Rule
}

// appendVariants appends to variants each form in which a server may interpret the target's name,
// with the rule for that form. The target is allowed only if all of them are. A tool or a prompt
// has one variant. A URI can have several, because servers normalize URIs, and one that can't be
// normalized safely gets denyUnsafeURI, unless it may be a template. If the policy has no resource
// rule and no method rule with a matcher, a URI is taken as it is and gets the default rule.
func (p *Policy) appendVariants(variants []nameVariant, target message.Target) []nameVariant {
	table := p.tables[target.Kind]
	needsURIVariants := target.Kind == message.Resource && (len(table.rules) > 0 || p.hasMethodMatcher)
	if !needsURIVariants {
		rule := p.ruleOrDefault(table, table.find(target.Name))
		return append(variants, nameVariant{name: target.Name, rule: rule})
	}

	uris, isSafe := uriVariants(target.Name)
	if !isSafe && !target.Template {
		return append(variants, nameVariant{name: target.Name, rule: denyUnsafeURI})
	}
	for _, uri := range uris {
		position := table.find(uri)
		variants = append(variants, nameVariant{name: uri, rule: p.ruleOrDefault(table, position)})

		// A loose variant is checked only if it matches an earlier rule. Otherwise default deny
		// would refuse "file:///pub/" under "file:///pub/* allow", as no rule has "file:///pub".
		for _, loose := range looseURIVariants(uri) {
			if loosePosition := table.find(loose); loosePosition < position {
				variants = append(variants, nameVariant{name: loose, rule: table.rules[loosePosition]})
			}
		}
	}
	return variants
}

// ruleOrDefault returns the rule at a position that table.find returned, or the policy's default
// rule if find matched nothing.
func (p *Policy) ruleOrDefault(table *ruleTable, position int) *Rule {
	switch {
	case position < len(table.rules):
		return table.rules[position]
	case p.DefaultDeny:
		return defaultDeny
	}
	return defaultAllow
}

// methodRule returns the first rule that matches a JSON-RPC method. It returns nil if there is
// none, because the default rule does not cover methods.
func (p *Policy) methodRule(method string) *Rule {
	table := p.tables[message.Method]
	if position := table.find(method); position < len(table.rules) {
		return table.rules[position]
	}
	return nil
}

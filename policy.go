package mcpauth

import (
	"cmp"
	"errors"
	"fmt"

	"github.com/caddyserver/caddy/v2"
	"go.uber.org/zap"

	"github.com/caddymcpauth/caddy-mcp-auth/internal/caddyext/config"
	"github.com/caddymcpauth/caddy-mcp-auth/internal/caddyext/match"
	"github.com/caddymcpauth/caddy-mcp-auth/internal/mcp/message"
	"github.com/caddymcpauth/caddy-mcp-auth/internal/mcp/policy"
)

// Policy has rules that add to the handler's `scopes` and `claims`. The first
// rule of a kind whose pattern matches decides.
type Policy struct {
	// Rules for tools, by name.
	Tools []*Rule `json:"tools,omitempty"`

	// Rules for prompts, by name.
	Prompts []*Rule `json:"prompts,omitempty"`

	// Rules for resources, by URI.
	Resources []*Rule `json:"resources,omitempty"`

	// Rules for JSON-RPC methods. A request must pass both these and its name's rule.
	Methods []*Rule `json:"methods,omitempty"`

	// For tools, prompts and resources that no rule names: `allow` (default) or `deny`.
	Default string `json:"default,omitempty"`

	// What lists show: `reachable` (default) keeps what a login or more scope
	// would unlock, `usable` hides that too, and `all` hides nothing.
	List string `json:"list,omitempty"`

	// Logs and counts what the rules would refuse or hide, and lets it through. A token is still needed.
	ReportOnly bool `json:"report_only,omitempty"`
}

// Rule says what it takes to use the names that match a pattern. All that it sets must hold.
type Rule struct {
	// The names that the rule is for. `*` matches any run of characters.
	Pattern string `json:"pattern,omitempty"`

	// Needs no token.
	Public bool `json:"public,omitempty"`

	// Needs a token, and nothing more.
	Allow bool `json:"allow,omitempty"`

	// Refuses everyone.
	Deny bool `json:"deny,omitempty"`

	// The scopes that the token needs.
	Scopes []string `json:"scopes,omitempty"`

	// The claims that the token needs.
	Claims []Claim `json:"claims,omitempty"`

	// More such claims, whose values are patterns. `*` matches any run of characters.
	ClaimsLike []Claim `json:"claims_like,omitempty"`

	// Request matchers that must all match. One that fails, or reads an absent claim or argument, refuses.
	MatchRaw caddy.ModuleMap `json:"match,omitempty" caddy:"namespace=http.matchers"`
}

type ruleList struct {
	kind  message.Kind
	rules *[]*Rule
}

func (p *Policy) ruleLists() []ruleList {
	return []ruleList{{message.Tool, &p.Tools}, {message.Prompt, &p.Prompts}, {message.Resource, &p.Resources}, {message.Method, &p.Methods}}
}

// allRules returns the rules of every kind, or none if p is nil. It skips a rule that is null in
// JSON, for which load returns an error.
func (p *Policy) allRules() []*Rule {
	if p == nil {
		return nil
	}
	var rules []*Rule
	for _, list := range p.ruleLists() {
		for _, rule := range *list.rules {
			if rule != nil {
				rules = append(rules, rule)
			}
		}
	}
	return rules
}

func (p *Policy) listing() policy.Listing { return cmp.Or(policy.Listing(p.List), policy.Reachable) }

func (p *Policy) checkOptions() error {
	return cmp.Or(
		config.CheckChoice("default", cmp.Or(p.Default, "allow"), "allow", "deny"),
		config.CheckChoice("list", string(p.listing()), string(policy.Reachable), string(policy.Usable), string(policy.All)),
	)
}

// load checks the rules and provisions their matchers.
func (p *Policy) load(ctx caddy.Context, logger *zap.Logger) (*policy.Policy, error) {
	if err := p.checkOptions(); err != nil {
		return nil, err
	}
	rules := policy.New()
	rules.DefaultDeny = p.Default == "deny"
	for _, list := range p.ruleLists() {
		for _, rule := range *list.rules {
			added, err := rule.addTo(rules, list.kind)
			if err != nil {
				return nil, err
			}
			warnings := rule.warnings(list.kind)
			if rule.MatchRaw != nil {
				condition, err := match.Load(ctx, rule.MatchRaw)
				if err != nil {
					return nil, fmt.Errorf("%s: match: %w", added, err)
				}
				added.Match, warnings = condition, append(warnings, condition.Warnings...)
			}
			for _, warning := range warnings {
				logger.Warn("a rule may not do what it seems to: "+warning, zap.Stringer("rule", added))
			}
		}
	}
	return rules, nil
}

// addTo checks the rule and adds it, as yet without its matchers.
func (r *Rule) addTo(rules *policy.Policy, kind message.Kind) (*policy.Rule, error) {
	if r == nil || r.Pattern == "" {
		return nil, fmt.Errorf("a %s rule has no pattern", kind)
	}
	added := &policy.Rule{Kind: kind, Pattern: r.Pattern, Public: r.Public, Deny: r.Deny, Scopes: r.Scopes, Claims: policyClaims(r.Claims, r.ClaimsLike)}
	if err := r.check(); err != nil {
		return nil, fmt.Errorf("%s: %w", added, err)
	}
	return added, rules.Add(added)
}

func (r *Rule) check() error {
	needsToken := r.Allow || len(r.Scopes) > 0 || len(r.Claims) > 0 || len(r.ClaimsLike) > 0
	switch {
	case r.MatchRaw != nil && len(r.MatchRaw) == 0:
		return errors.New("match is empty, and so would match everything; give it a matcher, or use allow")
	case r.Deny && (needsToken || r.Public || r.MatchRaw != nil):
		return errors.New("deny refuses everyone, so it stands alone; to refuse some calls, use match for those to let through")
	case r.Public && needsToken:
		return errors.New("public needs no token, so it can't go with allow, scopes, claim or claim_like; remove one")
	case !r.Deny && !r.Public && !needsToken && r.MatchRaw == nil:
		return errors.New("the rule has no requirement; add public, allow, deny, scopes, claim, claim_like or match")
	}
	return cmp.Or(config.CheckLiteral("the pattern", r.Pattern), config.CheckScopes("scopes", r.Scopes),
		checkClaims("claim", r.Claims), checkClaims("claim_like", r.ClaimsLike))
}

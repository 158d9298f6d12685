package policy

import "github.com/caddymcpauth/caddy-mcp-auth/internal/mcp/message"

// Outcome is what the rules make of a request.
type Outcome int

// The outcomes. From Denied on, more scope would not help.
const (
	Allowed Outcome = iota
	NeedsScope
	NeedsToken
	Denied
	WrongClaim
	Unmatched
	UnknownMethod
)

// Result is an outcome with its grounds.
type Result struct {
	Outcome        Outcome
	RequiredScopes []string // every scope that the rules ask of the whole request

	// What decided: the first of the gravest refusals, or else the last that passed.
	Message *message.Message
	Name    string
	Rule    *Rule  // nil if no rule had a say
	Claim   *Claim // for WrongClaim
}

// Request is what a policy needs to know besides the messages.
type Request interface {
	// Matches evaluates a rule's matcher for one name in a message. Any doubt is false.
	Matches(matcher Matcher, m *message.Message, name string) bool
	// InAnonymousSession reports whether the request is part of a session begun without a token.
	InAnonymousSession() bool
}

// Evaluate applies the rules to each message of a request.
func (p *Policy) Evaluate(caller *Caller, messages []message.Message, r Request) Result {
	j := evaluation{caller: caller, request: r}
	for i := range messages {
		m := &messages[i]
		if m.Method == "" {
			j.record(j.needsTokenUnless(p.hasPublicRule && r.InAnonymousSession()), m, "", nil)
			continue
		}
		ofMethod := p.methodRule(m.Method)
		switch {
		case ofMethod != nil:
			j.applyRule(nameVariant{m.Name(), ofMethod}, m, m.Name())
		case !m.Known && caller != nil:
			j.record(UnknownMethod, m, "", nil)
		default:
			j.record(j.needsTokenUnless(p.hasPublicRule && m.AllowsAnonymous), m, m.Name(), nil)
		}
		if m.NamesTask && m.Method == message.ListenMethod {
			j.record(j.needsTokenUnless(false), m, "", j.Rule)
		}
		for _, target := range m.Targets {
			var room [2]nameVariant
			for _, r := range p.appendVariants(room[:0], target) {
				// A matcher may look at the name, so it must pass each one in each spelling.
				if ofMethod != nil && ofMethod.Match != nil && r.name != m.Name() {
					j.applyRule(nameVariant{r.name, ofMethod}, m, target.Name)
				}
				j.applyRule(r, m, target.Name)
			}
		}
	}
	return j.Result
}

type evaluation struct {
	Result
	caller  *Caller
	request Request
}

func (e *evaluation) needsTokenUnless(open bool) Outcome {
	if e.caller == nil && !open {
		return NeedsToken
	}
	return Allowed
}

// applyRule judges one reading of a name. The verdict has the name as it was sent.
func (e *evaluation) applyRule(r nameVariant, m *message.Message, name string) {
	rule := r.rule
	e.RequiredScopes = appendUnique(e.RequiredScopes, rule.Scopes...)
	if e.Outcome >= NeedsToken {
		return
	}
	outcome := rule.checkCaller(e.caller)
	if outcome <= NeedsScope && rule.Match != nil && !e.request.Matches(rule.Match, m, r.name) {
		if outcome = Unmatched; e.caller == nil {
			outcome = NeedsToken
		}
	}
	e.record(outcome, m, name, rule)
	if outcome == WrongClaim {
		e.Claim = e.caller.FirstUnmetClaim(rule.Claims)
	}
}

func (e *evaluation) record(outcome Outcome, m *message.Message, name string, rule *Rule) {
	if e.Outcome == Allowed || e.Outcome == NeedsScope && outcome > NeedsScope {
		e.Outcome, e.Message, e.Name, e.Rule = outcome, m, name, rule
	}
}

// checkCaller applies all of a rule but its matcher.
func (r *Rule) checkCaller(caller *Caller) Outcome {
	switch {
	case r.Public:
		return Allowed
	case caller == nil:
		return NeedsToken
	case r.Deny:
		return Denied
	case caller.FirstUnmetClaim(r.Claims) != nil:
		return WrongClaim
	case caller.MissingScopes(r.Scopes) != nil:
		return NeedsScope
	}
	return Allowed
}

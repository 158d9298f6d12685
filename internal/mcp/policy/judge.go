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
	j := judgement{caller: caller, request: r}
	for i := range messages {
		m := &messages[i]
		if m.Method == "" {
			j.record(j.tokenUnless(p.hasPublic && r.InAnonymousSession()), m, "", nil)
			continue
		}
		ofMethod := p.methodRule(m.Method)
		switch {
		case ofMethod != nil:
			j.apply(reading{m.Name(), ofMethod}, m, m.Name())
		case !m.Known && caller != nil:
			j.record(UnknownMethod, m, "", nil)
		default:
			j.record(j.tokenUnless(p.hasPublic && m.AllowsAnonymous), m, m.Name(), nil)
		}
		if m.NamesTask && m.Method == message.ListenMethod {
			j.record(j.tokenUnless(false), m, "", j.Rule)
		}
		for _, target := range m.Targets {
			var room [2]reading
			for _, r := range p.readings(room[:0], target) {
				// A matcher may look at the name, so it must pass each one in each spelling.
				if ofMethod != nil && ofMethod.Match != nil && r.name != m.Name() {
					j.apply(reading{r.name, ofMethod}, m, target.Name)
				}
				j.apply(r, m, target.Name)
			}
		}
	}
	return j.Result
}

type judgement struct {
	Result
	caller  *Caller
	request Request
}

func (j *judgement) tokenUnless(open bool) Outcome {
	if j.caller == nil && !open {
		return NeedsToken
	}
	return Allowed
}

// apply judges one reading of a name. The verdict has the name as it was sent.
func (j *judgement) apply(r reading, m *message.Message, name string) {
	rule := r.rule
	j.RequiredScopes = appendNew(j.RequiredScopes, rule.Scopes...)
	if j.Outcome >= NeedsToken {
		return
	}
	outcome := rule.admits(j.caller)
	if outcome <= NeedsScope && rule.Match != nil && !j.request.Matches(rule.Match, m, r.name) {
		if outcome = Unmatched; j.caller == nil {
			outcome = NeedsToken
		}
	}
	j.record(outcome, m, name, rule)
	if outcome == WrongClaim {
		j.Claim = j.caller.FirstUnmetClaim(rule.Claims)
	}
}

func (j *judgement) record(outcome Outcome, m *message.Message, name string, rule *Rule) {
	if j.Outcome == Allowed || j.Outcome == NeedsScope && outcome > NeedsScope {
		j.Outcome, j.Message, j.Name, j.Rule = outcome, m, name, rule
	}
}

// admits applies all of a rule but its matcher.
func (r *Rule) admits(caller *Caller) Outcome {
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

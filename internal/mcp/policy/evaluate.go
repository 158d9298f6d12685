package policy

import "github.com/caddymcpauth/caddy-mcp-auth/internal/mcp/message"

// Outcome says whether a policy allows a request, and if not, why.
type Outcome int

// The code compares outcomes by their order. A client can overcome those before Denied, by getting
// a token or more scopes. From Denied on, more scopes would not help.
const (
	Allowed Outcome = iota
	// NeedsScope means that the token lacks a scope that a rule requires.
	NeedsScope
	// NeedsToken means that the caller is anonymous, and that the request is not public.
	NeedsToken
	// Denied means that a deny rule applies.
	Denied
	// WrongClaim means that the caller lacks a claim that a rule requires.
	WrongClaim
	// Unmatched means that the request failed a rule's matcher.
	Unmatched
	// UnknownMethod means that the method is not a known one, and that no method rule covers it.
	UnknownMethod
)

// Result is the outcome for a whole request, with what decided it.
//
// Message, Name and Rule describe the deciding check. That is the first refusal that more scopes
// would not fix, or else the first missing scope, or else the last check that passed.
type Result struct {
	Outcome Outcome
	// RequiredScopes lists every scope that the rules require for any part of the request.
	RequiredScopes []string

	Message *message.Message
	// Name is the tool, prompt or URI, as the client sent it.
	Name string
	// Rule is nil if no rule applied.
	Rule *Rule
	// Claim is the unmet requirement if Outcome is WrongClaim.
	Claim *Claim
}

// Request gives a policy what it needs to know about the HTTP request, besides its messages.
type Request interface {
	// Matches evaluates a rule's matcher for one name in a message. It returns false if the
	// matcher can't be evaluated.
	Matches(matcher Matcher, msg *message.Message, name string) bool
	// InAnonymousSession reports whether the request belongs to a session that was begun without
	// a token.
	InAnonymousSession() bool
}

// Evaluate applies the rules to a request, which is allowed only if each of its messages is. With
// no messages the outcome is Allowed, for any caller. caller is nil for an anonymous request.
func (p *Policy) Evaluate(caller *Caller, messages []message.Message, request Request) Result {
	e := evaluation{caller: caller, request: request}
	for i := range messages {
		e.checkMessage(p, &messages[i])
	}
	return e.Result
}

// evaluation is the state of one call of Evaluate. Its Result is updated after each check.
type evaluation struct {
	Result
	caller  *Caller
	request Request
}

// checkMessage checks a message's method and then each tool, prompt or resource that it names, and
// records the outcomes. An unknown method is refused unless a method rule covers it. A known method
// without a rule needs a token, unless it allows anonymous callers and the policy has a public
// rule.
func (e *evaluation) checkMessage(p *Policy, msg *message.Message) {
	if msg.Method == "" {
		// The message is the client's response to a request from the server. An anonymous caller
		// may send one only in an anonymous session.
		e.record(e.needsTokenUnless(p.hasPublicRule && e.request.InAnonymousSession()), msg, "", nil)
		return
	}

	methodRule := p.methodRule(msg.Method)
	switch {
	case methodRule != nil:
		e.applyRule(nameVariant{name: msg.Name(), rule: methodRule}, msg, msg.Name())
	case !msg.Known && e.caller != nil:
		e.record(UnknownMethod, msg, "", nil)
	default:
		e.record(e.needsTokenUnless(p.hasPublicRule && msg.AllowsAnonymous), msg, msg.Name(), nil)
	}

	if msg.NamesTask && msg.Method == message.ListenMethod {
		// An anonymous caller may subscribe to public resources, but never to tasks.
		e.record(e.needsTokenUnless(false), msg, "", e.Rule)
	}

	methodHasMatcher := methodRule != nil && methodRule.Match != nil
	for _, target := range msg.Targets {
		var scratch [2]nameVariant
		for _, variant := range p.appendVariants(scratch[:0], target) {
			// The method rule's matcher may look at the name, so every variant of every name must
			// pass it. The message's first name has been checked above.
			if methodHasMatcher && variant.name != msg.Name() {
				e.applyRule(nameVariant{name: variant.name, rule: methodRule}, msg, target.Name)
			}
			e.applyRule(variant, msg, target.Name)
		}
	}
}

// needsTokenUnless returns NeedsToken if the caller is anonymous and anonymousAllowed is false.
// Otherwise it returns Allowed.
func (e *evaluation) needsTokenUnless(anonymousAllowed bool) Outcome {
	if e.caller == nil && !anonymousAllowed {
		return NeedsToken
	}
	return Allowed
}

// applyRule checks one form in which a server may interpret a name against the rule for that form,
// and records the outcome under sentName, the name as the client sent it. An anonymous caller that
// fails the rule's matcher gets NeedsToken, not Unmatched. applyRule collects the rule's scopes
// even after the request has been refused, so that a challenge can list all the scopes that the
// request needs.
func (e *evaluation) applyRule(variant nameVariant, msg *message.Message, sentName string) {
	rule := variant.rule
	e.RequiredScopes = appendUnique(e.RequiredScopes, rule.Scopes...)
	if e.Outcome >= NeedsToken {
		return
	}

	// The matcher also runs if only a scope is missing, because a step-up would be pointless for
	// a request that fails the matcher.
	outcome := rule.checkCaller(e.caller)
	if outcome <= NeedsScope && rule.Match != nil && !e.request.Matches(rule.Match, msg, variant.name) {
		outcome = Unmatched
		if e.caller == nil {
			outcome = NeedsToken
		}
	}

	e.record(outcome, msg, sentName, rule)
	if outcome == WrongClaim {
		e.Claim = e.caller.FirstUnmetClaim(rule.Claims)
	}
}

// record makes one check's outcome the result, unless an earlier refusal takes precedence. The
// first refusal stays, except that a missing scope gives way to a refusal of any other kind.
func (e *evaluation) record(outcome Outcome, msg *message.Message, name string, rule *Rule) {
	outranksMissingScope := e.Outcome == NeedsScope && outcome > NeedsScope
	if e.Outcome != Allowed && !outranksMissingScope {
		return
	}

	e.Outcome = outcome
	e.Message = msg
	e.Name = name
	e.Rule = rule
}

// checkCaller returns the outcome of all of the rule's requirements except its matcher. caller is
// nil for an anonymous request, which gets NeedsToken from any rule that is not public.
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

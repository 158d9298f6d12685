// Package authorize is the step that decides whether a caller may make a request. It applies the
// claims and scopes that the mcp_auth block requires of every token, and then the block's policy.
//
// The mcp_auth handler calls it once the token has been verified and the body has been read. The
// explain command uses its stages and reasons to describe the decision.
package authorize

import (
	"cmp"
	"net/http"
	"strings"

	"github.com/caddymcpauth/caddy-mcp-auth/internal/caddyext/placeholder"
	"github.com/caddymcpauth/caddy-mcp-auth/internal/caddyext/routes"
	"github.com/caddymcpauth/caddy-mcp-auth/internal/identity"
	"github.com/caddymcpauth/caddy-mcp-auth/internal/mcp/message"
	"github.com/caddymcpauth/caddy-mcp-auth/internal/mcp/policy"
	"github.com/caddymcpauth/caddy-mcp-auth/internal/oauth/token"
	"github.com/caddymcpauth/caddy-mcp-auth/internal/refusal"
	"github.com/caddymcpauth/caddy-mcp-auth/internal/step/call"
	"github.com/caddymcpauth/caddy-mcp-auth/internal/step/credential"
	"github.com/caddymcpauth/caddy-mcp-auth/internal/step/forward"
)

// Rules are the authorization requirements of one mcp_auth block.
type Rules struct {
	// Every token must have all of Scopes and meet all of Claims, whatever the request is for.
	Scopes []string
	Claims []policy.Claim

	// Policy is nil if the block has none. Each of its matchers must be a *match.Condition.
	Policy *policy.Policy
	// ReportOnly admits a caller with a token even if Policy would refuse it.
	ReportOnly bool

	// Routes tells whether a matcher can rely on the request's path.
	Routes *routes.Table
	// Forwarder shows a matcher the request as the upstream will get it.
	Forwarder *forward.Forwarder
}

// Request is everything about a request that the rules may look at.
type Request struct {
	HTTP     *http.Request
	Original *credential.OriginalHeaders
	// Identity is nil for an anonymous request.
	Identity *identity.Identity
	Call     call.Call
	// AnonymousSession is true if the request belongs to a session that was begun without a token.
	AnonymousSession bool

	// Values supplies the placeholders that matchers read. Its message and name are set for each
	// matcher in turn, and are left at those that decided the request.
	Values *placeholder.Values
}

// Decision says what the policy made of a request. It is filled in for a refused request too.
type Decision struct {
	// Rule is the rule that decided, or nil if no rule did.
	Rule *policy.Rule
	// RequiredScopes lists every scope that the policy requires for the request.
	RequiredScopes []string
	// ReportOnlyRefusal is the refusal that the policy would have given without report_only.
	ReportOnlyRefusal *refusal.Refusal
}

// AdmitsAnonymous reports whether a request without a token can be admitted at all, which takes a
// policy with a public rule.
func (rules *Rules) AdmitsAnonymous() bool {
	return rules.Policy != nil && rules.Policy.HasPublicRule()
}

// Decide applies the mcp_auth block's claims, scopes and policy to a request, and returns a refusal
// unless the request may proceed. Under report_only, the policy's refusal of a caller with a token
// goes in the Decision instead, but the block's own claims and scopes are still enforced.
//
// Decide may be called for an anonymous request only if AdmitsAnonymous. Such a request is not held
// to the block's claims and scopes.
func (rules *Rules) Decide(r Request) (Decision, *refusal.Refusal) {
	caller := r.Identity
	switch {
	case caller == nil:
		return rules.decideAnonymous(r)
	case caller.UnmetClaim != nil:
		// rules.Claims were checked when the token was verified, and the result was cached with it.
		return Decision{}, refuseForClaim(caller, caller.UnmetClaim)
	case rules.Policy == nil:
		return Decision{}, requireScopes(caller, rules.Scopes)
	}

	result := rules.evaluatePolicy(r)
	decision := Decision{Rule: result.Rule, RequiredScopes: result.RequiredScopes}
	if rules.ReportOnly {
		// report_only suspends the policy, but not the block's own scopes.
		decision.ReportOnlyRefusal = result.refusalForOutcome()
		return decision, requireScopes(caller, rules.Scopes)
	}

	if result.Outcome == policy.Allowed && caller.MissingScopes(rules.Scopes) != nil {
		// The block's own scopes refuse the request, so no rule decided.
		result.Outcome = policy.NeedsScope
		decision.Rule = nil
	}
	return decision, result.refusalForOutcome()
}

// decideAnonymous is Decide for a request without a token. It admits the DELETE of a session that
// was begun without a token, and a POST whose messages the policy all allows without one. Those are
// the messages that public rules cover, and basic ones such as initialize. A GET gets a 405, and
// TLS early data that reaches a rule's matcher gets a 425. Other requests get the 401 that starts a
// login, even under report_only.
func (rules *Rules) decideAnonymous(r Request) (Decision, *refusal.Refusal) {
	var decision Decision
	switch r.HTTP.Method {
	case http.MethodGet:
		// Clients open the GET stream on their own, so a 401 would start a login that the user
		// did not ask for.
		return decision, streamNeedsToken.With("a token", "none")
	case http.MethodDelete:
		if r.AnonymousSession {
			return decision, nil
		}
	default:
		result := rules.evaluatePolicy(r)
		decision = Decision{Rule: result.Rule, RequiredScopes: result.RequiredScopes}
		if result.Outcome == policy.Allowed {
			return decision, nil
		}
		// A request that came as TLS early data needs a retry, not a login.
		if result.matchRefusal != nil && result.matchRefusal.Reason == tooEarly {
			return decision, result.matchRefusal
		}
	}

	refused := credential.Missing(r.Original.Authorization, r.HTTP.URL.RawQuery)
	refused.RequiredScopes = decision.RequiredScopes
	return decision, refused
}

// RequiredScopes returns the scopes that the policy requires for a request that has no valid token,
// so that the 401 can ask for all of them in one login. The mcp_auth block must have a policy.
func (rules *Rules) RequiredScopes(r Request) []string {
	return rules.Policy.Evaluate(nil, r.Call.Messages, &evaluation{rules: rules, request: r}).RequiredScopes
}

// evaluation is one run of the policy on one request. It implements policy.Request during the run,
// and contains the result afterwards.
type evaluation struct {
	policy.Result
	rules   *Rules
	request Request
	// matchRefusal says why the latest matcher failed. It is nil if that matcher passed.
	matchRefusal *refusal.Refusal
}

// evaluatePolicy runs the policy on the request's messages, and sets r.Values to the message and
// the name that decided. A request without messages, which is a GET or a DELETE, is allowed.
func (rules *Rules) evaluatePolicy(r Request) *evaluation {
	e := &evaluation{rules: rules, request: r}
	if len(r.Call.Messages) == 0 {
		return e
	}

	e.Result = rules.Policy.Evaluate(r.Identity.PolicyCaller(), r.Call.Messages, e)
	r.Values.Message = e.Message
	r.Values.Name = e.Name
	return e
}

// InAnonymousSession implements policy.Request.
func (e *evaluation) InAnonymousSession() bool { return e.request.AnonymousSession }

// refusalForOutcome turns the policy's outcome into a refusal, or nil if the request is allowed.
// The caller must have a token.
func (e *evaluation) refusalForOutcome() *refusal.Refusal {
	switch e.Outcome {
	case policy.Allowed:
		return nil
	case policy.NeedsScope:
		return requireScopes(e.request.Identity, token.Union(e.rules.Scopes, e.RequiredScopes))
	case policy.WrongClaim:
		return refuseForClaim(e.request.Identity, e.Claim)
	case policy.Unmatched:
		return e.matchRefusal
	case policy.UnknownMethod:
		return refuseUnknownMethod(e.Message, e.request.HTTP.Header)
	}
	return denied.With("a name that no rule denies", cmp.Or(e.Name, e.Message.Method))
}

// refuseUnknownMethod returns the refusal for a JSON-RPC method that is neither known nor allowed
// by a rule. Its status is 404 only under MCP 2026-07-28, because in earlier revisions a 404 tells
// the client that its session has ended.
func refuseUnknownMethod(msg *message.Message, header http.Header) *refusal.Refusal {
	refused := call.UnknownMethod.With("a known MCP method, or one that a method rule allows", msg.Method)
	if message.IsStateless(header) {
		return refused
	}

	if msg.ID == nil {
		// A notification has no JSON-RPC response, so only the status can report the error.
		refused.Status = http.StatusBadRequest
	} else {
		refused.Status = http.StatusOK
	}
	return refused
}

// requireScopes returns nil if the caller has all of the required scopes. Otherwise it returns an
// insufficient_scope refusal (RFC 6750 section 3.1), with the scopes that a step-up must ask for.
func requireScopes(caller *identity.Identity, required []string) *refusal.Refusal {
	missing := caller.MissingScopes(required)
	if missing == nil {
		return nil
	}

	received := cmp.Or(strings.Join(caller.Scopes, " "), "no scope")
	refused := insufficientScope.With(strings.Join(required, " "), received)
	refused.RequiredScopes = required
	refused.MissingScopes = missing
	refused.GrantedScopes = caller.GrantedScopes
	if caller.HasAPIKey() {
		refused.Remedy = "to allow this API key, add the scope to its api_key block"
	}
	return refused
}

// refuseForClaim returns the refusal for a caller that does not meet a claim requirement. The
// refusal records both the requirement and the value that the caller has.
func refuseForClaim(caller *identity.Identity, claim *policy.Claim) *refusal.Refusal {
	received := cmp.Or(string(caller.Claims.Find(claim.Name)), "no such claim")
	refused := wrongClaim.With(claim.Requirement(), received)
	if caller.HasAPIKey() {
		refused.Remedy = "to allow this API key, add the claim to its api_key block"
	}
	return refused
}

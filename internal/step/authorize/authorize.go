// Package authorize decides whether a caller may do what a request asks: by the block's claims and scopes, and then its policy.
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

// Rules are one block's.
type Rules struct {
	Scopes []string
	Claims []policy.Claim

	Policy     *policy.Policy // nil if there is none; its matchers are *match.Condition
	ReportOnly bool

	// For matchers.
	Routes    *routes.Table
	Forwarder *forward.Forwarder
}

// Request is what the rules may look at.
type Request struct {
	HTTP             *http.Request
	Original         *credential.OriginalHeaders
	Identity         *identity.Identity // nil without a token
	Call             call.Call
	AnonymousSession bool // it is part of a session that was begun without a token

	// Values are set to each message and name in turn, and are left at those that decided.
	Values *placeholder.Values
}

// Decision has the grounds of a verdict, with a refusal too.
type Decision struct {
	Rule              *policy.Rule     // nil if no rule had a say
	RequiredScopes    []string         // every scope that the rules ask of the request
	ReportOnlyRefusal *refusal.Refusal // what report_only let through
}

// AdmitsAnonymous reports whether a caller without a token may do anything at all.
func (rules *Rules) AdmitsAnonymous() bool {
	return rules.Policy != nil && rules.Policy.HasPublicRule()
}

// Decide takes a request without a token only if AdmitsAnonymous.
func (rules *Rules) Decide(r Request) (Decision, *refusal.Refusal) {
	switch {
	case r.Identity == nil:
		return rules.decideAnonymous(r)
	case r.Identity.UnmetClaim != nil:
		return Decision{}, refuseForClaim(r.Identity, r.Identity.UnmetClaim)
	case rules.Policy == nil:
		return Decision{}, requireScopes(r.Identity, rules.Scopes)
	}
	j := rules.evaluatePolicy(r)
	if rules.ReportOnly {
		return Decision{j.Rule, j.RequiredScopes, j.refusalForOutcome()}, requireScopes(r.Identity, rules.Scopes)
	}
	if j.Outcome == policy.Allowed && r.Identity.MissingScopes(rules.Scopes) != nil {
		j.Outcome, j.Rule = policy.NeedsScope, nil
	}
	return Decision{Rule: j.Rule, RequiredScopes: j.RequiredScopes}, j.refusalForOutcome()
}

func (rules *Rules) decideAnonymous(r Request) (d Decision, refused *refusal.Refusal) {
	switch r.HTTP.Method {
	case http.MethodGet:
		// Clients open this stream by themselves, and a 401 would start a login that nobody asked for.
		return d, streamNeedsToken.With("a token", "none")
	case http.MethodDelete:
		if r.AnonymousSession {
			return d, nil
		}
	default:
		j := rules.evaluatePolicy(r)
		if d = (Decision{Rule: j.Rule, RequiredScopes: j.RequiredScopes}); j.Outcome == policy.Allowed {
			return d, nil
		}
		if j.matchRefusal != nil && j.matchRefusal.Reason == tooEarly {
			return d, j.matchRefusal
		}
	}
	refused = credential.Missing(r.Original.Authorization, r.HTTP.URL.RawQuery)
	refused.RequiredScopes = d.RequiredScopes
	return d, refused
}

// RequiredScopes returns those that the policy asks of a request without a good token.
func (rules *Rules) RequiredScopes(r Request) []string {
	return rules.Policy.Evaluate(nil, r.Call.Messages, &evaluation{rules: rules, request: r}).RequiredScopes
}

// evaluation is the policy's verdict on one request.
type evaluation struct {
	policy.Result
	rules        *Rules
	request      Request
	matchRefusal *refusal.Refusal // why the last matcher did not pass
}

func (rules *Rules) evaluatePolicy(r Request) *evaluation {
	j := &evaluation{rules: rules, request: r}
	if len(r.Call.Messages) > 0 {
		j.Result = rules.Policy.Evaluate(r.Identity.PolicyCaller(), r.Call.Messages, j)
		r.Values.Message, r.Values.Name = j.Message, j.Name
	}
	return j
}

// InAnonymousSession implements policy.Request.
func (e *evaluation) InAnonymousSession() bool { return e.request.AnonymousSession }

// refusalForOutcome is for a caller with a token.
func (e *evaluation) refusalForOutcome() *refusal.Refusal {
	switch e.Outcome {
	case policy.Allowed:
		return nil
	case policy.NeedsScope:
		return requireScopes(e.request.Identity, token.UnionScopes(e.rules.Scopes, e.RequiredScopes))
	case policy.WrongClaim:
		return refuseForClaim(e.request.Identity, e.Claim)
	case policy.Unmatched:
		return e.matchRefusal
	case policy.UnknownMethod:
		return refuseUnknownMethod(e.Message, e.request.HTTP.Header)
	}
	return denied.With("a name that no rule denies", cmp.Or(e.Name, e.Message.Method))
}

func refuseUnknownMethod(m *message.Message, header http.Header) *refusal.Refusal {
	refused := call.UnknownMethod.With("a method of MCP, or one that a method rule allows", m.Method)
	// Before 2026-07-28, a 404 tells the client that its session has ended.
	switch {
	case message.IsStateless(header):
	case m.ID == nil:
		refused.Status = http.StatusBadRequest // a notification can have no JSON-RPC answer
	default:
		refused.Status = http.StatusOK
	}
	return refused
}

func requireScopes(caller *identity.Identity, needs []string) *refusal.Refusal {
	missing := caller.MissingScopes(needs)
	if missing == nil {
		return nil
	}
	refused := insufficientScope.With(strings.Join(needs, " "), cmp.Or(strings.Join(caller.Scopes, " "), "no scope"))
	refused.RequiredScopes, refused.MissingScopes, refused.GrantedScopes = needs, missing, caller.GrantedScopes
	if caller.HasAPIKey() {
		refused.Remedy = "if this key's holder should pass, add the scope to its api_key"
	}
	return refused
}

func refuseForClaim(caller *identity.Identity, claim *policy.Claim) *refusal.Refusal {
	refused := wrongClaim.With(claim.Requirement(), cmp.Or(string(caller.Claims.Find(claim.Name)), "no such claim"))
	if caller.HasAPIKey() {
		refused.Remedy = "if this key's holder should pass, add the claim to its api_key"
	}
	return refused
}

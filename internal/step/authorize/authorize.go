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
func (a *Rules) AdmitsAnonymous() bool { return a.Policy != nil && a.Policy.HasPublicRule() }

// Decide takes a request without a token only if AdmitsAnonymous.
func (a *Rules) Decide(r Request) (Decision, *refusal.Refusal) {
	switch {
	case r.Identity == nil:
		return a.decideAnonymous(r)
	case r.Identity.UnmetClaim != nil:
		return Decision{}, lacksClaim(r.Identity, r.Identity.UnmetClaim)
	case a.Policy == nil:
		return Decision{}, requireScopes(r.Identity, a.Scopes)
	}
	j := a.judge(r)
	if a.ReportOnly {
		return Decision{j.Rule, j.RequiredScopes, j.refusal()}, requireScopes(r.Identity, a.Scopes)
	}
	if j.Outcome == policy.Allowed && r.Identity.MissingScopes(a.Scopes) != nil {
		j.Outcome, j.Rule = policy.NeedsScope, nil
	}
	return Decision{Rule: j.Rule, RequiredScopes: j.RequiredScopes}, j.refusal()
}

func (a *Rules) decideAnonymous(r Request) (d Decision, refused *refusal.Refusal) {
	switch r.HTTP.Method {
	case http.MethodGet:
		// Clients open this stream by themselves, and a 401 would start a login that nobody asked for.
		return d, streamNeedsToken.With("a token", "none")
	case http.MethodDelete:
		if r.AnonymousSession {
			return d, nil
		}
	default:
		j := a.judge(r)
		if d = (Decision{Rule: j.Rule, RequiredScopes: j.RequiredScopes}); j.Outcome == policy.Allowed {
			return d, nil
		}
		if j.unmatched != nil && j.unmatched.Reason == tooEarly {
			return d, j.unmatched
		}
	}
	refused = credential.Missing(r.Original.Authorization, r.HTTP.URL.RawQuery)
	refused.RequiredScopes = d.RequiredScopes
	return d, refused
}

// RequiredScopes returns those that the policy asks of a request without a good token.
func (a *Rules) RequiredScopes(r Request) []string {
	return a.Policy.Evaluate(nil, r.Call.Messages, &judgement{rules: a, request: r}).RequiredScopes
}

// judgement is the policy's verdict on one request.
type judgement struct {
	policy.Result
	rules     *Rules
	request   Request
	unmatched *refusal.Refusal // why the last matcher did not pass
}

func (a *Rules) judge(r Request) *judgement {
	j := &judgement{rules: a, request: r}
	if len(r.Call.Messages) > 0 {
		j.Result = a.Policy.Evaluate(r.Identity.PolicyCaller(), r.Call.Messages, j)
		r.Values.Message, r.Values.Name = j.Message, j.Name
	}
	return j
}

// InAnonymousSession implements policy.Request.
func (j *judgement) InAnonymousSession() bool { return j.request.AnonymousSession }

// refusal is for a caller with a token.
func (j *judgement) refusal() *refusal.Refusal {
	switch j.Outcome {
	case policy.Allowed:
		return nil
	case policy.NeedsScope:
		return requireScopes(j.request.Identity, token.UnionScopes(j.rules.Scopes, j.RequiredScopes))
	case policy.WrongClaim:
		return lacksClaim(j.request.Identity, j.Claim)
	case policy.Unmatched:
		return j.unmatched
	case policy.UnknownMethod:
		return unknownMethod(j.Message, j.request.HTTP.Header)
	}
	return denied.With("a name that no rule denies", cmp.Or(j.Name, j.Message.Method))
}

func unknownMethod(m *message.Message, header http.Header) *refusal.Refusal {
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

func lacksClaim(caller *identity.Identity, claim *policy.Claim) *refusal.Refusal {
	refused := wrongClaim.With(claim.Requirement(), cmp.Or(string(caller.Claims.Find(claim.Name)), "no such claim"))
	if caller.HasAPIKey() {
		refused.Remedy = "if this key's holder should pass, add the claim to its api_key"
	}
	return refused
}

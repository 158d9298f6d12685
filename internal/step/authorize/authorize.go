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
	Routes    *routes.Map
	Forwarder *forward.Forwarder
}

// Request is what the rules may look at.
type Request struct {
	HTTP          *http.Request
	Sent          *credential.Sent
	Who           *identity.Identity // nil without a token
	Call          call.Call
	PublicSession bool // it is part of a session that was begun without a token

	// Values are set to each message and name in turn, and are left at those that decided.
	Values *placeholder.Values
}

// Decision has the grounds of a verdict, with a refusal too.
type Decision struct {
	Rule   *policy.Rule     // nil if no rule had a say
	Needs  []string         // every scope that the rules ask of the request
	Waived *refusal.Refusal // what report_only let through
}

// AdmitsAnonymous reports whether a caller without a token may do anything at all.
func (a *Rules) AdmitsAnonymous() bool { return a.Policy != nil && a.Policy.HasPublic() }

// Decide takes a request without a token only if AdmitsAnonymous.
func (a *Rules) Decide(r Request) (Decision, *refusal.Refusal) {
	switch {
	case r.Who == nil:
		return a.decideAnonymous(r)
	case r.Who.UnmetClaim != nil:
		return Decision{}, lacksClaim(r.Who, r.Who.UnmetClaim)
	case a.Policy == nil:
		return Decision{}, requireScopes(r.Who, a.Scopes)
	}
	j := a.judge(r)
	if a.ReportOnly {
		return Decision{j.Rule, j.Needs, j.refusal()}, requireScopes(r.Who, a.Scopes)
	}
	if j.Outcome == policy.Allowed && r.Who.Missing(a.Scopes) != nil {
		j.Outcome, j.Rule = policy.NeedsScope, nil
	}
	return Decision{Rule: j.Rule, Needs: j.Needs}, j.refusal()
}

func (a *Rules) decideAnonymous(r Request) (d Decision, no *refusal.Refusal) {
	switch r.HTTP.Method {
	case http.MethodGet:
		// Clients open this stream by themselves, and a 401 would start a login that nobody asked for.
		return d, streamNeedsToken.With("a token", "none")
	case http.MethodDelete:
		if r.PublicSession {
			return d, nil
		}
	default:
		j := a.judge(r)
		if d = (Decision{Rule: j.Rule, Needs: j.Needs}); j.Outcome == policy.Allowed {
			return d, nil
		}
		if j.unmatched != nil && j.unmatched.Reason == tooEarly {
			return d, j.unmatched
		}
	}
	no = credential.Missing(r.Sent.Authorization, r.HTTP.URL.RawQuery)
	no.Needs = d.Needs
	return d, no
}

// ScopesNeeded returns those that the policy asks of a request without a good token.
func (a *Rules) ScopesNeeded(r Request) []string {
	return a.Policy.Judge(nil, r.Call.Messages, &judgement{rules: a, request: r}).Needs
}

// judgement is the policy's verdict on one request.
type judgement struct {
	policy.Verdict
	rules     *Rules
	request   Request
	unmatched *refusal.Refusal // why the last matcher did not pass
}

func (a *Rules) judge(r Request) *judgement {
	j := &judgement{rules: a, request: r}
	if len(r.Call.Messages) > 0 {
		j.Verdict = a.Policy.Judge(r.Who.AsCaller(), r.Call.Messages, j)
		r.Values.Message, r.Values.Name = j.Message, j.Name
	}
	return j
}

// InPublicSession implements policy.Request.
func (j *judgement) InPublicSession() bool { return j.request.PublicSession }

// refusal is for a caller with a token.
func (j *judgement) refusal() *refusal.Refusal {
	switch j.Outcome {
	case policy.Allowed:
		return nil
	case policy.NeedsScope:
		return requireScopes(j.request.Who, token.Union(j.rules.Scopes, j.Needs))
	case policy.WrongClaim:
		return lacksClaim(j.request.Who, j.Claim)
	case policy.Unmatched:
		return j.unmatched
	case policy.UnknownMethod:
		return unknownMethod(j.Message, j.request.HTTP.Header)
	}
	return denied.With("a name that no rule denies", cmp.Or(j.Name, j.Message.Method))
}

func unknownMethod(m *message.Message, header http.Header) *refusal.Refusal {
	no := call.UnknownMethod.With("a method of MCP, or one that a method rule allows", m.Method)
	// Before 2026-07-28, a 404 tells the client that its session has ended.
	switch {
	case message.Stateless(header):
	case m.ID == nil:
		no.Status = http.StatusBadRequest // a notification can have no JSON-RPC answer
	default:
		no.Status = http.StatusOK
	}
	return no
}

func requireScopes(who *identity.Identity, needs []string) *refusal.Refusal {
	missing := who.Missing(needs)
	if missing == nil {
		return nil
	}
	no := insufficientScope.With(strings.Join(needs, " "), cmp.Or(strings.Join(who.Scopes, " "), "no scope"))
	no.Needs, no.Missing, no.Granted = needs, missing, who.Granted
	if who.HasAPIKey() {
		no.Remedy = "if this key's holder should pass, add the scope to its api_key"
	}
	return no
}

func lacksClaim(who *identity.Identity, claim *policy.Claim) *refusal.Refusal {
	no := wrongClaim.With(claim.Wants(), cmp.Or(string(who.Claims.Find(claim.Name)), "no such claim"))
	if who.HasAPIKey() {
		no.Remedy = "if this key's holder should pass, add the claim to its api_key"
	}
	return no
}

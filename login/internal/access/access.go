// Package access applies the config to a user: who is admitted, to which resources, and with which scopes.
package access

import (
	"slices"
	"strings"

	"github.com/caddymcpauth/caddy-mcp-auth/internal/mcp/policy"
	"github.com/caddymcpauth/caddy-mcp-auth/internal/oauth/token"
)

// Condition holds if a claim matches a pattern, as under claim_like. The zero Condition holds for all.
type Condition struct {
	Claim    string
	Patterns []string
}

// Scope says who may have one.
type Scope struct {
	Name string
	Condition
}

// Rules are one issuer's.
type Rules struct {
	Allow     []Condition
	Scopes    []Scope
	Resources []*Resource

	// CaseInsensitiveClaims names the claims whose values the provider compares without case.
	CaseInsensitiveClaims []string
}

func (r *Rules) meetsCondition(c Condition, claims token.Claims) bool {
	user := policy.Caller{Claims: claims, CaseInsensitiveClaims: r.CaseInsensitiveClaims}
	return c.Claim == "" || user.FirstUnmetClaim([]policy.Claim{policy.ClaimLike(c.Claim, c.Patterns)}) == nil
}

// Admits reports whether any allow line holds.
func (r *Rules) Admits(claims token.Claims) bool {
	return slices.ContainsFunc(r.Allow, func(c Condition) bool { return r.meetsCondition(c, claims) })
}

// WithholdsScope reports whether a scope has scope lines, none of which holds for the user.
func (r *Rules) WithholdsScope(scope string, claims token.Claims) bool {
	named := false
	for _, line := range r.Scopes {
		if line.Name != scope {
			continue
		}
		if r.meetsCondition(line.Condition, claims) {
			return false
		}
		named = true
	}
	return named
}

// OfferedScopes returns the scopes that a user is asked to allow: those that the
// resource requires, and those that the client requested and a scope line names.
func (r *Rules) OfferedScopes(resource *Resource, requested []string) []string {
	var optional []string
	for _, line := range r.Scopes {
		if slices.Contains(requested, line.Name) {
			optional = append(optional, line.Name)
		}
	}
	return token.UnionScopes(resource.Scopes, optional)
}

// GrantedScopes returns the scopes of a token: those that the user allowed on the consent page, and that
// today's config still offers and does not withhold from this user. The rest is dropped without an error.
func (r *Rules) GrantedScopes(resource *Resource, consented []string, claims token.Claims) []string {
	return slices.DeleteFunc(r.OfferedScopes(resource, consented), func(scope string) bool {
		return !slices.Contains(consented, scope) || r.WithholdsScope(scope, claims)
	})
}

// Permits reports whether the user is admitted, and would get a token that is of use at the resource.
func (r *Rules) Permits(resource *Resource, consented []string, claims token.Claims) bool {
	return r.Admits(claims) && resource.Accepts(r.GrantedScopes(resource, consented, claims))
}

// AllScopes returns every scope that a token can have.
func (r *Rules) AllScopes() (all []string) {
	for _, resource := range r.Resources {
		all = append(all, resource.Scopes...)
	}
	for _, scope := range r.Scopes {
		all = append(all, scope.Name)
	}
	return token.UnionScopes(all)
}

// ExplainRefusal says, for the log, why Permits is false. It gives the values of the claims that the config looks at.
func (r *Rules) ExplainRefusal(resource *Resource, claims token.Claims) string {
	if !r.Admits(claims) {
		return describeClaims(r.Allow, claims)
	}
	var withheld []string
	var conditions []Condition
	for _, line := range r.Scopes {
		if slices.Contains(resource.Scopes, line.Name) && r.WithholdsScope(line.Name, claims) {
			withheld = append(withheld, line.Name)
			conditions = append(conditions, line.Condition)
		}
	}
	return "the resource requires the scope " + strings.Join(token.UnionScopes(withheld), " ") + ", and no scope line for it holds: " + describeClaims(conditions, claims)
}

func describeClaims(conditions []Condition, claims token.Claims) string {
	var parts []string
	for _, c := range conditions {
		switch value := claims.Find(c.Claim); {
		case !value.Absent():
			parts = append(parts, c.Claim+" "+value.String())
		case c.Claim == "email":
			parts = append(parts, "no verified email (see trust_email)")
		case !claims.Find("_claim_names." + c.Claim).Absent():
			parts = append(parts, "no "+c.Claim+", as the provider found them too many and sent _claim_names in their place")
		default:
			parts = append(parts, "no "+c.Claim+" (the claim must be in the ID token or userinfo, since the provider's access token is not read)")
		}
	}
	return strings.Join(token.UnionScopes(parts), "; ")
}

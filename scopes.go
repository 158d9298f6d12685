package mcpauth

import (
	"slices"
	"strings"

	"github.com/caddymcpauth/caddy-mcp-auth/internal/token"
)

// scopesOf returns the scopes that a token of this issuer grants, each once.
func (i *Issuer) scopesOf(claims token.Claims) []string {
	var scopes []string
	for _, name := range i.ScopeClaims {
		scopes = append(scopes, token.Scopes(claims.Find(name))...)
	}
	if len(i.ScopeClaims) == 0 {
		for _, name := range [...]string{"scope", "scp", "scopes"} {
			if claim := claims.Get(name); !claim.Absent() {
				scopes = token.Scopes(claim)
				break
			}
		}
	}
	for n, scope := range scopes {
		if !strings.HasPrefix(scope, i.ScopePrefix) {
			scopes[n] = i.ScopePrefix + scope
		}
	}
	return union(scopes)
}

// closure returns, for each scope, all that it grants by any number of steps.
func closure(implies map[string][]string) map[string][]string {
	all := map[string][]string{}
	for scope := range implies {
		reached := []string{scope}
		for i := 0; i < len(reached); i++ {
			reached = union(reached, implies[reached[i]])
		}
		all[scope] = reached[1:]
	}
	return all
}

func (vf *verifier) withImplied(granted []string) []string {
	var implied []string
	for _, scope := range granted {
		implied = append(implied, vf.implied[scope]...)
	}
	if implied == nil {
		return granted
	}
	return union(granted, implied)
}

// collectScopes returns every scope that the handler names for clients' tokens.
func (h *Handler) collectScopes() map[string]bool {
	scopes := slices.Concat(h.Scopes, h.ScopesSupported)
	for scope, implied := range h.ScopeImplies {
		scopes = append(append(scopes, scope), implied...)
	}
	if h.Policy != nil {
		for _, list := range h.Policy.ruleLists() {
			for _, rule := range *list.rules {
				scopes = append(scopes, rule.Scopes...)
			}
		}
	}
	named := map[string]bool{}
	for _, scope := range scopes {
		named[scope] = true
	}
	return named
}

// scopesToAskFor returns the challenge's scope. A step-up repeats what the token
// has, since some clients replace their scopes and would loop. Scopes that the
// handler does not name are left out, so that no text from a token is echoed.
func (v *visit) scopesToAskFor(no *refusal) []string {
	if no.reason != insufficientScope {
		return union(v.h.scopesSupported(), v.h.Scopes, no.needs)
	}
	return union(no.needs, slices.DeleteFunc(slices.Clone(v.who.granted), func(scope string) bool { return !v.h.namedScopes[scope] }))
}

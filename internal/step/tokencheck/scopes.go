package tokencheck

import (
	"strings"

	"github.com/caddymcpauth/caddy-mcp-auth/internal/oauth/token"
)

// scopesOf returns the scopes that a token of this issuer grants, each once.
func (iss *Issuer) scopesOf(claims token.Claims) []string {
	var scopes []string
	for _, name := range iss.ScopeClaims {
		scopes = append(scopes, token.Scopes(claims.Find(name))...)
	}
	if len(iss.ScopeClaims) == 0 {
		for _, name := range [...]string{"scope", "scp", "scopes"} {
			if claim := claims.Get(name); !claim.Absent() {
				scopes = token.Scopes(claim)
				break
			}
		}
	}
	for n, scope := range scopes {
		if !strings.HasPrefix(scope, iss.ScopePrefix) {
			scopes[n] = iss.ScopePrefix + scope
		}
	}
	return token.UnionScopes(scopes)
}

// transitiveImplications returns, for each scope, all that it grants by any number of steps.
func transitiveImplications(implies map[string][]string) map[string][]string {
	all := map[string][]string{}
	for scope := range implies {
		reached := token.WithImpliedScopes([]string{scope}, implies)
		all[scope] = reached[1:]
	}
	return all
}

func (c *Checker) withImpliedScopes(granted []string) []string {
	var implied []string
	for _, scope := range granted {
		implied = append(implied, c.impliedScopes[scope]...)
	}
	if implied == nil {
		return granted
	}
	return token.UnionScopes(granted, implied)
}

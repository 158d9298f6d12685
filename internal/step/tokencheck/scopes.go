package tokencheck

import (
	"strings"

	"github.com/caddymcpauth/caddy-mcp-auth/internal/oauth/token"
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
	return token.UnionScopes(scopes)
}

// closure returns, for each scope, all that it grants by any number of steps.
func closure(implies map[string][]string) map[string][]string {
	all := map[string][]string{}
	for scope := range implies {
		reached := token.WithImpliedScopes([]string{scope}, implies)
		all[scope] = reached[1:]
	}
	return all
}

func (c *Checker) withImplied(granted []string) []string {
	var implied []string
	for _, scope := range granted {
		implied = append(implied, c.implied[scope]...)
	}
	if implied == nil {
		return granted
	}
	return token.UnionScopes(granted, implied)
}

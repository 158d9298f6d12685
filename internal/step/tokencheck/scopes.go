package tokencheck

import (
	"strings"

	"github.com/caddymcpauth/caddy-mcp-auth/internal/oauth/token"
)

// scopesOf returns the scopes that a token of this issuer grants, each once and with ScopePrefix.
// It does not add implied scopes.
func (iss *Issuer) scopesOf(claims token.Claims) []string {
	var scopes []string
	if len(iss.ScopeClaims) == 0 {
		scopes = defaultScopesOf(claims)
	}
	for _, name := range iss.ScopeClaims {
		scopes = append(scopes, token.Scopes(claims.Find(name))...)
	}

	for i, scope := range scopes {
		if !strings.HasPrefix(scope, iss.ScopePrefix) {
			scopes[i] = iss.ScopePrefix + scope
		}
	}
	return token.Union(scopes)
}

// defaultScopesOf returns the scopes in the first claim that is present of scope, scp and scopes.
// It applies to an issuer without scope_claims.
func defaultScopesOf(claims token.Claims) []string {
	for _, name := range [...]string{"scope", "scp", "scopes"} {
		if claim := claims.Get(name); !claim.Absent() {
			return token.Scopes(claim)
		}
	}
	return nil
}

// transitiveImplications expands the scope_implies options. It maps each scope to all the other
// scopes that it grants, directly or through further scopes.
func transitiveImplications(direct map[string][]string) map[string][]string {
	transitive := map[string][]string{}
	for scope := range direct {
		selfAndImplied := token.WithImpliedScopes([]string{scope}, direct)
		transitive[scope] = selfAndImplied[1:]
	}
	return transitive
}

// withImpliedScopes returns the granted scopes, followed by those that they imply under
// scope_implies. It returns granted itself if they imply none.
func (c *Checker) withImpliedScopes(granted []string) []string {
	var implied []string
	for _, scope := range granted {
		implied = append(implied, c.impliedScopes[scope]...)
	}
	if implied == nil {
		return granted
	}
	return token.Union(granted, implied)
}

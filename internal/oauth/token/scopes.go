package token

import (
	"slices"
	"strings"

	"github.com/caddymcpauth/caddy-mcp-auth/internal/rawjson"
)

// Scopes returns the scopes in a claim that is either a space-separated string or an array of
// strings. Invalid scopes are left out, so that the result is safe to join with spaces.
func Scopes(claim rawjson.Value) []string {
	var scopes []string
	if text, ok := claim.Text(); ok {
		scopes = strings.Split(text, " ")
	} else {
		for _, item := range claim.Items() {
			text, _ := item.Text()
			scopes = append(scopes, text)
		}
	}
	return slices.DeleteFunc(scopes, func(scope string) bool { return !IsValidScope(scope) })
}

// IsValidScope reports whether scope is non-empty and has only the characters that RFC 6750 section 3
// allows: printable ASCII other than spaces, double quotes and backslashes.
func IsValidScope(scope string) bool {
	return scope != "" && !strings.ContainsFunc(scope, func(r rune) bool {
		return r <= ' ' || r > '~' || r == '"' || r == '\\'
	})
}

// Union returns a new list with the items of all the lists, such as lists of scopes, in order and
// without duplicates.
func Union(lists ...[]string) []string {
	all := slices.Concat(lists...)
	seen := make(map[string]bool, len(all))
	return slices.DeleteFunc(all, func(scope string) bool {
		isDuplicate := seen[scope]
		seen[scope] = true
		return isDuplicate
	})
}

// WithImpliedScopes returns scopes followed by every scope that they imply, directly or through
// other scopes. implies maps a scope to those that it implies directly, and may have cycles.
func WithImpliedScopes(scopes []string, implies map[string][]string) []string {
	// The list grows during the loop, so the scopes that are added get expanded too.
	for i := 0; i < len(scopes); i++ {
		scopes = Union(scopes, implies[scopes[i]])
	}
	return scopes
}

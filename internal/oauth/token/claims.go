package token

import (
	"errors"
	"math"
	"slices"
	"strconv"
	"strings"
	"time"
	"unsafe"

	"github.com/caddymcpauth/caddy-mcp-auth/internal/rawjson"
)

// Claims are the members of a JWT's payload or header, or of an introspection reply.
type Claims []rawjson.Member

// ParseClaims reads a JSON object. The result points into data.
func ParseClaims(data []byte) (Claims, error) {
	var stackBuffer [24]rawjson.Member
	claims := stackBuffer[:0]
	if rawjson.Object(data, rawjson.Strict, func(m rawjson.Member) error {
		claims = append(claims, m)
		return nil
	}) != nil {
		return nil, errors.New("is not a JSON object in UTF-8 with distinct names")
	}
	return slices.Clone(claims), nil
}

// Get returns the claim with exactly this name.
func (c Claims) Get(name string) rawjson.Value {
	for i := range c {
		if string(c[i].Name) == name {
			return c[i].Value
		}
	}
	return nil
}

// Find tries name whole, and then as a dotted path. A step of the path may
// have dots too, as a client ID under Keycloak's resource_access can.
func (c Claims) Find(name string) rawjson.Value {
	if value := c.Get(name); value != nil {
		return value
	}
	for i := range c {
		n := len(c[i].Name)
		if n >= len(name) || name[n] != '.' || name[:n] != string(c[i].Name) {
			continue
		}
		if inner, err := ParseClaims(c[i].Value); err == nil {
			if value := inner.Find(name[n+1:]); value != nil {
				return value
			}
		}
	}
	return nil
}

// FirstString returns the first of the named claims that is a string with content.
func (c Claims) FirstString(names ...string) string {
	for _, name := range names {
		if text, _ := c.Get(name).Text(); text != "" {
			return text
		}
	}
	return ""
}

// Has reports whether the claim is one of values, or an array that holds one.
func (c Claims) Has(name string, values []string) bool {
	return c.HasFunc(name, func(value string) bool { return slices.Contains(values, value) })
}

// HasFunc reports whether the claim is wanted, or an array with an item that is.
// Numbers and booleans count as they are written.
func (c Claims) HasFunc(name string, wanted func(string) bool) bool {
	return slices.ContainsFunc(c.Find(name).Items(), func(item rawjson.Value) bool {
		return !item.Absent() && item.Kind() != '{' && item.Kind() != '[' && wanted(item.String())
	})
}

// ClientID returns the client's ID, under whichever name the provider gives it.
func (c Claims) ClientID() string { return c.FirstString("client_id", "azp", "cid", "appid") }

// Subject returns sub or, for a token that a client got for itself, the client's ID.
func (c Claims) Subject() string {
	// A subject that can't be read must not make all of a client's users one.
	if sub := c.Get("sub"); !sub.Absent() && sub.Kind() != '"' {
		return ""
	}
	if sub := c.FirstString("sub"); sub != "" {
		return sub
	}
	return c.ClientID()
}

// Time returns a claim that counts seconds since 1970, or the zero time if it is absent.
func (c Claims) Time(name string) (time.Time, error) {
	value := c.Get(name)
	if value.Absent() {
		return time.Time{}, nil
	}
	seconds, err := strconv.ParseFloat(string(value), 64)
	if err != nil {
		return time.Time{}, errors.New(name + " is not a number")
	}
	const year9999 = 253402300799
	return time.UnixMilli(int64(math.Round(1000 * min(max(seconds, 0), year9999)))), nil
}

// Scopes returns the scopes in a claim that is a string or an array. What is no
// valid scope is left out, so that the result is safe to join with spaces.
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
	return slices.DeleteFunc(scopes, func(scope string) bool { return !ValidScope(scope) })
}

// ValidScope reports whether scope has only the characters of RFC 6750 section 3.
func ValidScope(scope string) bool {
	return scope != "" && !strings.ContainsFunc(scope, func(r rune) bool {
		return r <= ' ' || r > '~' || r == '"' || r == '\\'
	})
}

// Overhead returns the bytes that the claims take besides their JSON, for a cache's accounts.
func (c Claims) Overhead() int { return cap(c) * int(unsafe.Sizeof(rawjson.Member{})) }

// UnionScopes returns the scopes of all lists in order, each once.
func UnionScopes(lists ...[]string) []string {
	all := slices.Concat(lists...)
	seen := make(map[string]bool, len(all))
	return slices.DeleteFunc(all, func(s string) bool {
		repeated := seen[s]
		seen[s] = true
		return repeated
	})
}

// WithImpliedScopes returns scopes, followed by all that they imply, directly or through other scopes.
func WithImpliedScopes(scopes []string, implies map[string][]string) []string {
	for i := 0; i < len(scopes); i++ {
		scopes = UnionScopes(scopes, implies[scopes[i]])
	}
	return scopes
}

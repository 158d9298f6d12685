package token

import (
	"errors"
	"math"
	"slices"
	"strconv"
	"time"
	"unsafe"

	"github.com/caddymcpauth/caddy-mcp-auth/internal/rawjson"
)

// Claims holds the members of a JSON object, such as a JWT's payload or header, a JWK, or an
// introspection response. Values stay as raw JSON, and names are matched exactly, case included.
type Claims []rawjson.Member

// ParseClaims parses a JSON object, and refuses one with duplicate names or invalid UTF-8. The
// result points into data, which must not change afterwards. The error's text has no subject, so
// that the caller can name one.
func ParseClaims(data []byte) (Claims, error) {
	// Collecting the members on the stack lets most objects cost a single allocation.
	var stackBuffer [24]rawjson.Member
	claims := stackBuffer[:0]
	err := rawjson.Object(data, rawjson.Strict, func(member rawjson.Member) error {
		claims = append(claims, member)
		return nil
	})
	if err != nil {
		return nil, errors.New("is not a JSON object in UTF-8 with distinct names")
	}
	return slices.Clone(claims), nil
}

// Get returns the top-level claim with exactly this name, or nil if there is none.
func (c Claims) Get(name string) rawjson.Value {
	for i := range c {
		if string(c[i].Name) == name {
			return c[i].Value
		}
	}
	return nil
}

// Find returns the top-level claim with exactly this name, or else treats name as a dotted path into
// nested objects, such as realm_access.roles. It returns nil if neither exists. A name along the
// path may itself contain dots, as a client ID under Keycloak's resource_access can.
func (c Claims) Find(name string) rawjson.Value {
	if value := c.Get(name); value != nil {
		return value
	}
	for i := range c {
		end := len(c[i].Name)
		beginsPath := end < len(name) && name[end] == '.' && name[:end] == string(c[i].Name)
		if !beginsPath {
			continue
		}
		nested, err := ParseClaims(c[i].Value)
		if err != nil {
			continue
		}
		if value := nested.Find(name[end+1:]); value != nil {
			return value
		}
	}
	return nil
}

// FirstString returns the first of the named top-level claims that is a non-empty string, or "".
func (c Claims) FirstString(names ...string) string {
	for _, name := range names {
		if text, _ := c.Get(name).Text(); text != "" {
			return text
		}
	}
	return ""
}

// Has reports whether the named claim equals one of values, or is an array with an item that does.
// The name may be a dotted path, as in Find. Numbers and booleans are compared as their JSON text,
// so true equals "true".
func (c Claims) Has(name string, values []string) bool {
	return c.HasFunc(name, func(value string) bool { return slices.Contains(values, value) })
}

// HasFunc reports whether matches returns true for the named claim or, if the claim is an array, for
// one of its items. The name may be a dotted path, as in Find. Numbers and booleans are passed as
// their JSON text. Nulls, objects and nested arrays never match.
func (c Claims) HasFunc(name string, matches func(string) bool) bool {
	return slices.ContainsFunc(c.Find(name).Items(), func(item rawjson.Value) bool {
		isScalar := !item.Absent() && item.Kind() != '{' && item.Kind() != '['
		return isScalar && matches(item.String())
	})
}

// ClientID returns the ID of the client that the token was issued to, or "". Providers use several
// names for that claim.
func (c Claims) ClientID() string { return c.FirstString("client_id", "azp", "cid", "appid") }

// Subject returns the sub claim. For a token without one, which a client got for itself, it returns
// the client ID, as it does if sub is null or empty. It returns "" if sub is any other value that
// is not a string, because falling back to the client ID would then give all users of that client
// the same subject.
func (c Claims) Subject() string {
	if sub := c.Get("sub"); !sub.Absent() && sub.Kind() != '"' {
		return ""
	}
	if sub := c.FirstString("sub"); sub != "" {
		return sub
	}
	return c.ClientID()
}

// Time returns a claim that counts seconds since 1970, such as exp (a NumericDate of RFC 7519
// section 2), clamped to the years 1970 to 9999. It returns the zero time if the claim is absent or
// null, and an error if it is anything else but a number.
func (c Claims) Time(name string) (time.Time, error) {
	value := c.Get(name)
	if value.Absent() {
		return time.Time{}, nil
	}
	seconds, err := strconv.ParseFloat(string(value), 64)
	if err != nil {
		return time.Time{}, errors.New(name + " is not a number")
	}

	const endOfYear9999 = 253402300799
	seconds = min(max(seconds, 0), endOfYear9999)
	return time.UnixMilli(int64(math.Round(1000 * seconds))), nil
}

// MemoryOverhead returns the bytes of memory that the claims use in addition to the JSON they point into.
// Caches add it to the size of an entry.
func (c Claims) MemoryOverhead() int { return cap(c) * int(unsafe.Sizeof(rawjson.Member{})) }

package provider

import (
	"bytes"
	"fmt"
	"maps"
	"slices"

	"github.com/go-json-experiment/json"
	"github.com/go-json-experiment/json/jsontext"

	"github.com/caddymcpauth/caddy-mcp-auth/internal/glob"
	"github.com/caddymcpauth/caddy-mcp-auth/internal/oauth/token"
	"github.com/caddymcpauth/caddy-mcp-auth/internal/rawjson"
)

// Bounds on what is kept of a user.
const (
	maxClaimsSize   = 64 << 10
	maxNestedValues = 5000 // so that no record is too deep to encode
	maxSubjectSize  = 255
)

// Claims are a user's, as the provider wrote them. All are kept, since tomorrow's config may
// name any of them, and a refresh may bring no ID token.
type Claims map[string]jsontext.Value

// idTokenOnlyClaims are the claims that speak of an ID token and not of the user.
var idTokenOnlyClaims = []string{"iss", "aud", "azp", "exp", "iat", "nbf", "jti", "nonce", "at_hash", "c_hash", "s_hash", "sid"}

func userClaims(members token.Claims) Claims {
	c := Claims{}
	for _, m := range members {
		c[string(m.Name)] = jsontext.Value(m.Value).Clone()
	}
	for _, name := range idTokenOnlyClaims {
		delete(c, name)
	}
	return c
}

func (c Claims) text(name string) string { return rawjson.Value(c[name]).String() }

func encodeClaim[T string | []string | bool](value T) jsontext.Value {
	data, _ := json.Marshal(value, jsontext.AllowInvalidUTF8(true)) // which leaves nothing that can fail
	return data
}

// merge lays newer claims over c. email_verified speaks only of the address that it came with.
func (c Claims) merge(newer Claims) {
	if newer["email"] == nil {
		delete(newer, "email_verified")
	} else if glob.LowerASCII(newer.text("email")) != glob.LowerASCII(c.text("email")) {
		delete(c, "email_verified")
	}
	maps.Copy(c, newer)
}

// Trusted returns the claims that count. email is among them only if it is verified, and then in lower case.
func (c Claims) Trusted(trustEmail bool) token.Claims {
	var trusted token.Claims
	add := func(name string, value jsontext.Value) {
		trusted = append(trusted, rawjson.Member{Name: []byte(name), Value: rawjson.Value(value)})
	}
	for name, value := range c {
		if name != "email" && name != "email_verified" {
			add(name, value)
		}
	}
	// Cognito writes true as a string.
	if email, _ := rawjson.Value(c["email"]).Text(); email != "" && (trustEmail || c.text("email_verified") == "true") {
		add("email", encodeClaim(glob.LowerASCII(email)))
		add("email_verified", encodeClaim(true))
	}
	return trusted
}

// UserinfoClaims returns those of an OpenID account's claims that can be confirmed without a new ID token.
func (a *Account) UserinfoClaims() Claims {
	claims := maps.Clone(a.Claims)
	maps.DeleteFunc(claims, func(name string, _ jsontext.Value) bool {
		// An address that was verified stays so for as long as userinfo repeats it.
		return name != "sub" && name != "email_verified" && !slices.Contains(a.Queried, name)
	})
	return claims
}

// Label returns what a person would know the account by. It need not be verified.
func (a *Account) Label() string {
	for _, name := range [...]string{"email", "preferred_username"} {
		if text, _ := rawjson.Value(a.Claims[name]).Text(); text != "" {
			return text
		}
	}
	return a.Subject
}

// Advice returns what a refused user can do about the answers that the provider withheld.
func (a *Account) Advice() []string {
	var advice []string
	for _, withheld := range a.DeniedQueries {
		if withheld.Advice != "" {
			advice = append(advice, withheld.Advice)
		}
	}
	return token.UnionScopes(advice)
}

// setClaims takes fresh claims into the account, if they are whole and of the same user.
func (app *App) setClaims(account *Account, claims Claims, asked []string) error {
	size, nested := 0, 0
	for name, value := range claims {
		size += len(name) + len(value)
		nested += bytes.Count(value, []byte("[")) + bytes.Count(value, []byte("{"))
	}
	value := claims.Trusted(app.TrustEmail).Find(app.SubjectClaim)
	kind, subject := value.Kind(), value.String()
	switch {
	case size > maxClaimsSize:
		return fmt.Errorf("%w: the user's claims have %d bytes, and at most %d are kept", ErrBadResponse, size, maxClaimsSize)
	case nested > maxNestedValues:
		return fmt.Errorf("%w: the user's claims have more than %d arrays and objects", ErrBadResponse, maxNestedValues)
	case kind != '"' && (kind < '0' || kind > '9'), subject == "", len(subject) > maxSubjectSize:
		return fmt.Errorf("%w: %s is missing, or is no string or number of at most %d bytes", ErrBadResponse, app.SubjectClaim, maxSubjectSize)
	case account.Subject != "" && account.Subject != subject:
		return fmt.Errorf("%w: its %s has changed", ErrInvalidGrant, app.SubjectClaim)
	}
	account.Subject, account.Claims, account.Queried = subject, claims, asked
	return nil
}

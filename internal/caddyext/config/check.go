package config

import (
	"fmt"
	"net/url"
	"slices"
	"strings"
	"time"

	"github.com/caddyserver/caddy/v2"

	"github.com/caddymcpauth/caddy-mcp-auth/internal/oauth/token"
)

// CheckURL checks a URL, unless it is absent or waits for the load.
func CheckURL(option, value string, parse func(string) (*url.URL, error)) error {
	if value == "" || HasPlaceholder(value) {
		return nil
	}
	if strings.ContainsAny(value, "{}") {
		return fmt.Errorf("%s has a placeholder other than {env.*} and {file.*}; it is resolved once, at load", option)
	}
	if _, err := parse(value); err != nil {
		return fmt.Errorf("%s %w", option, err)
	}
	return nil
}

// CheckChoice checks that a value is one of some.
func CheckChoice(option, value string, choices ...string) error {
	if !slices.Contains(choices, value) {
		return fmt.Errorf("%s is %q; it must be one of: %s", option, value, strings.Join(choices, ", "))
	}
	return nil
}

// CheckScopes checks that each scope can stand in a challenge.
func CheckScopes(option string, scopes []string) error {
	for _, scope := range scopes {
		if !token.ValidScope(scope) {
			return fmt.Errorf(`%s has %q; a scope is printable ASCII without spaces, " or \ (RFC 6750), so give each as its own word`, option, scope)
		}
	}
	return CheckLiteral(option, scopes...)
}

// DurationOr returns an optional duration, or its default.
func DurationOr(d *caddy.Duration, fallback time.Duration) time.Duration {
	if d == nil {
		return fallback
	}
	return time.Duration(*d)
}

// CommaWarnings warns of each value that looks like a list. A value
// with an equals sign is passed over, since LDAP names such as cn=ops,dc=example have commas.
func CommaWarnings(option string, values []string) (warnings []string) {
	for _, value := range values {
		if strings.ContainsAny(value, ",;") && !strings.Contains(value, "=") {
			warnings = append(warnings, option+" has "+value+", which counts as one value; separate values with spaces, not with a comma or a semicolon")
		}
	}
	return warnings
}

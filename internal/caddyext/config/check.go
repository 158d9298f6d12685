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

// CheckURL validates an option's URL with parse. It accepts an empty value. It also accepts a value
// with an {env.*} or {file.*} placeholder, which must be checked again after it is resolved.
func CheckURL(option, value string, parse func(string) (*url.URL, error)) error {
	if value == "" || HasPlaceholder(value) {
		return nil
	}
	if strings.ContainsAny(value, "{}") {
		return fmt.Errorf("%s has a placeholder other than {env.*} and {file.*}; "+
			"use one of those, because the URL is resolved once, at load", option)
	}
	if _, err := parse(value); err != nil {
		return fmt.Errorf("%s %w", option, err)
	}
	return nil
}

// CheckChoice returns an error that lists the choices, unless value is one of them.
func CheckChoice(option, value string, choices ...string) error {
	if !slices.Contains(choices, value) {
		return fmt.Errorf("%s is %q; it must be one of: %s", option, value, strings.Join(choices, ", "))
	}
	return nil
}

// CheckScopes checks that each scope has no placeholder, and only the characters that RFC 6750,
// section 3 allows. A scope that passes can go in a WWW-Authenticate header without escaping.
func CheckScopes(option string, scopes []string) error {
	for _, scope := range scopes {
		if !token.IsValidScope(scope) {
			return fmt.Errorf(`%s has %q; a scope is printable ASCII without spaces, " or \ (RFC 6750), so give each as its own word`,
				option, scope)
		}
	}
	return CheckLiteral(option, scopes...)
}

// DurationOr returns the value of an optional duration, or fallback if it is nil.
func DurationOr(duration *caddy.Duration, fallback time.Duration) time.Duration {
	if duration == nil {
		return fallback
	}
	return time.Duration(*duration)
}

// CommaWarnings returns a warning for each value that has a comma or semicolon, and so was probably
// meant as several values. It skips a value with an equals sign, because LDAP names such as
// cn=ops,dc=example do have commas.
func CommaWarnings(option string, values []string) []string {
	var warnings []string
	for _, value := range values {
		if strings.ContainsAny(value, ",;") && !strings.Contains(value, "=") {
			warnings = append(warnings, option+" has "+value+", which counts as one value; "+
				"separate values with spaces, not with a comma or a semicolon")
		}
	}
	return warnings
}

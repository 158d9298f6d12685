package config

import (
	"cmp"
	"errors"
	"fmt"
	"os"
	"regexp"
	"slices"
	"strings"

	"github.com/caddyserver/caddy/v2"

	"github.com/caddymcpauth/caddy-mcp-auth/internal/textfile"
)

// expandedFilePrefix is what the Caddyfile adapter makes of {file.name} where the name has no dot or slash.
const expandedFilePrefix = "http.request.uri.path.file."

// HasPlaceholder reports whether value must wait for the load to be checked.
func HasPlaceholder(value string) bool {
	return strings.Contains(value, "{env.") || strings.Contains(value, "{file.") || strings.Contains(value, "{"+expandedFilePrefix)
}

var caddyPlaceholder = regexp.MustCompile(`\{(env|file|http|system|time)\.`)

// CheckLiteral refuses a placeholder where none is resolved. Taken as text, it would be a guessable secret or a rule that never applies.
func CheckLiteral(option string, values ...string) error {
	if slices.ContainsFunc(values, caddyPlaceholder.MatchString) {
		return fmt.Errorf("%s has a placeholder that does not work there; for a value from the environment, write {$NAME}", option)
	}
	return nil
}

// Resolver expands {env.*} and {file.*}, and keeps the first error. Caddy's own
// {file.*} would keep a byte-order mark, and turns a missing file into nothing.
type Resolver struct{ Err error }

// ResolveAll replaces a list with a new one.
func (r *Resolver) ResolveAll(option string, values *[]string) {
	*values = slices.Clone(*values)
	for i := range *values {
		r.Resolve(option, &(*values)[i])
	}
}

// Resolve replaces a value.
func (r *Resolver) Resolve(option string, value *string) {
	// Braces and backslashes in any other value, such as a secret, stay as they are.
	if !HasPlaceholder(*value) {
		r.Err = cmp.Or(r.Err, CheckLiteral(option, *value))
		return
	}
	replacer := caddy.NewEmptyReplacer()
	replacer.Map(func(key string) (any, bool) {
		if name, ok := strings.CutPrefix(key, expandedFilePrefix); ok {
			key = "file." + name
		}
		text, err := readEnvOrFile(key)
		if err != nil {
			r.Err = cmp.Or(r.Err, fmt.Errorf("%s: {%s}: %w", option, key, err))
		}
		return text, text != ""
	})
	if *value = replacer.ReplaceKnown(*value, ""); caddyPlaceholder.MatchString(*value) {
		r.Err = cmp.Or(r.Err, fmt.Errorf("%s has a placeholder that is not closed, or is neither {env.*} nor {file.*}", option))
	}
}

// readEnvOrFile returns "" and no error for a key that is neither env.* nor file.*.
func readEnvOrFile(key string) (text string, err error) {
	if name, ok := strings.CutPrefix(key, "env."); ok {
		text = strings.TrimSpace(os.Getenv(name))
	} else if path, ok := strings.CutPrefix(key, "file."); !ok {
		return "", nil
	} else if text, err = textfile.Read(path); err != nil {
		return "", err
	}
	switch {
	case text == "":
		return "", errors.New("it is empty; set it where Caddy runs")
	case strings.Contains(text, "\n"):
		return "", errors.New("it has more than one line; keep only the value")
	}
	return text, nil
}

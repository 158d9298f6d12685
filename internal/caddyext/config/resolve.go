package config

import (
	"errors"
	"fmt"
	"os"
	"regexp"
	"slices"
	"strings"

	"github.com/caddyserver/caddy/v2"

	"github.com/caddymcpauth/caddy-mcp-auth/internal/textfile"
)

// expandedFilePrefix is what the Caddyfile adapter turns "file." into when the name in {file.name}
// has no dot or slash. The adapter takes such a placeholder for its shorthand for a part of the
// request's path, so Resolver has to undo the expansion.
const expandedFilePrefix = "http.request.uri.path.file."

// HasPlaceholder reports whether value has an {env.*} or {file.*} placeholder. Such a value can be
// validated only after a Resolver has expanded it, when the config loads.
func HasPlaceholder(value string) bool {
	return strings.Contains(value, "{env.") ||
		strings.Contains(value, "{file.") ||
		strings.Contains(value, "{"+expandedFilePrefix)
}

// caddyPlaceholder matches the start of a placeholder in any of Caddy's standard namespaces.
var caddyPlaceholder = regexp.MustCompile(`\{(env|file|http|system|time)\.`)

// CheckLiteral returns an error if one of the values has a Caddy placeholder. It is for options in
// which placeholders are not resolved. There the placeholder would be used as plain text, which
// gives a guessable secret or a rule that never applies.
func CheckLiteral(option string, values ...string) error {
	if slices.ContainsFunc(values, caddyPlaceholder.MatchString) {
		return fmt.Errorf("%s has a placeholder that does not work there; for a value from the environment, write {$NAME}", option)
	}
	return nil
}

// Resolver expands {env.*} and {file.*} placeholders in a config. Caddy's own replacer is not used
// for them, because it keeps a file's byte-order mark and turns a missing file into an empty
// string. The zero Resolver is ready to use.
type Resolver struct {
	// Err is the first error so far. Check it after resolving all values.
	Err error
}

// RecordError sets r.Err to err, unless r already has an error. err may be nil.
func (r *Resolver) RecordError(err error) {
	if r.Err == nil {
		r.Err = err
	}
}

// ResolveAll replaces *values with a new slice in which each value is resolved. The old slice is
// not modified, because the unresolved config still refers to it.
func (r *Resolver) ResolveAll(option string, values *[]string) {
	*values = slices.Clone(*values)
	for i := range *values {
		r.Resolve(option, &(*values)[i])
	}
}

// Resolve expands the {env.*} and {file.*} placeholders in *value, in place. It records an error
// that names option if a placeholder has no usable value, or if any other Caddy placeholder
// remains.
func (r *Resolver) Resolve(option string, value *string) {
	// Keep a value without placeholders, such as a secret, away from the replacer, so that its braces
	// and backslashes stay as they are.
	if !HasPlaceholder(*value) {
		r.RecordError(CheckLiteral(option, *value))
		return
	}

	replacer := caddy.NewEmptyReplacer()
	replacer.Map(func(key string) (any, bool) {
		if name, ok := strings.CutPrefix(key, expandedFilePrefix); ok {
			key = "file." + name
		}
		text, err := readEnvOrFile(key)
		if err != nil {
			r.RecordError(fmt.Errorf("%s: {%s}: %w", option, key, err))
		}
		return text, text != ""
	})

	*value = replacer.ReplaceKnown(*value, "")
	if caddyPlaceholder.MatchString(*value) {
		r.RecordError(fmt.Errorf("%s has a placeholder that is not closed, or is neither {env.*} nor {file.*}", option))
	}
}

// readEnvOrFile returns the value of the placeholder key env.NAME or file.PATH. It fails if that
// value is empty or has several lines. For any other key it returns "" and no error.
func readEnvOrFile(key string) (string, error) {
	var text string
	if name, ok := strings.CutPrefix(key, "env."); ok {
		text = strings.TrimSpace(os.Getenv(name))
	} else if path, ok := strings.CutPrefix(key, "file."); ok {
		contents, err := textfile.Read(path)
		if err != nil {
			return "", err
		}
		text = contents
	} else {
		return "", nil
	}

	if text == "" {
		return "", errors.New("it is empty; set it where Caddy runs")
	}
	if strings.Contains(text, "\n") {
		return "", errors.New("it has more than one line; keep only the value")
	}
	return text, nil
}

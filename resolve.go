package mcpauth

import (
	"cmp"
	"errors"
	"fmt"
	"os"
	"regexp"
	"slices"
	"strings"

	"github.com/caddyserver/caddy/v2"
	"github.com/go-json-experiment/json/jsontext"

	"github.com/caddymcpauth/caddy-mcp-auth/internal/rawjson"
	"github.com/caddymcpauth/caddy-mcp-auth/internal/textfile"
)

// shorthandFile is what the Caddyfile adapter makes of {file.name} where the name has no dot or slash.
const shorthandFile = "http.request.uri.path.file."

// unresolved reports whether value must wait for the load to be checked.
func unresolved(value string) bool {
	return strings.Contains(value, "{env.") || strings.Contains(value, "{file.") || strings.Contains(value, "{"+shorthandFile)
}

var caddyPlaceholder = regexp.MustCompile(`\{(env|file|http|system|time)\.`)

// checkLiteral refuses a placeholder where none is resolved. Taken as text, it would be a guessable secret or a rule that never applies.
func checkLiteral(option string, values ...string) error {
	if slices.ContainsFunc(values, caddyPlaceholder.MatchString) {
		return fmt.Errorf("%s has a placeholder that does not work there; for a value from the environment, write {$NAME}", option)
	}
	return nil
}

// resolver expands {env.*} and {file.*}, and keeps the first error. Caddy's own
// {file.*} would keep a byte-order mark, and turns a missing file into nothing.
type resolver struct{ err error }

func (h *Handler) resolvePlaceholders() error {
	var r resolver
	r.resolve("resource", &h.Resource)
	r.resolve("secret", &h.Secret)
	r.resolveAll("allow_origins", h.AllowOrigins)
	for field, value := range h.Metadata {
		if text, ok := rawjson.Value(value).Text(); ok {
			r.resolve("metadata "+field, &text)
			h.Metadata[field], _ = jsontext.AppendQuote(nil, text) // invalid UTF-8 becomes U+FFFD
		} else {
			r.err = cmp.Or(r.err, checkLiteral("metadata "+field, string(value)))
		}
	}
	if h.UpstreamToken != nil {
		r.resolve("audience", &h.UpstreamToken.Audience)
		r.resolve("resource", &h.UpstreamToken.Resource)
	}
	for _, iss := range h.Issuers {
		if iss == nil {
			continue // checkOptions refuses it
		}
		r.resolve("issuer", &iss.URL)
		r.resolve("discovery_url", &iss.DiscoveryURL)
		r.resolve("jwks_url", &iss.JWKSURL)
		r.resolve("jwks_file", &iss.JWKSFile)
		r.resolve("advertise", &iss.Advertise)
		r.resolveAll("audience", iss.Audience)
		r.resolve("ca_file", &iss.CAFile)
		r.resolve("client_id", &iss.ClientID)
		r.resolve("client_secret", &iss.ClientSecret)
		if iss.Introspection != nil {
			r.resolve("introspection", &iss.Introspection.URL)
		}
	}
	return r.err
}

func (r *resolver) resolveAll(option string, values []string) {
	for i := range values {
		r.resolve(option, &values[i])
	}
}

func (r *resolver) resolve(option string, value *string) {
	// Braces and backslashes in any other value, such as a secret, stay as they are.
	if !unresolved(*value) {
		r.err = cmp.Or(r.err, checkLiteral(option, *value))
		return
	}
	replacer := caddy.NewEmptyReplacer()
	replacer.Map(func(key string) (any, bool) {
		if name, ok := strings.CutPrefix(key, shorthandFile); ok {
			key = "file." + name
		}
		text, err := lookUp(key)
		if err != nil {
			r.err = cmp.Or(r.err, fmt.Errorf("%s: {%s}: %w", option, key, err))
		}
		return text, text != ""
	})
	if *value = replacer.ReplaceKnown(*value, ""); caddyPlaceholder.MatchString(*value) {
		r.err = cmp.Or(r.err, fmt.Errorf("%s has a placeholder that is not closed, or is neither {env.*} nor {file.*}", option))
	}
}

// lookUp returns "" and no error for a key that is neither env.* nor file.*.
func lookUp(key string) (text string, err error) {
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

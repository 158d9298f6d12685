package token

import (
	"crypto/rand"
	"encoding/base32"
	"errors"
	"regexp"
	"strings"

	"github.com/caddymcpauth/caddy-mcp-auth/internal/glob"
)

const (
	// APIKeyPrefix begins every API key. The prefix lets an mcp_auth block recognize an API key that
	// it does not know, and so avoid sending that key to an issuer.
	APIKeyPrefix = "mcpk_"

	// APIKeySize is the length of a key from NewAPIKey: the prefix, and 32 bytes in unpadded base32.
	APIKeySize = len(APIKeyPrefix) + 52

	maxAPIKeyNameLength = 128
)

// NewAPIKey returns a new API key with 256 random bits. The bits are written in base32, so that the
// key can't be mistaken for its hexadecimal hash, and a double click selects all of it.
func NewAPIKey() string {
	var random [32]byte
	_, _ = rand.Read(random[:]) // rand.Read never returns an error.
	encoded := base32.StdEncoding.WithPadding(base32.NoPadding).EncodeToString(random[:])
	return APIKeyPrefix + strings.ToLower(encoded)
}

// IsAPIKey reports whether raw has the prefix of an API key. It does not check that the key is
// valid.
func IsAPIKey(raw string) bool { return strings.HasPrefix(raw, APIKeyPrefix) }

// apiKeyInText matches the API key prefix at the start of a word, in any case, and with its
// underscore escaped or not. Inside a word, the prefix must be in lower case and be followed by 20
// lower-case base32 characters, because the five characters of the prefix alone do occur in random
// tokens.
var apiKeyInText = regexp.MustCompile(`(?i:(^|[^\w-])mcpk(_|%5f|\\_))|mcpk(_|%5[fF])[a-z2-7]{20}`)

// ContainsAPIKey reports whether text may contain an API key, even one that was quoted, escaped,
// changed in case or joined to other text. Such text must not be logged or sent to an issuer. A key
// that directly follows a letter, a digit, "_" or "-" is found only if it is still in lower case,
// because the prefix alone also occurs in random tokens.
func ContainsAPIKey(text string) bool {
	return strings.Contains(glob.LowerASCII(text), "mcpk") && apiKeyInText.MatchString(text)
}

var apiKeyNameSyntax = regexp.MustCompile(`^[A-Za-z0-9][\w.@:/+-]*$`)

// CheckAPIKeyName returns an error unless name can appear without escaping in both a Caddyfile and
// an HTTP header, is at most maxAPIKeyNameLength bytes long, and does not look like an API key. The
// error does not repeat the name, which may be a key given by mistake.
func CheckAPIKeyName(name string) error {
	switch {
	case ContainsAPIKey(name):
		return errors.New("an api_key's name looks like a key, and names are logged; name it after the caller who uses it")
	case len(name) > maxAPIKeyNameLength || !apiKeyNameSyntax.MatchString(name):
		return errors.New("an api_key needs a name of up to 128 ASCII letters, digits and _ . @ : / + - that begins with a letter or digit")
	}
	return nil
}

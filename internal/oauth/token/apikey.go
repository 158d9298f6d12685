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
	// APIKeyPrefix begins every API key. By it, even a block that lacks a key knows to keep it from issuers.
	APIKeyPrefix = "mcpk_"

	// APIKeySize is the length of a key from NewAPIKey.
	APIKeySize = len(APIKeyPrefix) + 52
)

// NewAPIKey returns a key of 256 random bits. In base32, it can't be taken for its hash, and a double click selects it.
func NewAPIKey() string {
	var random [32]byte
	_, _ = rand.Read(random[:]) // it never fails
	return APIKeyPrefix + strings.ToLower(base32.StdEncoding.WithPadding(base32.NoPadding).EncodeToString(random[:]))
}

// IsAPIKey reports whether raw is offered as an API key, right or wrong.
func IsAPIKey(raw string) bool { return strings.HasPrefix(raw, APIKeyPrefix) }

// apiKeyInText is the prefix where a word begins, in any case and escaped or not. Within a word
// it takes a run of a key's alphabet too, since five characters do turn up in random tokens.
var apiKeyInText = regexp.MustCompile(`(?i:(^|[^\w-])mcpk(_|%5f|\\_))|mcpk(_|%5[fF])[a-z2-7]{20}`)

// ContainsAPIKey reports whether text may have an API key in it, however mangled.
func ContainsAPIKey(text string) bool {
	return strings.Contains(glob.LowerASCII(text), "mcpk") && apiKeyInText.MatchString(text)
}

var apiKeyNameSyntax = regexp.MustCompile(`^[A-Za-z0-9][\w.@:/+-]*$`)

// CheckAPIKeyName takes what can stand in a Caddyfile and a header as it is. Its errors don't repeat the name.
func CheckAPIKeyName(name string) error {
	switch {
	case ContainsAPIKey(name):
		return errors.New("an api_key's name looks like a key, and names are logged; name it after its holder")
	case len(name) > 128 || !apiKeyNameSyntax.MatchString(name):
		return errors.New("an api_key needs a name of up to 128 ASCII letters, digits and _ . @ : / + - that begins with a letter or digit")
	}
	return nil
}

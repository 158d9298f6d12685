package cli

import (
	"errors"
	"fmt"
	"os"
	"strings"

	"github.com/caddymcpauth/caddy-mcp-auth/internal/oauth/token"
	"github.com/caddymcpauth/caddy-mcp-auth/internal/textfile"
)

// readTokenFile takes a token as people save one: bare, or as the header that carries it.
// The path "-" is standard input. Errors repeat no part of a token.
func readTokenFile(path string) (string, error) {
	file := os.Stdin
	if path != "-" {
		var err error
		// Unlike a file in the config, this may be a pipe, as with <(command).
		if file, err = os.Open(path); err != nil {
			// The error's own text has the path, which may be the token.
			return "", fmt.Errorf("--token-file: %w; it takes the path of a file, or -, not the token itself", errors.Unwrap(err))
		}
		defer func() { _ = file.Close() }()
	}
	text, err := textfile.Decode(file)
	if err != nil {
		return "", fmt.Errorf("--token-file %s: %w", path, err)
	}

	// cmd.exe's echo, and jq without -r, keep the quotes.
	words := strings.Fields(strings.Trim(text, `"'`))
	for _, lead := range [...]string{"Authorization:", "Bearer"} {
		if len(words) > 0 && strings.EqualFold(words[0], lead) {
			words = words[1:]
		}
	}
	switch {
	case len(words) == 0:
		return "", fmt.Errorf("--token-file %s is empty", path)
	case (len(words) > 1 || words[0][0] == '{') && token.ContainsAPIKey(text):
		return "", fmt.Errorf("--token-file %s has more than an API key; save only the word that begins with %s, on one line", path, token.APIKeyPrefix)
	case words[0][0] == '{':
		return "", fmt.Errorf("--token-file %s is JSON; save only its access_token", path)
	case len(words) > 1:
		return "", fmt.Errorf("--token-file %s has several words or lines; save one token, on one line", path)
	case !token.FitsInHeader(words[0]):
		return "", fmt.Errorf("--token-file %s is over 64 KiB, or has characters that are not ASCII, such as curly quotes", path)
	}
	return words[0], nil
}

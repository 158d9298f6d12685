package cli

import (
	"errors"
	"fmt"
	"os"
	"strings"

	"github.com/caddymcpauth/caddy-mcp-auth/internal/oauth/token"
	"github.com/caddymcpauth/caddy-mcp-auth/internal/textfile"
)

// readTokenFile returns the access token or API key in the file that --token-file names, or on
// standard input if path is "-". The token may be in quotes, and may follow "Bearer" or
// "Authorization: Bearer". No error repeats any part of a token.
func readTokenFile(path string) (string, error) {
	text, err := readFileOrStdin(path)
	if err != nil {
		return "", err
	}

	// The quotes are left by cmd.exe's echo, and by jq without -r.
	words := strings.Fields(strings.Trim(text, `"'`))
	for _, prefix := range [...]string{"Authorization:", "Bearer"} {
		if len(words) > 0 && strings.EqualFold(words[0], prefix) {
			words = words[1:]
		}
	}
	if len(words) == 0 {
		return "", fmt.Errorf("--token-file %s is empty", path)
	}

	isJSON := strings.HasPrefix(words[0], "{")
	switch {
	case (len(words) > 1 || isJSON) && token.ContainsAPIKey(text):
		return "", fmt.Errorf("--token-file %s has more than an API key; save only the word that begins with %s, on one line",
			path, token.APIKeyPrefix)
	case isJSON:
		return "", fmt.Errorf("--token-file %s is JSON; save only its access_token", path)
	case len(words) > 1:
		return "", fmt.Errorf("--token-file %s has several words or lines; save one token, on one line", path)
	case !token.FitsInHeader(words[0]):
		return "", fmt.Errorf("--token-file %s is over 64 KiB, or has characters that are not ASCII, such as curly quotes", path)
	}
	return words[0], nil
}

// readFileOrStdin returns the text of the token file, or of standard input if path is "-". Unlike a
// file that a config names, the file may be a pipe, as with the shell's <(command).
func readFileOrStdin(path string) (string, error) {
	file := os.Stdin
	if path != "-" {
		var err error
		if file, err = os.Open(path); err != nil {
			// Unwrapping removes the path from the error, in case the token itself was given as the
			// path.
			return "", fmt.Errorf("--token-file: %w; it takes the path of a file, or -, not the token itself", errors.Unwrap(err))
		}
		defer func() { _ = file.Close() }()
	}

	text, err := textfile.Decode(file)
	if err != nil {
		return "", fmt.Errorf("--token-file %s: %w", path, err)
	}
	return text, nil
}

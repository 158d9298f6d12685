package testbed

import (
	"os"
	"path/filepath"
	"regexp"
	"strings"
)

// externalHostLine matches a Caddyfile line that would make Caddy call a real issuer or provider.
var externalHostLine = regexp.MustCompile(`(?m)^\s*((issuer|jwks_url) https:.*|provider github \{)`)

// ReadExample returns the text of examples/<name>.Caddyfile.
func ReadExample(name string) string {
	path := filepath.Join("..", "..", "examples", name+".Caddyfile")
	return string(Must(os.ReadFile(path)))
}

// StartExample starts Caddy with examples/<name>.Caddyfile, and checks that the plugin logs no
// warning. It changes only the example's addresses: the usual ones become the bed's, and
// replacements has pairs of old and new text for any others, which take precedence.
//
// Call it from a file whose name ends in examples_test.go, with the name as a literal on the same
// line. A test in the docs package looks for such a call for each example.
func (b *Bed) StartExample(name string, replacements ...string) *Bed {
	b.T.Helper()
	replacements = append(replacements,
		"\nmcp.example.com {", "\n:$PORT {",
		"https://mcp.example.com", "$ORIGIN",
		"https://auth.example.com", "$ISSUER",
		"localhost:8000", "$UPSTREAM",
		"127.0.0.1:8000", "$UPSTREAM",
	)
	config := strings.NewReplacer(replacements...).Replace(ReadExample(name))
	if line := externalHostLine.FindString(config); line != "" {
		b.T.Fatalf("Caddy would call a host that is not the test's: %s", line)
	}

	b.Start(config)

	for _, line := range b.LogLines(`"level":"warn"`) {
		if strings.Contains(line, `mcp_auth"`) || strings.Contains(line, `mcp_login"`) {
			b.T.Errorf("the example loads with a warning: %s", line)
		}
	}
	return b
}

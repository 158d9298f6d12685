package testbed

import (
	"os"
	"path/filepath"
	"regexp"
	"strings"
)

func ReadExample(name string) string {
	return string(Must(os.ReadFile(filepath.Join("..", "..", "examples", name+".Caddyfile"))))
}

// StartExample runs a file of examples/ with only its addresses changed: the usual ones, and pairs of others.
func (b *Bed) StartExample(name string, addresses ...string) *Bed {
	b.T.Helper()
	config := strings.NewReplacer(append(addresses, "\nmcp.example.com {", "\n:$PORT {", "https://mcp.example.com", "$ORIGIN",
		"https://auth.example.com", "$ISSUER", "localhost:8000", "$UPSTREAM", "127.0.0.1:8000", "$UPSTREAM")...).Replace(ReadExample(name))
	if outside := regexp.MustCompile(`(?m)^\s*((issuer|jwks_url) https:.*|provider github \{)`).FindString(config); outside != "" {
		b.T.Fatalf("Caddy would call a host that is not the test's: %s", outside)
	}
	b.Start(config)
	for _, line := range b.LogLines(`"level":"warn"`) {
		if strings.Contains(line, `mcp_auth"`) || strings.Contains(line, `mcp_login"`) {
			b.T.Errorf("the example loads with a warning: %s", line)
		}
	}
	return b
}

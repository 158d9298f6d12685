package docs

import (
	"fmt"
	"os"
	"path/filepath"
	"regexp"
	"strings"
	"testing"

	"github.com/caddymcpauth/caddy-mcp-auth/integration_test/testbed"
	"github.com/caddymcpauth/caddy-mcp-auth/integration_test/testbed/assert"
)

func docPages() []string {
	return append(testbed.Must(filepath.Glob("../../docs/*.md")), "../../README.md")
}

func TestEveryConfigInTheDocsLoads(t *testing.T) {
	t.Parallel()
	configs := map[string]string{"Caddyfile.example": string(testbed.Must(os.ReadFile("../../Caddyfile.example")))}
	fence := regexp.MustCompile("(?s)```(caddyfile|json)\n(.*?)```")
	for _, page := range docPages() {
		for n, block := range fence.FindAllStringSubmatch(string(testbed.Must(os.ReadFile(page))), -1) {
			switch name := fmt.Sprint(filepath.Base(page), " ", n+1); {
			case block[1] == "caddyfile" && strings.HasPrefix(block[2], "mcp_auth {"):
				configs[name] = "mcp.example.com {\n" + block[2] + "}"
			case block[1] == "caddyfile":
				configs[name] = block[2]
			case strings.Contains(block[2], `"handler"`):
				configs[name] = `{"apps":{"http":{"servers":{"s":{"routes":[{"handle":[` + block[2] + `]}]}}}}}`
			}
		}
	}
	assert.Equal(t, "the README's block was found", configs["README.md 1"] != "", true)

	b := testbed.New(t)
	secret := "{file." + b.WriteFile("secret", "a stand-in for a secret") + "}"
	for name, config := range configs {
		t.Run(name, func(t *testing.T) {
			file := "Caddyfile"
			if strings.HasPrefix(config, `{"`) {
				file = "config.json"
			}
			// Validating starts nothing, so no issuer or CA that the docs name is called.
			result := b.RunCommand("", "validate", "--config", b.WriteFile(file, regexp.MustCompile(`\{(env|file)\.[^}]+\}`).ReplaceAllLiteralString(config, secret)))
			assert.Contains(t, "caddy validate", result.Stdout+result.Stderr, "Valid configuration")
			assert.NotContains(t, "caddy validate", result.Stderr, "plain http", testbed.WarningUnguarded, testbed.WarningUnserved, testbed.WarningUnreached, "a rule may not")
		})
	}
}

func TestEveryLinkInTheDocsLeadsSomewhere(t *testing.T) {
	t.Parallel()
	link, heading := regexp.MustCompile(`\]\(([^):#]*)(?:#([^)]+))?\)`), regexp.MustCompile(`(?m)^#+ (.*)$`)
	anchorOf := strings.NewReplacer(" ", "-", "'", "", "+", "", ",", "", "`", "")
	for _, page := range docPages() {
		for _, found := range link.FindAllStringSubmatch(string(testbed.Must(os.ReadFile(page))), -1) {
			target := page
			if found[1] != "" {
				target = filepath.Join(filepath.Dir(page), found[1])
			}
			text, err := os.ReadFile(target)
			anchors := " "
			for _, title := range heading.FindAllStringSubmatch(string(text), -1) {
				anchors += anchorOf.Replace(strings.ToLower(title[1])) + " "
			}
			if err != nil || found[2] != "" && !strings.Contains(anchors, " "+found[2]+" ") {
				t.Errorf("%s: %s leads nowhere", page, found[0])
			}
		}
	}
}

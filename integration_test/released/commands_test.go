package released

import (
	"regexp"
	"strings"
	"testing"

	"github.com/caddymcpauth/caddy-mcp-auth/integration_test/testbed"
)

func TestReleasedCommandsAndFlagsRemain(t *testing.T) {
	t.Parallel()
	b := &testbed.Bed{T: t, Home: t.TempDir()}
	var facts observations
	for _, module := range regexp.MustCompile(`(?m)^\S*mcp_(?:auth|login)\S*$`).FindAllString(b.RunCommand("", "list-modules").Stdout, -1) {
		facts.add("module %s", module)
	}

	_, commands, _ := strings.Cut(b.RunCommand("", "mcp-auth", "--help").Stdout, "Available Commands:\n")
	commands, _, _ = strings.Cut(commands, "\n\n")
	flagLine := regexp.MustCompile(`(?m)^ +(?:(-\w), )?(--[\w-]+)(?: (\w+))?  .*?(?:\(default (.*)\))?$`)
	for _, line := range nonEmptyLines(commands) {
		command := strings.Fields(line)[0]
		facts.add("%s is a command", command)
		for _, found := range flagLine.FindAllStringSubmatch(b.RunCommand("", "mcp-auth", command, "--help").Stdout, -1) {
			short, name, takes, fallback := found[1], found[2], found[3], found[4]
			facts.add("%s %s takes [%s], default [%s]", command, name, takes, fallback)
			if short != "" {
				facts.add("%s %s is also %s", command, name, short)
			}
		}
	}
	facts.check(t, "commands.txt")
}

func TestReleasedCommandsReportAndExitAsBefore(t *testing.T) {
	t.Parallel()
	b := testbed.New(t)
	config := testbed.Site("", `policy {
		tool drop deny
		prompt hidden deny
		resource docs://hidden deny
		tool deploy match {
			expression {http.mcp_auth.arguments.env} == "dev"
			client_ip 10.0.0.0/8
		}
	}`)
	b.Start(config)
	good, foreign := b.Token(nil), b.Issuer.Token("api://other", nil)
	explain := []string{"explain", "-c", b.WriteFile("config", b.Config(config)), "-a", "caddyfile", "--resource", b.Resource, "--token-file", "-"}

	var facts observations
	for _, tc := range []struct {
		name, token string
		args        []string
	}{
		{"check", "", []string{"check", b.Resource}},
		{"check a foreign token", foreign, []string{"check", b.Resource, "--token-file", "-"}},
		{"explain", good, explain},
		{"explain a foreign token", foreign, explain},
		{"explain a denied tool", good, append(explain, "--tool", "drop")},
		{"explain a denied prompt", good, append(explain, "--prompt", "hidden")},
		{"explain a denied URI", good, append(explain, "--uri", "docs://hidden")},
		{"explain a match", good, append(explain, "--tool", "deploy", "--arguments", `{"env":"dev"}`, "--client-ip", "10.0.0.1")},
	} {
		result := b.RunCommand(tc.token, append(append([]string{"mcp-auth"}, tc.args...), "--json")...)
		facts.add("%s: exits %d", tc.name, result.Code)
		facts.addJSONShape(t, tc.name, result.Stdout, "ok", "status", "outcome", "reason", "http_status", "rule")
	}
	newKey := b.RunCommand("", "mcp-auth", "new-key", "ci", "--json")
	facts.add("new-key: exits %d", newKey.Code)
	facts.addJSONShape(t, "new-key", newKey.Stdout, "name")
	for _, command := range []string{"check", "explain", "new-key"} {
		facts.add("%s with no arguments: exits %d", command, b.RunCommand("", "mcp-auth", command).Code)
	}
	facts.check(t, "reports.txt")
}

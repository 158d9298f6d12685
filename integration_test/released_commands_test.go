package integration

import (
	"regexp"
	"strings"
	"testing"
)

func TestReleasedCommandsAndFlagsRemain(t *testing.T) {
	t.Parallel()
	b := &bed{t: t, home: t.TempDir()}
	var facts releasedFacts
	for _, module := range regexp.MustCompile(`(?m)^\S*mcp_(?:auth|login)\S*$`).FindAllString(b.command("", "list-modules").stdout, -1) {
		facts.add("module %s", module)
	}

	_, commands, _ := strings.Cut(b.command("", "mcp-auth", "--help").stdout, "Available Commands:\n")
	commands, _, _ = strings.Cut(commands, "\n\n")
	flagLine := regexp.MustCompile(`(?m)^ +(?:(-\w), )?(--[\w-]+)(?: (\w+))?  .*?(?:\(default (.*)\))?$`)
	for _, line := range releasedLines(commands) {
		command := strings.Fields(line)[0]
		facts.add("%s is a command", command)
		for _, found := range flagLine.FindAllStringSubmatch(b.command("", "mcp-auth", command, "--help").stdout, -1) {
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
	b := newBed(t)
	config := site("", `policy {
		tool drop deny
		prompt hidden deny
		resource docs://hidden deny
		tool deploy match {
			expression {http.mcp_auth.arguments.env} == "dev"
			client_ip 10.0.0.0/8
		}
	}`)
	b.start(config)
	good, foreign := b.token(nil), b.issuer.token("api://other", nil)
	explain := []string{"explain", "-c", b.file("config", b.config(config)), "-a", "caddyfile", "--resource", b.resource, "--token-file", "-"}

	var facts releasedFacts
	for _, tc := range []struct {
		name, token string
		args        []string
	}{
		{"check", "", []string{"check", b.resource}},
		{"check a foreign token", foreign, []string{"check", b.resource, "--token-file", "-"}},
		{"explain", good, explain},
		{"explain a foreign token", foreign, explain},
		{"explain a denied tool", good, append(explain, "--tool", "drop")},
		{"explain a denied prompt", good, append(explain, "--prompt", "hidden")},
		{"explain a denied URI", good, append(explain, "--uri", "docs://hidden")},
		{"explain a match", good, append(explain, "--tool", "deploy", "--arguments", `{"env":"dev"}`, "--client-ip", "10.0.0.1")},
	} {
		result := b.command(tc.token, append(append([]string{"mcp-auth"}, tc.args...), "--json")...)
		facts.add("%s: exits %d", tc.name, result.code)
		facts.addShape(t, tc.name, result.stdout, "ok", "status", "outcome", "reason", "http_status", "rule")
	}
	newKey := b.command("", "mcp-auth", "new-key", "ci", "--json")
	facts.add("new-key: exits %d", newKey.code)
	facts.addShape(t, "new-key", newKey.stdout, "name")
	for _, command := range []string{"check", "explain", "new-key"} {
		facts.add("%s with no arguments: exits %d", command, b.command("", "mcp-auth", command).code)
	}
	facts.check(t, "reports.txt")
}

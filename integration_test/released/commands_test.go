package released

import (
	"regexp"
	"slices"
	"strings"
	"testing"

	"github.com/caddymcpauth/caddy-mcp-auth/integration_test/testbed"
)

var (
	// moduleLinePattern matches the plugin's modules in the output of `caddy list-modules`.
	moduleLinePattern = regexp.MustCompile(`(?m)^\S*mcp_(?:auth|login)\S*$`)

	// flagLinePattern matches a flag in a command's help. Its groups are the short name, the long
	// name, the type of the value and the default.
	flagLinePattern = regexp.MustCompile(`(?m)^ +(?:(-\w), )?(--[\w-]+)(?: (\w+))?  .*?(?:\(default (.*)\))?$`)
)

func TestReleasedCommandsAndFlagsRemain(t *testing.T) {
	t.Parallel()
	b := &testbed.Bed{T: t, Home: t.TempDir()}

	var observed observations
	modules := b.RunCommand("", "list-modules").Stdout
	for _, module := range moduleLinePattern.FindAllString(modules, -1) {
		observed.add("module %s", module)
	}

	help := b.RunCommand("", "mcp-auth", "--help").Stdout
	_, commandList, _ := strings.Cut(help, "Available Commands:\n")
	commandList, _, _ = strings.Cut(commandList, "\n\n")
	for _, line := range nonEmptyLines(commandList) {
		command := strings.Fields(line)[0]
		observed.add("%s is a command", command)

		commandHelp := b.RunCommand("", "mcp-auth", command, "--help").Stdout
		for _, match := range flagLinePattern.FindAllStringSubmatch(commandHelp, -1) {
			shortName, longName, valueType, defaultValue := match[1], match[2], match[3], match[4]
			observed.add("%s %s takes [%s], default [%s]", command, longName, valueType, defaultValue)
			if shortName != "" {
				observed.add("%s %s is also %s", command, longName, shortName)
			}
		}
	}

	observed.check(t, "commands.txt")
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
	validToken := b.Token(nil)
	foreignToken := b.Issuer.Token("api://other", nil)
	configFile := b.WriteFile("config", b.Config(config))
	explain := func(flags ...string) []string {
		args := []string{"explain", "-c", configFile, "-a", "caddyfile", "--resource", b.Resource, "--token-file", "-"}
		return append(args, flags...)
	}

	var observed observations
	for _, tc := range []struct {
		label string
		token string
		args  []string
	}{
		{"check", "", []string{"check", b.Resource}},
		{"check a foreign token", foreignToken, []string{"check", b.Resource, "--token-file", "-"}},
		{"explain", validToken, explain()},
		{"explain a foreign token", foreignToken, explain()},
		{"explain a denied tool", validToken, explain("--tool", "drop")},
		{"explain a denied prompt", validToken, explain("--prompt", "hidden")},
		{"explain a denied URI", validToken, explain("--uri", "docs://hidden")},
		{
			label: "explain a match",
			token: validToken,
			args:  explain("--tool", "deploy", "--arguments", `{"env":"dev"}`, "--client-ip", "10.0.0.1"),
		},
	} {
		args := slices.Concat([]string{"mcp-auth"}, tc.args, []string{"--json"})
		result := b.RunCommand(tc.token, args...)
		observed.add("%s: exits %d", tc.label, result.ExitCode)
		observed.addJSONShape(t, tc.label, result.Stdout, "ok", "status", "outcome", "reason", "http_status", "rule")
	}

	newKey := b.RunCommand("", "mcp-auth", "new-key", "ci", "--json")
	observed.add("new-key: exits %d", newKey.ExitCode)
	observed.addJSONShape(t, "new-key", newKey.Stdout, "name")

	for _, command := range []string{"check", "explain", "new-key"} {
		result := b.RunCommand("", "mcp-auth", command)
		observed.add("%s with no arguments: exits %d", command, result.ExitCode)
	}

	observed.check(t, "reports.txt")
}

package main

import (
	"context"
	"fmt"
	"io"
	"os"
	"regexp"
	"strings"
	"testing"
	"text/template"

	"github.com/caddymcpauth/caddy-mcp-auth/internal/dev/loginclient"
	"github.com/caddymcpauth/caddy-mcp-auth/internal/dev/mockidp"
)

func TestLoginWalkthroughPassesAndLeavesNoFiles(t *testing.T) {
	temp := t.TempDir()
	t.Setenv("TMPDIR", temp)
	var out strings.Builder
	if err := run(t.Context(), options{once: true, login: true}, &out); err != nil {
		t.Fatalf("%v\n%s", err, &out)
	}

	for _, want := range []string{
		"mcp_login {",
		temp,
		"/oauth/register → 201",
		"/oauth/callback → 303",
		"/oauth/callback → 403",
		"invalid_grant",
		"All steps passed.",
	} {
		if !strings.Contains(out.String(), want) {
			t.Errorf("the output lacks %q:\n%s", want, &out)
		}
	}
	if regexp.MustCompile(`eyJ[\w-]{10}|mcp[ar]1\.[\w-]{10}|` + mockidp.AccessTokenPrefix).MatchString(out.String()) {
		t.Errorf("the output contains a token that was not shortened:\n%s", &out)
	}
	if left, err := os.ReadDir(temp); err != nil || len(left) > 0 {
		t.Errorf("left behind: %v, %v", left, err)
	}
}

func TestAPersonCanLogInAtThePrintedURL(t *testing.T) {
	ctx, interrupt := context.WithCancel(t.Context())
	defer interrupt()
	scopeByUser := map[string]string{}
	out := writerFunc(func(text string) {
		if !strings.Contains(text, "your own MCP client") {
			return
		}
		defer interrupt()
		words := strings.Fields(text)
		resource := words[len(words)-1]

		// The scripted browser gives its user's name only to a sign-in page, so these logins also
		// show that the provider presents that page to a person.
		for _, user := range []string{writerUser, readerUser, "someone", outsiderUser} {
			client := loginclient.New(strings.TrimSuffix(resource, "/mcp"), resource, nil)
			client.Scope = writeScope
			if tokens, err := client.Login(ctx, loginclient.NewBrowser(user, nil)); err == nil {
				scopeByUser[user] = tokens.Scope
			}
		}
	})

	const want = "map[alice:mcp:use notes:write bob:mcp:use someone:mcp:use]"
	err := run(ctx, options{login: true}, out)
	if err != nil || fmt.Sprint(scopeByUser) != want {
		t.Errorf("got %v and error %v, want %s and a clean stop", scopeByUser, err, want)
	}
}

// Each case breaks the Caddyfile in a way that one step must detect.
func TestLoginWalkthroughFailsOnAWrongCaddyfile(t *testing.T) {
	original := loginCaddyfileTemplate
	t.Cleanup(func() { loginCaddyfileTemplate = original })

	for _, tc := range []struct {
		name, old, new string
		failingStep    int
	}{
		{"whoami is public", "policy {", "policy {\ntool whoami public", 1},
		{"a second issuer", "scopes mcp:use", "scopes mcp:use\nissuer {{.Issuer}}", 2},
		{"a wrong secret", "mock-secret", "wrong", 3},
		{"the provider's token is forwarded", "scopes mcp:use", "scopes mcp:use\nupstream_token provider", 4},
		{"all may write", "notes:write email alice@example.com", "notes:write", 5},
		{"anyone is admitted", "allow email *@example.com", "allow anyone", 6},
		{"the user is not rechecked", "recheck 0s", "", 8},
	} {
		t.Run(tc.name, func(t *testing.T) {
			broken := strings.Replace(loginCaddyfileSource, tc.old, tc.new, 1)
			loginCaddyfileTemplate = template.Must(template.New("").Parse(broken))

			err := runWalkthrough(t.Context(), startTestStack(t, options{login: true}), printer{w: io.Discard})
			want := fmt.Sprintf("step %d failed", tc.failingStep)
			if err == nil || !strings.Contains(err.Error(), want) {
				t.Errorf("got %v, want %s", err, want)
			}
		})
	}
}

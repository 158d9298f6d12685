package main

import (
	"fmt"
	"io"
	"strings"
	"testing"
	"text/template"
)

// startTestStack starts the demo's servers, and stops them when the test ends.
func startTestStack(t *testing.T, opts options) *stack {
	t.Helper()
	servers, err := startStack(opts)
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() {
		if err := servers.stop(); err != nil {
			t.Error(err)
		}
	})
	return servers
}

// A walkthrough that could not fail would prove nothing, so each case breaks the Caddyfile in a way
// that one step must detect.
func TestWalkthroughFailsOnAWrongCaddyfile(t *testing.T) {
	original := caddyfileTemplate
	t.Cleanup(func() { caddyfileTemplate = original })

	for _, tc := range []struct {
		name, old, new string
		failingStep    int
	}{
		{"the public tool needs a login", "search_docs public", "search_docs allow", 1},
		{"whoami is public", "policy {", "policy {\ntool whoami public", 2},
		{"a second issuer", "issuer {{.Issuer}}", "issuer {{.Issuer}}\nissuer {{.Issuer}}/other", 3},
		{"the user is refused", "scopes mcp:use", "scopes mcp:use\nclaim sub someone-else", 4},
		{"the token is forwarded", "scopes mcp:use", "scopes mcp:use\nupstream_token forward", 5},
		{
			name:        "the other audience is accepted",
			old:         "issuer {{.Issuer}}",
			new:         "issuer {{.Issuer}} {\naudience https://other.example.com/mcp\n}",
			failingStep: 6,
		},
		{"notes need no scope", "scopes notes:write", "allow", 7},
		{"the denied tool is listed", "policy {", "policy {\nlist all", 9},
	} {
		t.Run(tc.name, func(t *testing.T) {
			broken := strings.Replace(caddyfileSource, tc.old, tc.new, 1)
			caddyfileTemplate = template.Must(template.New("").Parse(broken))

			err := runWalkthrough(t.Context(), startTestStack(t, options{}), printer{w: io.Discard})
			want := fmt.Sprintf("step %d failed", tc.failingStep)
			if err == nil || !strings.Contains(err.Error(), want) {
				t.Errorf("got %v, want %s", err, want)
			}
		})
	}
}

package docs

import (
	"cmp"
	"encoding/json"
	"go/scanner"
	"go/token"
	"io/fs"
	"net/http"
	"os"
	"path/filepath"
	"regexp"
	"slices"
	"strconv"
	"strings"
	"testing"

	"github.com/caddymcpauth/caddy-mcp-auth/integration_test/testbed"
	"github.com/caddymcpauth/caddy-mcp-auth/integration_test/testbed/assert"
)

func TestEveryLineThatAMessageQuotesLoads(t *testing.T) {
	t.Parallel()
	b := testbed.StartProtected(t, "")

	// A message may leave a blank for the user or for Sprintf to fill in, or name an example issuer.
	fillBlanks := strings.NewReplacer(
		"<name>", "vendor/x",
		"<port>", "8000",
		"resource %s", "resource $RESOURCE",
		"rewrite %s", "rewrite /mcp/",
		"%s", "tool",
		"https://auth.example.com", b.Issuer.URL+"/second",
	)
	loadsSomewhere := func(line string) bool {
		for _, config := range configsWithLine(fillBlanks.Replace(line)) {
			if err := b.Caddy.Load(b.Config(config)); err == nil {
				return true
			}
		}
		return false
	}
	lines := quotedLines(t)

	// First make sure that this test can find lines, and can fail.
	for _, known := range []string{"dpop optional", "mcp_auth_metadata", "claim_header X-Auth-Email email"} {
		assert.Equal(t, known+" was found", slices.Contains(lines, known), true)
	}
	assert.Equal(t, "a wrong line loads", loadsSomewhere("allow_origins null"), false)

	for _, line := range lines {
		assert.Equal(t, line+" loads", loadsSomewhere(line), true)
	}
}

// configsWithLine returns one Caddyfile for each place where a message may mean line to go.
func configsWithLine(line string) []string {
	loginSite := func(providerOptions, loginOptions string) string {
		return `:$PORT {
			mcp_login {
				issuer $ORIGIN
				provider oidc $ISSUER {
					client_id app
					` + providerOptions + `
				}
				allow anyone
				` + loginOptions + `
			}
		}`
	}
	return []string{
		// In mcp_auth, as a new option or in place of the resource.
		testbed.Site("", line),
		strings.Replace(testbed.Site("", ""), "resource $RESOURCE", line, 1),

		// In an issuer, or in its introspection options.
		testbed.Site(line, ""),
		testbed.Site(testbed.ClientCredentials+"introspection {\n"+line+"\n}", ""),

		// In an mcp_auth whose issuer has client credentials.
		testbed.Site(testbed.ClientCredentials, line),

		// In a policy, or in a rule's match.
		testbed.RuleSite(line),
		testbed.RuleSite("tool x match {\n" + line + "\n}"),

		// In mcp_login, or in its provider.
		loginSite("", line),
		loginSite(line, ""),

		// In a site, or in reverse_proxy.
		":$PORT {\n" + line + "\n}",
		":$PORT {\nreverse_proxy $UPSTREAM {\n" + line + "\n}\n}",
	}
}

// quotedLine matches a config line in a message: in backticks, after "such as: ", or after "add the
// line ". Each of the three forms has its own capture group.
var quotedLine = regexp.MustCompile("`([^`]+)`|such as: (.+)$|add the line (\\w+)")

// quotedLines returns the distinct config lines that the plugin's messages quote, sorted. It finds
// them in the string literals of all Go files, other than tests and the programs in cmd.
func quotedLines(t *testing.T) []string {
	skippedFolders := []string{"cmd", "integration_test", ".git"}
	var lines []string
	err := filepath.WalkDir(repoRoot, func(path string, entry fs.DirEntry, err error) error {
		if entry.IsDir() && slices.Contains(skippedFolders, entry.Name()) {
			return fs.SkipDir
		}
		if err != nil {
			return err
		}
		if !strings.HasSuffix(path, ".go") || strings.HasSuffix(path, "_test.go") {
			return nil
		}

		for _, literal := range stringLiterals(path) {
			for _, match := range quotedLine.FindAllStringSubmatch(literal, -1) {
				lines = append(lines, cmp.Or(match[1], match[2], match[3]))
			}
		}
		return nil
	})
	if err != nil {
		t.Fatal(err)
	}

	slices.Sort(lines)
	return slices.Compact(lines)
}

// stringLiterals returns the value of every string literal in the Go file at path.
func stringLiterals(path string) []string {
	source := testbed.Must(os.ReadFile(path))
	file := token.NewFileSet().AddFile(path, -1, len(source))
	var s scanner.Scanner
	s.Init(file, source, nil, 0)

	var literals []string
	for {
		_, kind, text := s.Scan()
		switch kind {
		case token.EOF:
			return literals
		case token.STRING:
			literals = append(literals, testbed.Must(strconv.Unquote(text)))
		}
	}
}

func TestTheRemedyForAnOriginCanBeFollowed(t *testing.T) {
	t.Parallel()
	const knownOrigin = "https://known.example.com"
	allowOriginsLine := regexp.MustCompile("allow_origins [^`]+")
	b := testbed.StartProtected(t, "")

	for _, origin := range []string{
		"https://app.example.com",
		"vscode-webview://a1",
		"http://[::1]:6274",
		"null",
		"file://",
		"https://*.example.com",
		`https://a"b`,
	} {
		b.Reload(testbed.Site("", "allow_origins "+knownOrigin))
		token := b.Token(nil)
		fromNewOrigin := testbed.Request{Token: token, Header: http.Header{"Origin": {origin}}}
		fromKnownOrigin := testbed.Request{Token: token, Header: http.Header{"Origin": {knownOrigin}}}

		b.Want(t, 403, fromNewOrigin)
		logLine := b.WantLog("foreign_origin", `"received":`+testbed.ToJSON(origin))
		var entry struct{ Remedy string }
		if err := json.Unmarshal([]byte(logLine), &entry); err != nil {
			t.Fatal(err)
		}

		// The remedy's line must allow the new origin, and still allow the known one.
		b.Reload(testbed.Site("", allowOriginsLine.FindString(entry.Remedy)))
		b.Want(t, 200, fromNewOrigin)
		b.Want(t, 200, fromKnownOrigin)
	}
}

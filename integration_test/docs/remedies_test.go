package docs

import (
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

// quotedLines finds the config lines that the plugin's messages quote: in backticks, or after "such as: " or "add the line ".
func quotedLines(t *testing.T) (lines []string) {
	quoted := regexp.MustCompile("`([^`]+)`|such as: (.+)$|add the line (\\w+)")
	err := filepath.WalkDir("../..", func(path string, entry fs.DirEntry, err error) error {
		if name := entry.Name(); entry.IsDir() && slices.Contains([]string{"cmd", "integration_test", ".git"}, name) {
			return fs.SkipDir
		} else if err != nil || !strings.HasSuffix(name, ".go") || strings.HasSuffix(name, "_test.go") {
			return err
		}
		var s scanner.Scanner
		source := testbed.Must(os.ReadFile(path))
		s.Init(token.NewFileSet().AddFile(path, -1, len(source)), source, nil, 0)
		for _, kind, literal := s.Scan(); kind != token.EOF; _, kind, literal = s.Scan() {
			if kind == token.STRING {
				for _, found := range quoted.FindAllStringSubmatch(testbed.Must(strconv.Unquote(literal)), -1) {
					lines = append(lines, found[1]+found[2]+found[3])
				}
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

func TestEveryLineThatAMessageQuotesLoads(t *testing.T) {
	t.Parallel()
	b := testbed.StartProtected(t, "")
	blanks := strings.NewReplacer("<name>", "vendor/x", "<port>", "8000", "resource %s", "resource $RESOURCE", "rewrite %s", "rewrite /mcp/", "%s", "tool", "https://auth.example.com", b.Issuer.URL+"/second")
	loads := func(line string) bool {
		line = blanks.Replace(line)
		return slices.ContainsFunc([]string{
			testbed.Site("", line), strings.Replace(testbed.Site("", ""), "resource $RESOURCE", line, 1), testbed.Site(line, ""), testbed.Site(testbed.ClientCredentials+"introspection {\n"+line+"\n}", ""),
			testbed.Site(testbed.ClientCredentials, line), testbed.RuleSite(line), testbed.RuleSite("tool x match {\n" + line + "\n}"),
			":$PORT {\nmcp_login {\nissuer $ORIGIN\nprovider oidc $ISSUER {\nclient_id app\n}\nallow anyone\n" + line + "\n}\n}",
			":$PORT {\nmcp_login {\nissuer $ORIGIN\nprovider oidc $ISSUER {\nclient_id app\n" + line + "\n}\nallow anyone\n}\n}",
			":$PORT {\n" + line + "\n}", ":$PORT {\nreverse_proxy $UPSTREAM {\n" + line + "\n}\n}",
		}, func(config string) bool { return b.Caddy.Load(b.Config(config)) == nil })
	}
	lines := quotedLines(t)
	for _, known := range []string{"dpop optional", "mcp_auth_metadata", "claim_header X-Auth-Email email"} {
		assert.Equal(t, known+" was found", slices.Contains(lines, known), true)
	}
	assert.Equal(t, "a wrong line loads", loads("allow_origins null"), false)
	for _, line := range lines {
		assert.Equal(t, line+" loads", loads(line), true)
	}
}

func TestTheRemedyForAnOriginCanBeFollowed(t *testing.T) {
	t.Parallel()
	const known = "https://known.example.com"
	b := testbed.StartProtected(t, "")
	for _, origin := range []string{"https://app.example.com", "vscode-webview://a1", "http://[::1]:6274", "null", "file://", "https://*.example.com", `https://a"b`} {
		b.Reload(testbed.Site("", "allow_origins "+known))
		call := testbed.Request{Token: b.Token(nil), Header: http.Header{"Origin": {origin}}}
		b.Want(t, 403, call)
		var logged struct{ Remedy string }
		if err := json.Unmarshal([]byte(b.WantLog("foreign_origin", `"received":`+testbed.ToJSON(origin))), &logged); err != nil {
			t.Fatal(err)
		}
		b.Reload(testbed.Site("", regexp.MustCompile("allow_origins [^`]+").FindString(logged.Remedy)))
		b.Want(t, 200, call)
		b.Want(t, 200, testbed.Request{Token: call.Token, Header: http.Header{"Origin": {known}}})
	}
}

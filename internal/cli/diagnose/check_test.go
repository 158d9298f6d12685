package diagnose

import (
	"net/http"
	"net/url"
	"slices"
	"strings"
	"testing"

	"github.com/caddymcpauth/caddy-mcp-auth/internal/cli/report"
)

func TestPiecesOfTheTokenAreRedacted(t *testing.T) {
	const long = "abcdefghijklmnop/qrstuvwxyz0123456789"
	for _, c := range []struct{ token, text, want string }{
		{long, "bad " + long + ", " + long, "bad [token], [token]"},
		{long, long[:20] + "…", "[token]…"},
		{long, url.QueryEscape(long), "[token]%2F[token]"},
		{"short", "a short one", "a [token] one"},
		{"", "nothing", "nothing"},
	} {
		got := redactToken(report.New(c.text, []report.Step{mismatch(c.text, c.text, c.text, c.text)}), c.token)
		if got.URL != c.want || got.Steps[0] != mismatch(c.want, c.want, c.want, c.want) {
			t.Errorf("%q: got %+v, want %q", c.text, got, c.want)
		}
	}
}

func TestCommonMCPPathsLeaveOutThePathItself(t *testing.T) {
	for path, want := range map[string]string{
		"":        "/messages /sse",
		"/sse":    "/messages /sse/ /sse/messages /sse/sse",
		"/a/mcp/": "/a/mcp /a/mcp/messages /a/mcp/sse /a/messages /a/sse /messages /sse",
	} {
		if got := strings.Join(commonMCPPaths(path), " "); got != want {
			t.Errorf("%q: got %s, want %s", path, got, want)
		}
	}
}

func TestBypassPathsAreLimitedAndSentUnchanged(t *testing.T) {
	for _, path := range []string{"", "/", "/mcp", "/MCP/", "//a//mcp", "/%C3%A9/mcp", "/%41", "/a;b/c:d@e"} {
		found := bypassPaths(path)
		if len(found) < 10 || len(found) > 20 || slices.Contains(found, path) {
			t.Errorf("%q: got %q", path, found)
		}
		for _, detour := range found {
			v := mcpClient{url: "http://localhost" + detour}
			req, err := v.newRequest(t.Context(), http.MethodGet, "", http.Header{})
			if err != nil {
				t.Fatal(err)
			}
			if req.URL.Host != "localhost" || req.URL.RequestURI() != detour {
				t.Errorf("%s goes to %s as %s", detour, req.URL.Host, req.URL.RequestURI())
			}
		}
	}
}

func TestPlainHTTPGetsAWarningExceptOnLoopback(t *testing.T) {
	for _, c := range []struct {
		url      url.URL
		warnings int
	}{
		{url.URL{Scheme: "http", Host: "mcp.example.com"}, 1},
		{url.URL{Scheme: "https", Host: "mcp.example.com"}, 0},
		{url.URL{Scheme: "http", Host: "localhost:8080"}, 0},
	} {
		var run checker
		if run.checkScheme("url", &c.url); len(run.steps) != c.warnings {
			t.Errorf("%s: got %+v", &c.url, run.steps)
		}
	}
}

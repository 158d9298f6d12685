package diagnose

import (
	"context"
	"net/http"
	"slices"
	"strings"
	"sync"

	"github.com/caddymcpauth/caddy-mcp-auth/internal/report"
)

// spellings returns the other paths at which MCP servers commonly answer: at most seven.
func spellings(path string) []string {
	bare := strings.TrimSuffix(path, "/")
	paths := []string{bare, bare + "/"}
	for _, base := range [...]string{"", bare[:max(0, strings.LastIndex(bare, "/"))], bare} {
		paths = append(paths, base+"/sse", base+"/messages")
	}
	slices.Sort(paths)
	return slices.DeleteFunc(slices.Compact(paths), func(p string) bool { return p == path || p == "" || p == "/" })
}

// checkSpellings looks for a path that is guarded less than the URL itself.
func (c *checker) checkSpellings(ctx context.Context, own level) {
	paths := spellings(c.target.EscapedPath())
	guards := make([]guard, len(paths))
	var probes sync.WaitGroup
	for i, path := range paths {
		probes.Go(func() { guards[i] = c.probe(ctx, c.target.Scheme+"://"+c.target.Host+path) })
	}
	probes.Wait()

	var open, weaker, silent []string
	for i, g := range guards {
		switch {
		case g.level <= own:
		case g.level == unprotected, g.level == allPublic && g.first.answered(), g.level == absent && wantsSession(g.first):
			open = append(open, paths[i])
		case g.first.answered() && g.level != absent:
			weaker = append(weaker, paths[i])
		case g.first.err != nil:
			silent = append(silent, paths[i])
		}
	}
	const remedy = "a matcher on mcp_auth guards only what it matches: drop it, or put mcp_auth and reverse_proxy in one handle block"
	note := func(paths []string, step report.Step) {
		if paths != nil {
			step.Detail += strings.Join(paths, " ")
			c.add("spellings", step)
		}
	}
	note(open, failure("a server is reached with no token at ", remedy))
	note(weaker, warning("initialize needs no token at ", "none if that is another service with public tools; otherwise "+remedy))
	note(silent, warning("no whole answer came from ", "see where these paths lead, and check again"))
	if open == nil && weaker == nil && silent == nil {
		note(paths, pass("guarded alike, or not served: "))
	}
}

// wantsSession recognises the message endpoint of HTTP+SSE, which answers nothing else without a session.
func wantsSession(r reply) bool {
	return (r.status == http.StatusBadRequest || r.status == http.StatusNotFound) &&
		mentions(r.body, "session") && !mentions(r.body, "<html")
}

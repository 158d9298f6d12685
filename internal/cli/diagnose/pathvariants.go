package diagnose

import (
	"context"
	"fmt"
	"net/http"
	"slices"
	"strings"

	"golang.org/x/sync/errgroup"

	"github.com/caddymcpauth/caddy-mcp-auth/internal/cli/report"
)

const maxConcurrentProbes = 8

// checkPathVariants looks for a path that is guarded less than the URL itself.
func (c *checker) checkPathVariants(ctx context.Context, own exposure) {
	near, around := commonMCPPaths(c.target.EscapedPath()), bypassPaths(c.target.EscapedPath())
	paths := slices.Concat(near, around)
	guards := make([]probeResult, len(paths))
	var probes errgroup.Group
	probes.SetLimit(maxConcurrentProbes)
	for i, path := range paths {
		probes.Go(func() error {
			guards[i] = c.probe(ctx, c.urlForPath(path))
			return nil
		})
	}
	_ = probes.Wait() // a probe's errors are in its guard

	var open, weaker, silent []string
	for i, g := range guards {
		switch {
		case g.exposure <= own:
		case g.exposure == unprotected, g.exposure == allToolsPublic && g.firstResponse.hasResult(), g.exposure == noMCPServer && isMissingSessionError(g.firstResponse):
			open = append(open, paths[i])
		case g.firstResponse.hasResult() && g.exposure != noMCPServer:
			weaker = append(weaker, paths[i])
		case g.firstResponse.err != nil, g.firstResponse.status == http.StatusTooManyRequests:
			silent = append(silent, paths[i])
		}
	}
	const remedy = "a matcher on mcp_auth guards only what it matches: drop it, or put mcp_auth and reverse_proxy in one handle block, " +
		"and let no other route lead to that upstream. Any other guard must cover every path that reaches the server"
	note := func(paths []string, step report.Step) {
		if paths != nil {
			step.Detail += strings.Join(paths, " ")
			c.addStep("spellings", step)
		}
	}
	note(open, failure("a server is reached with no token at ", remedy))
	note(weaker, warning("initialize needs no token at ", "none if that is another service with public tools; otherwise "+remedy))
	note(silent, warning("no verdict came from ", "see where these paths lead, lift any rate limit, and check again"))
	if open == nil && weaker == nil && silent == nil {
		c.addStep("spellings", pass(fmt.Sprintf("guarded alike, or not served: %s and %d paths that could get around a guard", strings.Join(near, " "), len(around))))
	}
}

// isMissingSessionError recognises the message endpoint of HTTP+SSE, which answers nothing else without a session.
func isMissingSessionError(r response) bool {
	return (r.status == http.StatusBadRequest || r.status == http.StatusNotFound) &&
		containsLower(r.body, "session") && !containsLower(r.body, "<html")
}

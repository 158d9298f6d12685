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

const probesAtOnce = 8

// checkSpellings looks for a path that is guarded less than the URL itself.
func (c *checker) checkSpellings(ctx context.Context, own level) {
	near, around := neighbours(c.target.EscapedPath()), detours(c.target.EscapedPath())
	paths := slices.Concat(near, around)
	guards := make([]guard, len(paths))
	var probes errgroup.Group
	probes.SetLimit(probesAtOnce)
	for i, path := range paths {
		probes.Go(func() error {
			guards[i] = c.probe(ctx, c.at(path))
			return nil
		})
	}
	_ = probes.Wait() // a probe's errors are in its guard

	var open, weaker, silent []string
	for i, g := range guards {
		switch {
		case g.level <= own:
		case g.level == unprotected, g.level == allPublic && g.first.answered(), g.level == absent && wantsSession(g.first):
			open = append(open, paths[i])
		case g.first.answered() && g.level != absent:
			weaker = append(weaker, paths[i])
		case g.first.err != nil, g.first.status == http.StatusTooManyRequests:
			silent = append(silent, paths[i])
		}
	}
	const remedy = "a matcher on mcp_auth guards only what it matches: drop it, or put mcp_auth and reverse_proxy in one handle block, " +
		"and let no other route lead to that upstream. Any other guard must cover every path that reaches the server"
	note := func(paths []string, step report.Step) {
		if paths != nil {
			step.Detail += strings.Join(paths, " ")
			c.add("spellings", step)
		}
	}
	note(open, failure("a server is reached with no token at ", remedy))
	note(weaker, warning("initialize needs no token at ", "none if that is another service with public tools; otherwise "+remedy))
	note(silent, warning("no verdict came from ", "see where these paths lead, lift any rate limit, and check again"))
	if open == nil && weaker == nil && silent == nil {
		c.add("spellings", pass(fmt.Sprintf("guarded alike, or not served: %s and %d paths that could get around a guard", strings.Join(near, " "), len(around))))
	}
}

// wantsSession recognises the message endpoint of HTTP+SSE, which answers nothing else without a session.
func wantsSession(r reply) bool {
	return (r.status == http.StatusBadRequest || r.status == http.StatusNotFound) &&
		mentions(r.body, "session") && !mentions(r.body, "<html")
}

package diagnose

import (
	"context"
	"fmt"
	"net/http"
	"slices"
	"strings"

	"golang.org/x/sync/errgroup"
)

const maxConcurrentProbes = 8

const protectAllPathsRemedy = "a matcher on mcp_auth protects only the paths that it matches, so remove the matcher, " +
	"or put mcp_auth and reverse_proxy in one handle block and let no other route lead to that upstream. " +
	"If you don't use mcp_auth, your authentication must cover every path that reaches the server"

// checkPathVariants adds the step "spellings", which looks for other paths on the checked URL's
// origin that reach an MCP server with less protection than that URL has. targetExposure is how far
// a caller without a valid token got at the checked URL. It never sends the user's token.
func (c *checker) checkPathVariants(ctx context.Context, targetExposure exposure) {
	common := commonMCPPaths(c.target.EscapedPath())
	bypasses := bypassPaths(c.target.EscapedPath())
	paths := slices.Concat(common, bypasses)

	var open, weaker, inconclusive []string
	for i, probed := range c.probePaths(ctx, paths) {
		if probed.exposure <= targetExposure {
			continue
		}
		switch {
		case probed.reachesServerWithoutToken():
			open = append(open, paths[i])
		case probed.firstResponse.hasResult() && probed.exposure != noMCPServer:
			weaker = append(weaker, paths[i])
		case probed.firstResponse.err != nil, probed.firstResponse.status == http.StatusTooManyRequests:
			inconclusive = append(inconclusive, paths[i])
		}
	}

	if open != nil {
		c.addStep("spellings", failure(
			"an MCP server can be reached with no token at "+strings.Join(open, " "),
			protectAllPathsRemedy))
	}
	if weaker != nil {
		c.addStep("spellings", warning(
			"initialize needs no token at "+strings.Join(weaker, " "),
			"if those paths belong to another service with public tools, do nothing; otherwise "+protectAllPathsRemedy))
	}
	if inconclusive != nil {
		c.addStep("spellings", warning(
			"these paths could not be checked, because the request failed or got 429: "+strings.Join(inconclusive, " "),
			"find out where these paths lead, lift any rate limit, and run check again"))
	}
	if open == nil && weaker == nil && inconclusive == nil {
		c.addStep("spellings", pass(fmt.Sprintf(
			"protected like this URL, or not served: %s and %d paths that could bypass a matcher",
			strings.Join(common, " "), len(bypasses))))
	}
}

// probePaths probes paths on the target's origin, several at a time, and returns the results in the
// order of paths.
func (c *checker) probePaths(ctx context.Context, paths []string) []probeResult {
	results := make([]probeResult, len(paths))
	var probes errgroup.Group
	probes.SetLimit(maxConcurrentProbes)
	for i, path := range paths {
		probes.Go(func() error {
			results[i] = c.probe(ctx, c.urlForPath(path))
			return nil
		})
	}
	_ = probes.Wait() // A probe's errors are in its result.
	return results
}

// reachesServerWithoutToken reports whether the probed URL lets a caller with no token call
// whichever tool they like, or reach the message endpoint of an HTTP+SSE server.
func (p probeResult) reachesServerWithoutToken() bool {
	switch p.exposure {
	case unprotected:
		return true
	case allToolsPublic:
		return p.firstResponse.hasResult()
	case noMCPServer:
		return isMissingSessionError(p.firstResponse)
	}
	return false
}

// isMissingSessionError reports whether a response looks like an MCP server's error about a missing
// or unknown session. That is the only way to recognize the message endpoint of HTTP+SSE, which
// gives no other response without a session.
func isMissingSessionError(resp response) bool {
	if resp.status != http.StatusBadRequest && resp.status != http.StatusNotFound {
		return false
	}
	return containsLower(resp.body, "session") && !containsLower(resp.body, "<html")
}

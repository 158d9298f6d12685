package diagnose

import (
	"context"
	"net/http"

	whatwg "github.com/nlnwa/whatwg-url/url"

	"github.com/caddymcpauth/caddy-mcp-auth/internal/cli/report"
	"github.com/caddymcpauth/caddy-mcp-auth/internal/weburl"
)

// sseTransport stands in the place of a revision in the name of a step.
const sseTransport = "HTTP+SSE"

const (
	sameBlockRemedy         = "route the endpoint's path as the stream's: put mcp_auth and reverse_proxy in one handle block that matches both, with no matcher of their own"
	removePublicRulesRemedy = "remove the public rules from the policy, or give HTTP+SSE a URL whose block has none, or serve Streamable HTTP"
)

// checkSSETransport falls back to HTTP+SSE as clients do, after posted failed. It reports whether it has explained that failure.
func (c *checker) checkSSETransport(ctx context.Context, own exposure, posted response) bool {
	r, s := c.newMCPClient(c.URL, c.Token, sessionRevision).openStream(ctx)
	switch {
	case s != nil:
		defer s.close()
	case posted.succeeded():
		return false
	case c.Token == "" && r.hasDescription(http.StatusMethodNotAllowed, streamNeedsTokenDescription):
		// Only a token would show what is behind the 405.
		c.addStep("stream", mismatch("initialize is not taken, and a GET without a token gets 405, so no client of HTTP+SSE can log in", "", posted.String(),
			"if the server speaks HTTP+SSE, "+removePublicRulesRemedy+"; if not, "+diagnoseResponse(posted).Remedy+". A check with --token-file tells which"))
		return true
	// The POST may have been turned away for its method, before whatever stops the GET.
	case r.fromStream, r.status == http.StatusForbidden, r.status == http.StatusMisdirectedRequest, r.status/100 == 5, r.isUnauthorized() && c.Token != "":
		c.reportHandshakeFailure(sseTransport, handshakeResult{lastResponse: r})
		return true
	default:
		return false
	}

	c.addStep("mcp", warning("the server speaks only HTTP+SSE, which newer clients drop", "serve Streamable HTTP, or give clients the URL that does"))
	c.checkEndpoint(ctx, own, s)
	if c.Token != "" {
		// Last, since some servers keep only their latest stream.
		c.addStep("stream", c.evaluateStreamWithoutToken(ctx, own))
	}
	return true
}

// evaluateStreamWithoutToken makes a client's first request, which must start its login.
func (c *checker) evaluateStreamWithoutToken(ctx context.Context, own exposure) report.Step {
	switch r, opened := c.newMCPClient(c.URL, "", sessionRevision).tryStream(ctx); {
	case r.isUnauthorized():
		return pass("a GET without a token gets 401")
	case opened && own != tokenRequired:
		return pass("a client may connect without a token")
	case opened:
		return warning("the stream opens with no token", "guard GET as well as POST")
	case r.status == http.StatusMethodNotAllowed:
		return mismatch("a GET without a token gets 405, so no client of HTTP+SSE can log in", "", r.String(), removePublicRulesRemedy)
	default:
		return mismatch("a GET without a token does not get 401, so no client of HTTP+SSE can log in", "", r.String(), "answer it with 401 and the challenge")
	}
}

// resolveEndpoint reads an endpoint as the TypeScript client does. The result is on the URL's own origin, or else it is "".
func (c *checker) resolveEndpoint(endpoint string) string {
	base, err := whatwg.Parse(c.URL)
	if err != nil {
		return ""
	}
	u, err := base.Parse(endpoint)
	if err != nil || u.Protocol() != base.Protocol() || u.Host() != base.Host() {
		return ""
	}
	return c.urlForPath(u.Pathname() + u.Search())
}

func (c *checker) checkEndpoint(ctx context.Context, own exposure, s *sseStream) {
	endpoint := c.resolveEndpoint(s.endpoint)
	if endpoint == "" {
		c.addStep("endpoint", mismatch("the endpoint is not on the stream's origin, so clients refuse it; nothing was sent there",
			weburl.Origin(c.target), weburl.WithoutQuery(s.endpoint), "have the server name its endpoint by a path alone, or by the origin that clients use"))
		return
	}
	shown := weburl.WithoutQuery(endpoint) // the query is the session's ID
	v := c.newMCPClient(endpoint, c.Token, sessionRevision)
	v.stream = s
	a := c.runHandshake(ctx, v)
	switch r := a.lastResponse; {
	case a.summary != "":
		if c.Token != "" {
			c.addStep("token", pass("accepted"))
		}
		c.addStep("mcp "+sseTransport, pass(a.summary))
		c.addStep("endpoint", c.evaluateEndpointAuth(ctx, own, endpoint))
	case a.revisionSupported:
		c.reportHandshakeFailure(sseTransport, a)
	case isMissingSessionError(r):
		c.addStep("endpoint", mismatch(shown+" does not know the stream's session", "", r.String(),
			"send a client's stream and its messages to one upstream (lb_policy), and keep the endpoint's query"))
	// Caddy answers a request that no route takes with an empty 200, where a server answers 202.
	case r.status == http.StatusNotFound, r.status == http.StatusMethodNotAllowed, r.status == http.StatusOK && r.body == "":
		c.addStep("endpoint", mismatch("the stream names "+shown+", which is not served", "", r.String(),
			sameBlockRemedy+"; if a prefix is stripped on the way, have the server put it in the endpoint"))
	case r.isUnauthorized() && c.Token != "":
		c.addStep("endpoint", mismatch(shown+" refuses the token that opened the stream", "", r.String(), sameBlockRemedy))
	default:
		c.reportHandshakeFailure(sseTransport, a)
	}
}

// evaluateEndpointAuth posts to a live session, as someone would who had only its URL.
func (c *checker) evaluateEndpointAuth(ctx context.Context, own exposure, endpoint string) report.Step {
	shown := weburl.WithoutQuery(endpoint)
	for _, caller := range [...]struct{ token, has string }{{"", "no token"}, {invalidToken, "a made-up token"}} {
		switch r := c.newMCPClient(endpoint, caller.token, sessionRevision).callUnknownTool(ctx); {
		case r.isUnauthorized(), r.succeeded() && caller.token == "" && own == allToolsPublic:
		case r.succeeded():
			return failure(shown+" takes a call with "+caller.has, sameBlockRemedy)
		default:
			return asWarning(mismatch(shown+" does not answer 401 to a call with "+caller.has, "", r.String(), sameBlockRemedy))
		}
	}
	if own == allToolsPublic {
		return pass(shown + " checks a token that is sent")
	}
	return pass(shown + " needs a token")
}

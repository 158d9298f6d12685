package diagnose

import (
	"context"
	"fmt"
	"net/http"

	"github.com/caddymcpauth/caddy-mcp-auth/internal/cli/report"
)

// handshakeResult is how an exchange in one revision ended.
type handshakeResult struct {
	revisionSupported bool   // the server speaks the revision
	summary           string // what worked, if all did
	lastResponse      response
}

// checkHandshakes talks to the server behind the guard, if the token or a public tool lets it through.
func (c *checker) checkHandshakes(ctx context.Context, own exposure) {
	if c.Token == "" {
		c.addStep("token", warning("none was given, so nothing behind the login was checked", "check again with --token-file"))
		if own == tokenRequired {
			return
		}
	}
	old := c.runHandshake(ctx, c.newMCPClient(c.URL, c.Token, sessionRevision))
	if !old.revisionSupported && !old.lastResponse.mayBeRevisionMismatch() {
		c.reportHandshakeFailure(sessionRevision, old)
		return
	}
	stateless := c.runHandshake(ctx, c.newMCPClient(c.URL, c.Token, statelessRevision))
	if !old.revisionSupported && !stateless.revisionSupported {
		switch {
		case c.checkSSETransport(ctx, own, old.lastResponse):
		case stateless.lastResponse.mayBeRevisionMismatch():
			c.reportHandshakeFailure(sessionRevision, old)
		default:
			c.reportHandshakeFailure(statelessRevision, stateless)
		}
		return
	}
	if c.Token != "" && !old.lastResponse.refusesToken() && !stateless.lastResponse.refusesToken() {
		c.addStep("token", pass("accepted"))
	}
	c.reportHandshake(sessionRevision, old, warning("initialize is refused, so only clients of "+statelessRevision+" can connect", "serve both revisions"))
	c.reportHandshake(statelessRevision, stateless, pass("not offered, so clients fall back to initialize"))
}

func (c *checker) reportHandshake(revision string, a handshakeResult, notOffered report.Step) {
	switch {
	case a.summary != "":
		c.addStep("mcp "+revision, pass(a.summary))
	case a.revisionSupported:
		c.reportHandshakeFailure(revision, a)
	case !a.lastResponse.mayBeRevisionMismatch() && !a.lastResponse.isUnauthorized():
		c.addStep("mcp "+revision, asWarning(diagnoseResponse(a.lastResponse)))
	default:
		c.addStep("mcp "+revision, notOffered)
	}
}

// mayBeRevisionMismatch reports whether a first request may have failed only for its revision.
func (r response) mayBeRevisionMismatch() bool {
	return r.err == nil && (r.succeeded() || r.status == http.StatusBadRequest || r.status == http.StatusNotFound || r.status == http.StatusMethodNotAllowed)
}

// runHandshake goes as far as a client does by itself: up to the list of tools.
func (c *checker) runHandshake(ctx context.Context, v *mcpClient) handshakeResult {
	first, speaks := v.connect(ctx)
	defer v.endSession(ctx)
	if !speaks {
		return handshakeResult{lastResponse: first}
	}
	done := first.method
	if v.protocolVersion != v.revision {
		done += " as " + v.protocolVersion
	}
	r := v.sendInitialized(ctx)
	if r.succeeded() && first.rpc.Result.Capabilities.Tools != nil {
		if r = v.call(ctx, "tools/list", ""); r.hasResult() {
			done += fmt.Sprintf(", tools/list (tools: %d)", len(r.rpc.Result.Tools))
		} else if r.succeeded() {
			return handshakeResult{revisionSupported: true, lastResponse: r}
		}
	}
	switch {
	case c.Token == "" && r.isUnauthorized():
		done += "; " + r.method + " needs a token"
	case !r.succeeded():
		done = ""
	}
	return handshakeResult{true, done, r}
}

func (c *checker) reportHandshakeFailure(revision string, a handshakeResult) {
	switch r := a.lastResponse; {
	case c.Token != "" && c.reportTokenRefusal(r):
	case a.revisionSupported && revision == sessionRevision && (r.status == http.StatusNotFound || isMissingSessionError(r)):
		c.addStep("mcp "+revision, mismatch("the session was lost right after initialize", "", r.String(),
			"give all Caddy instances the same storage or secret, send a session's requests to one upstream (lb_policy), and let Mcp-Session-Id through"))
	default:
		c.addStep("mcp "+revision, diagnoseResponse(r))
	}
}

package diagnose

import (
	"context"
	"fmt"
	"net/http"

	"github.com/caddymcpauth/caddy-mcp-auth/internal/cli/report"
)

// attempt is how an exchange in one revision ended.
type attempt struct {
	opened bool   // the server speaks the revision
	done   string // what worked, if all did
	last   reply
}

// checkExchange talks to the server behind the guard, if the token or a public tool lets it through.
func (c *checker) checkExchange(ctx context.Context, own level) {
	if c.Token == "" {
		c.add("token", warning("none was given, so nothing behind the login was checked", "check again with --token-file"))
		if own == closed {
			return
		}
	}
	old := c.exchange(ctx, c.converse(c.URL, c.Token, sessionRevision))
	if !old.opened && !old.last.mayBeRevision() {
		c.explainFailure(sessionRevision, old)
		return
	}
	stateless := c.exchange(ctx, c.converse(c.URL, c.Token, statelessRevision))
	if !old.opened && !stateless.opened {
		switch {
		case c.checkOldTransport(ctx, own, old.last):
		case stateless.last.mayBeRevision():
			c.explainFailure(sessionRevision, old)
		default:
			c.explainFailure(statelessRevision, stateless)
		}
		return
	}
	if c.Token != "" && !old.last.refusesToken() && !stateless.last.refusesToken() {
		c.add("token", pass("accepted"))
	}
	c.reportAttempt(sessionRevision, old, warning("initialize is refused, so only clients of "+statelessRevision+" can connect", "serve both revisions"))
	c.reportAttempt(statelessRevision, stateless, pass("not offered, so clients fall back to initialize"))
}

func (c *checker) reportAttempt(revision string, a attempt, notOffered report.Step) {
	switch {
	case a.done != "":
		c.add("mcp "+revision, pass(a.done))
	case a.opened:
		c.explainFailure(revision, a)
	case !a.last.mayBeRevision() && !a.last.unauthorized():
		c.add("mcp "+revision, softened(fault(a.last)))
	default:
		c.add("mcp "+revision, notOffered)
	}
}

// mayBeRevision reports whether a first request may have failed only for its revision.
func (r reply) mayBeRevision() bool {
	return r.err == nil && (r.succeeded() || r.status == http.StatusBadRequest || r.status == http.StatusNotFound || r.status == http.StatusMethodNotAllowed)
}

// exchange goes as far as a client does by itself: up to the list of tools.
func (c *checker) exchange(ctx context.Context, v *conversation) attempt {
	first, speaks := v.open(ctx)
	defer v.close(ctx)
	if !speaks {
		return attempt{last: first}
	}
	done := first.asked
	if v.version != v.revision {
		done += " as " + v.version
	}
	r := v.confirm(ctx)
	if r.succeeded() && first.rpc.Result.Capabilities.Tools != nil {
		if r = v.call(ctx, "tools/list", ""); r.answered() {
			done += fmt.Sprintf(", tools/list (tools: %d)", len(r.rpc.Result.Tools))
		} else if r.succeeded() {
			return attempt{opened: true, last: r}
		}
	}
	switch {
	case c.Token == "" && r.unauthorized():
		done += "; " + r.asked + " needs a token"
	case !r.succeeded():
		done = ""
	}
	return attempt{true, done, r}
}

func (c *checker) explainFailure(revision string, a attempt) {
	switch r := a.last; {
	case c.Token != "" && c.explainRefusal(r):
	case a.opened && revision == sessionRevision && (r.status == http.StatusNotFound || wantsSession(r)):
		c.add("mcp "+revision, mismatch("the session was lost right after initialize", "", r.String(),
			"give all Caddy instances the same storage or secret, send a session's requests to one upstream (lb_policy), and let Mcp-Session-Id through"))
	default:
		c.add("mcp "+revision, fault(r))
	}
}

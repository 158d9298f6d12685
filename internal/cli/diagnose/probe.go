package diagnose

import (
	"context"
	"net/http"
	"strings"
	"time"

	"github.com/caddymcpauth/caddy-mcp-auth/internal/cli/report"
)

// invalidToken looks like a broken JWT, so that a server refuses it without asking its issuer.
const invalidToken = "eyJ.mcp-auth-check.not-a-token"

// exposure is how far a caller without a token gets.
type exposure int

const (
	tokenRequired   exposure = iota // the first request gets 401
	someToolsPublic                 // a call of an unknown tool does
	allToolsPublic                  // only a bad token does
	unprotected                     // nothing does, and an MCP server answers
	noMCPServer                     // nothing does, and none answers
)

// probeResult is what stands before a URL.
type probeResult struct {
	exposure             exposure
	firstResponse        response // to the first request
	unauthorizedResponse response // the 401, if any
}

// probe asks for more and more without a good token, until it is refused.
func (c *checker) probe(ctx context.Context, url string) probeResult {
	v := c.newMCPClient(url, "", sessionRevision)
	first, speaks := v.connect(ctx)
	defer v.endSession(ctx)
	switch {
	case first.isUnauthorized():
		return probeResult{tokenRequired, first, first}
	case first.err != nil, first.hasDescription(http.StatusBadRequest, ambiguousPathDescription):
		return probeResult{exposure: noMCPServer, firstResponse: first}
	case !speaks:
		stateless := c.newMCPClient(url, "", statelessRevision)
		r, ok := stateless.connect(ctx)
		if r.isUnauthorized() {
			return probeResult{tokenRequired, first, r}
		}
		if ok {
			v, speaks = stateless, true
		}
	default:
		v.sendInitialized(ctx)
	}

	if r := v.callUnknownTool(ctx); r.isUnauthorized() {
		return probeResult{someToolsPublic, first, r}
	}
	forged := *v
	forged.token = invalidToken
	if r := forged.callUnknownTool(ctx); r.isUnauthorized() {
		return probeResult{allToolsPublic, first, r}
	}
	if !speaks {
		var r response
		if r, speaks = v.tryStream(ctx); r.isUnauthorized() {
			return probeResult{tokenRequired, first, r}
		}
	}
	if speaks {
		return probeResult{exposure: unprotected, firstResponse: first}
	}
	return probeResult{exposure: noMCPServer, firstResponse: first}
}

// checkChallenge reports whether there is a login to look into.
func (c *checker) checkChallenge(g probeResult) bool {
	switch g.exposure {
	case noMCPServer:
		c.addStep("401", diagnoseResponse(g.firstResponse))
		return false
	case unprotected:
		c.addStep("401", failure("the server has no auth here: it let in a caller with no token, and one with a made-up token",
			"put mcp_auth before reverse_proxy; if it is there, its matcher or handle does not cover this URL, or a rewrite takes the URL out of it"))
		return false
	case tokenRequired:
		c.addStep("401", pass(g.unauthorizedResponse.method+" without a token is refused"))
	case someToolsPublic:
		c.addStep("401", pass("a client may connect without a token, but a tool that is not public needs one"))
	case allToolsPublic:
		c.addStep("401", warning("a token that is sent is checked, but a call of an unknown tool needs none",
			"none if tools are meant to be public unless a rule says otherwise; if not, name the public ones"))
	}
	if g.exposure != tokenRequired {
		c.addStep("public", warning("the first request is not refused, as under a public rule, so some clients, such as opencode and mcporter, never log in",
			"give those clients a second URL whose block has no public rule, or remove the rule"))
	}
	if date, err := http.ParseTime(g.unauthorizedResponse.header.Get("Date")); err == nil {
		c.serverClockSkew = time.Until(date)
	}
	header := g.unauthorizedResponse.wwwAuthenticate()
	c.challenge = oauthChallenge(header)
	step := evaluateChallenge(header)
	if step.Status != report.Pass {
		step.Received = header
	}
	c.addStep("challenge", step)
	return step.Status != report.Failure
}

func evaluateChallenge(header string) report.Step {
	const form = `send WWW-Authenticate: Bearer resource_metadata="…"`
	all, whole := parseChallenges(header)
	oauth := oauthChallenge(header)
	switch {
	case header == "":
		return warning("the 401 has no WWW-Authenticate, so clients must guess where the metadata is", form+", and keep proxies from dropping or renaming it")
	case oauth.scheme == "":
		return failure("the 401 has no Bearer challenge", "take other auth, such as basic_auth, off this URL, and "+form)
	case !whole:
		return warning("the challenge is malformed", form+", with each value in quotes")
	case all[0].scheme != "bearer":
		return warning("the first challenge is not Bearer, and some clients read no other", "put Bearer first")
	case oauth.params["resource_metadata"] == "":
		return warning("the challenge has no resource_metadata, which clients of 2025-06-18 need", form)
	}
	if name := oauth.misreadParam(header); name != "" {
		return warning("the TypeScript and Python clients would misread "+name, "write "+name+`="…" just so, and keep `+name+"= out of other names and values")
	}
	return pass(header)
}

// checkBadToken needs a 401, since that alone makes a client refresh its token.
func (c *checker) checkBadToken(ctx context.Context) {
	v := c.newMCPClient(c.URL, invalidToken, sessionRevision)
	r, speaks := v.connect(ctx)
	defer v.endSession(ctx)
	if speaks {
		// A server with public tools may look at a token only when it needs one.
		v.sendInitialized(ctx)
		r = v.callUnknownTool(ctx)
	} else if !r.isUnauthorized() && r.status/100 == 4 {
		if old, _ := v.tryStream(ctx); old.isUnauthorized() {
			r = old
		}
	}
	switch {
	case r.isUnauthorized():
		c.addStep("bad token", pass("a made-up token gets 401"))
	case r.succeeded():
		c.addStep("bad token", failure("a made-up token is accepted", "verify tokens, as mcp_auth does; it is not enough that the header is there"))
	default:
		c.addStep("bad token", report.Step{Status: report.Warning, Detail: "a made-up token does not get 401", Received: r.String(),
			Remedy: "answer a bad or expired token with 401: clients refresh only then"})
	}
}

func containsLower(text, word string) bool { return strings.Contains(strings.ToLower(text), word) }

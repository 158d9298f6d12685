package diagnose

import (
	"context"
	"net/http"
	"strings"
	"time"

	"github.com/caddymcpauth/caddy-mcp-auth/internal/cli/report"
)

// badToken looks like a broken JWT, so that a server refuses it without asking its issuer.
const badToken = "eyJ.mcp-auth-check.not-a-token"

// level is how far a caller without a token gets.
type level int

const (
	closed      level = iota // the first request gets 401
	somePublic               // a call of an unknown tool does
	allPublic                // only a bad token does
	unprotected              // nothing does, and an MCP server answers
	absent                   // nothing does, and none answers
)

// guard is what stands before a URL.
type guard struct {
	level   level
	first   reply // to the first request
	refusal reply // the 401, if any
}

// probe asks for more and more without a good token, until it is refused.
func (c *checker) probe(ctx context.Context, url string) guard {
	v := c.converse(url, "", sessionRevision)
	first, speaks := v.open(ctx)
	defer v.close(ctx)
	switch {
	case first.unauthorized():
		return guard{closed, first, first}
	case first.err != nil, first.says(http.StatusBadRequest, ambiguousPath):
		return guard{level: absent, first: first}
	case !speaks:
		stateless := c.converse(url, "", statelessRevision)
		r, ok := stateless.open(ctx)
		if r.unauthorized() {
			return guard{closed, first, r}
		}
		if ok {
			v, speaks = stateless, true
		}
	default:
		v.confirm(ctx)
	}

	if r := v.callNoTool(ctx); r.unauthorized() {
		return guard{somePublic, first, r}
	}
	forged := *v
	forged.token = badToken
	if r := forged.callNoTool(ctx); r.unauthorized() {
		return guard{allPublic, first, r}
	}
	if !speaks {
		var r reply
		if r, speaks = v.tryStream(ctx); r.unauthorized() {
			return guard{closed, first, r}
		}
	}
	if speaks {
		return guard{level: unprotected, first: first}
	}
	return guard{level: absent, first: first}
}

// checkChallenge reports whether there is a login to look into.
func (c *checker) checkChallenge(g guard) bool {
	switch g.level {
	case absent:
		c.add("401", fault(g.first))
		return false
	case unprotected:
		c.add("401", failure("the server has no auth here: it let in a caller with no token, and one with a made-up token",
			"put mcp_auth before reverse_proxy; if it is there, its matcher or handle does not cover this URL, or a rewrite takes the URL out of it"))
		return false
	case closed:
		c.add("401", pass(g.refusal.asked+" without a token is refused"))
	case somePublic:
		c.add("401", pass("a client may connect without a token, but a tool that is not public needs one"))
	case allPublic:
		c.add("401", warning("a token that is sent is checked, but a call of an unknown tool needs none",
			"none if tools are meant to be public unless a rule says otherwise; if not, name the public ones"))
	}
	if g.level != closed {
		c.add("public", warning("the first request is not refused, as under a public rule, so some clients, such as opencode and mcporter, never log in",
			"give those clients a second URL whose block has no public rule, or remove the rule"))
	}
	if date, err := http.ParseTime(g.refusal.header.Get("Date")); err == nil {
		c.skew = time.Until(date)
	}
	header := g.refusal.authenticate()
	c.challenge = oauthChallenge(header)
	step := judgeChallenge(header)
	if step.Status != report.Pass {
		step.Received = header
	}
	c.add("challenge", step)
	return step.Status != report.Failure
}

func judgeChallenge(header string) report.Step {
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
	if name := oauth.misread(header); name != "" {
		return warning("the TypeScript and Python clients would misread "+name, "write "+name+`="…" just so, and keep `+name+"= out of other names and values")
	}
	return pass(header)
}

// checkBadToken needs a 401, since that alone makes a client refresh its token.
func (c *checker) checkBadToken(ctx context.Context) {
	v := c.converse(c.URL, badToken, sessionRevision)
	r, speaks := v.open(ctx)
	defer v.close(ctx)
	if speaks {
		// A server with public tools may look at a token only when it needs one.
		v.confirm(ctx)
		r = v.callNoTool(ctx)
	} else if !r.unauthorized() && r.status/100 == 4 {
		if old, _ := v.tryStream(ctx); old.unauthorized() {
			r = old
		}
	}
	switch {
	case r.unauthorized():
		c.add("bad token", pass("a made-up token gets 401"))
	case r.succeeded():
		c.add("bad token", failure("a made-up token is accepted", "verify tokens, as mcp_auth does; it is not enough that the header is there"))
	default:
		c.add("bad token", report.Step{Status: report.Warning, Detail: "a made-up token does not get 401", Received: r.String(),
			Remedy: "answer a bad or expired token with 401: clients refresh only then"})
	}
}

func mentions(text, word string) bool { return strings.Contains(strings.ToLower(text), word) }

package main

import (
	"crypto/rand"
	"net/http"

	"github.com/caddymcpauth/caddy-mcp-auth/internal/dev/loadtest"
)

// forgedValue is in every identity header that a client makes up.
const forgedValue = "forged"

// call is a request in the making. It starts out as a good tool call in its user's session.
type call struct {
	subject, token, session, method, tool string
	header                                http.Header
}

// kind is a way to change a good call, and the status that the result must get.
type kind struct {
	name   string
	want   int
	change func(*cluster, *call)
	// The key is unknown, so the request waits for a fetch, and has no verdict if that fails.
	needsIssuer bool
}

func (k *kind) good() bool { return k.want == http.StatusOK }

var (
	repeatedToken = &kind{name: "repeated token", want: 200, change: func(*cluster, *call) {}}
	newToken      = &kind{name: "new token", want: 200, change: resigned(func(c loadtest.Claims) loadtest.Claims { return c })}
	newSession    = &kind{name: "new session", want: 200, change: func(_ *cluster, r *call) { r.method, r.session = "initialize", "" }}

	goodKinds = []*kind{repeatedToken, newToken, newSession}

	hostileKinds = []*kind{
		{name: "forged identity headers, good token", want: 200, change: forgeIdentity},
		{name: "forged identity headers, no token", want: 401, change: func(c *cluster, r *call) { forgeIdentity(c, r); r.token = "" }},
		{name: "expired", want: 401, change: resigned(loadtest.Claims.Expired)},
		{name: "wrong audience", want: 401, change: resigned(func(c loadtest.Claims) loadtest.Claims { return c.For("https://other.example.com/mcp") })},
		{name: "missing scope", want: 403, change: resigned(func(c loadtest.Claims) loadtest.Claims { return c.Granting("files:read") })},
		{name: "missing a tool's scope", want: 403, change: func(_ *cluster, r *call) { r.tool = "write_file" }},
		{name: "denied tool", want: 403, change: func(_ *cluster, r *call) { r.tool = "drop_table" }},
		{name: "alg none", want: 401, change: func(c *cluster, r *call) { r.token = loadtest.Unsigned(c.issuer.Claims(r.subject)) }},
		{name: "foreign issuer", want: 401, change: func(c *cluster, r *call) { r.token = c.outsider.Sign(c.foreign.Claims(r.subject)) }},
		{name: "unsealed session", want: 404, change: func(_ *cluster, r *call) { r.session = r.subject + "@a" }},
		{name: "another user's session", want: 404, change: func(c *cluster, r *call) {
			r.subject = "other-" + r.subject
			newToken.change(c, r)
		}},
		{name: "wrong key", want: 401, change: func(c *cluster, r *call) {
			r.token = c.outsider.Named(c.keys.Load().current.ID).Sign(c.issuer.Claims(r.subject))
		}},
	}

	// These have senders of their own, since each waits out a cooldown.
	slowKinds = []*kind{
		{name: "junk kid", want: 401, needsIssuer: true, change: func(c *cluster, r *call) {
			r.token = c.outsider.Named(rand.Text()).Sign(c.issuer.Claims(r.subject))
		}},
		{name: "retired key", want: 401, needsIssuer: true, change: func(c *cluster, r *call) {
			r.token = c.keys.Load().retired.Sign(c.issuer.Claims(r.subject))
		}},
	}
)

func resigned(change func(loadtest.Claims) loadtest.Claims) func(*cluster, *call) {
	return func(c *cluster, r *call) { r.token = c.keys.Load().current.Sign(change(c.issuer.Claims(r.subject))) }
}

func forgeIdentity(_ *cluster, r *call) {
	r.header = http.Header{}
	for _, name := range []string{"X-Auth-Subject", "X_Auth_Subject", "X-Auth-Issuer", "X-Auth-Scopes", "X-Auth-Role"} {
		r.header[name] = []string{forgedValue}
	}
}

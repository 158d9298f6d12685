package main

import (
	"crypto/rand"
	"net/http"

	"github.com/caddymcpauth/caddy-mcp-auth/internal/dev/loadtest"
)

// forgedValue is in every identity header that a client makes up.
const forgedValue = "forged"

// mcpCall is a request in the making. It starts out as a good tool call in its user's session.
type mcpCall struct {
	subject, token, session, method, tool string
	header                                http.Header
}

// requestKind is a way to change a good call, and the status that the result must get.
type requestKind struct {
	name       string
	wantStatus int
	modify     func(*cluster, *mcpCall)
	// The key is unknown, so the request waits for a fetch, and has no verdict if that fails.
	needsIssuer bool
}

func (k *requestKind) shouldBeServed() bool { return k.wantStatus == http.StatusOK }

var (
	repeatedTokenKind = &requestKind{name: "repeated token", wantStatus: 200, modify: func(*cluster, *mcpCall) {}}
	newTokenKind      = &requestKind{name: "new token", wantStatus: 200, modify: withNewToken(func(c loadtest.Claims) loadtest.Claims { return c })}
	newSessionKind    = &requestKind{name: "new session", wantStatus: 200, modify: func(_ *cluster, r *mcpCall) { r.method, r.session = "initialize", "" }}

	validKinds = []*requestKind{repeatedTokenKind, newTokenKind, newSessionKind}

	hostileKinds = []*requestKind{
		{name: "forged identity headers, good token", wantStatus: 200, modify: forgeIdentityHeaders},
		{name: "forged identity headers, no token", wantStatus: 401, modify: func(c *cluster, r *mcpCall) { forgeIdentityHeaders(c, r); r.token = "" }},
		{name: "expired", wantStatus: 401, modify: withNewToken(loadtest.Claims.Expired)},
		{name: "wrong audience", wantStatus: 401, modify: withNewToken(func(c loadtest.Claims) loadtest.Claims { return c.For("https://other.example.com/mcp") })},
		{name: "missing scope", wantStatus: 403, modify: withNewToken(func(c loadtest.Claims) loadtest.Claims { return c.Granting("files:read") })},
		{name: "missing a tool's scope", wantStatus: 403, modify: func(_ *cluster, r *mcpCall) { r.tool = "write_file" }},
		{name: "denied tool", wantStatus: 403, modify: func(_ *cluster, r *mcpCall) { r.tool = "drop_table" }},
		{name: "alg none", wantStatus: 401, modify: func(c *cluster, r *mcpCall) { r.token = loadtest.Unsigned(c.issuer.Claims(r.subject)) }},
		{name: "foreign issuer", wantStatus: 401, modify: func(c *cluster, r *mcpCall) { r.token = c.unpublishedKey.Sign(c.foreignIssuer.Claims(r.subject)) }},
		{name: "unsealed session", wantStatus: 404, modify: func(_ *cluster, r *mcpCall) { r.session = r.subject + "@a" }},
		{name: "another user's session", wantStatus: 404, modify: func(c *cluster, r *mcpCall) {
			r.subject = "other-" + r.subject
			newTokenKind.modify(c, r)
		}},
		{name: "wrong key", wantStatus: 401, modify: func(c *cluster, r *mcpCall) {
			r.token = c.unpublishedKey.Named(c.keys.Load().current.ID).Sign(c.issuer.Claims(r.subject))
		}},
	}

	// These have senders of their own, since each waits out a cooldown.
	unknownKeyKinds = []*requestKind{
		{name: "junk kid", wantStatus: 401, needsIssuer: true, modify: func(c *cluster, r *mcpCall) {
			r.token = c.unpublishedKey.Named(rand.Text()).Sign(c.issuer.Claims(r.subject))
		}},
		{name: "retired key", wantStatus: 401, needsIssuer: true, modify: func(c *cluster, r *mcpCall) {
			r.token = c.keys.Load().retired.Sign(c.issuer.Claims(r.subject))
		}},
	}
)

func withNewToken(change func(loadtest.Claims) loadtest.Claims) func(*cluster, *mcpCall) {
	return func(c *cluster, r *mcpCall) { r.token = c.keys.Load().current.Sign(change(c.issuer.Claims(r.subject))) }
}

func forgeIdentityHeaders(_ *cluster, r *mcpCall) {
	r.header = http.Header{}
	for _, name := range []string{"X-Auth-Subject", "X_Auth_Subject", "X-Auth-Issuer", "X-Auth-Scopes", "X-Auth-Role"} {
		r.header[name] = []string{forgedValue}
	}
}

package main

import (
	"crypto/rand"
	"net/http"

	"github.com/caddymcpauth/caddy-mcp-auth/internal/dev/loadtest"
)

// forgedValue is the value of every identity header that a client forges, so that the upstream can
// recognize one.
const forgedValue = "forged"

// mcpCall describes a request before it is sent. It starts as a valid tool call in its user's
// session, and a requestKind then modifies it.
type mcpCall struct {
	// subject is the user whom the upstream must see as the caller.
	subject string
	token   string
	session string
	// method is the JSON-RPC method.
	method string
	tool   string
	// header holds any extra HTTP headers.
	header http.Header
}

// requestKind is one kind of test request: a change to a valid call, and the status that the
// changed call must get.
type requestKind struct {
	name       string
	wantStatus int
	modify     func(*cluster, *mcpCall)
	// needsIssuer is true if the instance does not know the token's key. The request then waits for
	// a key fetch, and rightly gets 503 if the issuer is down.
	needsIssuer bool
}

func (k *requestKind) shouldBeServed() bool { return k.wantStatus == http.StatusOK }

// These kinds are the requests of an honest client.
var (
	repeatedTokenKind = &requestKind{
		name:       "repeated token",
		wantStatus: http.StatusOK,
		modify:     func(*cluster, *mcpCall) {},
	}
	newTokenKind = &requestKind{
		name:       "new token",
		wantStatus: http.StatusOK,
		modify:     withNewToken(func(claims loadtest.Claims) loadtest.Claims { return claims }),
	}
	newSessionKind = &requestKind{
		name:       "new session",
		wantStatus: http.StatusOK,
		modify: func(_ *cluster, call *mcpCall) {
			call.method = "initialize"
			call.session = ""
		},
	}

	validKinds = []*requestKind{repeatedTokenKind, newTokenKind, newSessionKind}
)

// hostileKinds are requests that try to get access, or an identity, that the caller may not have.
var hostileKinds = []*requestKind{
	{
		name:       "forged identity headers, valid token",
		wantStatus: http.StatusOK,
		modify:     forgeIdentityHeaders,
	},
	{
		name:       "forged identity headers, no token",
		wantStatus: http.StatusUnauthorized,
		modify: func(c *cluster, call *mcpCall) {
			forgeIdentityHeaders(c, call)
			call.token = ""
		},
	},
	{
		name:       "expired",
		wantStatus: http.StatusUnauthorized,
		modify:     withNewToken(loadtest.Claims.Expired),
	},
	{
		name:       "wrong audience",
		wantStatus: http.StatusUnauthorized,
		modify: withNewToken(func(claims loadtest.Claims) loadtest.Claims {
			return claims.WithAudience("https://other.example.com/mcp")
		}),
	},
	{
		name:       "missing scope",
		wantStatus: http.StatusForbidden,
		modify:     withNewToken(func(claims loadtest.Claims) loadtest.Claims { return claims.WithScopes("files:read") }),
	},
	{
		name:       "missing a tool's scope",
		wantStatus: http.StatusForbidden,
		modify:     func(_ *cluster, call *mcpCall) { call.tool = "write_file" },
	},
	{
		name:       "denied tool",
		wantStatus: http.StatusForbidden,
		modify:     func(_ *cluster, call *mcpCall) { call.tool = "drop_table" },
	},
	{
		name:       "alg none",
		wantStatus: http.StatusUnauthorized,
		modify: func(c *cluster, call *mcpCall) {
			call.token = loadtest.UnsignedToken(c.issuer.NewClaims(call.subject))
		},
	},
	{
		name:       "foreign issuer",
		wantStatus: http.StatusUnauthorized,
		modify: func(c *cluster, call *mcpCall) {
			call.token = c.unpublishedKey.Sign(c.foreignIssuer.NewClaims(call.subject))
		},
	},
	{
		name:       "unsealed session",
		wantStatus: http.StatusNotFound,
		modify:     func(_ *cluster, call *mcpCall) { call.session = call.subject + "@a" },
	},
	{
		name:       "another user's session",
		wantStatus: http.StatusNotFound,
		modify: func(c *cluster, call *mcpCall) {
			call.subject = "other-" + call.subject
			newTokenKind.modify(c, call)
		},
	},
	{
		name:       "wrong key",
		wantStatus: http.StatusUnauthorized,
		modify: func(c *cluster, call *mcpCall) {
			call.token = c.unpublishedKey.WithID(c.keys.Load().current.ID).Sign(c.issuer.NewClaims(call.subject))
		},
	},
}

// unknownKeyKinds are requests whose tokens name a key that the instances do not have. They have
// their own senders, because each request waits for jwks_cooldown to pass and would slow the others.
var unknownKeyKinds = []*requestKind{
	{
		name:        "unknown kid",
		wantStatus:  http.StatusUnauthorized,
		needsIssuer: true,
		modify: func(c *cluster, call *mcpCall) {
			call.token = c.unpublishedKey.WithID(rand.Text()).Sign(c.issuer.NewClaims(call.subject))
		},
	},
	{
		name:        "retired key",
		wantStatus:  http.StatusUnauthorized,
		needsIssuer: true,
		modify: func(c *cluster, call *mcpCall) {
			call.token = c.keys.Load().retired.Sign(c.issuer.NewClaims(call.subject))
		},
	},
}

// withNewToken returns a modify function that gives the call a new access token, signed with the
// issuer's current key. editClaims receives valid claims, and returns the claims to sign.
func withNewToken(editClaims func(loadtest.Claims) loadtest.Claims) func(*cluster, *mcpCall) {
	return func(c *cluster, call *mcpCall) {
		call.token = c.keys.Load().current.Sign(editClaims(c.issuer.NewClaims(call.subject)))
	}
}

// forgeIdentityHeaders gives the call identity headers with forgedValue, which mcp_auth must remove
// or replace before the upstream sees them.
func forgeIdentityHeaders(_ *cluster, call *mcpCall) {
	call.header = http.Header{}
	for _, name := range []string{"X-Auth-Subject", "X_Auth_Subject", "X-Auth-Issuer", "X-Auth-Scopes", "X-Auth-Role"} {
		call.header[name] = []string{forgedValue}
	}
}

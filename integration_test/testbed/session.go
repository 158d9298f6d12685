package testbed

import (
	"cmp"
	"net/http"
	"testing"

	"github.com/caddymcpauth/caddy-mcp-auth/integration_test/testbed/assert"
)

const (
	// SessionHeader is the header that carries an MCP session ID.
	SessionHeader = "Mcp-Session-Id"

	// UpstreamSessionID is the ID that SessionServer gives every session, before the plugin seals it.
	UpstreamSessionID = "the-upstream's-own-ID"
)

// SessionServer is a handler for the upstream. It echoes the request's session ID, or starts a
// session with UpstreamSessionID if the request has none.
var SessionServer = http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
	w.Header().Set(SessionHeader, cmp.Or(r.Header.Get(SessionHeader), UpstreamSessionID))
	RespondJSON(emptyResult)(w, r)
})

// BeginSession makes SessionServer the upstream's handler, starts a session with the access token,
// and returns the session ID that the client receives.
func (b *Bed) BeginSession(t *testing.T, token string) string {
	t.Helper()
	b.Upstream.SetHandler(SessionServer)
	got := b.Want(t, 200, Request{Token: token})
	return got.Header.Get(SessionHeader)
}

// InSession returns a request with this HTTP method and access token, and with one session header
// for each of sessionIDs.
func InSession(method, token string, sessionIDs ...string) Request {
	return Request{Method: method, Token: token, Header: http.Header{SessionHeader: sessionIDs}}
}

// WantSessionWorks checks that a request in a session from BeginSession is admitted, that the
// client gets the same session ID back, and that the upstream sees its own ID.
func (b *Bed) WantSessionWorks(t *testing.T, token, sessionID string) {
	t.Helper()
	got := b.Want(t, 200, InSession("POST", token, sessionID))
	forwarded := b.Upstream.LastRequest()
	assert.Equal(t, "the echoed ID", got.Header.Get(SessionHeader), sessionID)
	assert.Equal(t, "the upstream's ID", forwarded.Header.Get(SessionHeader), UpstreamSessionID)
}

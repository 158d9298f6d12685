package testbed

import (
	"cmp"
	"net/http"
	"testing"

	"github.com/caddymcpauth/caddy-mcp-auth/integration_test/testbed/assert"
)

const SessionHeader, UpstreamSessionID = "Mcp-Session-Id", "the-upstream's-own-ID"

// SessionServer starts a session, or echoes the one that it is given.
var SessionServer = http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
	w.Header().Set(SessionHeader, cmp.Or(r.Header.Get(SessionHeader), UpstreamSessionID))
	RespondJSON(`{"jsonrpc":"2.0","id":1,"result":{}}`)(w, r)
})

func (b *Bed) BeginSession(t *testing.T, token string) string {
	t.Helper()
	b.Upstream.SetHandler(SessionServer)
	return b.Want(t, 200, Request{Token: token}).Header.Get(SessionHeader)
}

func InSession(method, token string, ids ...string) Request {
	return Request{Method: method, Token: token, Header: http.Header{SessionHeader: ids}}
}

func (b *Bed) WantSessionWorks(t *testing.T, token, id string) {
	t.Helper()
	assert.Equal(t, "the echoed ID", b.Want(t, 200, InSession("POST", token, id)).Header.Get(SessionHeader), id)
	assert.Equal(t, "the upstream's ID", b.Upstream.LastRequest().Header.Get(SessionHeader), UpstreamSessionID)
}

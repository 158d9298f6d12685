package mcpauth

import (
	"crypto/tls"
	"fmt"
	"net/http"
	"net/http/httptest"
	"strings"
	"testing"

	"github.com/caddyserver/caddy/v2"
	"github.com/caddyserver/caddy/v2/modules/caddyhttp"
)

// This test calls the handler directly and not through a real Caddy, because no Go client sends a
// POST as TLS early data.
func TestMatchRuleRefusesTLSEarlyDataWith425(t *testing.T) {
	handler := loadHandler(t, newContext(t), fmt.Appendf(nil, `{
		"resource": %q,
		"issuers": [{"url": %q}],
		"session_binding": "off",
		"policy": {"tools": [{"pattern": "x", "public": true, "match": {"client_ip": {"ranges": ["192.0.2.0/24"]}}}]}
	}`, testResource, testIssuer))
	defer func() { _ = handler.Cleanup() }()

	for handshakeComplete, want := range map[bool]int{false: http.StatusTooEarly, true: http.StatusOK} {
		w := httptest.NewRecorder()
		r := httptest.NewRequest(http.MethodPost, testResource, strings.NewReader(toolCall))
		r.Header.Set("Content-Type", "application/json")
		r.TLS = &tls.ConnectionState{HandshakeComplete: handshakeComplete}
		r = caddyhttp.PrepareRequest(r, caddy.NewReplacer(), w, new(caddyhttp.Server))

		err := handler.ServeHTTP(w, r, respondOK)
		if err != nil || w.Code != want {
			t.Errorf("handshake complete %v: got %d and %v, want %d", handshakeComplete, w.Code, err, want)
		}
	}
}

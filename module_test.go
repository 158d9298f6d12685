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

// No Go client sends a POST as early data, so this has no real Caddy.
func TestMatchRuleRefusesTLSEarlyDataWith425(t *testing.T) {
	module, err := newContext(t).LoadModuleByID("http.handlers.mcp_auth", fmt.Appendf(nil, `{"resource":%q,"issuers":[{"url":%q}],"session_binding":"off",
		"policy":{"tools":[{"pattern":"x","public":true,"match":{"client_ip":{"ranges":["192.0.2.0/24"]}}}]}}`, testResource, testIssuer))
	if err != nil {
		t.Fatal(err)
	}
	h := module.(*Handler)
	defer func() { _ = h.Cleanup() }()
	for complete, want := range map[bool]int{false: http.StatusTooEarly, true: http.StatusOK} {
		w, r := httptest.NewRecorder(), httptest.NewRequest(http.MethodPost, testResource, strings.NewReader(`{"id":1,"method":"tools/call","params":{"name":"x"}}`))
		r.Header.Set("Content-Type", "application/json")
		r.TLS = &tls.ConnectionState{HandshakeComplete: complete}
		err := h.ServeHTTP(w, caddyhttp.PrepareRequest(r, caddy.NewReplacer(), w, new(caddyhttp.Server)), caddyhttp.HandlerFunc(func(http.ResponseWriter, *http.Request) error { return nil }))
		if err != nil || w.Code != want {
			t.Errorf("handshake complete %v: got %d and %v, want %d", complete, w.Code, err, want)
		}
	}
}

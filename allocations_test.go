package mcpauth

import (
	"fmt"
	"io"
	"net/http"
	"net/http/httptest"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"github.com/caddyserver/caddy/v2"
	"github.com/caddyserver/caddy/v2/modules/caddyhttp"
	"github.com/golang-jwt/jwt/v5"
)

// statusRecorder is a ResponseWriter that keeps only the status.
type statusRecorder struct {
	header http.Header
	status int
}

func (w *statusRecorder) Header() http.Header         { return w.header }
func (w *statusRecorder) WriteHeader(status int)      { w.status = status }
func (w *statusRecorder) Write(p []byte) (int, error) { return io.Discard.Write(p) }

// cachedTokenRequests returns a maker of calls, which does what Caddy's server would beforehand. The token is cached by then.
func cachedTokenRequests(t testing.TB, options string) func() func() {
	keyFile := filepath.Join(t.TempDir(), "keys.json")
	writeJWKS(t, keyFile, 0)
	module, err := newContext(t).LoadModuleByID("http.handlers.mcp_auth", fmt.Appendf(nil,
		`{"resource":%q,"issuers":[{"url":%q,"jwks_file":%q}],"scopes":["a"],"secret":"0123456789abcdef"%s}`, testResource, testIssuer, keyFile, options))
	if err != nil {
		t.Fatal(err)
	}
	h := module.(*Handler)
	t.Cleanup(func() { _ = h.Cleanup() })
	raw := signToken(t, 0, jwt.MapClaims{"iss": testIssuer, "aud": testResource, "sub": "1", "client_id": "c", "scope": "a", "exp": time.Now().Add(time.Hour).Unix()})
	next := caddyhttp.HandlerFunc(func(w http.ResponseWriter, _ *http.Request) error {
		w.WriteHeader(http.StatusOK)
		return nil
	})
	server := new(caddyhttp.Server)
	prepare := func() func() {
		w, r := &statusRecorder{header: http.Header{}}, httptest.NewRequest(http.MethodPost, testResource, strings.NewReader(`{"id":1,"method":"tools/call","params":{"name":"x"}}`))
		r.Header = http.Header{"Content-Type": {"application/json"}, "Authorization": {"Bearer " + raw}}
		r = caddyhttp.PrepareRequest(r, caddy.NewReplacer(), w, server)
		return func() {
			if err := h.ServeHTTP(w, r, next); err != nil || w.status != http.StatusOK {
				t.Fatal(w.status, err)
			}
		}
	}
	prepare()()
	return prepare
}

func TestACachedTokenCostsAtMostEightAllocations(t *testing.T) {
	const runs = 200
	prepare, calls := cachedTokenRequests(t, ""), make(chan func(), runs+1)
	for range cap(calls) {
		calls <- prepare()
	}
	if got := testing.AllocsPerRun(runs, func() { (<-calls)() }); got > 8 {
		t.Errorf("got %v", got)
	}
}

func BenchmarkCachedToken(b *testing.B) {
	for name, options := range map[string]string{"plain": "", "policy": `,"policy":{"tools":[{"pattern":"x","scopes":["a"]}]}`} {
		b.Run(name, func(b *testing.B) {
			prepare, calls := cachedTokenRequests(b, options), make([]func(), 256)
			for i := 0; i < b.N; i++ {
				if i%len(calls) == 0 {
					b.StopTimer()
					for j := range calls {
						calls[j] = prepare()
					}
					b.StartTimer()
				}
				calls[i%len(calls)]()
			}
		})
	}
}

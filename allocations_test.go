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

// statusRecorder is a ResponseWriter that discards the body, so that it adds little to a
// measurement.
type statusRecorder struct {
	header http.Header
	status int
}

func (w *statusRecorder) Header() http.Header         { return w.header }
func (w *statusRecorder) WriteHeader(status int)      { w.status = status }
func (w *statusRecorder) Write(p []byte) (int, error) { return io.Discard.Write(p) }

// prepareRequest does the work that Caddy's server does before it calls a handler. It returns a
// function that serves r once and requires a 200, so that only the handler's own work is measured.
func prepareRequest(t testing.TB, handler *Handler, server *caddyhttp.Server, r *http.Request) (serve func()) {
	w := &statusRecorder{header: http.Header{}}
	r = caddyhttp.PrepareRequest(r, caddy.NewReplacer(), w, server)
	return func() {
		if err := handler.ServeHTTP(w, r, respondOK); err != nil || w.status != http.StatusOK {
			t.Fatal(w.status, err)
		}
	}
}

// benchmarkRequests times b.N requests. prepare(i) returns the function that serves request i, and
// is called in batches while the timer is stopped.
func benchmarkRequests(b *testing.B, prepare func(i int) (serve func())) {
	batch := make([]func(), 256)
	b.ResetTimer()
	for i := 0; i < b.N; i++ {
		if i%len(batch) == 0 {
			b.StopTimer()
			for j := range batch {
				batch[j] = prepare(i + j)
			}
			b.StartTimer()
		}
		batch[i%len(batch)]()
	}
}

// cachedTokenRequests loads a handler and returns a function that prepares one more request for it,
// as prepareRequest does. All the requests have the same access token, which is already cached.
// extraJSON is appended to the fields of the handler's config, and so is empty or starts with a
// comma.
func cachedTokenRequests(t testing.TB, extraJSON string) (prepare func() (serve func())) {
	keyFile := filepath.Join(t.TempDir(), "keys.json")
	writeJWKS(t, keyFile, 0)
	handler := loadHandler(t, newContext(t), fmt.Appendf(nil,
		`{"resource":%q,"issuers":[{"url":%q,"jwks_file":%q}],"scopes":["a"],"secret":"0123456789abcdef"%s}`,
		testResource, testIssuer, keyFile, extraJSON))
	t.Cleanup(func() { _ = handler.Cleanup() })

	accessToken := signToken(t, 0, jwt.MapClaims{
		"iss":       testIssuer,
		"aud":       testResource,
		"sub":       "1",
		"client_id": "c",
		"scope":     "a",
		"exp":       time.Now().Add(time.Hour).Unix(),
	})
	server := new(caddyhttp.Server)
	prepare = func() func() {
		r := httptest.NewRequest(http.MethodPost, testResource, strings.NewReader(toolCall))
		r.Header = http.Header{"Content-Type": {"application/json"}, "Authorization": {"Bearer " + accessToken}}
		return prepareRequest(t, handler, server, r)
	}

	fillCache := prepare()
	fillCache()
	return prepare
}

func TestACachedTokenCostsAtMostEightAllocations(t *testing.T) {
	const runs = 200
	prepare := cachedTokenRequests(t, "")
	requests := make(chan func(), runs+1) // AllocsPerRun makes one extra run to warm up.
	for range cap(requests) {
		requests <- prepare()
	}

	allocations := testing.AllocsPerRun(runs, func() {
		serve := <-requests
		serve()
	})
	if allocations > 8 {
		t.Errorf("got %v allocations", allocations)
	}
}

func BenchmarkCachedToken(b *testing.B) {
	for name, extraJSON := range map[string]string{
		"plain":  "",
		"policy": `,"policy":{"tools":[{"pattern":"x","scopes":["a"]}]}`,
	} {
		b.Run(name, func(b *testing.B) {
			prepare := cachedTokenRequests(b, extraJSON)
			benchmarkRequests(b, func(int) func() { return prepare() })
		})
	}
}

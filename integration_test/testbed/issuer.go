package testbed

import (
	"maps"
	"net/http"
	"net/http/httptest"
	"sync"
	"testing"

	"github.com/golang-jwt/jwt/v5"

	"github.com/caddymcpauth/caddy-mcp-auth/internal/dev/devissuer"
)

// Issuer is the development issuer, with a count of its requests and paths that a test can take over.
type Issuer struct {
	*devissuer.Issuer
	URL string

	mu       sync.Mutex
	requests map[string]int
	handlers map[string]http.HandlerFunc
}

func NewIssuer(t *testing.T) *Issuer {
	t.Helper()
	i := &Issuer{requests: map[string]int{}, handlers: map[string]http.HandlerFunc{}}
	server := httptest.NewUnstartedServer(i)
	i.URL = "http://" + server.Listener.Addr().String()
	i.Issuer = Must(devissuer.New(i.URL))
	server.Start()
	t.Cleanup(func() { server.CloseClientConnections(); server.Close() })
	return i
}

func (i *Issuer) ServeHTTP(w http.ResponseWriter, r *http.Request) {
	i.mu.Lock()
	i.requests[r.URL.Path]++
	i.requests["*"]++
	handler := i.handlers[r.URL.Path]
	if handler == nil {
		handler = i.handlers["*"]
	}
	i.mu.Unlock()
	if handler == nil {
		handler = i.Issuer.ServeHTTP
	}
	handler(w, r)
}

// Handle takes over a path, or every path with "*". A nil handler gives it back.
func (i *Issuer) Handle(path string, handler http.HandlerFunc) {
	i.mu.Lock()
	defer i.mu.Unlock()
	i.handlers[path] = handler
}

// RequestCount returns how many requests a path has had, or all paths with "*".
func (i *Issuer) RequestCount(path string) int {
	i.mu.Lock()
	defer i.mu.Unlock()
	return i.requests[path]
}

func (i *Issuer) Token(audience string, claims jwt.MapClaims) string {
	all := jwt.MapClaims{"aud": audience, "sub": "user-1", "client_id": "client-1"}
	maps.Copy(all, claims)
	return Must(i.Mint(all))
}

const IssuerMetadataPath = "/.well-known/oauth-authorization-server"

package testbed

import (
	"net/http"
	"net/http/httptest"
	"sync"
	"testing"

	"github.com/caddymcpauth/caddy-mcp-auth/internal/dev/devissuer"
)

// IssuerMetadataPath is the well-known path of authorization server metadata (RFC 8414 section 3).
const IssuerMetadataPath = "/.well-known/oauth-authorization-server"

// allPaths stands for every path in Issuer.Handle and Issuer.RequestCount.
const allPaths = "*"

// Issuer is the development authorization server, running on loopback. It counts its requests, and
// lets a test replace the handler of any path.
type Issuer struct {
	*devissuer.Issuer

	// URL is the issuer identifier, and the address of the server.
	URL string

	// mu guards both maps, which are keyed by a path or by allPaths.
	mu            sync.Mutex
	requestCounts map[string]int
	handlers      map[string]http.HandlerFunc
}

// NewIssuer starts an issuer with a signing key of its own. It stops when the test ends.
func NewIssuer(t *testing.T) *Issuer {
	t.Helper()
	i := &Issuer{
		requestCounts: map[string]int{},
		handlers:      map[string]http.HandlerFunc{},
	}
	server := httptest.NewUnstartedServer(i)
	i.URL = "http://" + server.Listener.Addr().String()
	i.Issuer = Must(devissuer.New(i.URL))
	server.Start()
	closeAtCleanup(t, server)
	return i
}

// ServeHTTP counts the request, and serves it with the first of these that exists: the test's
// handler for its path, the test's handler for all paths, and the development issuer.
func (i *Issuer) ServeHTTP(w http.ResponseWriter, r *http.Request) {
	i.mu.Lock()
	i.requestCounts[r.URL.Path]++
	i.requestCounts[allPaths]++
	handler := i.handlers[r.URL.Path]
	if handler == nil {
		handler = i.handlers[allPaths]
	}
	i.mu.Unlock()

	if handler == nil {
		handler = i.Issuer.ServeHTTP
	}
	handler(w, r)
}

// Handle replaces the handler of a path or, with "*", of every path that has no replacement of its
// own. A nil handler undoes the replacement.
func (i *Issuer) Handle(path string, handler http.HandlerFunc) {
	i.mu.Lock()
	defer i.mu.Unlock()
	i.handlers[path] = handler
}

// RequestCount returns how many requests the issuer has received for a path or, with "*", in all.
func (i *Issuer) RequestCount(path string) int {
	i.mu.Lock()
	defer i.mu.Unlock()
	return i.requestCounts[path]
}

// Package devissuer is an OAuth authorization server that cmd/demo and the integration tests use as
// an external issuer. It has one user and no passwords, so anyone who can reach it can get an access
// token. Serve it only on loopback.
package devissuer

import (
	"fmt"
	"net/http"
	"net/url"
	"strings"
	"sync"
	"time"

	"github.com/caddymcpauth/caddy-mcp-auth/internal/oauth"
)

// User is the issuer's only user, and so the subject of every login.
const User = "demo-user"

// Registration is open to anyone, so everything that a caller can make the issuer store has a size
// limit and a lifetime. A full table drops its oldest entry.
const (
	maxClients       = 1000
	maxCodes         = 1000
	maxRefreshTokens = 1000
	maxBodyBytes     = 16 << 10
	maxQueryBytes    = 8 << 10

	clientLifetime       = 30 * 24 * time.Hour
	codeLifetime         = time.Minute
	refreshTokenLifetime = 24 * time.Hour
	defaultTokenLifetime = time.Hour
)

// Issuer is the authorization server. It is safe for concurrent use.
type Issuer struct {
	url    string
	routes map[string]http.Handler

	clients       *table[client]
	codes         *table[authorizationRequest]
	refreshTokens *table[grant]

	mu sync.Mutex
	// keys are the published signing keys, oldest first. The last one signs new tokens.
	keys          []signingKey
	tokenLifetime time.Duration
}

// New returns an issuer with one new RS256 key. issuerURL is the issuer identifier, which is used
// byte for byte and may have a path or a trailing slash. The issuer routes by the whole request
// path, so mount it at the root of its host.
func New(issuerURL string) (*Issuer, error) {
	parsed, err := url.Parse(issuerURL)
	if err != nil || !isWebURL(parsed) || strings.ContainsAny(issuerURL, "?#") {
		return nil, fmt.Errorf("issuer %q must be an http or https URL with no query or fragment", issuerURL)
	}

	i := &Issuer{
		url:           issuerURL,
		clients:       newTable[client](maxClients, clientLifetime),
		codes:         newTable[authorizationRequest](maxCodes, codeLifetime),
		refreshTokens: newTable[grant](maxRefreshTokens, refreshTokenLifetime),
		tokenLifetime: defaultTokenLifetime,
	}
	i.registerRoutes(strings.TrimSuffix(parsed.Path, "/"))
	if err := i.Rotate(); err != nil {
		return nil, err
	}
	return i, nil
}

// registerRoutes sets up the endpoints under path, which is the path of the issuer identifier with
// no trailing slash. It uses a map, because http.ServeMux would interpret that path as a pattern.
func (i *Issuer) registerRoutes(path string) {
	discovery := oauth.Endpoint(http.MethodGet, i.serveDiscovery)
	i.routes = map[string]http.Handler{
		path + "/jwks":     oauth.Endpoint(http.MethodGet, i.serveKeys),
		path + "/register": oauth.Endpoint(http.MethodPost, i.serveRegister),
		path + "/token":    oauth.Endpoint(http.MethodPost, i.serveToken),
		// Another site must not be able to press Allow for the user.
		path + "/authorize": http.NewCrossOriginProtection().Handler(http.HandlerFunc(i.serveAuthorize)),
	}

	// RFC 8414 puts the well-known segment before the issuer's path, and OpenID Connect Discovery
	// puts it after. MCP clients try all three of these URLs.
	i.routes["/.well-known/oauth-authorization-server"+path] = discovery
	i.routes["/.well-known/openid-configuration"+path] = discovery
	i.routes[path+"/.well-known/openid-configuration"] = discovery
}

// URL returns the issuer identifier.
func (i *Issuer) URL() string { return i.url }

// ServeHTTP serves the metadata, the key set, and the registration, authorization and token
// endpoints. It limits the size of each request's query and body.
func (i *Issuer) ServeHTTP(w http.ResponseWriter, r *http.Request) {
	handler, ok := i.routes[r.URL.Path]
	if !ok {
		// Browser clients probe several discovery URLs, and need to see the 404.
		w.Header().Set("Access-Control-Allow-Origin", "*")
		http.NotFound(w, r)
		return
	}
	if len(r.URL.RawQuery) > maxQueryBytes {
		http.Error(w, "the query is too long", http.StatusRequestURITooLong)
		return
	}

	w.Header().Set("Cache-Control", "no-store")
	http.MaxBytesHandler(handler, maxBodyBytes).ServeHTTP(w, r)
}

// isWebURL reports whether u is an http or https URL with a host.
func isWebURL(u *url.URL) bool {
	return (u.Scheme == "http" || u.Scheme == "https") && u.Hostname() != ""
}

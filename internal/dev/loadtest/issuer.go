// Package loadtest has the code that cmd/bench and cmd/soak share: an issuer whose access tokens are
// signed directly, with no login, and functions that start and inspect a Caddy on loopback.
package loadtest

import (
	"encoding/json"
	"fmt"
	"net/http"
	"net/http/httptest"
	"sync/atomic"
	"time"

	"github.com/MicahParks/jwkset"
	"github.com/golang-jwt/jwt/v5"
)

// Resource and Scopes are the audience and the scope claim of a valid access token. Resource is only
// an identifier, and nothing connects to its host.
const (
	Resource = "https://mcp.example.com/mcp"
	Scopes   = "mcp:use files:read"
)

// tokenLifetime is the time for which an access token is valid.
const tokenLifetime = 12 * time.Hour

// Issuer is an issuer on loopback that serves only its metadata and its key set. It has no token
// endpoint, because callers sign their own access tokens with a Key.
type Issuer struct {
	*httptest.Server
	// Calls counts the requests that the issuer has received.
	Calls atomic.Int64
	// Down simulates an outage. While it is true, the issuer aborts every request with no response.
	Down atomic.Bool

	keys atomic.Pointer[jwkset.JWKSMarshal]
}

// NewIssuer starts an issuer that publishes the given keys. The caller must close it.
func NewIssuer(keys ...*Key) *Issuer {
	i := new(Issuer)
	i.Publish(keys...)
	i.Server = httptest.NewServer(http.HandlerFunc(i.serve))
	return i
}

// Publish replaces the issuer's key set with the public halves of the given keys.
func (i *Issuer) Publish(keys ...*Key) {
	var set jwkset.JWKSMarshal
	for _, key := range keys {
		set.Keys = append(set.Keys, key.public)
	}
	i.keys.Store(&set)
}

// KeysURL returns the URL of the issuer's key set, which is its jwks_uri.
func (i *Issuer) KeysURL() string { return i.URL + "/jwks" }

// serve counts the request, and serves the key set at /jwks and the metadata at every other path.
func (i *Issuer) serve(w http.ResponseWriter, r *http.Request) {
	i.Calls.Add(1)
	if i.Down.Load() {
		panic(http.ErrAbortHandler)
	}

	w.Header().Set("Content-Type", "application/json")
	// A write fails only if the client has disconnected.
	if r.URL.Path == "/jwks" {
		_ = json.NewEncoder(w).Encode(i.keys.Load())
	} else {
		_, _ = fmt.Fprintf(w, `{"issuer":%q,"jwks_uri":%q}`, "http://"+r.Host, "http://"+r.Host+"/jwks")
	}
}

// Claims are the claims of a JWT access token (RFC 9068 section 2.2).
type Claims struct {
	jwt.RegisteredClaims
	// Audience replaces the embedded list with a single string, which is how most issuers write it.
	Audience string `json:"aud"`
	ClientID string `json:"client_id"`
	Scope    string `json:"scope"`
	// Padding has no meaning, and only makes the token larger.
	Padding string `json:"padding,omitempty"`
}

// lastTokenID is the counter from which each token's jti claim is made.
var lastTokenID atomic.Int64

// NewClaims returns the claims of a valid access token for subject. Each call uses a new jti, so no two
// tokens are equal.
func (i *Issuer) NewClaims(subject string) Claims {
	now := time.Now()
	return Claims{
		RegisteredClaims: jwt.RegisteredClaims{
			Issuer:    i.URL,
			Subject:   subject,
			ID:        fmt.Sprintf("%032x", lastTokenID.Add(1)),
			IssuedAt:  jwt.NewNumericDate(now),
			ExpiresAt: jwt.NewNumericDate(now.Add(tokenLifetime)),
		},
		Audience: Resource,
		ClientID: "load-client",
		Scope:    Scopes,
	}
}

// Expired returns a copy of the claims that expired an hour ago, which is well beyond the default
// leeway for clock skew.
func (c Claims) Expired() Claims {
	c.ExpiresAt = jwt.NewNumericDate(time.Now().Add(-time.Hour))
	return c
}

// WithAudience returns a copy of the claims with the given audience.
func (c Claims) WithAudience(audience string) Claims {
	c.Audience = audience
	return c
}

// WithScopes returns a copy of the claims with the given space-separated scopes.
func (c Claims) WithScopes(scopes string) Claims {
	c.Scope = scopes
	return c
}

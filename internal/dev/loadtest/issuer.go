// Package loadtest holds what the benchmark and the soak share: an issuer whose
// tokens are cheap to mint, and ways to start and inspect a Caddy on loopback.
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

// What good tokens are for. Nothing connects to the resource's host.
const (
	Resource = "https://mcp.example.com/mcp"
	Scopes   = "mcp:use files:read"
)

// Issuer serves discovery and keys on loopback, and counts the calls to it.
type Issuer struct {
	*httptest.Server
	Calls atomic.Int64
	Down  atomic.Bool // while set, it hangs up on every call

	keys atomic.Pointer[jwkset.JWKSMarshal]
}

// NewIssuer starts an issuer that publishes keys.
func NewIssuer(keys ...*Key) *Issuer {
	i := new(Issuer)
	i.Publish(keys...)
	i.Server = httptest.NewServer(http.HandlerFunc(i.serve))
	return i
}

// Publish replaces the published keys.
func (i *Issuer) Publish(keys ...*Key) {
	var set jwkset.JWKSMarshal
	for _, key := range keys {
		set.Keys = append(set.Keys, key.public)
	}
	i.keys.Store(&set)
}

// KeysURL returns where the keys are published.
func (i *Issuer) KeysURL() string { return i.URL + "/jwks" }

func (i *Issuer) serve(w http.ResponseWriter, r *http.Request) {
	i.Calls.Add(1)
	if i.Down.Load() {
		panic(http.ErrAbortHandler)
	}
	w.Header().Set("Content-Type", "application/json")
	// A write fails only if the caller has gone.
	if r.URL.Path == "/jwks" {
		_ = json.NewEncoder(w).Encode(i.keys.Load())
	} else {
		_, _ = fmt.Fprintf(w, `{"issuer":%q,"jwks_uri":%q}`, "http://"+r.Host, "http://"+r.Host+"/jwks")
	}
}

// Claims are those of an RFC 9068 access token.
type Claims struct {
	jwt.RegisteredClaims
	Audience string `json:"aud"` // a string, as most issuers write it
	ClientID string `json:"client_id"`
	Scope    string `json:"scope"`
	Padding  string `json:"padding,omitempty"`
}

var lastTokenID atomic.Int64

// Claims returns the claims of a good token that differs from all others.
func (i *Issuer) Claims(subject string) Claims {
	now := time.Now()
	return Claims{
		RegisteredClaims: jwt.RegisteredClaims{
			Issuer: i.URL, Subject: subject, ID: fmt.Sprintf("%032x", lastTokenID.Add(1)),
			IssuedAt: jwt.NewNumericDate(now), ExpiresAt: jwt.NewNumericDate(now.Add(12 * time.Hour)),
		},
		Audience: Resource, ClientID: "load-client", Scope: Scopes,
	}
}

// Expired returns the claims with an expiry well past any leeway.
func (c Claims) Expired() Claims {
	c.ExpiresAt = jwt.NewNumericDate(time.Now().Add(-time.Hour))
	return c
}

// For returns the claims with another audience.
func (c Claims) For(audience string) Claims {
	c.Audience = audience
	return c
}

// Granting returns the claims with other scopes.
func (c Claims) Granting(scopes string) Claims {
	c.Scope = scopes
	return c
}

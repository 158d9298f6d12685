// Package dpop checks DPoP proofs (RFC 9449).
package dpop

import (
	"crypto/sha256"
	"encoding/base64"
	"errors"
	"fmt"
	"net/url"
	"slices"
	"strings"
	"time"

	"github.com/caddymcpauth/caddy-mcp-auth/internal/oauth/token"
	"github.com/caddymcpauth/caddy-mcp-auth/internal/weburl"
)

// Window is how far a proof's iat may be from now, either way.
const Window = time.Minute

const maxProofSize = 8 << 10

// ErrWrongKey is the error for a sound proof by a key that the token is not bound to.
var ErrWrongKey = errors.New("the proof's key is not the one in the token's cnf.jkt")

// Request is what a proof must be for.
type Request struct {
	Method     string
	Origin     string // as weburl.Origin writes it
	Path       string // decoded
	Token      token.Digest
	Thumbprint string // the token's cnf.jkt
}

// Proof holds what is left to check of a proof: that it is new, and its nonce.
type Proof struct {
	ID, Nonce string
}

// Check makes the checks of section 4.3 on a request's DPoP headers, but for the
// nonce and replay. The numbers in the comments are that section's.
func Check(headers []string, r Request) (Proof, error) {
	if len(headers) != 1 { // 1
		return Proof{}, fmt.Errorf("the request has %d DPoP headers, not one", len(headers))
	}
	if len(headers[0]) > maxProofSize {
		return Proof{}, errors.New("the proof is larger than 8 KiB")
	}
	t, err := token.Parse(headers[0]) // 2
	if err != nil {
		return Proof{}, fmt.Errorf("the proof is not a JWT: %w", err)
	}
	if err := checkClaims(t.Claims, r); err != nil {
		return Proof{}, err
	}
	if err := checkHeaderAndSignature(t, r.Thumbprint); err != nil {
		return Proof{}, err
	}
	return Proof{ID: t.Claims.FirstString("jti"), Nonce: t.Claims.FirstString("nonce")}, nil
}

func checkClaims(claims token.Claims, r Request) error {
	method, target := claims.FirstString("htm"), claims.FirstString("htu")
	issued, err := claims.Time("iat")
	switch {
	case claims.FirstString("jti") == "", err != nil, issued.IsZero(): // 3
		return errors.New("the proof lacks jti or iat")
	case method != r.Method: // 8
		return fmt.Errorf("the proof's htm is %.20q, not %q", method, r.Method)
	case !r.matchesHTU(target): // 9
		target, _, _ = strings.Cut(target, "?")
		return fmt.Errorf("the proof's htu is %.100q, not %.100q", target, r.Origin+r.Path)
	case time.Since(issued).Abs() > Window: // 11
		return fmt.Errorf("the proof's iat is %s from now; at most %s is allowed", time.Until(issued).Round(time.Second), Window)
	case claims.FirstString("ath") != base64.RawURLEncoding.EncodeToString(r.Token[:]): // 12
		return errors.New("the proof's ath is not the hash of the access token")
	}
	return nil
}

// matchesHTU compares as RFC 3986 section 6.2 normalises, without query and fragment.
func (r Request) matchesHTU(htu string) bool {
	u, err := url.Parse(htu)
	return err == nil && u.User == nil && weburl.Origin(u) == r.Origin && (u.Path == r.Path || u.Path == "" && r.Path == "/")
}

func checkHeaderAndSignature(t *token.JWT, thumbprint string) error {
	switch {
	case t.Type != "dpop+jwt": // 4
		return fmt.Errorf("the proof's typ is %.20q, not dpop+jwt", t.Type)
	case !slices.Contains(token.Algorithms, t.Algorithm): // 5
		return fmt.Errorf("the proof's alg %.20q is not accepted", t.Algorithm)
	case t.Critical() != nil:
		return errors.New("the proof has a crit header")
	}
	members, err := token.ParseClaims(t.Header.Get("jwk"))
	if err != nil {
		return fmt.Errorf("the proof's jwk %w", err)
	}
	key, err := token.ParseKey(members) // 7
	if err != nil {
		return fmt.Errorf("the proof's jwk is unusable: %w", err)
	}
	// The thumbprint goes first, so that a thief of the token can't cost a signature check.
	if jwkThumbprint(members) != thumbprint { // 12
		return ErrWrongKey
	}
	if fitting := key.Marshal().ALG.String(); fitting != "" && fitting != t.Algorithm || !t.SignedBy(key.Key()) { // 6
		return errors.New("the proof's signature does not match its jwk")
	}
	return nil
}

// jwkThumbprint follows RFC 7638. A key that has been parsed has no character that needs escaping.
func jwkThumbprint(key token.Claims) string {
	names := []string{"crv", "kty", "x"}
	switch key.FirstString("kty") {
	case "RSA":
		names = []string{"e", "kty", "n"}
	case "EC":
		names = append(names, "y")
	}
	for i, name := range names {
		names[i] = `"` + name + `":"` + key.FirstString(name) + `"`
	}
	sum := sha256.Sum256([]byte("{" + strings.Join(names, ",") + "}"))
	return base64.RawURLEncoding.EncodeToString(sum[:])
}

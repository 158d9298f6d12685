// Package dpop verifies DPoP proofs (RFC 9449), with which a client shows that it has the private
// key that its access token is bound to. Check verifies a proof, Nonces checks its nonce, and
// ReplayCache refuses a proof that is used twice. Package step/possession calls all three.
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

// Window is how far a proof's iat may be from the current time, in either direction.
const Window = time.Minute

const maxProofSize = 8 << 10

// ErrWrongKey is the error for a proof whose key is not the one that the access token is bound to.
var ErrWrongKey = errors.New("the proof's key is not the one in the token's cnf.jkt")

// Request describes the HTTP request and the access token that a proof must match.
type Request struct {
	Method string

	// Origin is the resource's origin, in the form that weburl.Origin returns.
	Origin string

	// Path is the request's path, with its percent-encoding decoded.
	Path string

	// TokenDigest is the digest of the access token, which the proof's ath claim must equal.
	TokenDigest token.Digest

	// Thumbprint is the access token's cnf.jkt claim, which identifies the key it is bound to.
	Thumbprint string
}

// Proof holds the claims of a verified proof that the caller still has to check.
type Proof struct {
	// ID is the jti claim, for ReplayCache.MarkUsed.
	ID string

	// Nonce is the nonce claim, for Nonces.Check. It is "" if the proof has none.
	Nonce string
}

// Check verifies the values of a request's DPoP header as RFC 9449 section 4.3 requires, except for
// the nonce and for replay, which the caller checks with the returned Proof. The check numbers in
// this file's comments are those of the list in that section.
func Check(headerValues []string, request Request) (Proof, error) {
	if len(headerValues) != 1 { // check 1
		return Proof{}, fmt.Errorf("the request has %d DPoP headers, not one", len(headerValues))
	}
	if len(headerValues[0]) > maxProofSize {
		return Proof{}, errors.New("the proof is larger than 8 KiB")
	}
	proof, err := token.Parse(headerValues[0]) // check 2
	if err != nil {
		return Proof{}, fmt.Errorf("the proof is not a JWT: %w", err)
	}

	if err := checkClaims(proof.Claims, request); err != nil {
		return Proof{}, err
	}
	if err := checkHeaderAndSignature(proof, request.Thumbprint); err != nil {
		return Proof{}, err
	}
	return Proof{ID: proof.Claims.FirstString("jti"), Nonce: proof.Claims.FirstString("nonce")}, nil
}

// checkClaims returns an error unless a proof's claims have a jti, have an iat within Window of the
// current time, and match the request's method, URL and access token.
func checkClaims(claims token.Claims, request Request) error {
	htm := claims.FirstString("htm")
	htu := claims.FirstString("htu")
	issuedAt, err := claims.Time("iat")

	switch {
	case claims.FirstString("jti") == "", err != nil, issuedAt.IsZero(): // check 3
		return errors.New("the proof lacks jti or iat")
	case htm != request.Method: // check 8
		return fmt.Errorf("the proof's htm is %.20q, not %q", htm, request.Method)
	case !request.matchesHTU(htu): // check 9
		withoutQuery, _, _ := strings.Cut(htu, "?")
		return fmt.Errorf("the proof's htu is %.100q, not %.100q", withoutQuery, request.Origin+request.Path)
	case time.Since(issuedAt).Abs() > Window: // check 11
		return fmt.Errorf("the proof's iat is %s from now; at most %s is allowed", time.Until(issuedAt).Round(time.Second), Window)
	case claims.FirstString("ath") != base64.RawURLEncoding.EncodeToString(request.TokenDigest[:]): // check 12
		return errors.New("the proof's ath is not the hash of the access token")
	}
	return nil
}

// matchesHTU reports whether a proof's htu claim is the request's URL (RFC 9449 section 4.3). It
// ignores the case of the scheme and host, a default port, the query and the fragment. Paths are
// compared fully decoded, and an empty path counts as "/". An htu with user information never
// matches.
func (r Request) matchesHTU(htu string) bool {
	u, err := url.Parse(htu)
	if err != nil || u.User != nil || weburl.Origin(u) != r.Origin {
		return false
	}
	return u.Path == r.Path || u.Path == "" && r.Path == "/"
}

// checkHeaderAndSignature returns an error unless a proof has a valid DPoP header, the key in that
// header has the given thumbprint, and that key signed the proof.
func checkHeaderAndSignature(proof *token.JWT, thumbprint string) error {
	switch {
	case proof.Type != "dpop+jwt": // check 4
		return fmt.Errorf("the proof's typ is %.20q, not dpop+jwt", proof.Type)
	case !slices.Contains(token.Algorithms, proof.Algorithm): // check 5
		return fmt.Errorf("the proof's alg %.20q is not accepted", proof.Algorithm)
	case proof.Critical() != nil:
		return errors.New("the proof has a crit header")
	}

	members, err := token.ParseClaims(proof.Header.Get("jwk"))
	if err != nil {
		return fmt.Errorf("the proof's jwk %w", err)
	}
	key, err := token.ParseKey(members) // check 7
	if err != nil {
		return fmt.Errorf("the proof's jwk is unusable: %w", err)
	}

	// The thumbprint is compared first, so that someone who has stolen the access token can't make
	// the server verify signatures with keys of their own choice.
	if jwkThumbprint(members) != thumbprint { // check 12
		return ErrWrongKey
	}
	keyAlgorithm := key.Marshal().ALG.String()
	keyAllowsAlgorithm := keyAlgorithm == "" || keyAlgorithm == proof.Algorithm
	if !keyAllowsAlgorithm || !proof.IsSignedBy(key.Key()) { // check 6
		return errors.New("the proof's signature does not match its jwk")
	}
	return nil
}

// jwkThumbprint returns the SHA-256 thumbprint of a JWK (RFC 7638) in base64url. It does not escape
// the members as JSON, so token.ParseKey must have accepted the key, which rules out quotes and
// backslashes in them.
func jwkThumbprint(key token.Claims) string {
	// The thumbprint covers the members that the key's type requires, in alphabetical order.
	members := []string{"crv", "kty", "x"}
	switch key.FirstString("kty") {
	case "RSA":
		members = []string{"e", "kty", "n"}
	case "EC":
		members = append(members, "y")
	}

	for i, name := range members {
		members[i] = `"` + name + `":"` + key.FirstString(name) + `"`
	}
	sum := sha256.Sum256([]byte("{" + strings.Join(members, ",") + "}"))
	return base64.RawURLEncoding.EncodeToString(sum[:])
}

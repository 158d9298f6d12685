// Package token reads JWTs, their claims, and the public keys that sign them.
// It decides nothing about whom to trust.
package token

import (
	"crypto"
	"crypto/sha256"
	"encoding/base64"
	"errors"
	"fmt"
	"strings"

	"github.com/golang-jwt/jwt/v5"

	"github.com/caddymcpauth/caddy-mcp-auth/internal/rawjson"
)

// MaxSize is the largest token that is looked at, in bytes.
const MaxSize = 64 << 10

// Algorithms lists every signature algorithm that can be accepted. None is symmetric.
var Algorithms = []string{"RS256", "RS384", "RS512", "PS256", "PS384", "PS512", "ES256", "ES384", "ES512", "EdDSA"}

// Errors for tokens that only their issuer can read.
var (
	ErrOpaque    = errors.New("an opaque token")
	ErrEncrypted = errors.New("an encrypted token (JWE)")
)

// Digest stands for a token in caches, which so hold nothing that can be presented.
type Digest [sha256.Size]byte

// Sum returns a token's digest.
func Sum(raw string) Digest {
	var stackBuffer [1536]byte // spares most tokens a copy on the heap
	return sha256.Sum256(append(stackBuffer[:0], raw...))
}

// JWT is a signed token that has been taken apart, but not verified.
type JWT struct {
	Algorithm string
	KeyID     string
	Type      string // typ, in lower case and without "application/"
	Header    Claims
	Claims    Claims

	signingInput string
	signature    []byte
}

// Strict decoding gives each signature one spelling.
var base64url = base64.RawURLEncoding.Strict()

// Parse takes a JWT apart. Errors quote no part of it.
func Parse(raw string) (*JWT, error) {
	head, rest, _ := strings.Cut(raw, ".")
	payload, signature, _ := strings.Cut(rest, ".")
	header, err := decodeObject(head)
	dots := strings.Count(raw, ".")
	switch {
	case dots == 4 && err == nil:
		return nil, ErrEncrypted
	case dots < 2, err != nil && !strings.HasPrefix(head, "eyJ"): // `{"` in base64
		return nil, ErrOpaque
	case err != nil:
		return nil, fmt.Errorf("the header %w", err)
	case strings.Contains(raw, "\r") || strings.Contains(raw, "\n"): // which encoding/base64 passes over
		return nil, errors.New("the token has a line break")
	}

	t := &JWT{Header: header, signingInput: raw[:len(head)+1+len(payload)]}
	if t.Claims, err = decodeObject(payload); err != nil {
		return nil, fmt.Errorf("the payload %w", err)
	}
	if t.signature, err = base64url.DecodeString(signature); err != nil {
		return nil, errors.New("the signature is not base64url")
	}
	for _, name := range [...]string{"alg", "kid", "typ"} {
		if value := header.Get(name); !value.Absent() && value.Kind() != '"' {
			return nil, fmt.Errorf("the header's %s is not a string", name)
		}
	}
	t.Algorithm = canonicalAlgorithm(header.FirstString("alg"))
	t.KeyID = header.FirstString("kid")
	t.Type = strings.TrimPrefix(strings.ToLower(header.FirstString("typ")), "application/")
	return t, nil
}

func decodeObject(part string) (Claims, error) {
	data, err := base64url.DecodeString(part)
	if err != nil {
		return nil, errors.New("is not base64url")
	}
	return ParseClaims(data)
}

// canonicalAlgorithm maps RFC 9864's name for EdDSA on its one supported curve to the older name.
func canonicalAlgorithm(name string) string {
	if name == "Ed25519" {
		return "EdDSA"
	}
	return name
}

// SignedBy reports whether the signature is key's. The caller has checked the
// algorithm against its own list; a symmetric one never verifies, since no
// public key has the type that it needs.
func (t *JWT) SignedBy(key crypto.PublicKey) bool {
	method := jwt.GetSigningMethod(t.Algorithm)
	return method != nil && method.Verify(t.signingInput, t.signature, key) == nil
}

// Critical returns the header's crit. No extension is understood, so any value
// makes the token invalid (RFC 7515 section 4.1.11).
func (t *JWT) Critical() rawjson.Value { return t.Header.Get("crit") }

// FitsInHeader reports whether raw can be a token in an Authorization header:
// printable ASCII without spaces, and not too long.
func FitsInHeader(raw string) bool {
	for i := range len(raw) {
		if raw[i] <= ' ' || raw[i] > '~' {
			return false
		}
	}
	return raw != "" && len(raw) <= MaxSize
}

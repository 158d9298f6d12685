// Package token parses JWTs, their claims and scopes, and the public keys that verify them. It also
// generates and recognizes API keys. It makes no decision about which issuers or callers to trust:
// that is up to its callers, chiefly step/tokencheck, oauth/issuer, oauth/dpop, mcp_login and the
// commands in cli.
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

// MaxSize is the size of the largest token that is accepted, in bytes.
const MaxSize = 64 << 10

// Algorithms lists every signature algorithm that can be accepted. All of them are asymmetric.
var Algorithms = []string{"RS256", "RS384", "RS512", "PS256", "PS384", "PS512", "ES256", "ES384", "ES512", "EdDSA"}

// Parse returns these errors for tokens that only their issuer can read, and so need introspection.
var (
	ErrOpaque    = errors.New("an opaque token")
	ErrEncrypted = errors.New("an encrypted token (JWE)")
)

// Digest is the SHA-256 hash of a token. Caches use it as their key, so that they contain nothing
// that could be presented as the token.
type Digest [sha256.Size]byte

// Sum returns the digest of a token.
func Sum(raw string) Digest {
	// Most tokens fit in this buffer, which saves copying them to the heap.
	var stackBuffer [1536]byte
	return sha256.Sum256(append(stackBuffer[:0], raw...))
}

// JWT is a signed token that has been parsed. Its signature and claims have not been verified.
type JWT struct {
	Algorithm string
	KeyID     string

	// Type is the header's typ, in lower case and without the prefix "application/".
	Type string

	Header Claims
	Claims Claims

	// signingInput is the encoded header and payload, which the signature covers.
	signingInput string
	signature    []byte
}

// base64url decodes strictly, so that each signature has only one valid encoding.
var base64url = base64.RawURLEncoding.Strict()

const (
	// encodedObjectPrefix is how a JSON object, and so a JWT, normally begins in base64: `{"`.
	encodedObjectPrefix = "eyJ"

	// A signed JWT has three parts separated by dots, and an encrypted one (a JWE) has five.
	dotsInJWS = 2
	dotsInJWE = 4
)

// Parse splits and decodes a signed JWT, without verifying it. It returns ErrEncrypted for a JWE,
// ErrOpaque for text that does not look like a JWT, and another error for a malformed JWT. No error
// quotes any part of the token.
func Parse(raw string) (*JWT, error) {
	encodedHeader, rest, _ := strings.Cut(raw, ".")
	encodedPayload, encodedSignature, _ := strings.Cut(rest, ".")
	header, err := decodeObject(encodedHeader)
	dots := strings.Count(raw, ".")
	switch {
	case dots == dotsInJWE && err == nil:
		return nil, ErrEncrypted
	case dots < dotsInJWS, err != nil && !strings.HasPrefix(encodedHeader, encodedObjectPrefix):
		return nil, ErrOpaque
	case err != nil:
		return nil, fmt.Errorf("the header %w", err)
	case strings.Contains(raw, "\r") || strings.Contains(raw, "\n"):
		// encoding/base64 skips line breaks, which would give one token many valid encodings.
		return nil, errors.New("the token has a line break")
	}

	parsed := &JWT{Header: header, signingInput: raw[:len(encodedHeader)+len(".")+len(encodedPayload)]}
	if parsed.Claims, err = decodeObject(encodedPayload); err != nil {
		return nil, fmt.Errorf("the payload %w", err)
	}
	if parsed.signature, err = base64url.DecodeString(encodedSignature); err != nil {
		return nil, errors.New("the signature is not base64url")
	}

	for _, name := range [...]string{"alg", "kid", "typ"} {
		if value := header.Get(name); !value.Absent() && value.Kind() != '"' {
			return nil, fmt.Errorf("the header's %s is not a string", name)
		}
	}
	parsed.Algorithm = canonicalAlgorithm(header.FirstString("alg"))
	parsed.KeyID = header.FirstString("kid")
	parsed.Type = strings.TrimPrefix(strings.ToLower(header.FirstString("typ")), "application/")
	return parsed, nil
}

// decodeObject decodes a JWT's header or payload. An error's text has no subject, so that the
// caller can name the part.
func decodeObject(encoded string) (Claims, error) {
	data, err := base64url.DecodeString(encoded)
	if err != nil {
		return nil, errors.New("is not base64url")
	}
	return ParseClaims(data)
}

// canonicalAlgorithm returns the name under which Algorithms lists a signature algorithm. Only
// "Ed25519" changes: it is RFC 9864's name for EdDSA on the one curve that is supported.
func canonicalAlgorithm(name string) string {
	if name == "Ed25519" {
		return "EdDSA"
	}
	return name
}

// IsSignedBy reports whether key verifies the token's signature, under the algorithm that the token
// names. The caller must first check that algorithm against its own list. A symmetric algorithm
// never verifies, because no public key has the Go type that such an algorithm needs.
func (t *JWT) IsSignedBy(key crypto.PublicKey) bool {
	method := jwt.GetSigningMethod(t.Algorithm)
	return method != nil && method.Verify(t.signingInput, t.signature, key) == nil
}

// Critical returns the header's crit parameter, or nil if there is none. No extension is supported,
// so the caller must refuse a token that has one (RFC 7515 section 4.1.11).
func (t *JWT) Critical() rawjson.Value { return t.Header.Get("crit") }

// FitsInHeader reports whether raw can be sent as the token in an Authorization header: it must be
// 1 to MaxSize bytes of printable ASCII without spaces.
func FitsInHeader(raw string) bool {
	for i := range len(raw) {
		if raw[i] <= ' ' || raw[i] > '~' {
			return false
		}
	}
	return raw != "" && len(raw) <= MaxSize
}

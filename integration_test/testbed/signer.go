package testbed

import (
	"crypto"
	"crypto/ecdsa"
	"crypto/ed25519"
	"crypto/elliptic"
	"crypto/rand"
	"crypto/rsa"
	"strings"

	"github.com/golang-jwt/jwt/v5"
)

// Signer signs access tokens and DPoP proofs with any header and payload, valid or not. It builds
// its JWK without a library, so that it shares no code with the key parsing that it tests.
type Signer struct {
	// Alg is the name of the JWS algorithm.
	Alg string

	// Key is the private key.
	Key crypto.Signer

	// JWK has the members of the public key.
	JWK map[string]any
}

// NewSigner returns a signer with a new key that suits alg: 2048-bit RSA for RS* and PS*, the
// matching curve for ES256, ES384 and ES512, and Ed25519 for anything else.
func NewSigner(alg, kid string) Signer {
	switch {
	case strings.HasPrefix(alg, "R"), strings.HasPrefix(alg, "P"):
		return NewRSASigner(alg, kid, 2048)
	case alg == "ES256":
		return newECDSASigner(alg, kid, elliptic.P256())
	case alg == "ES384":
		return newECDSASigner(alg, kid, elliptic.P384())
	case alg == "ES512":
		return newECDSASigner(alg, kid, elliptic.P521())
	default:
		return newEd25519Signer(alg, kid)
	}
}

// NewRSASigner returns a signer with a new RSA key of this many bits.
func NewRSASigner(alg, kid string, bits int) Signer {
	key := Must(rsa.GenerateKey(rand.Reader, bits))
	jwk := map[string]any{"kty": "RSA", "kid": kid, "n": Base64URL(key.N.Bytes()), "e": "AQAB"}
	return Signer{Alg: alg, Key: key, JWK: jwk}
}

// newECDSASigner returns a signer with a new key on curve.
func newECDSASigner(alg, kid string, curve elliptic.Curve) Signer {
	key := Must(ecdsa.GenerateKey(curve, rand.Reader))

	// An uncompressed point is one byte for the format, followed by x and y at equal lengths.
	coordinates := Must(key.PublicKey.Bytes())[1:]
	half := len(coordinates) / 2
	jwk := map[string]any{
		"kty": "EC",
		"kid": kid,
		"crv": curve.Params().Name,
		"x":   Base64URL(coordinates[:half]),
		"y":   Base64URL(coordinates[half:]),
	}
	return Signer{Alg: alg, Key: key, JWK: jwk}
}

// newEd25519Signer returns a signer with a new Ed25519 key.
func newEd25519Signer(alg, kid string) Signer {
	publicKey, key, _ := ed25519.GenerateKey(nil)
	jwk := map[string]any{"kty": "OKP", "kid": kid, "crv": "Ed25519", "x": Base64URL(publicKey)}
	return Signer{Alg: alg, Key: key, JWK: jwk}
}

// WithJWKMembers returns a copy of the signer with these members added to its JWK or replaced. A
// nil value removes a member.
func (s Signer) WithJWKMembers(members map[string]any) Signer {
	s.JWK = Merge(s.JWK, members)
	return s
}

// Sign returns a JWT with exactly these claims. Its header has the signer's alg and kid, with
// headerChanges applied as in Merge.
func (s Signer) Sign(headerChanges map[string]any, claims jwt.MapClaims) string {
	header := Merge(map[string]any{"alg": s.Alg, "kid": s.JWK["kid"]}, headerChanges)
	return s.SignText(ToJSON(header), ToJSON(claims))
}

// SignText returns a compact JWS with exactly this header and payload, which need not be valid
// JSON. It signs with the signer's algorithm, whatever the header says.
func (s Signer) SignText(header, payload string) string {
	signingInput := Base64URL([]byte(header)) + "." + Base64URL([]byte(payload))
	signature := Must(jwt.GetSigningMethod(s.Alg).Sign(signingInput, s.Key))
	return signingInput + "." + Base64URL(signature)
}

// KeySet returns a JWK Set with these keys, as JSON.
func KeySet(keys ...map[string]any) string {
	if keys == nil {
		keys = []map[string]any{} // A nil slice would be encoded as null.
	}
	return ToJSON(map[string]any{"keys": keys})
}

package loadtest

import (
	"crypto"
	"crypto/ecdsa"
	"crypto/ed25519"
	"crypto/elliptic"
	"crypto/rand"
	"crypto/rsa"

	"github.com/MicahParks/jwkset"
	"github.com/golang-jwt/jwt/v5"
)

// Key signs tokens.
type Key struct {
	ID, Algorithm string

	private crypto.Signer
	public  jwkset.JWKMarshal
}

// NewKey makes a key for RS256, ES256, ES384 or EdDSA. It panics on any other
// algorithm, which would be a mistake in the calling program.
func NewKey(algorithm, id string) *Key {
	k := &Key{ID: id, Algorithm: algorithm}
	switch algorithm {
	case "RS256":
		k.private = must(rsa.GenerateKey(rand.Reader, 2048))
	case "ES256":
		k.private = must(ecdsa.GenerateKey(elliptic.P256(), rand.Reader))
	case "ES384":
		k.private = must(ecdsa.GenerateKey(elliptic.P384(), rand.Reader))
	case "EdDSA":
		seed := make([]byte, ed25519.SeedSize)
		rand.Read(seed)
		k.private = ed25519.NewKeyFromSeed(seed)
	default:
		panic("no key for " + algorithm)
	}
	metadata := jwkset.JWKMetadataOptions{ALG: jwkset.ALG(algorithm), USE: jwkset.UseSig, KID: id}
	k.public = must(jwkset.NewJWKFromKey(k.Public(), jwkset.JWKOptions{Metadata: metadata})).Marshal()
	return k
}

// Public returns the key that verifies this one's tokens.
func (k *Key) Public() crypto.PublicKey { return k.private.Public() }

// Named returns the same key under another ID, as a forger would use it.
func (k *Key) Named(id string) *Key {
	renamed := *k
	renamed.ID = id
	return &renamed
}

// Sign returns an access token.
func (k *Key) Sign(claims jwt.Claims) string {
	token := jwt.NewWithClaims(jwt.GetSigningMethod(k.Algorithm), claims)
	token.Header["typ"], token.Header["kid"] = "at+jwt", k.ID
	return must(token.SignedString(k.private))
}

// Unsigned returns a token with the algorithm "none".
func Unsigned(claims Claims) string {
	return must(jwt.NewWithClaims(jwt.SigningMethodNone, claims).SignedString(jwt.UnsafeAllowNoneSignatureType))
}

// must is for calls that can't fail on the keys and claims made here.
func must[T any](value T, err error) T {
	if err != nil {
		panic(err)
	}
	return value
}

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

const rsaKeyBits = 2048

// Key is a key pair that signs access tokens.
type Key struct {
	// ID is the kid header of the tokens that the key signs.
	ID string
	// Algorithm is the alg header of those tokens.
	Algorithm string

	private crypto.Signer
	public  jwkset.JWKMarshal
}

// NewKey generates a key for RS256, ES256, ES384 or EdDSA. It panics on any other
// algorithm, which would be a mistake in the calling program.
func NewKey(algorithm, id string) *Key {
	k := &Key{ID: id, Algorithm: algorithm}
	switch algorithm {
	case "RS256":
		k.private = must(rsa.GenerateKey(rand.Reader, rsaKeyBits))
	case "ES256":
		k.private = must(ecdsa.GenerateKey(elliptic.P256(), rand.Reader))
	case "ES384":
		k.private = must(ecdsa.GenerateKey(elliptic.P384(), rand.Reader))
	case "EdDSA":
		seed := make([]byte, ed25519.SeedSize)
		rand.Read(seed)
		k.private = ed25519.NewKeyFromSeed(seed)
	default:
		panic("loadtest: unsupported algorithm " + algorithm)
	}

	metadata := jwkset.JWKMetadataOptions{ALG: jwkset.ALG(algorithm), USE: jwkset.UseSig, KID: id}
	k.public = must(jwkset.NewJWKFromKey(k.Public(), jwkset.JWKOptions{Metadata: metadata})).Marshal()
	return k
}

// Public returns the public key, which verifies the tokens that k signs.
func (k *Key) Public() crypto.PublicKey { return k.private.Public() }

// WithID returns a copy of the key that puts another kid in its tokens. It is for making forged
// tokens, which name a key that did not sign them.
func (k *Key) WithID(id string) *Key {
	renamed := *k
	renamed.ID = id
	return &renamed
}

// Sign returns a JWT access token with the given claims, signed with the key.
func (k *Key) Sign(claims jwt.Claims) string {
	token := jwt.NewWithClaims(jwt.GetSigningMethod(k.Algorithm), claims)
	token.Header["typ"] = "at+jwt"
	token.Header["kid"] = k.ID
	return must(token.SignedString(k.private))
}

// UnsignedToken returns a JWT with the algorithm "none" and no signature, which mcp_auth must refuse.
func UnsignedToken(claims Claims) string {
	return must(jwt.NewWithClaims(jwt.SigningMethodNone, claims).SignedString(jwt.UnsafeAllowNoneSignatureType))
}

// must returns value, and panics if err is not nil. It wraps calls that can't fail on the keys and
// claims that this package makes.
func must[T any](value T, err error) T {
	if err != nil {
		panic(err)
	}
	return value
}

package mockidp

import (
	"crypto"
	"crypto/ecdsa"
	"crypto/elliptic"
	"crypto/rand"
	"crypto/rsa"
	"encoding/base64"
	"sync"

	"github.com/golang-jwt/jwt/v5"
)

const keyID = "mock-1"

type signingKey struct {
	method                 jwt.SigningMethod
	published, unpublished func() crypto.Signer
}

// RSA keys are slow to make, so a process makes them once, when first used.
var vendorKey = signingKey{jwt.SigningMethodRS256, sync.OnceValue(newRSAKey), sync.OnceValue(newRSAKey)}

// signingKeyFor gives the vendors RS256, as they have, and the plain provider the cheaper ES256.
func signingKeyFor(s Shape) signingKey {
	if s == OIDC {
		return signingKey{jwt.SigningMethodES256, sync.OnceValue(newECKey), sync.OnceValue(newECKey)}
	}
	return vendorKey
}

func newRSAKey() crypto.Signer { return must(rsa.GenerateKey(rand.Reader, 2048)) }
func newECKey() crypto.Signer  { return must(ecdsa.GenerateKey(elliptic.P256(), rand.Reader)) }

func (k signingKey) sign(claims Claims, forge bool) string {
	token := jwt.NewWithClaims(k.method, jwt.MapClaims(claims))
	token.Header["kid"] = keyID
	if forge {
		return must(token.SignedString(k.unpublished()))
	}
	return must(token.SignedString(k.published()))
}

func (k signingKey) publicJWK() Claims {
	encode := base64.RawURLEncoding.EncodeToString
	jwk := Claims{"kid": keyID, "use": "sig", "alg": k.method.Alg()}
	switch key := k.published().Public().(type) {
	case *rsa.PublicKey:
		jwk["kty"], jwk["n"], jwk["e"] = "RSA", encode(key.N.Bytes()), "AQAB"
	case *ecdsa.PublicKey:
		point := must(key.Bytes())
		jwk["kty"], jwk["crv"], jwk["x"], jwk["y"] = "EC", "P-256", encode(point[1:33]), encode(point[33:])
	}
	return jwk
}

// must is for calls that fail only if this package is broken.
func must[T any](value T, err error) T {
	if err != nil {
		panic(err)
	}
	return value
}

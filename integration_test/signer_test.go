package integration

import (
	"crypto"
	"crypto/ecdsa"
	"crypto/ed25519"
	"crypto/elliptic"
	"crypto/rand"
	"crypto/rsa"
	"encoding/base64"
	"maps"
	"time"

	"github.com/golang-jwt/jwt/v5"
)

// signer makes tokens and proofs of any shape. It writes its JWK by hand, and so shares no code with what it tests.
type signer struct {
	alg string
	key crypto.Signer
	jwk map[string]any
}

func b64(data []byte) string { return base64.RawURLEncoding.EncodeToString(data) }

func newSigner(alg, kid string) signer {
	if alg[0] == 'R' || alg[0] == 'P' {
		return newRSASigner(alg, kid, 2048)
	}
	s := signer{alg: alg}
	if curve := map[string]elliptic.Curve{"ES256": elliptic.P256(), "ES384": elliptic.P384(), "ES512": elliptic.P521()}[alg]; curve != nil {
		key := must(ecdsa.GenerateKey(curve, rand.Reader))
		point := must(key.PublicKey.Bytes())[1:]
		s.key, s.jwk = key, map[string]any{"kty": "EC", "crv": curve.Params().Name, "x": b64(point[:len(point)/2]), "y": b64(point[len(point)/2:])}
	} else {
		public, key, _ := ed25519.GenerateKey(nil)
		s.key, s.jwk = key, map[string]any{"kty": "OKP", "crv": "Ed25519", "x": b64(public)}
	}
	return s.with(map[string]any{"kid": kid})
}

func newRSASigner(alg, kid string, bits int) signer {
	key := must(rsa.GenerateKey(rand.Reader, bits))
	return signer{alg, key, map[string]any{"kty": "RSA", "kid": kid, "n": b64(key.N.Bytes()), "e": "AQAB"}}
}

// with changes the JWK. A nil value removes a member.
func (s signer) with(members map[string]any) signer {
	s.jwk = merged(s.jwk, members)
	return s
}

func (s signer) sign(header map[string]any, claims jwt.MapClaims) string {
	return s.signText(toJSON(merged(map[string]any{"alg": s.alg, "kid": s.jwk["kid"]}, header)), toJSON(claims))
}

func (s signer) signText(header, payload string) string {
	text := b64([]byte(header)) + "." + b64([]byte(payload))
	return text + "." + b64(must(jwt.GetSigningMethod(s.alg).Sign(text, s.key)))
}

func merged(base, changes map[string]any) map[string]any {
	all := maps.Clone(base)
	maps.Copy(all, changes)
	maps.DeleteFunc(all, func(_ string, value any) bool { return value == nil })
	return all
}

func keySet(keys ...map[string]any) string {
	return toJSON(map[string]any{"keys": append([]map[string]any{}, keys...)})
}

// claims are good for the bed's resource, but for what changes change.
func (b *bed) claims(changes jwt.MapClaims) jwt.MapClaims {
	return merged(map[string]any{
		"iss": b.issuer.url, "aud": b.resource, "sub": "user-1", "client_id": "client-1", "exp": time.Now().Add(time.Hour).Unix(),
	}, changes)
}

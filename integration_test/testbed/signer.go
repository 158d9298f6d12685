package testbed

import (
	"crypto"
	"crypto/ecdsa"
	"crypto/ed25519"
	"crypto/elliptic"
	"crypto/rand"
	"crypto/rsa"
	"crypto/sha256"
	"crypto/tls"
	"crypto/x509"
	"encoding/base64"
	"maps"
	"math/big"
	"net"
	"time"

	"github.com/golang-jwt/jwt/v5"
)

// Signer makes tokens and proofs of any shape. It writes its JWK by hand, and so shares no code with what it tests.
type Signer struct {
	Alg string
	Key crypto.Signer
	JWK map[string]any
}

func Base64URL(data []byte) string { return base64.RawURLEncoding.EncodeToString(data) }

func NewSigner(alg, kid string) Signer {
	if alg[0] == 'R' || alg[0] == 'P' {
		return NewRSASigner(alg, kid, 2048)
	}
	s := Signer{Alg: alg}
	if curve := map[string]elliptic.Curve{"ES256": elliptic.P256(), "ES384": elliptic.P384(), "ES512": elliptic.P521()}[alg]; curve != nil {
		key := Must(ecdsa.GenerateKey(curve, rand.Reader))
		point := Must(key.PublicKey.Bytes())[1:]
		s.Key, s.JWK = key, map[string]any{"kty": "EC", "crv": curve.Params().Name, "x": Base64URL(point[:len(point)/2]), "y": Base64URL(point[len(point)/2:])}
	} else {
		public, key, _ := ed25519.GenerateKey(nil)
		s.Key, s.JWK = key, map[string]any{"kty": "OKP", "crv": "Ed25519", "x": Base64URL(public)}
	}
	return s.WithJWKMembers(map[string]any{"kid": kid})
}

func NewRSASigner(alg, kid string, bits int) Signer {
	key := Must(rsa.GenerateKey(rand.Reader, bits))
	return Signer{alg, key, map[string]any{"kty": "RSA", "kid": kid, "n": Base64URL(key.N.Bytes()), "e": "AQAB"}}
}

// WithJWKMembers changes the JWK. A nil value removes a member.
func (s Signer) WithJWKMembers(members map[string]any) Signer {
	s.JWK = Merge(s.JWK, members)
	return s
}

func (s Signer) Sign(header map[string]any, claims jwt.MapClaims) string {
	return s.SignText(ToJSON(Merge(map[string]any{"alg": s.Alg, "kid": s.JWK["kid"]}, header)), ToJSON(claims))
}

func (s Signer) SignText(header, payload string) string {
	text := Base64URL([]byte(header)) + "." + Base64URL([]byte(payload))
	return text + "." + Base64URL(Must(jwt.GetSigningMethod(s.Alg).Sign(text, s.Key)))
}

func Merge(base, changes map[string]any) map[string]any {
	all := maps.Clone(base)
	maps.Copy(all, changes)
	maps.DeleteFunc(all, func(_ string, value any) bool { return value == nil })
	return all
}

func KeySet(keys ...map[string]any) string {
	return ToJSON(map[string]any{"keys": append([]map[string]any{}, keys...)})
}

// Claims are good for the bed's resource, but for what changes change.
func (b *Bed) Claims(changes jwt.MapClaims) jwt.MapClaims {
	return Merge(map[string]any{
		"iss": b.Issuer.URL, "aud": b.Resource, "sub": "user-1", "client_id": "client-1", "exp": time.Now().Add(time.Hour).Unix(),
	}, changes)
}

func Base64SHA256(text string) string {
	sum := sha256.Sum256([]byte(text))
	return Base64URL(sum[:])
}

func NewCertificate() tls.Certificate {
	key := NewSigner("ES256", "").Key
	template := &x509.Certificate{SerialNumber: big.NewInt(1), NotAfter: time.Now().Add(time.Hour), IPAddresses: []net.IP{net.IPv4(127, 0, 0, 1)}}
	der := Must(x509.CreateCertificate(rand.Reader, template, template, key.Public(), key))
	return tls.Certificate{Certificate: [][]byte{der}, PrivateKey: key, Leaf: Must(x509.ParseCertificate(der))}
}

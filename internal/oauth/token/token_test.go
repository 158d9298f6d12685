package token

import (
	"crypto/ed25519"
	"crypto/rsa"
	"encoding/base64"
	"strings"
	"testing"

	"github.com/golang-jwt/jwt/v5"
)

func FuzzParseAgreesWithGolangJWT(f *testing.F) {
	f.Add(`{"alg":"EdDSA","kid":"k","typ":"at+jwt"}`, `{"sub":"s","exp":1e3,"scope":"a b","a":{"b":[1]}}`, "")
	f.Add(`{"alg":"EdDSA"}`, `{"sub":"a","sub":"b"}`, "")
	f.Add(`{"alg":"EdDSA"}`, `{}`, "\r")
	f.Add(`{"alg":"none"}`, `{"scope":["a b","c"],"events":{}}`, "A")
	key := ed25519.NewKeyFromSeed(make([]byte, ed25519.SeedSize))
	encode := base64.RawURLEncoding.EncodeToString
	f.Fuzz(func(t *testing.T, header, payload, tail string) {
		_, _ = Parse(tail) // it must not panic
		text := encode([]byte(header)) + "." + encode([]byte(payload))
		raw := text + "." + encode(ed25519.Sign(key, []byte(text))) + tail
		ours, err := Parse(raw)
		if err != nil {
			return
		}
		NonAccessTokenSign(ours.Type, ours.Claims)
		ours.Claims.Has("a.b", []string{"1"})
		for _, scope := range Scopes(ours.Claims.Get("scope")) {
			if strings.ContainsAny(scope, " \"\r\n") {
				t.Fatalf("the scope %q is not safe in a header", scope)
			}
		}
		signed := ours.SignedBy(key.Public())
		if signed != (ours.Algorithm == "EdDSA" && tail == "") {
			t.Fatalf("signed: %v, with alg %q and %q added", signed, ours.Algorithm, tail)
		}
		claims := jwt.MapClaims{}
		if _, _, err := jwt.NewParser().ParseUnverified(raw, claims); err == nil {
			if sub, _ := claims["sub"].(string); sub != ours.Claims.FirstString("sub") {
				t.Fatalf("sub is %q, and %q for golang-jwt", ours.Claims.FirstString("sub"), sub)
			}
		}
	})
}

func FuzzParseKeyAcceptsOnlySecureKeys(f *testing.F) {
	f.Add(`{"kty":"RSA","e":"AQAB","n":"` + strings.Repeat("_", 344) + `"}`)
	f.Add(`{"kty":"OKP","crv":"Ed25519","x":"` + strings.Repeat("A", 43) + `"}`)
	f.Add(`{"kty":"EC","crv":"P-256","x":"axfR8uEsQkf4vOblY6RA8ncDfYEt6zOg9KE5RdiYwpY","y":"T-NC4v4af5uO5-tKfA-eFivOM1drMV7Oy7ZAaDe_UfU"}`)
	f.Add(`{"kty":"oct","k":"AA"}`)
	f.Fuzz(func(t *testing.T, text string) {
		members, err := ParseClaims([]byte(text))
		if err != nil {
			return
		}
		key, err := ParseKey(members)
		if err != nil {
			return
		}
		if public, ok := key.Key().(*rsa.PublicKey); ok && public.N.BitLen() < 2048 {
			t.Fatal("a short RSA key was accepted")
		}
		for _, algorithm := range append([]string{"HS256", "none"}, Algorithms...) {
			for _, size := range []int{0, 32, 64, 256} {
				forged := &JWT{Algorithm: algorithm, signingInput: "a.b", signature: []byte(strings.Repeat("\x07", size))}
				if forged.SignedBy(key.Key()) {
					t.Fatalf("junk verified as %s", algorithm)
				}
			}
		}
	})
}

package token

import (
	"crypto/ed25519"
	"crypto/rsa"
	"encoding/base64"
	"strings"
	"testing"

	"github.com/golang-jwt/jwt/v5"
)

// Each input is signed, and then suffix is appended. A token must verify only if nothing was
// appended, and must have the subject that golang-jwt finds in it.
func FuzzParseAgreesWithGolangJWT(f *testing.F) {
	f.Add(`{"alg":"EdDSA","kid":"k","typ":"at+jwt"}`, `{"sub":"s","exp":1e3,"scope":"a b","a":{"b":[1]}}`, "")
	f.Add(`{"alg":"EdDSA"}`, `{"sub":"a","sub":"b"}`, "")
	f.Add(`{"alg":"EdDSA"}`, `{}`, "\r")
	f.Add(`{"alg":"none"}`, `{"scope":["a b","c"],"events":{}}`, "A")
	key := ed25519.NewKeyFromSeed(make([]byte, ed25519.SeedSize))
	encode := base64.RawURLEncoding.EncodeToString

	f.Fuzz(func(t *testing.T, header, payload, suffix string) {
		_, _ = Parse(suffix) // Arbitrary text must not cause a panic.

		signingInput := encode([]byte(header)) + "." + encode([]byte(payload))
		raw := signingInput + "." + encode(ed25519.Sign(key, []byte(signingInput))) + suffix
		ours, err := Parse(raw)
		if err != nil {
			return
		}

		// Arbitrary claims must not cause a panic either.
		NonAccessTokenEvidence(ours.Type, ours.Claims)
		ours.Claims.Has("a.b", []string{"1"})

		for _, scope := range Scopes(ours.Claims.Get("scope")) {
			if strings.ContainsAny(scope, " \"\r\n") {
				t.Fatalf("the scope %q is not safe in a header", scope)
			}
		}

		verified := ours.IsSignedBy(key.Public())
		if verified != (ours.Algorithm == "EdDSA" && suffix == "") {
			t.Fatalf("verified: %v, with alg %q and %q appended", verified, ours.Algorithm, suffix)
		}

		theirs := jwt.MapClaims{}
		if _, _, err := jwt.NewParser().ParseUnverified(raw, theirs); err != nil {
			return
		}
		if sub, _ := theirs["sub"].(string); sub != ours.Claims.FirstString("sub") {
			t.Fatalf("sub is %q, and %q for golang-jwt", ours.Claims.FirstString("sub"), sub)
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
				if forged.IsSignedBy(key.Key()) {
					t.Fatalf("a forged signature verified as %s", algorithm)
				}
			}
		}
	})
}

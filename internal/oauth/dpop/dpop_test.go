package dpop

import (
	"crypto/ed25519"
	"crypto/sha256"
	"encoding/base64"
	"errors"
	"fmt"
	"strconv"
	"testing"
	"testing/synctest"
	"time"
)

func TestReplayCacheKeepsAProofForAsLongAsItIsAcceptable(t *testing.T) {
	for _, interval := range []time.Duration{7 * time.Second, Window, 2 * Window} {
		synctest.Test(t, func(t *testing.T) {
			var cache ReplayCache
			for i := range 100 {
				// A proof may first be seen one Window before its iat, and is valid until one
				// Window after.
				oldestValid := max(0, i-int(2*Window/interval))
				for earlier := oldestValid; earlier < i; earlier++ {
					if err := cache.MarkUsed("user", "key", strconv.Itoa(earlier)); !errors.Is(err, ErrReplayed) {
						t.Fatalf("a replay after %s gave %v", time.Duration(i-earlier)*interval, err)
					}
				}

				// The same ID with another key is another proof.
				for _, thumbprint := range []string{"key", "other key"} {
					if err := cache.MarkUsed("user", thumbprint, strconv.Itoa(i)); err != nil {
						t.Fatal(err)
					}
				}
				time.Sleep(interval)
			}

			limit := 2 * (int(4*Window/interval) + 2)
			if kept := len(cache.current) + len(cache.previous); kept > limit {
				t.Errorf("%d proofs are kept", kept)
			}
		})
	}
}

func TestFullReplayCacheRefusesNewProofs(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		var cache ReplayCache
		for user := range maxProofs / maxProofsPerUser {
			name := strconv.Itoa(user)
			for i := range maxProofsPerUser {
				if err := cache.MarkUsed(name, name, strconv.Itoa(i)); err != nil {
					t.Fatalf("user %d, proof %d: %v", user, i, err)
				}
			}
			if err := cache.MarkUsed(name, "a new key", "1"); !errors.Is(err, ErrFull) {
				t.Fatalf("past one user's share: %v", err)
			}
		}

		if err := cache.MarkUsed("new", "new", "1"); !errors.Is(err, ErrFull) {
			t.Fatalf("a new user of a full cache: %v", err)
		}
		if err := cache.MarkUsed("0", "0", "0"); !errors.Is(err, ErrReplayed) {
			t.Fatalf("a replay to a full cache: %v", err)
		}

		time.Sleep(generationSpan + time.Second)
		if err := cache.MarkUsed("new", "new", "1"); err != nil {
			t.Error(err)
		}
	})
}

func TestNonceIsValidForFiveToTenMinutesOnItsOwnOrigin(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		nonces := Nonces{Secret: []byte("secret"), Origin: "https://a.example"}
		nonce, ok := nonces.Check("")
		if ok {
			t.Error("an empty nonce was accepted")
		}

		otherOrigin := Nonces{Secret: nonces.Secret, Origin: "https://b.example"}
		if _, ok := otherOrigin.Check(nonce); ok {
			t.Error("the nonce was accepted on another origin")
		}
		otherSecret := Nonces{Secret: []byte("other"), Origin: nonces.Origin}
		if _, ok := otherSecret.Check(nonce); ok {
			t.Error("the nonce was accepted under another secret")
		}

		time.Sleep(noncePeriod)
		if next, ok := nonces.Check(nonce); !ok || next == nonce {
			t.Errorf("after one period: accepted %t, replaced %t", ok, next != nonce)
		}
		time.Sleep(noncePeriod)
		if _, ok := nonces.Check(nonce); ok {
			t.Error("the nonce was accepted after two periods")
		}
	})
}

func FuzzAProofSignedByAnotherKeyIsRefused(f *testing.F) {
	encode := base64.RawURLEncoding.EncodeToString
	ownerKey := ed25519.NewKeyFromSeed(make([]byte, 32))
	thiefKey := ed25519.NewKeyFromSeed([]byte("0123456789abcdef0123456789abcdef"))
	publicJWK := func(key ed25519.PrivateKey) string {
		return `{"crv":"Ed25519","kty":"OKP","x":"` + encode(key[32:]) + `"}`
	}
	headerNaming := func(key ed25519.PrivateKey) string {
		return `{"typ":"dpop+jwt","alg":"EdDSA","jwk":` + publicJWK(key) + "}"
	}

	thumbprint := sha256.Sum256([]byte(publicJWK(ownerKey)))
	request := Request{Method: "POST", Origin: "https://a.example", Path: "/mcp", Thumbprint: encode(thumbprint[:])}
	requestURL := request.Origin + request.Path
	signAndCheck := func(key ed25519.PrivateKey, header, htu string) error {
		payload := fmt.Sprintf(`{"jti":"1","htm":"POST","htu":%q,"iat":%d,"ath":%q}`, htu, time.Now().Unix(), encode(request.TokenDigest[:]))
		signingInput := encode([]byte(header)) + "." + encode([]byte(payload))
		proof := signingInput + "." + encode(ed25519.Sign(key, []byte(signingInput)))
		_, err := Check([]string{proof}, request)
		return err
	}
	if err := signAndCheck(ownerKey, headerNaming(ownerKey), requestURL); err != nil {
		f.Fatal(err)
	}

	f.Add(headerNaming(ownerKey), requestURL)
	f.Add(headerNaming(thiefKey), requestURL)
	f.Fuzz(func(t *testing.T, header, htu string) {
		if signAndCheck(thiefKey, header, htu) == nil {
			t.Fatal("a thief's proof was accepted")
		}
	})
}

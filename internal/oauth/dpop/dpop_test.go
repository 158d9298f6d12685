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
	for _, step := range []time.Duration{7 * time.Second, Window, 2 * Window} {
		synctest.Test(t, func(t *testing.T) {
			var cache ReplayCache
			for n := range 100 {
				// A proof may be first seen a window before its iat, and is good until a window after.
				for earlier := max(0, n-int(2*Window/step)); earlier < n; earlier++ {
					if err := cache.MarkUsed("user", "key", strconv.Itoa(earlier)); !errors.Is(err, ErrReplayed) {
						t.Fatalf("a replay after %s gave %v", time.Duration(n-earlier)*step, err)
					}
				}
				if err := errors.Join(cache.MarkUsed("user", "key", strconv.Itoa(n)), cache.MarkUsed("user", "other key", strconv.Itoa(n))); err != nil {
					t.Fatal(err)
				}
				time.Sleep(step)
			}
			if kept := len(cache.current) + len(cache.previous); kept > 2*(int(4*Window/step)+2) {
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
			for n := range maxProofsPerUser {
				if err := cache.MarkUsed(name, name, strconv.Itoa(n)); err != nil {
					t.Fatalf("user %d, proof %d: %v", user, n, err)
				}
			}
			if err := cache.MarkUsed(name, "a new key", "1"); !errors.Is(err, ErrFull) {
				t.Fatalf("past one user's share: %v", err)
			}
		}
		if full, replay := cache.MarkUsed("new", "new", "1"), cache.MarkUsed("0", "0", "0"); !errors.Is(full, ErrFull) || !errors.Is(replay, ErrReplayed) {
			t.Fatal(full, replay)
		}
		time.Sleep(generationSpan + time.Second)
		if err := cache.MarkUsed("new", "new", "1"); err != nil {
			t.Error(err)
		}
	})
}

func TestNonceIsValidForFiveToTenMinutesOnItsOwnOrigin(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		nonces := Nonces{[]byte("secret"), "https://a.example"}
		nonce, empty := nonces.Check("")
		_, otherOrigin := Nonces{nonces.Secret, "https://b.example"}.Check(nonce)
		_, otherSecret := Nonces{[]byte("other"), nonces.Origin}.Check(nonce)
		time.Sleep(noncePeriod)
		next, later := nonces.Check(nonce)
		time.Sleep(noncePeriod)
		_, tooLate := nonces.Check(nonce)
		if empty || otherOrigin || otherSecret || !later || next == nonce || tooLate {
			t.Error(empty, otherOrigin, otherSecret, later, next == nonce, tooLate)
		}
	})
}

func FuzzAProofSignedByAnotherKeyIsRefused(f *testing.F) {
	encode := base64.RawURLEncoding.EncodeToString
	owner, thief := ed25519.NewKeyFromSeed(make([]byte, 32)), ed25519.NewKeyFromSeed([]byte("0123456789abcdef0123456789abcdef"))
	jwk := func(key ed25519.PrivateKey) string {
		return `{"crv":"Ed25519","kty":"OKP","x":"` + encode(key[32:]) + `"}`
	}
	thumbprint := sha256.Sum256([]byte(jwk(owner)))
	r := Request{Method: "POST", Origin: "https://a.example", Path: "/mcp", Thumbprint: encode(thumbprint[:])}
	check := func(key ed25519.PrivateKey, header, htu string) error {
		payload := fmt.Sprintf(`{"jti":"1","htm":"POST","htu":%q,"iat":%d,"ath":%q}`, htu, time.Now().Unix(), encode(r.Token[:]))
		text := encode([]byte(header)) + "." + encode([]byte(payload))
		_, err := Check([]string{text + "." + encode(ed25519.Sign(key, []byte(text)))}, r)
		return err
	}
	const start = `{"typ":"dpop+jwt","alg":"EdDSA","jwk":`
	if err := check(owner, start+jwk(owner)+"}", r.Origin+r.Path); err != nil {
		f.Fatal(err)
	}
	f.Add(start+jwk(owner)+"}", r.Origin+r.Path)
	f.Add(start+jwk(thief)+"}", r.Origin+r.Path)
	f.Fuzz(func(t *testing.T, header, htu string) {
		if check(thief, header, htu) == nil {
			t.Fatal("a thief's proof passed")
		}
	})
}

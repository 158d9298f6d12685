package issuer

import (
	"crypto/ed25519"
	"encoding/base64"
	"errors"
	"fmt"
	"io"
	"net/http"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"

	"github.com/golang-jwt/jwt/v5"
	"go.uber.org/zap"

	"github.com/caddymcpauth/caddy-mcp-auth/internal/oauth/token"
)

func keyFromSeed(seed byte) ed25519.PrivateKey {
	return ed25519.NewKeyFromSeed([]byte(strings.Repeat(string(rune(seed)), ed25519.SeedSize)))
}

func jwkFromSeed(kid string, seed byte) string {
	return fmt.Sprintf(`{"kty":"OKP","crv":"Ed25519","kid":%q,"x":%q}`, kid, base64.RawURLEncoding.EncodeToString(keyFromSeed(seed)[32:]))
}

func signedJWT(t *testing.T, kid string, seed byte) *token.JWT {
	t.Helper()
	unsigned := jwt.New(jwt.SigningMethodEdDSA)
	unsigned.Header["kid"] = kid
	raw, signErr := unsigned.SignedString(keyFromSeed(seed))
	parsed, err := token.Parse(raw)
	if err := errors.Join(signErr, err); err != nil {
		t.Fatal(err)
	}
	return parsed
}

// fakeKeyServer takes a second to answer with the keys that it had when it was asked.
type fakeKeyServer struct {
	keys    atomic.Value
	fetches atomic.Int32
}

func (s *fakeKeyServer) RoundTrip(*http.Request) (*http.Response, error) {
	s.fetches.Add(1)
	body := `{"keys":[` + s.keys.Load().(string) + `]}`
	time.Sleep(time.Second)
	return &http.Response{StatusCode: http.StatusOK, Body: io.NopCloser(strings.NewReader(body))}, nil
}

// withIssuer runs test on a fake clock, at the moment that the first fetch has begun. A goroutine that is left fails it.
func withIssuer(t *testing.T, cooldown time.Duration, test func(*testing.T, *Issuer, *fakeKeyServer)) {
	synctest.Test(t, func(t *testing.T) {
		i, err := New(Settings{JWKSURL: "http://issuer.test/keys", Refresh: 10 * time.Minute, Cooldown: cooldown, MaxStale: time.Hour}, func(string, error) {})
		if err != nil {
			t.Fatal(err)
		}
		server := new(fakeKeyServer)
		server.keys.Store(jwkFromSeed("a", 1))
		i.client.Transport = server
		i.Start(zap.NewNop())
		synctest.Wait()
		test(t, i, server)
		if err := i.Destruct(); err != nil {
			t.Error(err)
		}
		time.Sleep(time.Second) // for a fetch under way, which keyServer can't cancel
	})
}

func wantVerifyResult(t *testing.T, i *Issuer, jwt *token.JWT, want error, after time.Duration) {
	t.Helper()
	began := time.Now()
	if _, err := i.Verify(t.Context(), jwt); !errors.Is(err, want) || time.Since(began) != after {
		t.Errorf("got %v after %s, want %v after %s", err, time.Since(began), want, after)
	}
}

func TestVerifyWaitsForAFetchThatStartedAfterTheCall(t *testing.T) {
	withIssuer(t, 5*time.Second, func(t *testing.T, i *Issuer, s *fakeKeyServer) {
		s.keys.Store(jwkFromSeed("b", 2))
		wantVerifyResult(t, i, signedJWT(t, "b", 2), nil, 7*time.Second)
		wantVerifyResult(t, i, signedJWT(t, "a", 1), ErrUnknownKey, 6*time.Second)
	})
}

func TestWaitingRequestsShareOneFetchAndAreLimited(t *testing.T) {
	withIssuer(t, 5*time.Second, func(t *testing.T, i *Issuer, s *fakeKeyServer) {
		good, junk := signedJWT(t, "a", 1), signedJWT(t, "junk", 9)
		wantVerifyResult(t, i, good, nil, time.Second)
		var waiting sync.WaitGroup
		for range maxKeyWaiters {
			waiting.Go(func() { wantVerifyResult(t, i, junk, ErrUnknownKey, 6*time.Second) })
		}
		synctest.Wait()
		wantVerifyResult(t, i, junk, ErrBusy, 0)
		wantVerifyResult(t, i, good, nil, 0)
		waiting.Wait()
		time.Sleep(time.Minute)
		if fetches := s.fetches.Load(); fetches != 2 {
			t.Errorf("%d fetches", fetches)
		}
	})
}

func TestVerifyDoesNotWaitForALongCooldown(t *testing.T) {
	withIssuer(t, 5*time.Minute, func(t *testing.T, i *Issuer, _ *fakeKeyServer) {
		wantVerifyResult(t, i, signedJWT(t, "a", 1), nil, time.Second)
		began := time.Now()
		if _, err := i.Verify(t.Context(), signedJWT(t, "b", 2)); err == nil || errors.Is(err, ErrUnknownKey) || time.Since(began) > 0 {
			t.Errorf("got %v after %s", err, time.Since(began))
		}
	})
}

func TestANewKeyUnderAnOldIDIsPickedUp(t *testing.T) {
	withIssuer(t, 5*time.Second, func(t *testing.T, i *Issuer, s *fakeKeyServer) {
		time.Sleep(time.Minute)
		s.keys.Store(jwkFromSeed("a", 2))
		wantVerifyResult(t, i, signedJWT(t, "a", 2), ErrBadSignature, 0)
		time.Sleep(2 * time.Second)
		wantVerifyResult(t, i, signedJWT(t, "a", 2), nil, 0)
	})
}

func TestKeysWithoutIDsVerifyTokensWithAnyKeyID(t *testing.T) {
	withIssuer(t, 5*time.Second, func(t *testing.T, i *Issuer, s *fakeKeyServer) {
		s.keys.Store(jwkFromSeed("", 2))
		wantVerifyResult(t, i, signedJWT(t, "", 2), nil, 7*time.Second)
		wantVerifyResult(t, i, signedJWT(t, "named", 2), nil, 0)
	})
}

func TestKeysReturnsTheSameSetUntilItIsStale(t *testing.T) {
	withIssuer(t, 5*time.Second, func(t *testing.T, i *Issuer, s *fakeKeyServer) {
		time.Sleep(2 * time.Second)
		first := i.Keys()
		time.Sleep(35 * time.Minute)
		if first == nil || i.Keys() != first || s.fetches.Load() != 4 {
			t.Fatalf("the set changed, or %d fetches were made", s.fetches.Load())
		}
		s.keys.Store("")
		time.Sleep(time.Until(i.Status().LastFetch.Add(time.Hour)))
		wantVerifyResult(t, i, signedJWT(t, "a", 1), nil, 0)
		if time.Sleep(time.Millisecond); i.Keys() != nil {
			t.Error("keys served past MaxStale")
		}
		s.keys.Store(jwkFromSeed("a", 1))
		if time.Sleep(maxRetryDelay + 2*time.Second); i.Keys() != first {
			t.Error("the issuer's recovery went unnoticed")
		}
	})
}

func FuzzParseKeySet(f *testing.F) {
	f.Add(`{"keys":[` + jwkFromSeed("a", 1) + `,null,{"kty":"RSA","n":1},` + jwkFromSeed("a", 2) + `]}`)
	f.Add(`{"keys":[` + strings.Repeat(jwkFromSeed("a", 1)+",", maxKeys+maxSkipped+1) + `1]}`)
	f.Add(jwkFromSeed("a", 1))
	f.Fuzz(func(t *testing.T, text string) {
		set, err := ParseKeySet([]byte(text))
		if err != nil {
			return
		}
		if len(set.IDs) == 0 || len(set.IDs) > maxKeys || len(set.Skipped) > maxSkipped {
			t.Fatalf("%d keys, and %d skipped", len(set.IDs), len(set.Skipped))
		}
		if set.Verify(&token.JWT{Algorithm: "EdDSA", KeyID: set.IDs[0]}) == nil {
			t.Fatal("a token with no signature passed")
		}
	})
}

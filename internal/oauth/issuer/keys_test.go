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

// keyFromSeed returns a private key that is always the same for the same seed.
func keyFromSeed(seed byte) ed25519.PrivateKey {
	return ed25519.NewKeyFromSeed([]byte(strings.Repeat(string(rune(seed)), ed25519.SeedSize)))
}

// jwkFromSeed returns the public half of keyFromSeed(seed), as a JWK with the given key ID.
func jwkFromSeed(kid string, seed byte) string {
	publicKey := base64.RawURLEncoding.EncodeToString(keyFromSeed(seed)[32:])
	return fmt.Sprintf(`{"kty":"OKP","crv":"Ed25519","kid":%q,"x":%q}`, kid, publicKey)
}

// signedJWT returns a JWT that names the given key ID, and is signed by keyFromSeed(seed).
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

// fakeKeyServer is an HTTP transport that serves a key set. Each response takes a second, and has
// the keys from the time when the request arrived.
type fakeKeyServer struct {
	// keys holds a string: the JSON text inside the "keys" array.
	keys    atomic.Value
	fetches atomic.Int32
}

func (s *fakeKeyServer) RoundTrip(*http.Request) (*http.Response, error) {
	s.fetches.Add(1)
	body := `{"keys":[` + s.keys.Load().(string) + `]}`
	time.Sleep(time.Second)
	return &http.Response{StatusCode: http.StatusOK, Body: io.NopCloser(strings.NewReader(body))}, nil
}

// withIssuer runs test on a fake clock, starting when the Issuer's first fetch has just begun. That
// fetch returns the key "a" from seed 1. The test fails if the Issuer leaks a goroutine.
func withIssuer(t *testing.T, cooldown time.Duration, test func(*testing.T, *Issuer, *fakeKeyServer)) {
	synctest.Test(t, func(t *testing.T) {
		settings := Settings{
			JWKSURL:  "http://issuer.test/keys",
			Refresh:  10 * time.Minute,
			Cooldown: cooldown,
			MaxStale: time.Hour,
		}
		issuer, err := New(settings, func(string, error) {})
		if err != nil {
			t.Fatal(err)
		}
		server := new(fakeKeyServer)
		server.keys.Store(jwkFromSeed("a", 1))
		issuer.client.Transport = server
		issuer.Start(zap.NewNop())
		synctest.Wait()

		test(t, issuer, server)

		if err := issuer.Destruct(); err != nil {
			t.Error(err)
		}
		// Let any fetch in progress finish, because fakeKeyServer ignores cancellation.
		time.Sleep(time.Second)
	})
}

// wantVerifyResult checks that Verify returns the error want, and takes exactly the duration after.
func wantVerifyResult(t *testing.T, issuer *Issuer, jwt *token.JWT, want error, after time.Duration) {
	t.Helper()
	start := time.Now()
	if _, err := issuer.Verify(t.Context(), jwt); !errors.Is(err, want) || time.Since(start) != after {
		t.Errorf("got %v after %s, want %v after %s", err, time.Since(start), want, after)
	}
}

func TestVerifyWaitsForAFetchThatStartedAfterTheCall(t *testing.T) {
	withIssuer(t, 5*time.Second, func(t *testing.T, issuer *Issuer, server *fakeKeyServer) {
		server.keys.Store(jwkFromSeed("b", 2))
		// The wait is the fetch in progress (1 s), the cooldown (5 s), and the next fetch (1 s).
		wantVerifyResult(t, issuer, signedJWT(t, "b", 2), nil, 7*time.Second)
		wantVerifyResult(t, issuer, signedJWT(t, "a", 1), ErrUnknownKey, 6*time.Second)
	})
}

func TestWaitingRequestsShareOneFetchAndAreLimited(t *testing.T) {
	withIssuer(t, 5*time.Second, func(t *testing.T, issuer *Issuer, server *fakeKeyServer) {
		valid := signedJWT(t, "a", 1)
		unknown := signedJWT(t, "unknown", 9)
		wantVerifyResult(t, issuer, valid, nil, time.Second)

		var waiting sync.WaitGroup
		for range maxKeyWaiters {
			waiting.Go(func() { wantVerifyResult(t, issuer, unknown, ErrUnknownKey, 6*time.Second) })
		}
		synctest.Wait()
		wantVerifyResult(t, issuer, unknown, ErrBusy, 0)
		wantVerifyResult(t, issuer, valid, nil, 0)

		waiting.Wait()
		time.Sleep(time.Minute)
		if fetches := server.fetches.Load(); fetches != 2 {
			t.Errorf("%d fetches", fetches)
		}
	})
}

func TestVerifyDoesNotWaitForALongCooldown(t *testing.T) {
	withIssuer(t, 5*time.Minute, func(t *testing.T, issuer *Issuer, _ *fakeKeyServer) {
		wantVerifyResult(t, issuer, signedJWT(t, "a", 1), nil, time.Second)
		start := time.Now()
		_, err := issuer.Verify(t.Context(), signedJWT(t, "b", 2))
		if err == nil || errors.Is(err, ErrUnknownKey) || time.Since(start) > 0 {
			t.Errorf("got %v after %s", err, time.Since(start))
		}
	})
}

func TestANewKeyUnderAnOldIDIsPickedUp(t *testing.T) {
	withIssuer(t, 5*time.Second, func(t *testing.T, issuer *Issuer, server *fakeKeyServer) {
		time.Sleep(time.Minute)
		server.keys.Store(jwkFromSeed("a", 2))
		wantVerifyResult(t, issuer, signedJWT(t, "a", 2), ErrBadSignature, 0)
		time.Sleep(2 * time.Second)
		wantVerifyResult(t, issuer, signedJWT(t, "a", 2), nil, 0)
	})
}

func TestKeysWithoutIDsVerifyTokensWithAnyKeyID(t *testing.T) {
	withIssuer(t, 5*time.Second, func(t *testing.T, issuer *Issuer, server *fakeKeyServer) {
		server.keys.Store(jwkFromSeed("", 2))
		wantVerifyResult(t, issuer, signedJWT(t, "", 2), nil, 7*time.Second)
		wantVerifyResult(t, issuer, signedJWT(t, "named", 2), nil, 0)
	})
}

func TestKeysReturnsTheSameSetUntilItIsStale(t *testing.T) {
	withIssuer(t, 5*time.Second, func(t *testing.T, issuer *Issuer, server *fakeKeyServer) {
		time.Sleep(2 * time.Second)
		first := issuer.Keys()
		time.Sleep(35 * time.Minute)
		if first == nil || issuer.Keys() != first || server.fetches.Load() != 4 {
			t.Fatalf("the set changed, or %d fetches were made", server.fetches.Load())
		}

		// An empty key set makes every fetch fail.
		server.keys.Store("")
		time.Sleep(time.Until(issuer.Status().LastFetch.Add(time.Hour)))
		wantVerifyResult(t, issuer, signedJWT(t, "a", 1), nil, 0)
		time.Sleep(time.Millisecond)
		if issuer.Keys() != nil {
			t.Error("the keys are still in use after MaxStale")
		}

		server.keys.Store(jwkFromSeed("a", 1))
		time.Sleep(maxRetryDelay + 2*time.Second)
		if issuer.Keys() != first {
			t.Error("the issuer's recovery went unnoticed")
		}
	})
}

func FuzzParsedKeySetIsLimitedAndRefusesUnsignedTokens(f *testing.F) {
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

package session

import (
	"bytes"
	"os"
	"path/filepath"
	"strings"
	"sync"
	"testing"

	"github.com/caddyserver/certmagic"

	storedsecret "github.com/caddymcpauth/caddy-mcp-auth/internal/storage/secret"
)

const resource = "https://mcp.example.com/mcp"

var owner = Owner{Issuer: "https://auth.example.com", Subject: "user-1"}

func newSealer(t testing.TB, secret []byte, resource string) *Sealer {
	sealer, err := NewSealer(secret, resource)
	if err != nil {
		t.Fatal(err)
	}
	return sealer
}

// The first release wrote the files in testdata/v1. Every later release must open them, so they
// must never be regenerated.
func TestFormatVersion1StillOpens(t *testing.T) {
	secret, err := storedsecret.Load(t.Context(), &certmagic.FileStorage{Path: "testdata/v1"}, SecretKey)
	if err != nil {
		t.Fatal(err)
	}
	sealer := newSealer(t, secret, resource)

	for file, wantAnonymous := range map[string]bool{"user.txt": false, "public.txt": true} {
		sealed, err := os.ReadFile(filepath.Join("testdata/v1", file))
		if err != nil {
			t.Fatal(err)
		}
		id, anonymous, ok := sealer.Open(strings.TrimSpace(string(sealed)), owner)
		if id != "upstream-session-1" || anonymous != wantAnonymous || !ok {
			t.Errorf("%s gave %q, %v, %v", file, id, anonymous, ok)
		}
	}
}

func TestBytesCannotMoveBetweenIssuerAndSubject(t *testing.T) {
	sealer := newSealer(t, storedsecret.New(), resource)
	sealed := sealer.Seal("id", Owner{Issuer: "https://a.example/x", Subject: "y"})
	if _, _, ok := sealer.Open(sealed, Owner{Issuer: "https://a.example/", Subject: "xy"}); ok {
		t.Error("another issuer's user opened the session")
	}
}

func TestConcurrentLoadsGetTheSameSecret(t *testing.T) {
	folder := t.TempDir()
	secrets := make([][]byte, 8)
	var loading sync.WaitGroup
	for i := range secrets {
		loading.Go(func() {
			secret, err := storedsecret.Load(t.Context(), &certmagic.FileStorage{Path: folder}, SecretKey)
			if err != nil {
				t.Error(err)
			}
			secrets[i] = secret
		})
	}
	loading.Wait()

	for _, secret := range secrets {
		if len(secret) != len(storedsecret.New()) || !bytes.Equal(secret, secrets[0]) {
			t.Fatal("the secrets differ")
		}
	}
}

func TestASecretThatCannotBeReadIsLeftAlone(t *testing.T) {
	for _, stored := range []string{
		"",
		"junk",
		`{"version":1,"secret":"c2hvcnQ="}`,
		`{"version":2,"secret":"` + strings.Repeat("A", 43) + `="}`,
	} {
		storage := &certmagic.FileStorage{Path: t.TempDir()}
		if err := storage.Store(t.Context(), SecretKey, []byte(stored)); err != nil {
			t.Fatal(err)
		}

		_, err := storedsecret.Load(t.Context(), storage, SecretKey)
		after, _ := storage.Load(t.Context(), SecretKey)
		if err == nil || string(after) != stored {
			t.Errorf("%q gave %v, and became %q", stored, err, after)
		}
	}
}

func FuzzOnlyASealedIDOpens(f *testing.F) {
	sealer := newSealer(f, []byte("a fixed secret for the fuzzer"), resource)
	f.Add("id", "v1.a.AAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAA", uint8(9))
	f.Fuzz(func(t *testing.T, id, madeUp string, alterAt uint8) {
		if len(id) > 4096 {
			return
		}
		sealed := sealer.Seal(id, owner)
		if got, anonymous, ok := sealer.Open(sealed, owner); got != id || anonymous || !ok {
			t.Fatal("the owner's own ID did not open")
		}

		altered := []byte(sealed)
		altered[int(alterAt)%len(altered)] ^= 1
		for _, other := range []string{madeUp, string(altered), sealed + "\n"} {
			if _, _, ok := sealer.Open(other, owner); ok {
				t.Fatalf("%q opened", other)
			}
		}
	})
}

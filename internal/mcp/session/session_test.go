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

var owner = Owner{"https://auth.example.com", "user-1"}

func newSealer(t testing.TB, secret []byte, resource string) *Sealer {
	s, err := NewSealer(secret, resource)
	if err != nil {
		t.Fatal(err)
	}
	return s
}

// These files were written by the first release. They must open in every later one, so they are never made again.
func TestFormatVersion1StillOpens(t *testing.T) {
	secret, err := storedsecret.Load(t.Context(), &certmagic.FileStorage{Path: "testdata/v1"}, SecretKey)
	if err != nil {
		t.Fatal(err)
	}
	for file, wantPublic := range map[string]bool{"user.txt": false, "public.txt": true} {
		sealed, err := os.ReadFile(filepath.Join("testdata/v1", file))
		if err != nil {
			t.Fatal(err)
		}
		if id, public, ok := newSealer(t, secret, resource).Open(strings.TrimSpace(string(sealed)), owner); id != "upstream-session-1" || public != wantPublic || !ok {
			t.Errorf("%s gave %q, %v, %v", file, id, public, ok)
		}
	}
}

func TestBytesCannotMoveBetweenIssuerAndSubject(t *testing.T) {
	s := newSealer(t, storedsecret.New(), resource)
	if _, _, ok := s.Open(s.Seal("id", Owner{"https://a.example/x", "y"}), Owner{"https://a.example/", "xy"}); ok {
		t.Error("another issuer's user opened it")
	}
}

func TestConcurrentLoadsGetTheSameSecret(t *testing.T) {
	folder := t.TempDir()
	secrets := make([][]byte, 8)
	var loading sync.WaitGroup
	for i := range secrets {
		loading.Go(func() {
			var err error
			if secrets[i], err = storedsecret.Load(t.Context(), &certmagic.FileStorage{Path: folder}, SecretKey); err != nil {
				t.Error(err)
			}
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
	for _, stored := range []string{"", "junk", `{"version":1,"secret":"c2hvcnQ="}`, `{"version":2,"secret":"` + strings.Repeat("A", 43) + `="}`} {
		storage := &certmagic.FileStorage{Path: t.TempDir()}
		if err := storage.Store(t.Context(), SecretKey, []byte(stored)); err != nil {
			t.Fatal(err)
		}
		_, err := storedsecret.Load(t.Context(), storage, SecretKey)
		if after, _ := storage.Load(t.Context(), SecretKey); err == nil || string(after) != stored {
			t.Errorf("%q gave %v, and became %q", stored, err, after)
		}
	}
}

func FuzzOnlyASealedIDOpens(f *testing.F) {
	s := newSealer(f, []byte("a fixed secret for the fuzzer"), resource)
	f.Add("id", "v1.a.AAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAA", uint8(9))
	f.Fuzz(func(t *testing.T, id, madeUp string, at uint8) {
		if len(id) > 4096 {
			return
		}
		sealed := s.Seal(id, owner)
		if got, public, ok := s.Open(sealed, owner); got != id || public || !ok {
			t.Fatal("the owner's own ID did not open")
		}
		altered := []byte(sealed)
		altered[int(at)%len(altered)] ^= 1
		for _, other := range []string{madeUp, string(altered), sealed + "\n"} {
			if _, _, ok := s.Open(other, owner); ok {
				t.Fatalf("%q opened", other)
			}
		}
	})
}

package seal

import (
	"bytes"
	"strings"
	"testing"
)

var kinds = []Kind{ClientID, RefreshToken, Record, Keyring, Code, Form, Cookie}

func TestSealedTextOpensOnlyWithItsKindIssuerAndSecret(t *testing.T) {
	sealer := New([]byte("secret"), "https://a.example.com")
	otherSealers := map[string]*Sealer{
		"issuer": New([]byte("secret"), "https://b.example.com"),
		"secret": New([]byte("other"), "https://a.example.com"),
	}

	for _, kind := range kinds {
		sealed := sealer.SealBytes(kind, []byte("{}"))
		for _, openedAs := range kinds {
			relabelled := string(openedAs) + strings.TrimPrefix(sealed, string(kind))
			if _, ok := sealer.OpenBytes(openedAs, relabelled); ok != (openedAs == kind) {
				t.Errorf("%s opens as %s: %v", kind, openedAs, ok)
			}
		}
		for difference, other := range otherSealers {
			if _, ok := other.OpenBytes(kind, sealed); ok {
				t.Errorf("a sealer with another %s opens %s", difference, kind)
			}
			if other.Derive("x", "y") == sealer.Derive("x", "y") {
				t.Errorf("a sealer with another %s derives the same value", difference)
			}
		}
	}
}

func FuzzAlteredSealedTextDoesNotOpen(f *testing.F) {
	sealer := New([]byte("secret"), "https://a.example.com")
	f.Add([]byte("data"), uint(10), "\n", uint(0))
	f.Add([]byte{}, uint(59), "=", uint(1))
	f.Fuzz(func(t *testing.T, data []byte, position uint, inserted string, removedCount uint) {
		sealed := sealer.SealBytes(Code, data)
		start := position % uint(len(sealed)+1)
		end := min(start+removedCount%8, uint(len(sealed)))
		altered := sealed[:start] + inserted + sealed[end:]

		opened, ok := sealer.OpenBytes(Code, altered)
		if ok != (altered == sealed) {
			t.Fatalf("%q, changed to %q, opens: %v", sealed, altered, ok)
		}
		if ok && !bytes.Equal(opened, data) {
			t.Fatalf("%q opens as %q, want %q", sealed, opened, data)
		}
	})
}

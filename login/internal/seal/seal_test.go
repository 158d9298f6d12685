package seal

import (
	"bytes"
	"strings"
	"testing"
)

var kinds = []Kind{ClientID, RefreshToken, Record, Keyring, Code, Form, Cookie}

func TestSealedTextOpensOnlyWithItsKindIssuerAndSecret(t *testing.T) {
	sealer := New([]byte("secret"), "https://a.example.com")
	for _, kind := range kinds {
		sealed := sealer.SealBytes(kind, []byte("{}"))
		for _, as := range kinds {
			if _, ok := sealer.OpenBytes(as, string(as)+strings.TrimPrefix(sealed, string(kind))); ok != (as == kind) {
				t.Errorf("%s opens as %s: %v", kind, as, ok)
			}
		}
		for _, other := range []*Sealer{New([]byte("secret"), "https://b.example.com"), New([]byte("other"), "https://a.example.com")} {
			if _, ok := other.OpenBytes(kind, sealed); ok || other.Derive("x", "y") == sealer.Derive("x", "y") {
				t.Errorf("another box opens %s, or derives the same", kind)
			}
		}
	}
}

func FuzzAlteredSealedTextDoesNotOpen(f *testing.F) {
	sealer := New([]byte("secret"), "https://a.example.com")
	f.Add([]byte("data"), uint(10), "\n", uint(0))
	f.Add([]byte{}, uint(59), "=", uint(1))
	f.Fuzz(func(t *testing.T, data []byte, at uint, insert string, remove uint) {
		sealed := sealer.SealBytes(Code, data)
		at %= uint(len(sealed) + 1)
		changed := sealed[:at] + insert + sealed[min(at+remove%8, uint(len(sealed))):]
		if opened, ok := sealer.OpenBytes(Code, changed); ok != (changed == sealed) || ok && !bytes.Equal(opened, data) {
			t.Fatalf("%q, changed to %q, opens: %v", sealed, changed, ok)
		}
	})
}

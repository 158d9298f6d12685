package token

import (
	"encoding/base32"
	"encoding/base64"
	"math/rand/v2"
	"strings"
	"testing"
)

func TestNewAPIKeyHas256RandomBitsAndIsNotReportedAsAMistake(t *testing.T) {
	key := NewAPIKey()
	encoded := strings.ToUpper(strings.TrimPrefix(key, "mcpk_"))
	random, err := base32.StdEncoding.WithPadding(base32.NoPadding).DecodeString(encoded)
	if err != nil || len(random) != 32 || len(key) != APIKeySize {
		t.Errorf("got %s: %v", key, err)
	}
	if !IsAPIKey(key) || DescribeMistake(key) != "" {
		t.Errorf("%s is not recognized as an API key", key)
	}
	if key == NewAPIKey() {
		t.Errorf("got %s twice", key)
	}
}

func TestContainsAPIKeyFindsAMangledKey(t *testing.T) {
	key := NewAPIKey()
	rest := key[len(APIKeyPrefix):]
	for _, text := range []string{
		key, "mcpk_", "mcpk_wrong",
		strings.ToUpper(key), "Mcpk_" + rest, "mcpk%5F" + rest, `mcpk\_` + rest,
		"Bearer" + key, "Bearer%20" + key, "Bearer+" + key, "ci:" + key, "KEY=" + key, "\ufeff" + key, "$" + key,
		"(" + key + ")", "%22" + key + "%22", "\u201c" + key + "\u201d",
	} {
		if !ContainsAPIKey(text) {
			t.Errorf("%q was missed", text)
		}
	}
}

func TestContainsAPIKeyIgnoresThePrefixInsideARandomToken(t *testing.T) {
	random := rand.NewChaCha8([32]byte{14})
	data := make([]byte, 48)
	for range 2000 {
		_, _ = random.Read(data)
		encoded := base64.RawURLEncoding.EncodeToString(data)
		text := encoded[:20] + APIKeyPrefix + encoded[20:]
		if ContainsAPIKey(text) {
			t.Errorf("%s was mistaken for a key", text)
		}
	}
}

func FuzzSurroundingTextDoesNotHideAnAPIKey(f *testing.F) {
	key := APIKeyPrefix + strings.Repeat("a2z7", 13)
	f.Add("Bearer", "\n")
	f.Add("\xff", "mcpk")
	f.Fuzz(func(t *testing.T, before, after string) {
		text := before + key + after
		if !ContainsAPIKey(text) || CheckAPIKeyName(text) == nil || strings.Contains(DescribeMistake(text), key) {
			t.Errorf("%q", text)
		}
	})
}

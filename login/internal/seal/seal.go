// Package seal turns values into text that only this issuer can make or read. Clients hold most of what mcp_login knows in that form.
package seal

import (
	"crypto/cipher"
	"crypto/hkdf"
	"crypto/hmac"
	"crypto/rand"
	"crypto/sha256"
	"encoding/base64"
	"strings"

	"github.com/go-json-experiment/json"
	"github.com/go-json-experiment/json/jsontext"
	"golang.org/x/crypto/chacha20poly1305"
)

// Kind is what a sealed thing is for, and the version of its format. The text begins with it. Each has a key of its own.
type Kind string

// The kinds. A changed format needs a new one, beside the old.
const (
	ClientID     Kind = "mcpc1."
	RefreshToken Kind = "mcpr1."
	Record       Kind = "mcpu2."
	RecordV1     Kind = "mcpu1."
	Keyring      Kind = "mcps1."
	Code         Kind = "mcpa1."
	Form         Kind = "mcpf1."
	Cookie       Kind = "mcpb1."
)

var base64url = base64.RawURLEncoding.Strict()

// Sealer holds the keys that come from one secret, for one issuer.
type Sealer struct {
	ciphers map[Kind]cipher.AEAD
	macKey  []byte
}

// New returns a Box.
func New(secret []byte, issuer string) *Sealer {
	derive := func(purpose string) []byte {
		key, _ := hkdf.Key(sha256.New, secret, []byte(issuer), "mcp_login "+purpose, chacha20poly1305.KeySize) // fails only for a wrong size
		return key
	}
	s := &Sealer{ciphers: map[Kind]cipher.AEAD{}, macKey: derive("mac")}
	for _, kind := range [...]Kind{ClientID, RefreshToken, Record, RecordV1, Keyring, Code, Form, Cookie} {
		// Anyone can have a client ID sealed, so nonces must be long enough to be random without limit.
		s.ciphers[kind], _ = chacha20poly1305.NewX(derive(string(kind)))
	}
	return s
}

// SealBytes encrypts data.
func (s *Sealer) SealBytes(kind Kind, data []byte) string {
	nonce := make([]byte, chacha20poly1305.NonceSizeX, chacha20poly1305.NonceSizeX+len(data)+chacha20poly1305.Overhead)
	rand.Read(nonce)
	return string(kind) + base64url.EncodeToString(s.ciphers[kind].Seal(nonce, nonce, data, nil))
}

// OpenBytes returns what was sealed. Each sealed thing has one spelling.
func (s *Sealer) OpenBytes(kind Kind, text string) (data []byte, ok bool) {
	encoded, ok := strings.CutPrefix(text, string(kind))
	sealed, err := base64url.DecodeString(encoded)
	// encoding/base64 passes over line breaks.
	if !ok || err != nil || len(sealed) < chacha20poly1305.NonceSizeX || base64url.EncodedLen(len(sealed)) != len(encoded) {
		return nil, false
	}
	data, err = s.ciphers[kind].Open(nil, sealed[:chacha20poly1305.NonceSizeX], sealed[chacha20poly1305.NonceSizeX:], nil)
	return data, err == nil
}

// Encode returns the JSON that Seal would encrypt. Equal values give equal bytes.
func Encode[T any](value *T) []byte {
	data, err := json.Marshal(value, json.Deterministic(true), jsontext.AllowInvalidUTF8(true))
	if err != nil {
		panic("mcp_login: a sealed type does not encode: " + err.Error())
	}
	return data
}

// Seal encrypts a value as JSON.
func Seal[T any](s *Sealer, kind Kind, value *T) string { return s.SealBytes(kind, Encode(value)) }

// Open returns the value that was sealed, or nil.
func Open[T any](s *Sealer, kind Kind, text string) *T {
	value := new(T)
	if data, ok := s.OpenBytes(kind, text); !ok || json.Unmarshal(data, value) != nil {
		return nil
	}
	return value
}

// MAC derives 32 bytes from text. purpose is a fixed word.
func (s *Sealer) MAC(purpose, text string) []byte {
	mac := hmac.New(sha256.New, s.macKey)
	mac.Write([]byte(purpose + "\x00" + text))
	return mac.Sum(nil)
}

// Derive is MAC, in base64url.
func (s *Sealer) Derive(purpose, text string) string {
	return base64url.EncodeToString(s.MAC(purpose, text))
}

// Digest returns a short name for text, from which the text can't be found.
func Digest(text string) string {
	sum := sha256.Sum256([]byte(text))
	return base64url.EncodeToString(sum[:16])
}

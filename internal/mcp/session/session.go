// Package session seals an upstream's session IDs to their owners, so that no table of sessions is needed.
//
// Format, version 1: "v1.", then "u." for a user's session or "a." for one begun
// without a token, then the unpadded base64url of a 12-byte nonce and the ID under
// AES-256-GCM. The key is HKDF-SHA256 of the secret, with the info in keyInfo.
// The associated data is the resource, the issuer and the subject, each after
// its length as a varint; the last two are empty for "a.".
package session

import (
	"crypto/aes"
	"crypto/cipher"
	"crypto/hkdf"
	"crypto/sha256"
	"encoding/base64"
	"encoding/binary"
	"strings"
)

// SecretKey is where the generated secret that seals session IDs is kept in storage.
const SecretKey = "mcp_auth/secret.json"

const (
	keyInfo         = "mcp_auth session v1"
	userPrefix      = "v1.u."
	anonymousPrefix = "v1.a."
)

// maxSealedSize bounds the work on an ID that a caller makes up.
const maxSealedSize = 16 << 10

var base64url = base64.RawURLEncoding.Strict()

// Owner is whom a session belongs to. The zero Owner is a caller without a token.
type Owner struct {
	Issuer, Subject string
}

// Sealer seals the session IDs of one resource.
type Sealer struct {
	aead     cipher.AEAD
	resource string
}

// NewSealer returns a Sealer whose IDs open wherever the secret and the resource are the same.
func NewSealer(secret []byte, resource string) (*Sealer, error) {
	key, err := hkdf.Key(sha256.New, secret, nil, keyInfo, 32)
	if err != nil {
		return nil, err
	}
	block, err := aes.NewCipher(key)
	if err != nil {
		return nil, err
	}
	aead, err := cipher.NewGCMWithRandomNonce(block)
	return &Sealer{aead, resource}, err
}

// Seal returns the ID that the client gets in place of the upstream's.
func (s *Sealer) Seal(id string, owner Owner) string {
	prefix := userPrefix
	if owner == (Owner{}) {
		prefix = anonymousPrefix
	}
	return prefix + base64url.EncodeToString(s.aead.Seal(nil, nil, []byte(id), s.appendAssociatedData(nil, owner)))
}

// Open returns the upstream's ID, if the caller may use the session. A public
// session, which is one begun without a token, opens for anyone who has its ID.
func (s *Sealer) Open(sealed string, caller Owner) (id string, public, ok bool) {
	encoded, public := strings.CutPrefix(sealed, anonymousPrefix)
	if public {
		caller = Owner{}
	} else if encoded, ok = strings.CutPrefix(sealed, userPrefix); !ok || caller == (Owner{}) {
		return "", false, false
	}
	if len(sealed) > maxSealedSize {
		return "", false, false
	}
	// One buffer holds the associated data, the sealed ID and the opened one.
	room := make([]byte, 0, 16+len(s.resource)+len(caller.Issuer)+len(caller.Subject)+2*len(encoded))
	binding := s.appendAssociatedData(room, caller)
	box, err := base64url.AppendDecode(binding[len(binding):], []byte(encoded))
	// encoding/base64 passes over line breaks, which would give one ID many spellings.
	if err != nil || base64url.EncodedLen(len(box)) != len(encoded) {
		return "", false, false
	}
	plain, err := s.aead.Open(box[len(box):], nil, box, binding)
	return string(plain), public && err == nil, err == nil
}

func (s *Sealer) appendAssociatedData(data []byte, owner Owner) []byte {
	for _, part := range [...]string{s.resource, owner.Issuer, owner.Subject} {
		data = append(binary.AppendUvarint(data, uint64(len(part))), part...)
	}
	return data
}

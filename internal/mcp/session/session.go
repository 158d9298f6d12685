// Package session binds MCP sessions to their owners, so that one user can't use another's
// session. It seals the upstream's session ID with authenticated encryption before the client sees
// it, and so needs no table of sessions. The mcp_auth handler opens the ID in each request, and
// package step/response seals the ID in the response.
//
// # Format, version 1
//
// A sealed ID is "v1.", then "u." for a user's session or "a." for an anonymous session, then the
// unpadded base64url of a 12-byte nonce and the upstream's ID under AES-256-GCM. The key is
// HKDF-SHA256 of the secret, with the info in keyInfo. The associated data is the resource, the
// issuer and the subject, each preceded by its length as a varint. The issuer and the subject are
// empty for an anonymous session.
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

// SecretKey is the key in Caddy's storage of the generated secret that seals session IDs.
const SecretKey = "mcp_auth/secret.json"

// These constants are part of the format. Changing one would end every existing session.
const (
	keyInfo         = "mcp_auth session v1"
	keySize         = 32
	userPrefix      = "v1.u."
	anonymousPrefix = "v1.a."
)

// maxSealedSize limits the work that a caller can cause by making up a long session ID.
const maxSealedSize = 16 << 10

// lengthPrefixesSize is the space that Open sets aside for the varints in the associated data.
const lengthPrefixesSize = 16

var base64url = base64.RawURLEncoding.Strict()

// Owner identifies the user that a session belongs to. The zero Owner is an anonymous caller.
type Owner struct {
	Issuer  string
	Subject string
}

func (o Owner) isAnonymous() bool { return o == Owner{} }

// Sealer seals and opens the session IDs of one resource. It is safe for concurrent use.
type Sealer struct {
	aead     cipher.AEAD
	resource string
}

// NewSealer returns a Sealer for a resource. Any Sealer with the same secret and resource can open
// its IDs, also on another instance or after a restart.
func NewSealer(secret []byte, resource string) (*Sealer, error) {
	key, err := hkdf.Key(sha256.New, secret, nil, keyInfo, keySize)
	if err != nil {
		return nil, err
	}
	block, err := aes.NewCipher(key)
	if err != nil {
		return nil, err
	}
	aead, err := cipher.NewGCMWithRandomNonce(block)
	return &Sealer{aead: aead, resource: resource}, err
}

// Seal encrypts the upstream's session ID for its owner, and returns the ID that the client gets
// instead. The nonce is random, so each call returns a different text.
func (s *Sealer) Seal(id string, owner Owner) string {
	prefix := userPrefix
	if owner.isAnonymous() {
		prefix = anonymousPrefix
	}

	ciphertext := s.aead.Seal(nil, nil, []byte(id), s.appendAssociatedData(nil, owner))
	return prefix + base64url.EncodeToString(ciphertext)
}

// Open returns the upstream's session ID. ok is false unless sealed is an intact ID that was sealed
// for this resource and this caller. An anonymous session, which is one begun without a token,
// opens for any caller that has its ID.
func (s *Sealer) Open(sealed string, caller Owner) (id string, anonymous, ok bool) {
	var owner Owner
	encoded, anonymous := strings.CutPrefix(sealed, anonymousPrefix)
	if !anonymous {
		var hasUserPrefix bool
		encoded, hasUserPrefix = strings.CutPrefix(sealed, userPrefix)
		if !hasUserPrefix || caller.isAnonymous() {
			return "", false, false
		}
		owner = caller
	}
	if len(sealed) > maxSealedSize {
		return "", false, false
	}

	// The associated data, the ciphertext and the plaintext follow each other in one allocation.
	scratch := make([]byte, 0, lengthPrefixesSize+len(s.resource)+len(owner.Issuer)+len(owner.Subject)+2*len(encoded))
	associatedData := s.appendAssociatedData(scratch, owner)
	ciphertext, err := base64url.AppendDecode(associatedData[len(associatedData):], []byte(encoded))
	// The lengths differ if encoding/base64 has skipped line breaks. Accepting those would give
	// one ID many encodings.
	if err != nil || base64url.EncodedLen(len(ciphertext)) != len(encoded) {
		return "", false, false
	}

	plaintext, err := s.aead.Open(ciphertext[len(ciphertext):], nil, ciphertext, associatedData)
	if err != nil {
		return "", false, false
	}
	return string(plaintext), anonymous, true
}

// appendAssociatedData appends the data that ties a sealed ID to the resource and the owner. Each
// part has a length prefix, so that two different owners can never give the same bytes.
func (s *Sealer) appendAssociatedData(data []byte, owner Owner) []byte {
	for _, part := range [...]string{s.resource, owner.Issuer, owner.Subject} {
		data = binary.AppendUvarint(data, uint64(len(part)))
		data = append(data, part...)
	}
	return data
}

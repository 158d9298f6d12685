package store

import (
	"context"
	"crypto/ecdsa"
	"crypto/elliptic"
	"crypto/rand"
	"encoding/json"
	"errors"
	"slices"
	"time"

	"github.com/MicahParks/jwkset"

	"github.com/caddymcpauth/caddy-mcp-auth/internal/oauth/issuer"
	"github.com/caddymcpauth/caddy-mcp-auth/login/internal/seal"
)

// A key signs for this many lifetimes of an access token. It is published for as long before that, so
// that verifiers elsewhere know it in time, and until its last token has expired by any clock.
const (
	lifetimesPerKey = 24
	minKeyPeriod    = 30 * time.Second
	keyRetention    = 10 * time.Minute
)

type storedKey struct {
	ID      string    `json:"id"`
	Private []byte    `json:"private"` // the scalar, on P-256
	Until   time.Time `json:"until"`   // none of its tokens expires later
}

// Keyring is the signing keys at one time. It never changes.
type Keyring struct {
	Public *issuer.KeySet
	JWKS   []byte

	generation  string
	stored      storedKeyring
	sealed      []byte
	privateKeys map[string]*ecdsa.PrivateKey
}

func openKeyring(sealer *seal.Sealer, sealed []byte) *Keyring {
	stored := seal.Open[storedKeyring](sealer, seal.Keyring, string(sealed))
	if stored == nil {
		return nil
	}
	ring := &Keyring{generation: stored.Generation, stored: *stored, sealed: sealed, privateKeys: map[string]*ecdsa.PrivateKey{}}
	var set jwkset.JWKSMarshal
	for _, key := range stored.Keys {
		private, err := ecdsa.ParseRawPrivateKey(elliptic.P256(), key.Private)
		if err != nil {
			return nil
		}
		public, err := jwkset.NewJWKFromKey(&private.PublicKey, jwkset.JWKOptions{
			Metadata: jwkset.JWKMetadataOptions{ALG: jwkset.AlgES256, USE: jwkset.UseSig, KID: key.ID},
		})
		if err != nil {
			return nil
		}
		ring.privateKeys[key.ID], set.Keys = private, append(set.Keys, public.Marshal())
	}
	var badJSON, badSet error
	ring.JWKS, badJSON = json.Marshal(set)
	if ring.Public, badSet = issuer.ParseKeySet(ring.JWKS); badJSON != nil || badSet != nil {
		return nil
	}
	return ring
}

// keysValidAt returns a new list of the keys that last until then. Keys are in the order of their ends.
func keysValidAt(keys []storedKey, then time.Time) []storedKey {
	return slices.DeleteFunc(slices.Clone(keys), func(key storedKey) bool { return key.Until.Before(then) })
}

// rotateKeys returns keys with one that can sign now, and one to follow it.
func rotateKeys(keys []storedKey, lifetime time.Duration) []storedKey {
	now := time.Now()
	keys = keysValidAt(keys, now.Add(-keyRetention))
	for expiry := now.Add(lifetime); len(keysValidAt(keys, expiry)) < 2; {
		from := expiry
		if len(keys) > 0 && keys[len(keys)-1].Until.After(from) {
			from = keys[len(keys)-1].Until
		}
		// Neither can fail with the system's randomness.
		private, _ := ecdsa.GenerateKey(elliptic.P256(), rand.Reader)
		scalar, _ := private.Bytes()
		keys = append(keys, storedKey{rand.Text()[:12], scalar, from.Add(max(lifetimesPerKey*lifetime, minKeyPeriod))})
	}
	return keys
}

// SigningKey returns the key for a token that expires then.
func (s *Store) SigningKey(ctx context.Context, expiry time.Time) (id string, key *ecdsa.PrivateKey, err error) {
	ring := s.LastKeyring()
	if ring == nil || len(keysValidAt(ring.stored.Keys, expiry)) == 0 {
		if err := s.rotateKeysIfDue(ctx); err != nil {
			return "", nil, err
		}
		ring = s.LastKeyring()
	}
	for _, key := range keysValidAt(ring.stored.Keys, expiry) {
		return key.ID, ring.privateKeys[key.ID], nil
	}
	return "", nil, errors.New("no signing key lasts long enough")
}

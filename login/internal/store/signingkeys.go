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

const (
	// A key signs for lifetimesPerKey lifetimes of an access token, and for at least minKeyPeriod.
	lifetimesPerKey = 24
	minKeyPeriod    = 30 * time.Second

	// minUsableKeys counts the key that signs and its successor. Publishing the successor a whole
	// period ahead lets verifiers elsewhere learn it before it signs.
	minUsableKeys = 2

	// keyRetention is how long a key stays published after its last token has expired, for
	// verifiers whose clocks are behind.
	keyRetention = 10 * time.Minute

	keyIDLength = 12
)

// storedKey is the stored format of one ES256 signing key.
type storedKey struct {
	ID string `json:"id"`

	// Private is the private scalar on the curve P-256.
	Private []byte `json:"private"`

	// Until is the latest expiry that a token signed with this key may have.
	Until time.Time `json:"until"`
}

// Keyring is an immutable snapshot of an issuer's stored keyring, with its keys parsed.
type Keyring struct {
	// Public verifies access tokens. JWKS has the same keys as a JWK Set (RFC 7517 section 5).
	Public *issuer.KeySet
	JWKS   []byte

	stored storedKeyring

	// sealed is the value in storage, by which a later read can tell that nothing has changed.
	sealed []byte

	// privateKeys maps each key's ID to its private key.
	privateKeys map[string]*ecdsa.PrivateKey
}

// openKeyring opens a sealed keyring and parses its keys. It returns nil if any part is invalid.
func openKeyring(sealer *seal.Sealer, sealed []byte) *Keyring {
	stored := seal.Open[storedKeyring](sealer, seal.Keyring, string(sealed))
	if stored == nil {
		return nil
	}

	privateKeys := map[string]*ecdsa.PrivateKey{}
	var jwkSet jwkset.JWKSMarshal
	for _, key := range stored.Keys {
		private, err := ecdsa.ParseRawPrivateKey(elliptic.P256(), key.Private)
		if err != nil {
			return nil
		}
		jwk, err := jwkset.NewJWKFromKey(&private.PublicKey, jwkset.JWKOptions{
			Metadata: jwkset.JWKMetadataOptions{ALG: jwkset.AlgES256, USE: jwkset.UseSig, KID: key.ID},
		})
		if err != nil {
			return nil
		}
		privateKeys[key.ID] = private
		jwkSet.Keys = append(jwkSet.Keys, jwk.Marshal())
	}

	jwks, err := json.Marshal(jwkSet)
	if err != nil {
		return nil
	}
	public, err := issuer.ParseKeySet(jwks)
	if err != nil {
		return nil
	}
	return &Keyring{
		Public:      public,
		JWKS:        jwks,
		stored:      *stored,
		sealed:      sealed,
		privateKeys: privateKeys,
	}
}

// keysValidAt returns a new slice of the keys whose Until is not before when, in the same order.
func keysValidAt(keys []storedKey, when time.Time) []storedKey {
	return slices.DeleteFunc(slices.Clone(keys), func(key storedKey) bool { return key.Until.Before(when) })
}

// rotateKeys returns a copy of keys without those that are past keyRetention. It adds new keys
// until there is one that can sign a token now, and one to follow it.
func rotateKeys(keys []storedKey, tokenLifetime time.Duration) []storedKey {
	now := time.Now()
	tokenExpiry := now.Add(tokenLifetime)
	keyPeriod := max(lifetimesPerKey*tokenLifetime, minKeyPeriod)

	keys = keysValidAt(keys, now.Add(-keyRetention))
	for len(keysValidAt(keys, tokenExpiry)) < minUsableKeys {
		periodStart := tokenExpiry
		if len(keys) > 0 && keys[len(keys)-1].Until.After(periodStart) {
			periodStart = keys[len(keys)-1].Until
		}
		keys = append(keys, generateKey(periodStart.Add(keyPeriod)))
	}
	return keys
}

// generateKey returns a new random signing key for tokens that expire no later than until.
func generateKey(until time.Time) storedKey {
	// Neither call can fail with the system's source of randomness.
	private, _ := ecdsa.GenerateKey(elliptic.P256(), rand.Reader)
	scalar, _ := private.Bytes()
	return storedKey{ID: rand.Text()[:keyIDLength], Private: scalar, Until: until}
}

// SigningKey returns the oldest key that may sign a token with this expiry, and the key's ID. It
// calls storage only if the cached keyring has no such key.
func (s *Store) SigningKey(ctx context.Context, expiry time.Time) (id string, key *ecdsa.PrivateKey, err error) {
	keyring := s.LastKeyring()
	if keyring == nil || len(keysValidAt(keyring.stored.Keys, expiry)) == 0 {
		if err := s.rotateKeysIfDue(ctx); err != nil {
			return "", nil, err
		}
		keyring = s.LastKeyring()
	}

	usable := keysValidAt(keyring.stored.Keys, expiry)
	if len(usable) == 0 {
		return "", nil, errors.New("no signing key is valid until the access token expires")
	}
	id = usable[0].ID
	return id, keyring.privateKeys[id], nil
}

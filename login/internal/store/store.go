package store

import (
	"context"
	"crypto/sha256"
	"encoding/hex"
	"errors"
	"fmt"
	"io/fs"
	"path"
	"regexp"
	"sync/atomic"
	"time"

	"github.com/caddyserver/certmagic"

	"github.com/caddymcpauth/caddy-mcp-auth/internal/storage/secret"
	"github.com/caddymcpauth/caddy-mcp-auth/login/internal/seal"
)

const (
	// secretPath is where the generated secret is stored. All issuers share it.
	secretPath = "mcp_login/secret.json"

	// storageTimeout limits a call to storage. It is long enough for a lock that a crashed instance
	// left behind to go stale.
	storageTimeout = 15 * time.Second

	// Records are spread over shardCount folders, which are named by the first shardDigits hex
	// digits of a Key. That way no single folder has to be listed with all users in it.
	shardDigits = 3
	shardCount  = 1 << (4 * shardDigits)
)

// errUnreadable means that a stored value exists but can't be opened. Its text follows the path.
var errUnreadable = errors.New("is damaged, is sealed with another secret, or was written by a later release")

// Settings configure a Store.
type Settings struct {
	Storage certmagic.Storage
	Process *Process

	// Issuer is the URL of the mcp_login. Each issuer has its own folder and its own sealing keys.
	Issuer string

	// Secret is the config's own secret. If it is empty, the generated one in storage is used.
	Secret string

	// Provider identifies the identity provider that the subjects belong to. Records from another
	// provider stay in storage, but package grant issues no tokens for them.
	Provider string

	Limits

	// TokenLifetime is the lifetime of an access token. It also sets how often signing keys rotate.
	TokenLifetime time.Duration
}

// Store gives access to one issuer's data in storage. It lives as long as one config.
type Store struct {
	Settings

	// folder is the issuer's folder in storage.
	folder string

	// sealer is nil until the secret is known. sealerMu lets one caller at a time load the secret.
	sealer   atomic.Pointer[seal.Sealer]
	sealerMu contextMutex

	// keyringMu lets one caller at a time read the keyring from storage. The reads are numbered, so
	// that a caller can tell whether lastKeyringRead began after the caller arrived.
	keyringMu         contextMutex
	keyringReadsBegun atomic.Uint64
	lastKeyringRead   atomic.Pointer[keyringRead]

	// started is set by Start. Until then no secret or keyring is created, so that caddy validate
	// writes nothing.
	started atomic.Bool
}

// New returns a Store. It makes no call to storage.
func New(settings Settings) *Store {
	issuerDigest := sha256.Sum256([]byte(settings.Issuer))
	s := &Store{
		Settings:  settings,
		folder:    path.Join("mcp_login", hex.EncodeToString(issuerDigest[:8])),
		sealerMu:  newContextMutex(),
		keyringMu: newContextMutex(),
	}
	if settings.Secret != "" {
		s.sealer.Store(seal.New([]byte(settings.Secret), settings.Issuer))
	}
	return s
}

// Start creates the secret and the keyring if storage has none. Call it only for a config that is
// being run. It changes nothing that is already stored, because Caddy may still reject the config.
// If it fails, each later use of the Store tries again.
func (s *Store) Start(ctx context.Context) error {
	s.started.Store(true)
	_, err := s.freshKeyring(ctx)
	return err
}

// Sealer returns the issuer's sealer, whose keys are derived from the secret. It loads the secret
// from storage if necessary. After the first success it makes no more calls to storage.
func (s *Store) Sealer(ctx context.Context) (*seal.Sealer, error) {
	if sealer := s.sealer.Load(); sealer != nil {
		return sealer, nil
	}

	ctx, cancel := context.WithTimeout(ctx, storageTimeout)
	defer cancel()
	if err := s.sealerMu.lock(ctx); err != nil {
		return nil, err
	}
	defer s.sealerMu.unlock()

	if s.sealer.Load() == nil {
		stored, err := s.loadSecret(ctx)
		if err != nil {
			return nil, err
		}
		s.sealer.Store(seal.New(stored, s.Issuer))
	}
	return s.sealer.Load(), nil
}

// loadSecret returns the generated secret from storage. It creates a missing secret only after
// Start, so that caddy validate writes nothing.
func (s *Store) loadSecret(ctx context.Context) ([]byte, error) {
	if s.started.Load() {
		return s.Process.seenKeys.Load(ctx, s.Storage, secretPath)
	}
	stored, err := secret.Read(ctx, s.Storage, secretPath)
	if err == nil {
		s.Process.seenKeys.Add(s.Storage, secretPath)
	}
	return stored, err
}

// Key names a user's record. It is a MAC in 64 hex digits, so it does not reveal the subject.
type Key string

var keyPattern = regexp.MustCompile(`^[0-9a-f]{64}$`)

// IsKey reports whether text has the form of a Key.
func IsKey(text string) bool { return keyPattern.MatchString(text) }

// KeyOf returns the Key of a subject at the configured provider.
func (s *Store) KeyOf(sealer *seal.Sealer, subject string) Key {
	return Key(hex.EncodeToString(sealer.MAC("user", s.Provider+"\x00"+subject)))
}

// shard returns the name of the folder that has the key's record.
func (k Key) shard() string { return string(k[:shardDigits]) }

// recordPath returns where a user's record is in storage.
func (s *Store) recordPath(key Key) string {
	return path.Join(s.folder, "users", key.shard(), string(key))
}

// Read returns a user's record without the logins that have ended. It takes no lock, so the record
// can't be saved. For an unknown user it returns an empty record, not nil.
func (s *Store) Read(ctx context.Context, key Key) (*Record, error) {
	ctx, cancel := context.WithTimeout(ctx, storageTimeout)
	defer cancel()
	stored, generation, err := s.readWithGeneration(ctx, key)
	if err != nil {
		return nil, err
	}
	return s.bringUpToDate(key, stored, generation), nil
}

// readWithGeneration returns a user's record as it is stored, or nil if there is none, and the
// keyring's generation. It reads the keyring after the record, so that the generation is never
// older than the record's, which would make valid logins look revoked.
func (s *Store) readWithGeneration(ctx context.Context, key Key) (stored *Record, generation string, err error) {
	stored, err = s.readStoredConfirmed(ctx, key)
	if err != nil {
		return nil, "", err
	}
	if stored == nil {
		// readStoredConfirmed has just read the keyring, to confirm that the record is missing.
		return nil, s.LastKeyring().stored.Generation, nil
	}

	keyring, err := s.freshKeyring(ctx)
	if err != nil {
		return nil, "", err
	}
	return stored, keyring.stored.Generation, nil
}

// bringUpToDate applies the user's unsaved credential to a stored record if that is newer, removes
// the logins that have ended, and returns the record. If record is nil, it returns an empty one.
func (s *Store) bringUpToDate(key Key, record *Record, generation string) *Record {
	if record == nil {
		return &Record{KeyringGeneration: generation, Provider: s.Provider}
	}
	if unsaved, ok := s.Process.findUnsaved(s.recordPath(key)); ok && unsaved.supersedes(&record.User) {
		record.SetUserIfNewer(unsaved)
	}
	record.removeEndedLogins(s.Limits, generation)
	return record
}

// LacksLogin reports whether find certainly finds no login in a user's stored record. It reports
// false if storage fails. Callers use it before Lock, so that someone who keeps sending a revoked
// token can't tie up the user's lock.
func (s *Store) LacksLogin(ctx context.Context, key Key, find func(*Record) *Login) bool {
	ctx, cancel := context.WithTimeout(ctx, storageTimeout)
	defer cancel()
	record, err := s.readStoredConfirmed(ctx, key)
	if err != nil {
		return false
	}
	return record == nil || find(record) == nil
}

// DeleteIfUnreadable deletes a user's record if readErr, the error from Lock or Read, means that
// the record can't be opened. Otherwise it returns readErr. It reads the record again first,
// because an unreadable keyring gives the same error.
func (s *Store) DeleteIfUnreadable(ctx context.Context, key Key, readErr error) error {
	_, rereadErr := s.readStored(ctx, key)
	if errors.Is(rereadErr, errUnreadable) && errors.Is(readErr, errUnreadable) {
		return s.Storage.Delete(ctx, s.recordPath(key))
	}
	return readErr
}

// readStoredConfirmed is like readStored, but confirms that a missing record is really missing. An
// unmounted volume, and any failure of some storage plugins, look like a missing key too. So it
// checks that the keyring can be read, and then looks for the record again.
func (s *Store) readStoredConfirmed(ctx context.Context, key Key) (*Record, error) {
	if record, err := s.readStored(ctx, key); record != nil || err != nil {
		return record, err
	}
	if _, err := s.freshKeyring(ctx); err != nil {
		return nil, err
	}
	return s.readStored(ctx, key)
}

// readStored returns a user's record as it is stored, including logins that have ended. It returns
// nil and no error if storage reports no record, and errUnreadable if the record can't be opened.
func (s *Store) readStored(ctx context.Context, key Key) (*Record, error) {
	sealer, err := s.Sealer(ctx)
	if err != nil {
		return nil, err
	}
	data, err := s.Storage.Load(ctx, s.recordPath(key))
	if errors.Is(err, fs.ErrNotExist) {
		return nil, nil
	}
	if err != nil {
		return nil, err
	}

	record := openRecord(sealer, string(data))
	if record == nil || s.isMisplaced(sealer, record, key) {
		return nil, fmt.Errorf("%s %w", s.recordPath(key), errUnreadable)
	}
	return record, nil
}

// isMisplaced reports whether the record that is stored under key belongs to another user of the
// configured provider. The seal does not cover the path, so a copied record would still open.
func (s *Store) isMisplaced(sealer *seal.Sealer, record *Record, key Key) bool {
	return record.Provider == s.Provider && s.KeyOf(sealer, record.User.Account.Subject) != key
}

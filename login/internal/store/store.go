// Package store keeps an issuer's secret, signing keys and users in Caddy's storage, which is all that instances share.
// That has no compare-and-swap and no expiry, so each change is made under a lock, and a sweep removes what has ended.
package store

import (
	"context"
	"crypto/sha256"
	"encoding/hex"
	"errors"
	"fmt"
	"io/fs"
	"path"
	"sync/atomic"
	"time"

	"github.com/caddyserver/certmagic"

	"github.com/caddymcpauth/caddy-mcp-auth/internal/storage/secret"
	"github.com/caddymcpauth/caddy-mcp-auth/login/internal/seal"
)

const (
	secretPath = "mcp_login/secret.json"

	// storageTimeout bounds a call to storage. It allows for a lock that a crashed instance left behind to go stale.
	storageTimeout = 15 * time.Second
)

var errUnreadable = errors.New("is damaged, is sealed with another secret, or is of a later format")

// Settings say whose things a Store keeps.
type Settings struct {
	Storage  certmagic.Storage
	Process  *Process
	Issuer   string
	Secret   string // the config's own, if it has one
	Provider string // names whose subjects the users are; records of another provider are kept, but give no token
	Limits
	TokenLifetime time.Duration
}

// Store is one issuer's, in one config.
type Store struct {
	Settings
	folder string

	sealer   atomic.Pointer[seal.Sealer]
	sealerMu contextMutex

	lastKeyringRead   atomic.Pointer[keyringRead]
	keyringMu         contextMutex
	keyringReadsBegun atomic.Uint64 // of the keyring: how many have begun

	// Only a config that runs may write a secret or a keyring.
	started atomic.Bool
}

// New touches no storage.
func New(s Settings) *Store {
	digest := sha256.Sum256([]byte(s.Issuer))
	st := &Store{Settings: s, folder: path.Join("mcp_login", hex.EncodeToString(digest[:8])), sealerMu: newContextMutex(), keyringMu: newContextMutex()}
	if s.Secret != "" {
		st.sealer.Store(seal.New([]byte(s.Secret), s.Issuer))
	}
	return st
}

// Sealer returns the keys that come from the secret. Once it has them, it needs no storage.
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

// loadSecret makes a secret only for a config that runs, so that caddy validate writes nothing.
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

// Key names a user's record: 64 hex digits, from which the subject can't be found.
type Key string

// KeyOf returns the Key of a subject at today's provider.
func (s *Store) KeyOf(sealer *seal.Sealer, subject string) Key {
	return Key(hex.EncodeToString(sealer.MAC("user", s.Provider+"\x00"+subject)))
}

// recordPath spreads records over 4,096 folders, so that none has to be listed with all users in it.
func (s *Store) recordPath(key Key) string {
	return path.Join(s.folder, "users", string(key[:3]), string(key))
}

// Read returns a user's record without its ended logins. It is empty for an unknown user.
func (s *Store) Read(ctx context.Context, key Key) (*Record, error) {
	ctx, cancel := context.WithTimeout(ctx, storageTimeout)
	defer cancel()
	h := LockedRecord{store: s, key: key}
	err := h.load(ctx)
	return h.Record, err
}

// LacksLogin reports whether a user's stored record is known not to have a login. It takes no lock, so whoever holds a dead token can't hold the user up.
func (s *Store) LacksLogin(ctx context.Context, key Key, find func(*Record) *Login) bool {
	ctx, cancel := context.WithTimeout(ctx, storageTimeout)
	defer cancel()
	r, err := s.readStoredConfirmed(ctx, key)
	return err == nil && (r == nil || find(r) == nil)
}

// DeleteIfUnreadable deletes a record if err, from reading it, says that it can't be opened. Otherwise it returns err.
func (s *Store) DeleteIfUnreadable(ctx context.Context, key Key, err error) error {
	if _, again := s.readStored(ctx, key); errors.Is(again, errUnreadable) && errors.Is(err, errUnreadable) {
		return s.Storage.Delete(ctx, s.recordPath(key))
	}
	return err
}

// readStoredConfirmed is open for a caller that acts on a missing record. A volume that is gone, and any failure of some
// storage plugins, look like a missing record too. So it checks that the keyring can be read, and then looks again.
func (s *Store) readStoredConfirmed(ctx context.Context, key Key) (*Record, error) {
	if r, err := s.readStored(ctx, key); r != nil || err != nil {
		return r, err
	}
	if _, err := s.freshKeyring(ctx); err != nil {
		return nil, err
	}
	return s.readStored(ctx, key)
}

// readStored returns nil, and no error, if there is no record.
func (s *Store) readStored(ctx context.Context, key Key) (*Record, error) {
	sealer, err := s.Sealer(ctx)
	if err != nil {
		return nil, err
	}
	data, err := s.Storage.Load(ctx, s.recordPath(key))
	if errors.Is(err, fs.ErrNotExist) {
		return nil, nil
	} else if err != nil {
		return nil, err
	}
	// A record in another user's place is none.
	r := openRecord(sealer, string(data))
	if r == nil || r.Provider == s.Provider && s.KeyOf(sealer, r.User.Account.Subject) != key {
		return nil, fmt.Errorf("%s %w", s.recordPath(key), errUnreadable)
	}
	return r, nil
}

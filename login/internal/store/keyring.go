package store

import (
	"bytes"
	"context"
	"crypto/rand"
	"encoding/hex"
	"errors"
	"fmt"
	"io/fs"
	"path"
	"time"

	"github.com/caddymcpauth/caddy-mcp-auth/internal/storage/secret"
	"github.com/caddymcpauth/caddy-mcp-auth/login/internal/seal"
)

// minRereadInterval is the least time between the reads of the keyring that an unauthenticated
// caller can cause, for example by sending tokens with unknown key IDs.
const minRereadInterval = 250 * time.Millisecond

// errNoKeyring means that the keyring is missing and that this process has never seen it. Only then
// may a keyring be created, because an outage can look like a missing key.
var errNoKeyring = errors.New("storage has no keyring yet")

// storedKeyring is the stored format of the keyring.
type storedKeyring struct {
	// Generation is a random value that is copied into each record. Replacing it revokes every
	// login at once.
	Generation string `json:"era"`

	// Keys are the signing keys, in the order in which they expire.
	Keys []storedKey `json:"keys"`
}

// keyringRead is the result of one attempt to read the keyring from storage.
type keyringRead struct {
	// keyring is what was read or, if err is set, the last keyring that could be read, if any.
	keyring *Keyring
	err     error

	// number counts the Store's reads, from 1.
	number  uint64
	begunAt time.Time
}

// keyringPath returns where the keyring is in storage. The path depends on the secret, so that an
// instance with a wrong secret does not overwrite the keyring of the others.
func (s *Store) keyringPath(sealer *seal.Sealer) string {
	return path.Join(s.folder, "keys", hex.EncodeToString(sealer.MAC("keyring", "")[:8]))
}

// LastKeyring returns the last keyring that could be read, or nil. It makes no call to storage.
func (s *Store) LastKeyring() *Keyring {
	if last := s.lastKeyringRead.Load(); last != nil {
		return last.keyring
	}
	return nil
}

// Keyring returns the result of a read of the keyring that is no older than maxAge. If it has to
// read again, it first waits out minRereadInterval, so it is safe to call for an unauthenticated
// request. Along with an error, it returns the last keyring that could be read, if any.
func (s *Store) Keyring(ctx context.Context, maxAge time.Duration) (*Keyring, error) {
	readsBegun := s.keyringReadsBegun.Load()
	if last := s.lastKeyringRead.Load(); last != nil {
		if time.Since(last.begunAt) < maxAge {
			return last.keyring, last.err
		}
		time.Sleep(minRereadInterval - time.Since(last.begunAt))
	}
	return s.keyringReadAfter(ctx, readsBegun)
}

// freshKeyring returns the result of a read of the keyring that begins after this call, and so
// reflects every change that was stored before the call. It is not rate limited.
func (s *Store) freshKeyring(ctx context.Context) (*Keyring, error) {
	return s.keyringReadAfter(ctx, s.keyringReadsBegun.Load())
}

// keyringReadAfter returns the result of a read of the keyring whose number is above readsBegun.
// It reads only if no other caller has made such a read meanwhile, so one read serves all callers
// that waited for it. After Start, it creates a keyring if there has never been one. Along with an
// error, it returns the last keyring that could be read, if any.
func (s *Store) keyringReadAfter(ctx context.Context, readsBegun uint64) (*Keyring, error) {
	waitCtx, cancelWait := context.WithTimeout(ctx, storageTimeout)
	defer cancelWait()
	if err := s.keyringMu.lock(waitCtx); err != nil {
		return s.LastKeyring(), err
	}
	defer s.keyringMu.unlock()

	if last := s.lastKeyringRead.Load(); last != nil && last.number > readsBegun {
		return last.keyring, last.err
	}

	// Other callers will share this result, so it must not fail because this caller has gone.
	readCtx, cancelRead := context.WithTimeout(context.WithoutCancel(ctx), storageTimeout)
	defer cancelRead()
	read := &keyringRead{number: s.keyringReadsBegun.Add(1), begunAt: time.Now()}
	read.keyring, read.err = s.readKeyring(readCtx)
	if errors.Is(read.err, errNoKeyring) && s.started.Load() {
		read.keyring, read.err = s.createKeyring(readCtx)
	}
	if read.err != nil {
		read.keyring = s.LastKeyring()
	}
	s.lastKeyringRead.Store(read)
	return read.keyring, read.err
}

// createKeyring stores a new keyring, unless another instance does so first, and returns the one
// that is stored. On a storage plugin it first checks that reads work, so that it does not replace
// a keyring that only seems to be missing. The secret must have been loaded.
func (s *Store) createKeyring(ctx context.Context) (*Keyring, error) {
	if err := secret.CheckReads(ctx, s.Storage, s.keyringPath(s.sealer.Load())); err != nil {
		return nil, err
	}
	if err := s.updateKeyring(ctx, noChange); err != nil {
		return nil, err
	}
	return s.readKeyring(ctx)
}

// readKeyring loads and opens the keyring. It does not update the cache that LastKeyring returns.
// A missing keyring gives errNoKeyring only if this process has never seen it.
func (s *Store) readKeyring(ctx context.Context) (*Keyring, error) {
	sealer, err := s.Sealer(ctx)
	if err != nil {
		return nil, err
	}
	keyringPath := s.keyringPath(sealer)
	sealed, err := s.Storage.Load(ctx, keyringPath)
	if errors.Is(err, fs.ErrNotExist) && !s.Process.seenKeys.Has(s.Storage, keyringPath) {
		return nil, errNoKeyring
	}
	if err != nil {
		return nil, fmt.Errorf("reading %s: %w", keyringPath, secret.ExplainMissingKey(err))
	}

	// An unchanged keyring must be the same pointer, because mcp_auth blocks use a cached token
	// only while the key set that verified it is the current one.
	if last := s.LastKeyring(); last != nil && bytes.Equal(last.sealed, sealed) {
		return last, nil
	}

	s.Process.seenKeys.Add(s.Storage, keyringPath)
	keyring := openKeyring(sealer, sealed)
	if keyring == nil {
		return nil, fmt.Errorf("%s %w", keyringPath, errUnreadable)
	}
	return keyring, nil
}

// noChange makes updateKeyring only create the keyring or rotate its keys.
func noChange(*storedKeyring) {}

// updateKeyring locks the keyring, applies change to it, rotates the signing keys if that is due,
// and stores the result if it differs. If there has never been a keyring, it starts with a new one.
func (s *Store) updateKeyring(ctx context.Context, change func(*storedKeyring)) error {
	sealer, err := s.Sealer(ctx)
	if err != nil {
		return err
	}
	lockCtx, unlock, err := s.lockPath(ctx, s.keyringPath(sealer))
	if err != nil {
		return err
	}
	defer unlock()

	var stored storedKeyring
	current, err := s.readKeyring(lockCtx)
	switch {
	case err == nil:
		stored = current.stored
	case errors.Is(err, errNoKeyring):
		stored.Generation = rand.Text()
	default:
		return err
	}

	before := seal.Encode(&stored)
	change(&stored)
	stored.Keys = rotateKeys(stored.Keys, s.TokenLifetime)
	if bytes.Equal(before, seal.Encode(&stored)) {
		return nil
	}
	return s.Storage.Store(lockCtx, s.keyringPath(sealer), []byte(seal.Seal(sealer, seal.Keyring, &stored)))
}

// rotateKeysIfDue adds a signing key to the keyring if the current key has no successor. It also
// keeps the cached keyring recent, so this instance learns of keys that another has added.
func (s *Store) rotateKeysIfDue(ctx context.Context) error {
	keyring, err := s.Keyring(ctx, storageTimeout)
	if err != nil {
		return err
	}
	if len(keysValidAt(keyring.stored.Keys, time.Now().Add(s.TokenLifetime))) >= minUsableKeys {
		return nil
	}

	if err := s.updateKeyring(ctx, noChange); err != nil {
		return err
	}
	_, err = s.freshKeyring(ctx)
	return err
}

// RevokeAll revokes every login with one write, by giving the keyring a new generation. It also
// replaces the signing keys, so that existing access tokens no longer verify.
func (s *Store) RevokeAll(ctx context.Context) error {
	if _, err := s.freshKeyring(ctx); err != nil {
		return err
	}
	err := s.updateKeyring(ctx, func(stored *storedKeyring) {
		stored.Generation = rand.Text()
		stored.Keys = nil
	})
	if err != nil {
		return err
	}
	_, err = s.freshKeyring(ctx)
	return err
}

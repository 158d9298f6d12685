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

// minRereadInterval is the least time between readings of the keyring that anyone can cause.
const minRereadInterval = 250 * time.Millisecond

// errNoKeyring is for a keyring that is missing, and that this process has never seen. Only such a one may be made.
var errNoKeyring = errors.New("storage has no keyring yet")

// storedKeyring is the stored format of what all of an issuer's logins depend on.
type storedKeyring struct {
	Generation string      `json:"era"` // a new one ends every login at once
	Keys       []storedKey `json:"keys"`
}

// keyringRead is the outcome of one.
type keyringRead struct {
	ring    *Keyring // the last that could be read
	err     error
	number  uint64
	begunAt time.Time
}

// keyringPath differs for each secret, so that an instance with a wrong one destroys nothing.
func (s *Store) keyringPath(sealer *seal.Sealer) string {
	return path.Join(s.folder, "keys", hex.EncodeToString(sealer.MAC("keyring", "")[:8]))
}

// Start is for a config that runs. It makes the secret and the keys if there are none, and changes nothing
// that is stored: Caddy may still reject the config. If it fails, that is tried again at each use.
func (s *Store) Start(ctx context.Context) error {
	s.started.Store(true)
	_, err := s.freshKeyring(ctx)
	return err
}

// LastKeyring returns the keyring as it was last read, or nil.
func (s *Store) LastKeyring() *Keyring {
	if last := s.lastKeyringRead.Load(); last != nil {
		return last.ring
	}
	return nil
}

// Keyring returns one that is no older than maxAge. With an error, it returns the last one, if any.
func (s *Store) Keyring(ctx context.Context, maxAge time.Duration) (*Keyring, error) {
	begun := s.keyringReadsBegun.Load()
	if last := s.lastKeyringRead.Load(); last != nil && time.Since(last.begunAt) < maxAge {
		return last.ring, last.err
	} else if last != nil {
		time.Sleep(minRereadInterval - time.Since(last.begunAt))
	}
	return s.keyringReadAfter(ctx, begun)
}

func (s *Store) freshKeyring(ctx context.Context) (*Keyring, error) {
	return s.keyringReadAfter(ctx, s.keyringReadsBegun.Load())
}

// keyringReadAfter returns a later reading than that number. One reading serves all who waited for it.
func (s *Store) keyringReadAfter(ctx context.Context, begun uint64) (*Keyring, error) {
	ctx, cancel := context.WithTimeout(ctx, storageTimeout)
	defer cancel()
	if err := s.keyringMu.lock(ctx); err != nil {
		return s.LastKeyring(), err
	}
	defer s.keyringMu.unlock()
	if last := s.lastKeyringRead.Load(); last != nil && last.number > begun {
		return last.ring, last.err
	}
	ctx, cancel = context.WithTimeout(context.WithoutCancel(ctx), storageTimeout)
	defer cancel()
	next := &keyringRead{number: s.keyringReadsBegun.Add(1), begunAt: time.Now()}
	next.ring, next.err = s.readKeyring(ctx)
	if errors.Is(next.err, errNoKeyring) && s.started.Load() {
		next.ring, next.err = s.createKeyring(ctx)
	}
	if next.err != nil {
		next.ring = s.LastKeyring()
	}
	s.lastKeyringRead.Store(next)
	return next.ring, next.err
}

// createKeyring makes a keyring, unless another instance does so first.
func (s *Store) createKeyring(ctx context.Context) (*Keyring, error) {
	if err := secret.CheckReads(ctx, s.Storage, s.keyringPath(s.sealer.Load())); err != nil {
		return nil, err
	}
	if err := s.updateKeyring(ctx, func(*storedKeyring) {}); err != nil {
		return nil, err
	}
	return s.readKeyring(ctx)
}

func (s *Store) readKeyring(ctx context.Context) (*Keyring, error) {
	sealer, err := s.Sealer(ctx)
	if err != nil {
		return nil, err
	}
	data, err := s.Storage.Load(ctx, s.keyringPath(sealer))
	if errors.Is(err, fs.ErrNotExist) && !s.Process.seenKeys.Has(s.Storage, s.keyringPath(sealer)) {
		return nil, errNoKeyring
	}
	if err != nil {
		return nil, fmt.Errorf("reading %s: %w", s.keyringPath(sealer), secret.ExplainMissingKey(err))
	}
	// Cached tokens count only while the key set is the same one.
	if last := s.LastKeyring(); last != nil && bytes.Equal(last.sealed, data) {
		return last, nil
	}
	s.Process.seenKeys.Add(s.Storage, s.keyringPath(sealer))
	ring := openKeyring(sealer, data)
	if ring == nil {
		return nil, fmt.Errorf("%s %w", s.keyringPath(sealer), errUnreadable)
	}
	return ring, nil
}

// updateKeyring also sees to it that there are keys to sign with.
func (s *Store) updateKeyring(ctx context.Context, change func(*storedKeyring)) error {
	sealer, err := s.Sealer(ctx)
	if err != nil {
		return err
	}
	ctx, release, err := s.lockPath(ctx, s.keyringPath(sealer))
	if err != nil {
		return err
	}
	defer release()
	stored := storedKeyring{Generation: rand.Text()}
	if ring, err := s.readKeyring(ctx); err == nil {
		stored = ring.stored
	} else if !errors.Is(err, errNoKeyring) {
		return err
	}
	before := seal.Encode(&stored)
	change(&stored)
	if stored.Keys = rotateKeys(stored.Keys, s.TokenLifetime); bytes.Equal(before, seal.Encode(&stored)) {
		return nil
	}
	return s.Storage.Store(ctx, s.keyringPath(sealer), []byte(seal.Seal(sealer, seal.Keyring, &stored)))
}

// rotateKeysIfDue adds a key when the last spare one has begun to sign.
func (s *Store) rotateKeysIfDue(ctx context.Context) error {
	ring, err := s.Keyring(ctx, storageTimeout)
	if err != nil || len(keysValidAt(ring.stored.Keys, time.Now().Add(s.TokenLifetime))) > 1 {
		return err
	}
	if err = s.updateKeyring(ctx, func(*storedKeyring) {}); err == nil {
		_, err = s.freshKeyring(ctx)
	}
	return err
}

// RevokeAll ends every login, and replaces the signing keys.
func (s *Store) RevokeAll(ctx context.Context) error {
	if _, err := s.freshKeyring(ctx); err != nil {
		return err
	}
	err := s.updateKeyring(ctx, func(stored *storedKeyring) { stored.Generation, stored.Keys = rand.Text(), nil })
	if err == nil {
		_, err = s.freshKeyring(ctx)
	}
	return err
}

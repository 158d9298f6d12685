package store

import (
	"bytes"
	"context"
	"errors"
	"io/fs"
	"time"

	"github.com/caddymcpauth/caddy-mcp-auth/login/internal/seal"
)

// Held is a user's record under its lock.
type Held struct {
	*Record
	store   *Store
	key     Key
	stored  []byte // as storage has it, or nil
	changed bool   // something was stored or kept
	life    context.Context
	release func()
}

// Hold locks and reads a record. ctx counts only until then: what is begun under the lock is finished, even if the client has gone.
func (s *Store) Hold(ctx context.Context, key Key) (*Held, error) {
	life, release, err := s.lock(ctx, s.pathOf(key))
	if err != nil {
		return nil, err
	}
	h := &Held{store: s, key: key, life: life, release: release}
	if err := h.load(life); err != nil {
		release()
		return nil, err
	}
	return h, nil
}

func (h *Held) load(ctx context.Context) (err error) {
	s := h.store
	if h.Record, err = s.open(ctx, h.key); err != nil {
		return err
	}
	// The keyring comes second, so its era is never older than the record's. It also shows that a missing record is no missing volume.
	ring, err := s.keyringNow(ctx)
	if err != nil {
		return err
	}
	// One from another provider belongs to an instance with a later config, and is left alone.
	if h.Record != nil && (h.Provider == s.Provider || h.Era != ring.era) {
		h.stored = seal.Encode(h.Record)
		if u, ok := s.Process.unsavedUser(s.pathOf(h.key)); ok && u.supersedes(&h.User) {
			h.Offer(u)
		}
	} else {
		h.Record = new(Record)
	}
	h.Provider = s.Provider
	h.prune(s.Limits, ring.era)
	return nil
}

// Context ends when the lock has been held for as long as it may be.
func (h *Held) Context() context.Context { return h.life }

// Release gives the lock back.
func (h *Held) Release() { h.release() }

// Save stores what has changed. A record without logins is deleted, and the provider's tokens with it.
func (h *Held) Save() (err error) {
	s, path := h.store, h.store.pathOf(h.key)
	var next []byte
	if len(h.Logins) > 0 {
		next = seal.Encode(h.Record)
	}
	switch {
	case bytes.Equal(next, h.stored):
	case h.life.Err() != nil:
		err = errors.New("the lock was held for too long")
	case next == nil:
		if err = s.Storage.Delete(h.life, path); errors.Is(err, fs.ErrNotExist) {
			err = nil
		}
	default:
		err = s.Storage.Store(h.life, path, []byte(s.box.Load().SealBytes(seal.Record, next)))
	}
	if err == nil {
		h.changed, h.stored = h.changed || !bytes.Equal(next, h.stored), next
		s.Process.saved(path, &h.User, next == nil)
	}
	return err
}

// Announce makes this instance's blocks look at the user's logins again at their next request, if anything has changed.
func (h *Held) Announce() {
	if h.changed {
		h.store.Changes(h.key).Add(1)
	}
}

// SaveUser is Save after a talk with the provider, which may have killed the stored credential. If storage fails, the new one is kept.
func (h *Held) SaveUser() error {
	err := h.Save()
	if err != nil {
		h.store.Keep(h.key, h.User)
		h.changed = true
	}
	return err
}

// Keep holds a user's state in the process until storage takes it.
func (s *Store) Keep(key Key, u User) {
	s.Process.keep(s.pathOf(key), unsaved{s.folder, key, u, time.Now()})
}

// Flush tries to store what Keep holds.
func (s *Store) Flush(ctx context.Context) {
	for _, key := range s.Process.unsavedIn(s.folder) {
		if h, err := s.Hold(ctx, key); err == nil {
			_ = h.Save() // it is tried again
			h.Release()
		}
	}
}

package store

import (
	"bytes"
	"context"
	"errors"
	"io/fs"
	"time"

	"golang.org/x/sync/errgroup"

	"github.com/caddymcpauth/caddy-mcp-auth/login/internal/seal"
)

// LockedRecord is a user's record under its lock.
type LockedRecord struct {
	*Record
	store   *Store
	key     Key
	stored  []byte // as storage has it, or nil
	changed bool   // something was stored or kept
	life    context.Context
	release func()
}

// Lock locks and reads a record. ctx counts only until then: what is begun under the lock is finished, even if the client has gone.
func (s *Store) Lock(ctx context.Context, key Key) (*LockedRecord, error) {
	h := &LockedRecord{store: s, key: key}
	if err := h.Relock(ctx); err != nil {
		return nil, err
	}
	return h, nil
}

// Relock takes the lock again after Release, and reads the record again.
func (h *LockedRecord) Relock(ctx context.Context) error {
	life, release, err := h.store.lock(ctx, h.store.pathOf(h.key))
	if err != nil {
		// A request that gave up, or waited in vain for one user's lock, shows no outage.
		if !errors.Is(err, context.Canceled) && !errors.Is(err, context.DeadlineExceeded) && !errors.Is(err, errQueueFull) {
			h.store.noteFailure()
		}
		return err
	}
	h.life, h.release = life, release
	if err := h.load(life); err != nil {
		h.Unlock()
		return err
	}
	return nil
}

// load leaves h as it was if it fails.
func (h *LockedRecord) load(ctx context.Context) error {
	s := h.store
	record, err := s.openExisting(ctx, h.key)
	if err != nil {
		return err
	}
	// The keyring is read second, so that its era is never older than the record's.
	ring, err := s.keyringNow(ctx)
	if err != nil {
		return err
	}
	h.Record, h.stored = &Record{Provider: s.Provider}, nil
	if record != nil {
		h.Record, h.stored = record, seal.Encode(record)
		if u, ok := s.Process.unsavedUser(s.pathOf(h.key)); ok && u.supersedes(&h.User) {
			h.SetUserIfNewer(u)
		}
	}
	h.prune(s.Limits, ring.era)
	return nil
}

// Context ends when the lock has been held for as long as it may be.
func (h *LockedRecord) Context() context.Context { return h.life }

// Unlock gives the lock back, unless that is done already.
func (h *LockedRecord) Unlock() {
	if h.release != nil {
		h.release()
		h.release = nil
	}
}

// Save stores what has changed. A record without logins is deleted, and the provider's tokens with it.
func (h *LockedRecord) Save() (err error) {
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
	if err != nil {
		s.noteFailure()
		return err
	}
	h.changed, h.stored = h.changed || !bytes.Equal(next, h.stored), next
	s.Process.saved(path, &h.User, next == nil)
	return nil
}

// NotifyChange makes this instance's blocks look at the user's logins again at their next request, if anything has changed.
func (h *LockedRecord) NotifyChange() {
	if h.changed {
		h.store.ChangeCounter(h.key).Add(1)
	}
}

// SaveUser is Save after a talk with the provider, which may have killed the stored credential. If storage fails, the new one is kept.
func (h *LockedRecord) SaveUser() error {
	err := h.Save()
	if err != nil {
		h.keep(h.User)
	}
	return err
}

// SaveCheck stores the outcome of a check at the provider. It reads the record again first: where the storage's
// locks do nothing, another instance may have ended logins during the check, and they must not be written back.
// Any *Login that the caller has is stale afterwards.
func (h *LockedRecord) SaveCheck(u User) error {
	if err := h.load(h.life); err != nil {
		h.keep(u)
		return err
	}
	h.SetUserIfNewer(u)
	return h.SaveUser()
}

// keep holds u in the process, and counts that as a change, since this instance's blocks read it from there.
func (h *LockedRecord) keep(u User) {
	h.store.KeepUnsaved(h.key, u)
	h.changed = true
}

func (s *Store) noteFailure() { s.Process.lastFailure.Store(time.Now().UnixNano()) }

// FailedWithin reports whether a lock or a write has failed within this time. If so, another
// instance may hold a credential that storage has not yet taken (see Keep).
func (s *Store) FailedWithin(d time.Duration) bool {
	return time.Since(time.Unix(0, s.Process.lastFailure.Load())) < d
}

// KeepUnsaved holds a user's state in the process until storage takes it.
func (s *Store) KeepUnsaved(key Key, u User) {
	s.Process.keep(s.pathOf(key), unsaved{s.folder, key, u, time.Now()})
}

// FlushUnsaved tries to store what Keep holds. Other instances wait only so long for that, so one slow lock must not hold up the other users.
func (s *Store) FlushUnsaved(ctx context.Context) {
	const maxAtOnce = 16
	var flushes errgroup.Group
	flushes.SetLimit(maxAtOnce)
	for _, key := range s.Process.unsavedIn(s.folder) {
		flushes.Go(func() error {
			h, err := s.Lock(ctx, key)
			if err != nil {
				return err
			}
			defer h.Unlock()
			return h.Save()
		})
	}
	_ = flushes.Wait() // What fails is tried again at the next call.
}

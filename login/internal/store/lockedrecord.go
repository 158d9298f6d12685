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
	store      *Store
	key        Key
	storedJSON []byte // as storage has it, or nil
	changed    bool   // something was stored or kept
	ctx        context.Context
	unlock     func()
}

// Lock locks and reads a record. ctx counts only until then: what is begun under the lock is finished, even if the client has gone.
func (s *Store) Lock(ctx context.Context, key Key) (*LockedRecord, error) {
	locked := &LockedRecord{store: s, key: key}
	if err := locked.Relock(ctx); err != nil {
		return nil, err
	}
	return locked, nil
}

// Relock takes the lock again after Release, and reads the record again.
func (locked *LockedRecord) Relock(ctx context.Context) error {
	lockCtx, release, err := locked.store.lockPath(ctx, locked.store.recordPath(locked.key))
	if err != nil {
		// A request that gave up, or waited in vain for one user's lock, shows no outage.
		if !errors.Is(err, context.Canceled) && !errors.Is(err, context.DeadlineExceeded) && !errors.Is(err, errQueueFull) {
			locked.store.noteWriteFailure()
		}
		return err
	}
	locked.ctx, locked.unlock = lockCtx, release
	if err := locked.load(lockCtx); err != nil {
		locked.Unlock()
		return err
	}
	return nil
}

// load leaves h as it was if it fails.
func (locked *LockedRecord) load(ctx context.Context) error {
	s := locked.store
	record, err := s.readStoredConfirmed(ctx, locked.key)
	if err != nil {
		return err
	}
	// The keyring is read second, so that its era is never older than the record's.
	ring, err := s.freshKeyring(ctx)
	if err != nil {
		return err
	}
	locked.Record, locked.storedJSON = &Record{Provider: s.Provider}, nil
	if record != nil {
		locked.Record, locked.storedJSON = record, seal.Encode(record)
		if u, ok := s.Process.findUnsaved(s.recordPath(locked.key)); ok && u.supersedes(&locked.User) {
			locked.SetUserIfNewer(u)
		}
	}
	locked.removeEndedLogins(s.Limits, ring.generation)
	return nil
}

// Context ends when the lock has been held for as long as it may be.
func (locked *LockedRecord) Context() context.Context { return locked.ctx }

// Unlock gives the lock back, unless that is done already.
func (locked *LockedRecord) Unlock() {
	if locked.unlock != nil {
		locked.unlock()
		locked.unlock = nil
	}
}

// Save stores what has changed. A record without logins is deleted, and the provider's tokens with it.
func (locked *LockedRecord) Save() (err error) {
	s, path := locked.store, locked.store.recordPath(locked.key)
	var next []byte
	if len(locked.Logins) > 0 {
		next = seal.Encode(locked.Record)
	}
	switch {
	case bytes.Equal(next, locked.storedJSON):
	case locked.ctx.Err() != nil:
		err = errors.New("the lock was held for too long")
	case next == nil:
		if err = s.Storage.Delete(locked.ctx, path); errors.Is(err, fs.ErrNotExist) {
			err = nil
		}
	default:
		err = s.Storage.Store(locked.ctx, path, []byte(s.sealer.Load().SealBytes(seal.Record, next)))
	}
	if err != nil {
		s.noteWriteFailure()
		return err
	}
	locked.changed, locked.storedJSON = locked.changed || !bytes.Equal(next, locked.storedJSON), next
	s.Process.forgetUnsaved(path, &locked.User, next == nil)
	return nil
}

// NotifyChange makes this instance's blocks look at the user's logins again at their next request, if anything has changed.
func (locked *LockedRecord) NotifyChange() {
	if locked.changed {
		locked.store.ChangeCounter(locked.key).Add(1)
	}
}

// SaveUser is Save after a talk with the provider, which may have killed the stored credential. If storage fails, the new one is kept.
func (locked *LockedRecord) SaveUser() error {
	err := locked.Save()
	if err != nil {
		locked.keepUnsaved(locked.User)
	}
	return err
}

// SaveRecheck stores the outcome of a check at the provider. It reads the record again first: where the storage's
// locks do nothing, another instance may have ended logins during the check, and they must not be written back.
// Any *Login that the caller has is stale afterwards.
func (locked *LockedRecord) SaveRecheck(u User) error {
	if err := locked.load(locked.ctx); err != nil {
		locked.keepUnsaved(u)
		return err
	}
	locked.SetUserIfNewer(u)
	return locked.SaveUser()
}

// keepUnsaved holds u in the process, and counts that as a change, since this instance's blocks read it from there.
func (locked *LockedRecord) keepUnsaved(u User) {
	locked.store.KeepUnsaved(locked.key, u)
	locked.changed = true
}

func (s *Store) noteWriteFailure() { s.Process.lastFailure.Store(time.Now().UnixNano()) }

// FailedWithin reports whether a lock or a write has failed within this time. If so, another
// instance may hold a credential that storage has not yet taken (see Keep).
func (s *Store) FailedWithin(d time.Duration) bool {
	return time.Since(time.Unix(0, s.Process.lastFailure.Load())) < d
}

// KeepUnsaved holds a user's state in the process until storage takes it.
func (s *Store) KeepUnsaved(key Key, u User) {
	s.Process.addUnsaved(s.recordPath(key), unsavedUser{s.folder, key, u, time.Now()})
}

// FlushUnsaved tries to store what Keep holds. Other instances wait only so long for that, so one slow lock must not hold up the other users.
func (s *Store) FlushUnsaved(ctx context.Context) {
	const maxAtOnce = 16
	var flushes errgroup.Group
	flushes.SetLimit(maxAtOnce)
	for _, key := range s.Process.unsavedKeys(s.folder) {
		flushes.Go(func() error {
			locked, err := s.Lock(ctx, key)
			if err != nil {
				return err
			}
			defer locked.Unlock()
			return locked.Save()
		})
	}
	_ = flushes.Wait() // What fails is tried again at the next call.
}

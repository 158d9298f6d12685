package store

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"strings"
	"time"

	"github.com/caddymcpauth/caddy-mcp-auth/internal/storage/storagelock"
)

const (
	// maxLockTime limits the work that is done under a lock.
	maxLockTime = 45 * time.Second

	// abandonedAfter is longer than any request may work under a lock. A lock that stays held for
	// this long, while the value that it guards does not change, counts as abandoned.
	abandonedAfter = maxLockTime + storageTimeout

	// unlockRetryTime is how long a failed unlock is retried. After a short outage, file storage
	// would keep our lock fresh for ever. A longer outage stops that, and the lock goes stale by
	// itself. Within this time the lock can't have gone stale, so it can't be another instance's.
	unlockRetryTime     = 5 * time.Second
	unlockRetryInterval = 250 * time.Millisecond

	// maxWatchedLocks limits how many calls of breakIfAbandoned run at once.
	maxWatchedLocks = 256
)

// lockName returns the name of the storage lock that guards the value at path.
func lockName(path string) string { return strings.ReplaceAll(path, "/", "_") }

// lockPath takes the storage lock that guards the value at path. It queues in the process first,
// because storage polls a held lock only once a second. If the wait for storage times out, it
// starts breakIfAbandoned in the background.
//
// ctx limits only the wait. The work under the lock must use lockCtx, which ends after maxLockTime,
// and must then call unlock exactly once.
func (s *Store) lockPath(ctx context.Context, path string) (lockCtx context.Context, unlock func(), err error) {
	waitCtx, cancelWait := context.WithTimeout(ctx, storageTimeout)
	defer cancelWait()
	leaveQueue, err := s.Process.waitInQueue(waitCtx, path)
	if err != nil {
		return nil, nil, err
	}

	// If Acquire fails, it leaves the queue for us, but only once its call to storage has returned.
	// Some plugins don't keep two callers in one process apart.
	lock, err := storagelock.Acquire(waitCtx, s.Storage, lockName(path), leaveQueue)
	if err != nil {
		timedOut := errors.Is(err, storagelock.ErrTimeout) && ctx.Err() == nil
		if timedOut && s.Process.startWatching(path) {
			go s.breakIfAbandoned(path)
		}
		return nil, nil, fmt.Errorf("locking %s: %w", path, err)
	}

	lockCtx, cancelLockCtx := context.WithTimeout(context.WithoutCancel(ctx), maxLockTime)
	// If the caller gets stuck, a plugin that renews locks must let this one expire.
	renewalTimer := time.AfterFunc(abandonedAfter, lock.StopRenewing)
	cleanup := func() {
		cancelLockCtx()
		renewalTimer.Stop()
		lock.StopRenewing()
		leaveQueue()
	}
	return lockCtx, func() { s.unlockWithRetries(path, cleanup) }, nil
}

// unlockWithRetries releases the storage lock of a path, and then calls cleanup. If storage fails,
// it returns and keeps trying in the background. It then calls cleanup when it succeeds, or when it
// gives up after unlockRetryTime.
func (s *Store) unlockWithRetries(path string, cleanup func()) {
	deadline := time.Now().Add(unlockRetryTime)
	if s.tryUnlock(path) {
		cleanup()
		return
	}
	go func() {
		defer cleanup()
		for time.Now().Before(deadline) && !s.tryUnlock(path) {
			time.Sleep(unlockRetryInterval)
		}
	}()
}

// tryUnlock asks storage once to release the lock of a path. It reports false if storage returns an
// error that is neither a timeout nor a missing lock. The lock is then taken to be still ours, so
// the caller may retry. After a timeout a retry is not safe, because the lock may have been
// released and taken by another instance. A lock that is left behind goes stale, or is broken.
func (s *Store) tryUnlock(path string) bool {
	ctx, cancel := context.WithTimeout(context.Background(), storageTimeout)
	defer cancel()
	err := s.Storage.Unlock(ctx, lockName(path))
	return err == nil || errors.Is(err, fs.ErrNotExist) || os.IsTimeout(err)
}

// startWatching reports whether the caller should run breakIfAbandoned for a path, which then
// calls stopWatching. It reports false if that lock is being watched already, or too many are.
func (p *Process) startWatching(path string) bool {
	p.mu.Lock()
	defer p.mu.Unlock()
	if p.watchedLocks[path] || len(p.watchedLocks) >= maxWatchedLocks {
		return false
	}
	setInMap(&p.watchedLocks, path, true)
	return true
}

// stopWatching undoes startWatching.
func (p *Process) stopWatching(path string) {
	p.mu.Lock()
	defer p.mu.Unlock()
	delete(p.watchedLocks, path)
}

// breakIfAbandoned watches the lock of a path, and releases it by force if it stays held for
// abandonedAfter while the value at path does not change.
//
// A crashed instance's lock does not always go stale in good time. On Caddy's file storage, an
// instance that held a lock in the last five seconds goes on refreshing the next holder's lock
// file, and so keeps it fresh for ever if that holder is killed. On DynamoDB, a crashed holder's
// lock lasts five minutes.
func (s *Store) breakIfAbandoned(path string) {
	defer s.Process.stopWatching(path)

	// The storage's Unlock takes only a name. Without being at the front of the queue, this could
	// release a lock that a request in this process holds.
	queueCtx, cancelQueue := context.WithTimeout(context.Background(), abandonedAfter)
	defer cancelQueue()
	leaveQueue, err := s.Process.waitInQueue(queueCtx, path)
	if err != nil {
		return
	}
	defer leaveQueue()

	before, ok := s.loadGuardedValue(path)
	if !ok {
		return
	}

	waitCtx, cancelWait := context.WithTimeout(context.Background(), abandonedAfter)
	defer cancelWait()
	lock, err := storagelock.Wait(waitCtx, s.Storage, lockName(path))
	if err == nil {
		_ = lock.Release() // If this fails, the next request that times out starts another watch.
		return
	}
	if !errors.Is(err, storagelock.ErrTimeout) {
		// Storage has failed, which says nothing about the lock's holder.
		return
	}

	if after, ok := s.loadGuardedValue(path); ok && bytes.Equal(after, before) {
		s.tryUnlock(path)
	}
}

// loadGuardedValue returns the sealed bytes at path, which are empty if nothing is stored there.
// It reports false if storage fails.
func (s *Store) loadGuardedValue(path string) ([]byte, bool) {
	ctx, cancel := context.WithTimeout(context.Background(), storageTimeout)
	defer cancel()
	data, err := s.Storage.Load(ctx, path)
	return data, err == nil || errors.Is(err, fs.ErrNotExist)
}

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
	// maxLockTime bounds the work under a lock.
	maxLockTime = 45 * time.Second

	// abandonedAfter is the time after which a lock that guards no change is taken to have no holder.
	abandonedAfter = maxLockTime + storageTimeout

	// unlockRetryTime bridges a short failure of storage, after which file storage would keep our lock fresh for ever. A
	// longer one ends that, and the lock goes stale. Until this time has passed, nobody can have taken it as stale.
	unlockRetryTime = 5 * time.Second
)

// contextMutex is a mutex whose wait can end.
type contextMutex chan struct{}

func newContextMutex() contextMutex { return make(contextMutex, 1) }

func (t contextMutex) lock(ctx context.Context) error {
	select {
	case t <- struct{}{}:
		return nil
	case <-ctx.Done():
		return fmt.Errorf("waiting for a turn at storage: %w", ctx.Err())
	}
}

func (t contextMutex) unlock() { <-t }

func lockName(path string) string { return strings.ReplaceAll(path, "/", "_") }

// lockPath queues in the process first, since a storage lock that is held is polled only once a second.
// The context that it returns is the holder's.
func (s *Store) lockPath(ctx context.Context, path string) (lockCtx context.Context, release func(), err error) {
	wait, stop := context.WithTimeout(ctx, storageTimeout)
	defer stop()
	leave, err := s.Process.waitInQueue(wait, path)
	if err != nil {
		return nil, nil, err
	}
	// The turn lasts as long as a call to Lock is pending, because some plugins don't keep two callers in one process apart.
	lock, err := storagelock.Acquire(wait, s.Storage, lockName(path), leave)
	if err != nil {
		if errors.Is(err, storagelock.ErrTimeout) && ctx.Err() == nil && s.Process.startWatching(path) {
			go s.breakIfAbandoned(path)
		}
		return nil, nil, fmt.Errorf("locking %s: %w", path, err)
	}
	lockCtx, cancel := context.WithTimeout(context.WithoutCancel(ctx), maxLockTime)
	expiry := time.AfterFunc(abandonedAfter, lock.StopRenewing)
	finish := func() {
		cancel()
		expiry.Stop()
		lock.StopRenewing()
		leave()
	}
	return lockCtx, func() { s.unlockWithRetries(path, finish) }, nil
}

// unlockWithRetries calls finish once the lock is given back. If storage fails, it keeps trying in the background for a while.
func (s *Store) unlockWithRetries(path string, finish func()) {
	until := time.Now().Add(unlockRetryTime)
	if s.tryUnlock(path) {
		finish()
		return
	}
	go func() {
		defer finish()
		for time.Now().Before(until) && !s.tryUnlock(path) {
			time.Sleep(250 * time.Millisecond)
		}
	}()
}

// tryUnlock reports false only if the lock is surely still ours: after a timeout it may be gone, and another's. One that is left behind goes stale, or is broken.
func (s *Store) tryUnlock(path string) bool {
	ctx, cancel := context.WithTimeout(context.Background(), storageTimeout)
	defer cancel()
	err := s.Storage.Unlock(ctx, lockName(path))
	return err == nil || errors.Is(err, fs.ErrNotExist) || os.IsTimeout(err)
}

// breakIfAbandoned removes a lock that stays held for longer than any holder may work, while the value
// that it guards does not change. On Caddy's file storage, an instance that held a lock in the last five
// seconds goes on refreshing the next holder's lock file, and so keeps it fresh for ever if that holder
// is killed. On DynamoDB, a dead holder's lock lasts five minutes.
func (s *Store) breakIfAbandoned(path string) {
	defer s.Process.stopWatching(path)

	// Unlock takes only a name, so without the turn it could release a lock that a request in this process holds.
	queueCtx, cancelQueue := context.WithTimeout(context.Background(), abandonedAfter)
	defer cancelQueue()
	leave, err := s.Process.waitInQueue(queueCtx, path)
	if err != nil {
		return
	}
	defer leave()

	before, ok := s.loadGuardedValue(path)
	if !ok {
		return
	}
	wait, cancelWait := context.WithTimeout(context.Background(), abandonedAfter)
	defer cancelWait()
	lock, err := storagelock.Wait(wait, s.Storage, lockName(path))
	if err == nil {
		_ = lock.Release() // If this fails, the next request that times out starts another watch.
		return
	}
	// Any other error is a failure of storage, which says nothing about the holder.
	if !errors.Is(err, storagelock.ErrTimeout) {
		return
	}
	if after, ok := s.loadGuardedValue(path); ok && bytes.Equal(after, before) {
		s.tryUnlock(path)
	}
}

// loadGuardedValue returns the value that a lock guards, which is empty if there is none. It reports false if storage fails.
func (s *Store) loadGuardedValue(path string) ([]byte, bool) {
	ctx, cancel := context.WithTimeout(context.Background(), storageTimeout)
	defer cancel()
	data, err := s.Storage.Load(ctx, path)
	return data, err == nil || errors.Is(err, fs.ErrNotExist)
}

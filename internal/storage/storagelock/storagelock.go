// Package storagelock takes a lock in Caddy's storage in a way that works with the common storage
// plugins, several of which depart from certmagic.Locker. The secret and mcp_login's store use it.
package storagelock

import (
	"context"
	"crypto/rand"
	"errors"
	"fmt"
	"time"

	"github.com/caddyserver/certmagic"
)

const (
	// callTimeout bounds one call to storage, and nothing else cancels a call to Lock. The Lock of
	// techknowlogick/certmagic-s3 gives up by itself after 15 seconds, but spins for ever if its
	// context ends before that.
	callTimeout = 20 * time.Second

	// retryInterval is the pause after a call to Lock that reported the lock as held.
	retryInterval = 250 * time.Millisecond

	// minStaleWait is a little less than the time after which file storage takes an empty lock file for stale.
	minStaleWait = 1500 * time.Millisecond
)

// ErrTimeout means that the wait ended before storage granted the lock.
var ErrTimeout = errors.New("the lock was not granted in time")

// Lock is a lock that storage has granted.
type Lock struct {
	storage certmagic.Locker
	name    string
	cancel  context.CancelFunc
}

// StopRenewing ends the context with which the lock was taken. Some plugins renew a lock for as long
// as that context lasts, so the holder must call either StopRenewing or Release.
func (l *Lock) StopRenewing() { l.cancel() }

// Release gives the lock back, and stops renewing it even if that fails.
func (l *Lock) Release() error {
	defer l.StopRenewing()
	ctx, cancel := context.WithTimeout(context.Background(), callTimeout)
	defer cancel()
	return l.storage.Unlock(ctx, l.name)
}

// Acquire is like Wait, but returns as soon as ctx ends. A call to storage may then still be pending,
// and a lock that it obtains is given back. After any failure, Acquire calls cleanup as soon as no
// call is pending.
func Acquire(ctx context.Context, storage certmagic.Locker, name string, cleanup func()) (*Lock, error) {
	granted := make(chan *Lock)
	failed := make(chan error, 1)
	go func() {
		lock, err := Wait(ctx, storage, name)
		if err != nil {
			cleanup()
			failed <- err
			return
		}
		select {
		case granted <- lock:
		case <-ctx.Done():
			_ = lock.Release() // A lock that is left behind goes stale.
			cleanup()
		}
	}()
	select {
	case lock := <-granted:
		return lock, nil
	case err := <-failed:
		return nil, err
	case <-ctx.Done():
		return nil, fmt.Errorf("%w: %w", ErrTimeout, ctx.Err())
	}
}

// Wait tries to take a lock until ctx ends, and finishes the call to storage that is pending then.
// It fails at once if storage grants no lock at all, as when it is down or read-only.
func Wait(ctx context.Context, storage certmagic.Locker, name string) (*Lock, error) {
	if IsFileStorage(storage) {
		return waitForPromptGrant(ctx, storage, name)
	}
	return waitForGrant(ctx, storage, name)
}

// IsFileStorage reports whether storage is Caddy's own, and not a plugin.
func IsFileStorage(storage certmagic.Locker) bool {
	_, ok := storage.(*certmagic.FileStorage)
	return ok
}

// waitForPromptGrant gives back a lock that took long to get, and asks again. File storage removes a stale lock file
// without a check that it is still the same file, so two instances that wait for it can both be granted the lock.
// A full disk leaves many such files. Once the stale file is gone, only one instance can create the next.
func waitForPromptGrant(ctx context.Context, storage certmagic.Locker, name string) (*Lock, error) {
	for {
		began := time.Now()
		lock, err := waitForGrant(ctx, storage, name)
		if err != nil || time.Since(began) < minStaleWait {
			return lock, err
		}
		_ = lock.Release() // This fails if the other holder has removed the file already.
		// The pause lets the other holder give its lock back too.
		select {
		case <-time.After(retryInterval):
		case <-ctx.Done():
		}
	}
}

func waitForGrant(ctx context.Context, storage certmagic.Locker, name string) (*Lock, error) {
	for attempt := 0; ctx.Err() == nil; attempt++ {
		lock, err := Try(storage, name)
		if err == nil {
			return lock, nil
		}
		// Some plugins return an error for a held lock instead of waiting. No error value sets that
		// apart from an outage, but during an outage a lock that nobody holds fails too.
		if attempt == 0 && ctx.Err() == nil && !grantsUnusedLock(storage, name) {
			return nil, err
		}
		select {
		case <-time.After(retryInterval):
		case <-ctx.Done():
		}
	}
	return nil, fmt.Errorf("%w: %w", ErrTimeout, ctx.Err())
}

// Try calls the storage's Lock once.
func Try(storage certmagic.Locker, name string) (*Lock, error) {
	ctx, cancel := context.WithCancel(context.Background())
	timer := time.AfterFunc(callTimeout, cancel)
	err := storage.Lock(ctx, name)
	inTime := timer.Stop()
	if err != nil {
		cancel()
		return nil, err
	}
	lock := &Lock{storage: storage, name: name, cancel: cancel}
	if !inTime {
		// The lock's context has ended, so storage may not renew it.
		_ = lock.Release()
		return nil, ErrTimeout
	}
	return lock, nil
}

func grantsUnusedLock(storage certmagic.Locker, name string) bool {
	lock, err := Try(storage, name+"_"+rand.Text())
	if err != nil {
		return false
	}
	_ = lock.Release() // Nobody will ask for this name again.
	return true
}

// Package storagelock takes a lock in Caddy's storage in a way that works with the common storage
// plugins, several of which depart from certmagic.Locker. Package secret and mcp_login's store use
// it.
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
	// callTimeout limits one call to storage, and nothing else cancels a call to Lock. The Lock of
	// techknowlogick/certmagic-s3 gives up by itself after 15 seconds, but spins for ever if its
	// context ends before that.
	callTimeout = 20 * time.Second

	// retryInterval is the pause after a call to Lock that reported the lock as held.
	retryInterval = 250 * time.Millisecond

	// minStaleWait is a little less than the time after which file storage treats an empty lock
	// file as stale. A lock that took this long to get may have replaced a stale one.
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

// StopRenewing cancels the context with which the lock was taken, without releasing the lock. Some
// plugins renew a lock for as long as that context lasts, so whoever has a Lock must call either
// StopRenewing or Release.
func (l *Lock) StopRenewing() { l.cancel() }

// Release unlocks the lock in storage, and stops renewing it even if that fails.
func (l *Lock) Release() error {
	defer l.StopRenewing()
	ctx, cancel := context.WithTimeout(context.Background(), callTimeout)
	defer cancel()
	return l.storage.Unlock(ctx, l.name)
}

// Acquire is like Wait, but returns ErrTimeout as soon as ctx ends. A call to storage may then
// still be pending in the background, and a lock that it obtains is released. If Acquire fails for
// any reason, it calls onFailure once no call to storage is pending, which may be after it has
// returned.
func Acquire(ctx context.Context, storage certmagic.Locker, name string, onFailure func()) (*Lock, error) {
	granted := make(chan *Lock)
	failed := make(chan error, 1)
	go func() {
		lock, err := Wait(ctx, storage, name)
		if err != nil {
			onFailure()
			failed <- err
			return
		}
		select {
		case granted <- lock:
		case <-ctx.Done():
			_ = lock.Release() // A lock that is left behind goes stale.
			onFailure()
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

// Wait tries to take the named lock until ctx ends, and then returns ErrTimeout. It does not
// interrupt a pending call to storage, so it can return up to callTimeout late, with or without the
// lock. It fails at once if storage grants no locks at all, as when it is down or read-only.
func Wait(ctx context.Context, storage certmagic.Locker, name string) (*Lock, error) {
	if IsFileStorage(storage) {
		return waitForPromptGrant(ctx, storage, name)
	}
	return waitForGrant(ctx, storage, name)
}

// IsFileStorage reports whether storage is Caddy's built-in file storage, and not a plugin.
func IsFileStorage(storage certmagic.Locker) bool {
	_, ok := storage.(*certmagic.FileStorage)
	return ok
}

// waitForPromptGrant is Wait for file storage. If the lock took long to get, it releases the lock
// and requests it again. File storage removes a stale lock file without checking that it is still
// the same file, so two instances that wait for it can both be granted the lock. A full disk leaves
// many such files. Once the stale file is gone, only one instance can create the next.
func waitForPromptGrant(ctx context.Context, storage certmagic.Locker, name string) (*Lock, error) {
	for {
		began := time.Now()
		lock, err := waitForGrant(ctx, storage, name)
		if err != nil || time.Since(began) < minStaleWait {
			return lock, err
		}
		_ = lock.Release() // This fails if the other holder has removed the file already.
		// The pause lets the other holder release its lock too.
		pauseBeforeRetry(ctx)
	}
}

// waitForGrant calls Try until storage grants the lock or ctx ends. It retries after an error only
// if storage seems to work, because some plugins report a held lock as an error instead of waiting.
func waitForGrant(ctx context.Context, storage certmagic.Locker, name string) (*Lock, error) {
	for attempt := 0; ctx.Err() == nil; attempt++ {
		lock, err := Try(storage, name)
		if err == nil {
			return lock, nil
		}
		// No error value tells a held lock from an outage, but during an outage a lock that nobody
		// holds fails too.
		if attempt == 0 && ctx.Err() == nil && !grantsUnusedLock(storage, name) {
			return nil, err
		}
		pauseBeforeRetry(ctx)
	}
	return nil, fmt.Errorf("%w: %w", ErrTimeout, ctx.Err())
}

// pauseBeforeRetry waits for retryInterval, or until ctx ends.
func pauseBeforeRetry(ctx context.Context) {
	select {
	case <-time.After(retryInterval):
	case <-ctx.Done():
	}
}

// Try calls the storage's Lock once, with a context that ends if the call takes longer than
// callTimeout. If storage still grants the lock after that, the lock is released again, and Try
// returns ErrTimeout.
func Try(storage certmagic.Locker, name string) (*Lock, error) {
	ctx, cancel := context.WithCancel(context.Background())
	timer := time.AfterFunc(callTimeout, cancel)
	err := storage.Lock(ctx, name)
	returnedInTime := timer.Stop()
	if err != nil {
		cancel()
		return nil, err
	}

	lock := &Lock{storage: storage, name: name, cancel: cancel}
	if !returnedInTime {
		// The lock's context has ended, so storage may not renew it.
		_ = lock.Release()
		return nil, ErrTimeout
	}
	return lock, nil
}

// grantsUnusedLock reports whether locks work at all, by taking and releasing one whose name is
// name with a random suffix.
func grantsUnusedLock(storage certmagic.Locker, name string) bool {
	lock, err := Try(storage, name+"_"+rand.Text())
	if err != nil {
		return false
	}
	_ = lock.Release() // Nobody will ask for this name again.
	return true
}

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
	// maxHold bounds the work under a lock.
	maxHold = 45 * time.Second

	// abandonedAfter is the time after which a lock that guards no change is taken to have no holder.
	abandonedAfter = maxHold + patience

	// retryUnlock bridges a short failure of storage, after which file storage would keep our lock fresh for ever. A
	// longer one ends that, and the lock goes stale. Until this time has passed, nobody can have taken it as stale.
	retryUnlock = 5 * time.Second
)

// turn is a mutex whose wait can end.
type turn chan struct{}

func newTurn() turn { return make(turn, 1) }

func (t turn) take(ctx context.Context) error {
	select {
	case t <- struct{}{}:
		return nil
	case <-ctx.Done():
		return fmt.Errorf("waiting for a turn at storage: %w", ctx.Err())
	}
}

func (t turn) give() { <-t }

func lockName(path string) string { return strings.ReplaceAll(path, "/", "_") }

// lock queues in the process first, since a storage lock that is held is polled only once a second.
// The context that it returns is the holder's.
func (s *Store) lock(ctx context.Context, path string) (life context.Context, release func(), err error) {
	wait, stop := context.WithTimeout(ctx, patience)
	defer stop()
	leave, err := s.Process.queue(wait, path)
	if err != nil {
		return nil, nil, err
	}
	// The turn lasts as long as a call to Lock is pending, because some plugins don't keep two callers in one process apart.
	lock, err := storagelock.Acquire(wait, s.Storage, lockName(path), leave)
	if err != nil {
		if errors.Is(err, storagelock.ErrTimeout) && ctx.Err() == nil && s.Process.suspect(path) {
			go s.breakIfAbandoned(path)
		}
		return nil, nil, fmt.Errorf("locking %s: %w", path, err)
	}
	life, cancel := context.WithTimeout(context.WithoutCancel(ctx), maxHold)
	expiry := time.AfterFunc(abandonedAfter, lock.StopRenewing)
	finish := func() {
		cancel()
		expiry.Stop()
		lock.StopRenewing()
		leave()
	}
	return life, func() { s.unlockThen(path, finish) }, nil
}

// unlockThen calls finish once the lock is given back. If storage fails, it keeps trying in the background for a while.
func (s *Store) unlockThen(path string, finish func()) {
	until := time.Now().Add(retryUnlock)
	if s.unlock(path) {
		finish()
		return
	}
	go func() {
		defer finish()
		for time.Now().Before(until) && !s.unlock(path) {
			time.Sleep(250 * time.Millisecond)
		}
	}()
}

// unlock reports false only if the lock is surely still ours: after a timeout it may be gone, and another's. One that is left behind goes stale, or is broken.
func (s *Store) unlock(path string) bool {
	ctx, cancel := context.WithTimeout(context.Background(), patience)
	defer cancel()
	err := s.Storage.Unlock(ctx, lockName(path))
	return err == nil || errors.Is(err, fs.ErrNotExist) || os.IsTimeout(err)
}

// breakIfAbandoned removes a lock that stays held for longer than any holder may work, while the value
// that it guards does not change. On Caddy's file storage, an instance that held a lock in the last five
// seconds goes on refreshing the next holder's lock file, and so keeps it fresh for ever if that holder
// is killed. On DynamoDB, a dead holder's lock lasts five minutes.
func (s *Store) breakIfAbandoned(path string) {
	defer s.Process.clear(path)

	// Unlock takes only a name, so without the turn it could release a lock that a request in this process holds.
	queueCtx, cancelQueue := context.WithTimeout(context.Background(), abandonedAfter)
	defer cancelQueue()
	leave, err := s.Process.queue(queueCtx, path)
	if err != nil {
		return
	}
	defer leave()

	before, ok := s.loadGuarded(path)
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
	if after, ok := s.loadGuarded(path); ok && bytes.Equal(after, before) {
		s.unlock(path)
	}
}

// loadGuarded returns the value that a lock guards, which is empty if there is none. It reports false if storage fails.
func (s *Store) loadGuarded(path string) ([]byte, bool) {
	ctx, cancel := context.WithTimeout(context.Background(), patience)
	defer cancel()
	data, err := s.Storage.Load(ctx, path)
	return data, err == nil || errors.Is(err, fs.ErrNotExist)
}

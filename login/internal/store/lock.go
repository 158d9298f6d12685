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
	// Some storage keeps a lock alive only as long as the context that took it, so only a failed wait may end that.
	life, end := context.WithTimeout(context.WithoutCancel(ctx), abandonedAfter)
	waiting := context.AfterFunc(wait, end)
	if err = s.Storage.Lock(life, lockName(path)); !waiting() && err == nil {
		s.unlock(path)
		err = wait.Err()
	}
	if err != nil {
		end()
		leave()
		if ctx.Err() == nil && s.Process.suspect(path) {
			go s.breakIfAbandoned(path)
		}
		return nil, nil, fmt.Errorf("locking %s: %w", path, err)
	}
	work, done := context.WithTimeout(life, maxHold)
	return work, func() {
		finish := func() { done(); end(); leave() }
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
	}, nil
}

// unlock reports false only if the lock is surely still ours: after a timeout it may be gone, and another's. One that is left behind goes stale, or is broken.
func (s *Store) unlock(path string) bool {
	ctx, cancel := context.WithTimeout(context.Background(), patience)
	defer cancel()
	err := s.Storage.Unlock(ctx, lockName(path))
	return err == nil || errors.Is(err, fs.ErrNotExist) || os.IsTimeout(err)
}

// breakIfAbandoned is for Caddy's file storage. There, an instance that held a lock in the last five seconds goes on
// refreshing the next holder's lock file, and so keeps it fresh for ever if that holder is killed.
func (s *Store) breakIfAbandoned(path string) {
	defer s.Process.clear(path)
	ctx, cancel := context.WithTimeout(context.Background(), abandonedAfter+patience)
	defer cancel()
	before, err := s.Storage.Load(ctx, path)
	for start := time.Now(); err == nil || errors.Is(err, fs.ErrNotExist); time.Sleep(time.Second) {
		try, stop := context.WithTimeout(ctx, 2*time.Second)
		locked := s.Storage.Lock(try, lockName(path)) == nil
		if stop(); locked {
			s.unlock(path)
			return
		}
		var now []byte
		if now, err = s.Storage.Load(ctx, path); !bytes.Equal(now, before) || ctx.Err() != nil {
			return
		}
		if time.Since(start) > abandonedAfter && (err == nil || errors.Is(err, fs.ErrNotExist)) {
			s.unlock(path)
			return
		}
	}
}

package storagelock

import (
	"context"
	"sync"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"
)

// staleLockFile imitates file storage with an empty lock file that goes stale at staleAt. Every
// caller that is waiting at that moment is granted the lock.
type staleLockFile struct {
	staleAt time.Time
	held    atomic.Bool
}

func (f *staleLockFile) Lock(context.Context, string) error {
	if wait := time.Until(f.staleAt); wait > 0 {
		time.Sleep(wait)
		f.held.Store(true)
		return nil
	}
	for !f.held.CompareAndSwap(false, true) {
		time.Sleep(time.Second)
	}
	return nil
}

func (f *staleLockFile) Unlock(context.Context, string) error {
	f.held.Store(false)
	return nil
}

func TestTwoInstancesThatRemoveOneStaleLockTakeTurns(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		storage := &staleLockFile{staleAt: time.Now().Add(1750 * time.Millisecond)}
		var holders atomic.Int32
		var instances sync.WaitGroup
		for range 2 {
			instances.Go(func() {
				lock, err := waitForPromptGrant(t.Context(), storage, "user")
				if err != nil {
					t.Error(err)
					return
				}
				if holders.Add(1) > 1 {
					t.Error("two instances hold the lock")
				}
				time.Sleep(100 * time.Millisecond)
				holders.Add(-1)
				_ = lock.Release()
			})
		}
		instances.Wait()
	})
}

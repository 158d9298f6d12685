package pluginstorage

import (
	"cmp"
	"context"
	"errors"
	"time"
)

type lease struct {
	owner   *connection
	expires time.Time // It is zero while the lock is being renewed, or if it never expires.
}

// HeldLocks returns the number of locks that were taken and not given back.
func (s *Server) HeldLocks() int {
	s.mu.Lock()
	defer s.mu.Unlock()
	return len(s.locks)
}

func (c *connection) Lock(ctx context.Context, name string) error {
	if c.LockDoesNothing {
		return nil
	}
	began := time.Now()
	for {
		taken, err := c.tryLock(ctx, name)
		switch {
		case taken || err != nil:
			return err
		case c.LockFailsIfHeld:
			return errors.New("somebody holds " + name)
		case c.LockGivesUpAfter > 0 && time.Since(began) > c.LockGivesUpAfter:
			return c.LockGivesUpWith
		}
		sleep(ctx, cmp.Or(c.LockPoll, time.Second))
		if ctx.Err() != nil && c.LockHangsOnCancel {
			c.Hangs.Add(1)
		}
	}
}

func (c *connection) tryLock(ctx context.Context, name string) (bool, error) {
	if err := c.beginWrite(ctx); err != nil {
		return false, err
	}
	c.mu.Lock()
	defer c.mu.Unlock()
	if old := c.locks[name]; old != nil && (old.expires.IsZero() || time.Now().Before(old.expires)) {
		return c.LockIsReentrant && old.owner == c, nil
	}
	if c.LockIsNotAtomic && c.Latency > 0 {
		c.mu.Unlock()
		time.Sleep(c.Latency)
		c.mu.Lock()
	}
	taken := &lease{owner: c}
	c.locks[name] = taken
	if c.LockRenewed {
		context.AfterFunc(ctx, func() {
			c.mu.Lock()
			defer c.mu.Unlock()
			taken.expires = time.Now().Add(c.LockExpiry)
		})
	} else if c.LockExpiry > 0 {
		taken.expires = time.Now().Add(c.LockExpiry)
	}
	return true, nil
}

func (c *connection) Unlock(ctx context.Context, name string) error {
	if c.LockDoesNothing {
		return nil
	}
	if err := c.beginWrite(ctx); err != nil {
		return err
	}
	c.mu.Lock()
	defer c.mu.Unlock()
	if held := c.locks[name]; c.UnlockOnlyOwn && (held == nil || held.owner != c) {
		return c.UnlockNotOwnerErr
	}
	delete(c.locks, name)
	return nil
}

package pluginstorage

import (
	"cmp"
	"context"
	"errors"
	"time"
)

// lease records who has a lock, and until when.
type lease struct {
	owner *connection
	// expires is zero while the lock is being renewed, and if the lock never expires.
	expires time.Time
}

// isActive reports whether the lease has not yet expired.
func (l *lease) isActive() bool {
	return l.expires.IsZero() || time.Now().Before(l.expires)
}

// LockCount returns the number of locks that were taken and not unlocked, including expired ones.
func (s *Server) LockCount() int {
	s.mu.Lock()
	defer s.mu.Unlock()
	return len(s.locks)
}

// Lock implements certmagic.Locker. It polls until it gets the lock, unless ctx ends, the server
// fails, or the Behavior makes it fail or give up first. It can return nil without the lock: with
// LockDoesNothing, or when it gives up and LockGivesUpWith is nil.
func (c *connection) Lock(ctx context.Context, name string) error {
	if c.LockDoesNothing {
		return nil
	}

	began := time.Now()
	for {
		acquired, err := c.tryLock(ctx, name)
		switch {
		case acquired || err != nil:
			return err
		case c.LockFailsIfLocked:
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

// tryLock makes one attempt to take the lock, and reports whether the connection then has it.
func (c *connection) tryLock(ctx context.Context, name string) (bool, error) {
	if err := c.beginWrite(ctx); err != nil {
		return false, err
	}
	c.mu.Lock()
	defer c.mu.Unlock()

	if existing := c.locks[name]; existing != nil && existing.isActive() {
		return c.LockIsReentrant && existing.owner == c, nil
	}
	if c.LockIsNotAtomic && c.Latency > 0 {
		// Leave a gap between the check and the write, in which another caller can pass the check.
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

// Unlock implements certmagic.Locker. Unless the Behavior has UnlockOnlyOwn, it releases the lock no
// matter which connection took it.
func (c *connection) Unlock(ctx context.Context, name string) error {
	if c.LockDoesNothing {
		return nil
	}
	if err := c.beginWrite(ctx); err != nil {
		return err
	}
	c.mu.Lock()
	defer c.mu.Unlock()

	existing := c.locks[name]
	isOwner := existing != nil && existing.owner == c
	if c.UnlockOnlyOwn && !isOwner {
		return c.UnlockNotOwnerErr
	}
	delete(c.locks, name)
	return nil
}

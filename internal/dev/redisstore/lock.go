package redisstore

import (
	"context"
	"crypto/rand"
	"errors"
	"time"

	"github.com/redis/go-redis/v9"
)

const (
	// leaseLifetime is how long a lock lasts without being renewed. A lock in Caddy's file storage
	// goes stale after the same time.
	leaseLifetime = 10 * time.Second
	// leaseRenewInterval is short enough that a failed renewal is followed by more attempts before
	// the lock expires.
	leaseRenewInterval = leaseLifetime / 4
	lockPollInterval   = 100 * time.Millisecond
)

// expireIfOwnerScript makes the lock KEYS[1] expire in ARGV[2] milliseconds, but only if its owner is
// still ARGV[1]. An expiry of 0 deletes the lock.
var expireIfOwnerScript = redis.NewScript(
	`if redis.call("get", KEYS[1]) == ARGV[1] then return redis.call("pexpire", KEYS[1], ARGV[2]) end return 0`,
)

// lease is a lock that this Storage has taken.
type lease struct {
	// owner is the random value of the lock's Redis key, which identifies this use of the lock.
	owner        string
	stopRenewing context.CancelFunc
}

// Lock implements certmagic.Locker. It waits until it has the lock, and then renews the lock in the
// background until Unlock is called or ctx is done.
func (s *Storage) Lock(ctx context.Context, name string) error {
	owner := rand.Text()
	for {
		acquired, err := s.client.SetNX(ctx, lockPrefix+name, owner, leaseLifetime).Result()
		if err != nil {
			return err
		}
		if acquired {
			break
		}
		if !sleep(ctx, lockPollInterval) {
			return ctx.Err()
		}
	}

	ctx, stopRenewing := context.WithCancel(ctx)
	s.leases.Store(name, &lease{owner: owner, stopRenewing: stopRenewing})
	go func() {
		for sleep(ctx, leaseRenewInterval) {
			// An error is ignored, because the next renewal tries again.
			expireIfOwnerScript.Run(ctx, s.client, []string{lockPrefix + name}, owner, leaseLifetime.Milliseconds())
		}
	}()
	return nil
}

// Unlock implements certmagic.Locker. It fails if this Storage did not take the lock. If the lock
// has expired and another process has taken it, Unlock leaves that process's lock alone.
func (s *Storage) Unlock(ctx context.Context, name string) error {
	value, ok := s.leases.LoadAndDelete(name)
	if !ok {
		return errors.New("this process does not hold the lock")
	}
	ownLease := value.(*lease)
	ownLease.stopRenewing()
	return expireIfOwnerScript.Run(ctx, s.client, []string{lockPrefix + name}, ownLease.owner, 0).Err()
}

// sleep waits until d has passed or ctx is done. It returns false if ctx is done.
func sleep(ctx context.Context, d time.Duration) bool {
	select {
	case <-time.After(d):
	case <-ctx.Done():
	}
	return ctx.Err() == nil
}

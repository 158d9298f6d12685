package redisstore

import (
	"context"
	"crypto/rand"
	"errors"
	"time"

	"github.com/redis/go-redis/v9"
)

const (
	leaseLifetime    = 10 * time.Second // as long as a lock file takes to go stale
	lockPollInterval = 100 * time.Millisecond
)

// expireIfOwnerScript sets the milliseconds that a lock has left, unless it has passed to another holder. 0 deletes it.
var expireIfOwnerScript = redis.NewScript(`if redis.call("get", KEYS[1]) == ARGV[1] then return redis.call("pexpire", KEYS[1], ARGV[2]) end return 0`)

type lease struct {
	owner        string
	stopRenewing context.CancelFunc
}

// Lock implements certmagic.Locker. The lock is kept alive only while ctx lasts.
func (s *Storage) Lock(ctx context.Context, name string) error {
	owner := rand.Text()
	for {
		if taken, err := s.client.SetNX(ctx, lockPrefix+name, owner, leaseLifetime).Result(); err != nil {
			return err
		} else if taken {
			break
		}
		if !sleep(ctx, lockPollInterval) {
			return ctx.Err()
		}
	}
	ctx, stop := context.WithCancel(ctx)
	s.leases.Store(name, &lease{owner, stop})
	go func() {
		for sleep(ctx, leaseLifetime/4) {
			expireIfOwnerScript.Run(ctx, s.client, []string{lockPrefix + name}, owner, leaseLifetime.Milliseconds()) // a failure leaves three more tries
		}
	}()
	return nil
}

// Unlock implements certmagic.Locker.
func (s *Storage) Unlock(ctx context.Context, name string) error {
	held, ok := s.leases.LoadAndDelete(name)
	if !ok {
		return errors.New("this process does not hold the lock")
	}
	own := held.(*lease)
	own.stopRenewing()
	return expireIfOwnerScript.Run(ctx, s.client, []string{lockPrefix + name}, own.owner, 0).Err()
}

func sleep(ctx context.Context, d time.Duration) bool {
	select {
	case <-time.After(d):
	case <-ctx.Done():
	}
	return ctx.Err() == nil
}

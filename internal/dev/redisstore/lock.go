package redisstore

import (
	"context"
	"crypto/rand"
	"errors"
	"time"

	"github.com/redis/go-redis/v9"
)

const (
	leaseTime = 10 * time.Second // as long as a lock file takes to go stale
	pollEvery = 100 * time.Millisecond
)

// expireIfOwn sets the milliseconds that a lock has left, unless it has passed to another holder. 0 deletes it.
var expireIfOwn = redis.NewScript(`if redis.call("get", KEYS[1]) == ARGV[1] then return redis.call("pexpire", KEYS[1], ARGV[2]) end return 0`)

type lease struct {
	owner string
	stop  context.CancelFunc
}

// Lock implements certmagic.Locker. The lock is kept alive only while ctx lasts.
func (s *Storage) Lock(ctx context.Context, name string) error {
	owner := rand.Text()
	for {
		if taken, err := s.client.SetNX(ctx, lockPrefix+name, owner, leaseTime).Result(); err != nil {
			return err
		} else if taken {
			break
		}
		if !sleep(ctx, pollEvery) {
			return ctx.Err()
		}
	}
	ctx, stop := context.WithCancel(ctx)
	s.held.Store(name, &lease{owner, stop})
	go func() {
		for sleep(ctx, leaseTime/4) {
			expireIfOwn.Run(ctx, s.client, []string{lockPrefix + name}, owner, leaseTime.Milliseconds()) // a failure leaves three more tries
		}
	}()
	return nil
}

// Unlock implements certmagic.Locker.
func (s *Storage) Unlock(ctx context.Context, name string) error {
	held, ok := s.held.LoadAndDelete(name)
	if !ok {
		return errors.New("this process does not hold the lock")
	}
	own := held.(*lease)
	own.stop()
	return expireIfOwn.Run(ctx, s.client, []string{lockPrefix + name}, own.owner, 0).Err()
}

func sleep(ctx context.Context, d time.Duration) bool {
	select {
	case <-time.After(d):
	case <-ctx.Done():
	}
	return ctx.Err() == nil
}

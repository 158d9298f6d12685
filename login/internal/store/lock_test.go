package store

import (
	"context"
	"slices"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/caddymcpauth/caddy-mcp-auth/internal/dev/pluginstorage"
)

// pluginsWithLocks has the plugins whose Lock does something.
var pluginsWithLocks = slices.DeleteFunc(slices.Clone(pluginstorage.Plugins), func(b pluginstorage.Behavior) bool {
	return b.LockDoesNothing
})

// lockElsewhere takes ada's lock for an instance outside the cluster. On a plugin that renews
// locks, the lock is renewed until ctx ends.
func (c *cluster) lockElsewhere(ctx context.Context) (unlock func()) {
	c.t.Helper()
	storage := c.connect()
	name := lockName(c.first.recordPath(c.key(c.first, "ada")))
	c.must(storage.Lock(ctx, name))
	return func() { c.must(storage.Unlock(ctx, name)) }
}

// tryLock takes and releases ada's lock. It reports whether that worked, and how long it took.
func (c *cluster) tryLock(ctx context.Context, s *Store) (bool, time.Duration) {
	began := time.Now()
	locked, err := s.Lock(ctx, c.key(s, "ada"))
	if err == nil {
		locked.Unlock()
	}
	return err == nil, time.Since(began)
}

func TestWaitingForAHeldLockTimesOutAfter15Seconds(t *testing.T) {
	behaviors := []pluginstorage.Behavior{pluginstorage.Postgres, pluginstorage.DynamoDB, pluginstorage.GCS, pluginstorage.Redis}
	forEachPlugin(t, behaviors, func(c *cluster, _ *pluginstorage.Server) {
		c.lockElsewhere(c.t.Context())
		if ok, took := c.tryLock(c.t.Context(), c.first); ok || took != 15*time.Second {
			c.t.Errorf("got the lock: %t, after %s", ok, took)
		}
	})
}

func TestALockFailsAtOnceIfStorageIsDownOrReadOnly(t *testing.T) {
	forEachPlugin(t, pluginsWithLocks, func(c *cluster, server *pluginstorage.Server) {
		outages := map[string]*atomic.Bool{"down": &server.Down, "read-only": &server.ReadOnly}
		for name, outage := range outages {
			outage.Store(true)
			if ok, took := c.tryLock(c.t.Context(), c.first); ok || took > 0 {
				c.t.Errorf("%s: got the lock: %t, after %s", name, ok, took)
			}
			outage.Store(false)
		}
		c.lock(c.first, "ada").Unlock()
	})
}

func TestAClientThatLeavesWhileWaitingLeavesNoLockOrCallBehind(t *testing.T) {
	forEachPlugin(t, pluginsWithLocks, func(c *cluster, server *pluginstorage.Server) {
		unlock := c.lockElsewhere(c.t.Context())
		ctx, cancel := context.WithTimeout(c.t.Context(), time.Second)
		defer cancel()
		if ok, took := c.tryLock(ctx, c.first); ok || took != time.Second {
			c.t.Errorf("got the lock: %t, after %s", ok, took)
		}
		time.Sleep(time.Second)
		unlock()
		time.Sleep(10 * time.Second)
		if server.LockCount() != 0 || server.Hangs.Load() != 0 {
			c.t.Errorf("%d locks and %d calls are left", server.LockCount(), server.Hangs.Load())
		}
		c.lock(c.first, "ada").Unlock()
	})
}

func TestACrashedInstancesLockBlocksItsUserOnlyBriefly(t *testing.T) {
	forEachPlugin(t, pluginsWithLocks, func(c *cluster, _ *pluginstorage.Server) {
		ctx, crash := context.WithCancel(c.t.Context())
		c.lockElsewhere(ctx)
		crash()

		for began := time.Now(); time.Since(began) < 90*time.Second; time.Sleep(time.Second) {
			if ok, _ := c.tryLock(c.t.Context(), c.first); ok {
				return
			}
		}
		c.t.Error("the user is still blocked")
	})
}

func TestTheWatchOnALockLeavesThisInstancesOwnLockAlone(t *testing.T) {
	forEachPlugin(t, pluginsWithLocks, func(c *cluster, server *pluginstorage.Server) {
		locked := c.lock(c.first, "ada")
		defer locked.Unlock()
		go c.first.breakIfAbandoned(c.first.recordPath(c.key(c.first, "ada")))
		time.Sleep(40 * time.Second)
		if server.LockCount() != 1 {
			c.t.Error("the lock was released")
		}
	})
}

func TestTheWatchOnALockBreaksItOnlyIfNothingHappensUnderIt(t *testing.T) {
	for _, test := range []struct {
		name      string
		meanwhile func(c *cluster, server *pluginstorage.Server, path string)
		wantLocks int
	}{
		{"nothing happens", func(*cluster, *pluginstorage.Server, string) {}, 0},
		{"the record changes", func(c *cluster, server *pluginstorage.Server, path string) {
			c.must(server.Data.Store(c.t.Context(), path, []byte("changed")))
		}, 1},
		{"reads fail", func(_ *cluster, server *pluginstorage.Server, _ string) { server.ReadsDown.Store(true) }, 1},
	} {
		t.Run(test.name, func(t *testing.T) {
			behaviors := []pluginstorage.Behavior{
				pluginstorage.DynamoDB,
				{Name: "fails if held, and never expires", LockFailsIfLocked: true},
			}
			forEachPlugin(t, behaviors, func(c *cluster, server *pluginstorage.Server) {
				c.lockElsewhere(c.t.Context())
				c.tryLock(c.t.Context(), c.first) // This times out, which starts the watch.
				time.Sleep(30 * time.Second)
				test.meanwhile(c, server, c.first.recordPath(c.key(c.first, "ada")))
				time.Sleep(2 * time.Minute)
				if got := server.LockCount(); got != test.wantLocks {
					c.t.Errorf("%d locks are held, want %d", got, test.wantLocks)
				}
			})
		})
	}
}

func TestInstancesThatStartTogetherShareTheirLogins(t *testing.T) {
	forEachPlugin(t, pluginstorage.Plugins, func(c *cluster, server *pluginstorage.Server) {
		server.Data.Replace(nil)
		server.Latency = 20 * time.Millisecond
		instances := []*Store{c.newInstance(testIssuer), c.newInstance(testIssuer)}
		var starting sync.WaitGroup
		for _, s := range instances {
			starting.Go(func() {
				if err := s.Start(c.t.Context()); err != nil {
					c.t.Error(err)
				}
			})
		}
		starting.Wait()
		c.addLogin(instances[0], "ada", time.Now())
		c.wantLogins(instances[1], "ada", 1)
	})
}

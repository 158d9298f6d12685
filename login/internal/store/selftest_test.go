package store

import (
	"context"
	"errors"
	"io/fs"
	"testing"
	"time"

	"github.com/caddyserver/certmagic"
	"go.uber.org/zap"
	"go.uber.org/zap/zaptest/observer"

	"github.com/caddymcpauth/caddy-mcp-auth/internal/dev/pluginstorage"
)

// These storages each have one method that does not work.
type (
	refusesDelete struct{ certmagic.Storage }
	ignoresDelete struct{ certmagic.Storage }
	refusesLock   struct{ certmagic.Storage }
	refusesUnlock struct{ certmagic.Storage }
	ignoresUnlock struct{ certmagic.Storage }
	ownLoadError  struct{ certmagic.Storage }
)

func (refusesDelete) Delete(context.Context, string) error { return fs.ErrPermission }
func (ignoresDelete) Delete(context.Context, string) error { return nil }
func (refusesLock) Lock(context.Context, string) error     { return fs.ErrPermission }
func (refusesUnlock) Unlock(context.Context, string) error { return fs.ErrPermission }
func (ignoresUnlock) Unlock(context.Context, string) error { return nil }

func (s ownLoadError) Load(ctx context.Context, key string) ([]byte, error) {
	value, err := s.Storage.Load(ctx, key)
	if err != nil {
		return nil, errors.New("no such row")
	}
	return value, nil
}

func TestTheSelfTestNamesWhatDoesNotWork(t *testing.T) {
	type server = pluginstorage.Server
	for _, test := range []struct {
		name         string
		breakStorage func(*Store, *server)
		want         []string
	}{
		{"down", func(_ *Store, p *server) { p.Down.Store(true) }, []string{msgWritesFail, msgListingFails}},
		{"read-only", func(_ *Store, p *server) { p.ReadOnly.Store(true) }, []string{msgWritesFail}},
		{"reads fail", func(_ *Store, p *server) { p.ReadsDown.Store(true) }, []string{msgReadsFail, msgListingFails}},
		{"lists fail", func(_ *Store, p *server) { p.ListsDown.Store(true) }, []string{msgListingFails}},
		{"a missing key has its own error", func(s *Store, _ *server) { s.Storage = ownLoadError{s.Storage} }, []string{msgReadsFail}},
		{"Delete fails", func(s *Store, _ *server) { s.Storage = refusesDelete{s.Storage} }, []string{msgDeletesFail}},
		{"Delete does nothing", func(s *Store, _ *server) { s.Storage = ignoresDelete{s.Storage} }, []string{msgDeletesFail}},
		{"Lock fails", func(s *Store, _ *server) { s.Storage = refusesLock{s.Storage} }, []string{msgLocksFail}},
		{"Unlock fails", func(s *Store, _ *server) { s.Storage = refusesUnlock{s.Storage} }, []string{msgLocksFail}},
		{"Unlock does nothing", func(s *Store, _ *server) { s.Storage = ignoresUnlock{s.Storage} }, []string{msgLocksFail}},
	} {
		t.Run(test.name, func(t *testing.T) {
			forEachPlugin(t, []pluginstorage.Behavior{pluginstorage.Postgres, pluginstorage.GCS}, func(c *cluster, p *server) {
				test.breakStorage(c.first, p)
				c.wantSelfTest(c.first, test.want...)
			})
		})
	}
}

func TestAnInterruptedSelfTestLogsNothingAndLeavesNothingInStorage(t *testing.T) {
	forEachPlugin(t, pluginsWithLocks, func(c *cluster, server *pluginstorage.Server) {
		server.Latency = 100 * time.Millisecond
		before := c.dump()
		core, logs := observer.New(zap.InfoLevel)
		for timeout := time.Duration(0); timeout < 3*time.Second; timeout += 70 * time.Millisecond {
			ctx, cancel := context.WithTimeout(c.t.Context(), timeout)
			c.first.SelfTest(ctx, zap.New(core))
			cancel()
			c.wantUnchanged(before)
		}
		if logs.Len() != 0 || server.Exits.Load() != 0 || server.Hangs.Load() != 0 {
			c.t.Errorf("it logged %v, and caused %d exits and %d hangs", logs.AllUntimed(), server.Exits.Load(), server.Hangs.Load())
		}
	})
}

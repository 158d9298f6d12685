//go:build interop

package login

import (
	"context"
	"errors"
	"io/fs"
	"net"
	"os/exec"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/caddyserver/certmagic"

	"github.com/caddymcpauth/caddy-mcp-auth/integration_test/testbed"
	"github.com/caddymcpauth/caddy-mcp-auth/integration_test/testbed/assert"
	"github.com/caddymcpauth/caddy-mcp-auth/internal/dev/redisstore"
)

// redisServer is a real one on loopback, which has each write on disk before it answers.
type redisServer struct {
	port, dir string
	kill      func()
}

func startRedis(t *testing.T) *redisServer {
	t.Helper()
	r := &redisServer{port: testbed.FreePort(t), dir: t.TempDir()}
	r.start(t)
	return r
}

func (r *redisServer) address() string { return net.JoinHostPort("127.0.0.1", r.port) }

func (r *redisServer) option() string { return "storage test_redis " + r.address() }

func (r *redisServer) start(t *testing.T) {
	t.Helper()
	cmd := exec.Command("redis-server", "--bind", "127.0.0.1", "--port", r.port, "--dir", r.dir, "--save", "", "--appendonly", "yes", "--appendfsync", "always")
	if err := cmd.Start(); err != nil {
		t.Fatalf("%v; install redis-server", err)
	}
	r.kill = func() { _, _ = cmd.Process.Kill(), cmd.Wait() }
	t.Cleanup(r.kill)
	storage := redisstore.New(r.address())
	testbed.Eventually(t, "Redis to answer", func() bool {
		_, err := storage.Load(t.Context(), "nothing")
		return errors.Is(err, fs.ErrNotExist)
	})
}

func TestInteropInstancesOnRedisActAsOneIssuer(t *testing.T) {
	t.Parallel()
	testInstancesActAsOneIssuer(t, func(t *testing.T) string { return startRedis(t).option() })
}

func TestInteropLoginsGet503WhileRedisIsDownAndThenRecover(t *testing.T) {
	t.Parallel()
	redis := startRedis(t)
	p := startInstancePair(t, redis.option(), "recheck 0s", "")
	client, tokens := p.ClientAndTokens("ada")
	redis.kill()
	for i := range 2 {
		reply := testbed.Must(p.clientAt(i, client).Refresh(t.Context(), tokens.RefreshToken, nil))
		assert.Equal(t, "a refresh's status", reply.Status, 503)
		assert.Equal(t, "its error", reply.Error, "temporarily_unavailable")
		p.instance(i).Want(t, 503, testbed.Request{Token: tokens.AccessToken})
	}
	redis.start(t)
	for i := range 2 {
		testbed.Eventually(t, "a refresh to work", func() bool {
			return testbed.Must(p.clientAt(i, client).Refresh(t.Context(), tokens.RefreshToken, nil)).Err() == nil
		})
		p.instance(i).Want(t, 200, testbed.Request{Token: tokens.AccessToken})
	}
}

// What the tests above show of Redis holds only if the storage on it keeps the contract.
func TestInteropRedisStorageBehavesLikeFileStorage(t *testing.T) {
	t.Parallel()
	for name, s := range map[string]certmagic.Storage{"files": &certmagic.FileStorage{Path: t.TempDir()}, "Redis": redisstore.New(startRedis(t).address())} {
		t.Run(name, func(t *testing.T) {
			ctx := t.Context()
			list := func(folder string, recursive bool) string {
				return strings.Join(slices.Sorted(slices.Values(testbed.Must(s.List(ctx, folder, recursive)))), " ")
			}
			for _, key := range []string{"a/b/c", "a/b/d", "a/e", "ab/f"} {
				assert.Equal(t, "storing", s.Store(ctx, key, []byte(key)), nil)
			}
			assert.Equal(t, "a value", string(testbed.Must(s.Load(ctx, "a/b/c"))), "a/b/c")
			assert.Equal(t, "a folder", list("a", false), "a/b a/e")
			assert.Equal(t, "all below it", list("a", true), "a/b a/b/c a/b/d a/e")
			if info := testbed.Must(s.Stat(ctx, "a/e")); !info.IsTerminal || info.Size != 3 || time.Since(info.Modified).Abs() > time.Hour || testbed.Must(s.Stat(ctx, "a")).IsTerminal {
				t.Errorf("a value is described as %+v, or a folder as a value", info)
			}
			assert.Equal(t, "deleting a folder", s.Delete(ctx, "a/b"), nil)
			assert.Equal(t, "what is left", list("a", true), "a/e")
			_, noValue := s.Load(ctx, "a/b/c")
			_, noFolder := s.List(ctx, "a/b", false)
			if !errors.Is(noValue, fs.ErrNotExist) || !errors.Is(noFolder, fs.ErrNotExist) || s.Exists(ctx, "a/b") || !s.Exists(ctx, "a") {
				t.Errorf("what was deleted gives %v and %v, or Exists is wrong", noValue, noFolder)
			}

			assert.Equal(t, "locking", s.Lock(ctx, "x"), nil)
			brief, cancel := context.WithTimeout(ctx, 300*time.Millisecond)
			defer cancel()
			if s.Lock(brief, "x") == nil {
				t.Error("a lock was taken twice")
			}
			assert.Equal(t, "unlocking and locking again", errors.Join(s.Unlock(ctx, "x"), s.Lock(ctx, "x"), s.Unlock(ctx, "x")), nil)
		})
	}
}

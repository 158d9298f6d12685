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

// redisServer is a real Redis process on loopback. It saves each write to disk before it responds,
// so a test can kill it and start it again without losing data.
type redisServer struct {
	port    string
	dataDir string
	// kill ends the current process, and waits until it has exited.
	kill func()
}

// startRedis starts an empty Redis, which is killed when the test ends.
func startRedis(t *testing.T) *redisServer {
	t.Helper()
	r := &redisServer{port: testbed.FreePort(t), dataDir: t.TempDir()}
	r.start(t)
	return r
}

func (r *redisServer) address() string { return net.JoinHostPort("127.0.0.1", r.port) }

// storageOption returns the global option that makes Caddy use this server as its storage.
func (r *redisServer) storageOption() string { return "storage test_redis " + r.address() }

// start runs redis-server with any data saved so far, and waits until it serves requests.
func (r *redisServer) start(t *testing.T) {
	t.Helper()
	cmd := exec.Command("redis-server",
		"--bind", "127.0.0.1",
		"--port", r.port,
		"--dir", r.dataDir,
		"--save", "",
		"--appendonly", "yes",
		"--appendfsync", "always",
	)
	if err := cmd.Start(); err != nil {
		t.Fatalf("%v; install redis-server", err)
	}
	r.kill = func() {
		_ = cmd.Process.Kill()
		_ = cmd.Wait()
	}
	t.Cleanup(r.kill)

	storage := redisstore.New(r.address())
	testbed.Eventually(t, "Redis to respond", func() bool {
		_, err := storage.Load(t.Context(), "nothing")
		return errors.Is(err, fs.ErrNotExist)
	})
}

func TestInteropInstancesOnRedisActAsOneIssuer(t *testing.T) {
	t.Parallel()
	testInstancesActAsOneIssuer(t, func(t *testing.T) string { return startRedis(t).storageOption() })
}

func TestInteropLoginsGet503WhileRedisIsDownAndThenRecover(t *testing.T) {
	t.Parallel()
	redis := startRedis(t)
	pair := startInstancePair(t, redis.storageOption(), "recheck 0s", "")
	client, tokens := pair.ClientAndTokens("ada")

	redis.kill()
	for i := range 2 {
		response := refresh(t, pair.clientAt(i, client), tokens.RefreshToken, nil)
		assert.Equal(t, "a refresh's status", response.Status, 503)
		assert.Equal(t, "a refresh's error", response.Error, "temporarily_unavailable")
		pair.instance(i).Want(t, 503, testbed.Request{Token: tokens.AccessToken})
	}

	redis.start(t)
	for i := range 2 {
		testbed.Eventually(t, "a refresh to work", func() bool {
			response := refresh(t, pair.clientAt(i, client), tokens.RefreshToken, nil)
			return response.Err() == nil
		})
		pair.instance(i).Want(t, 200, testbed.Request{Token: tokens.AccessToken})
	}
}

// The tests above reach Redis through redisstore, so their results are meaningful only if
// redisstore follows the contract of certmagic.Storage.
func TestInteropRedisStorageBehavesLikeFileStorage(t *testing.T) {
	t.Parallel()
	for name, storage := range map[string]certmagic.Storage{
		"files": &certmagic.FileStorage{Path: t.TempDir()},
		"Redis": redisstore.New(startRedis(t).address()),
	} {
		t.Run(name, func(t *testing.T) {
			ctx := t.Context()
			sortedKeys := func(folder string, recursive bool) string {
				keys := testbed.Must(storage.List(ctx, folder, recursive))
				slices.Sort(keys)
				return strings.Join(keys, " ")
			}

			for _, key := range []string{"a/b/c", "a/b/d", "a/e", "ab/f"} {
				assert.Equal(t, "storing", storage.Store(ctx, key, []byte(key)), nil)
			}
			value := testbed.Must(storage.Load(ctx, "a/b/c"))
			assert.Equal(t, "a value", string(value), "a/b/c")
			assert.Equal(t, "a folder's entries", sortedKeys("a", false), "a/b a/e")
			assert.Equal(t, "all keys below a folder", sortedKeys("a", true), "a/b a/b/c a/b/d a/e")

			valueInfo := testbed.Must(storage.Stat(ctx, "a/e"))
			if !valueInfo.IsTerminal || valueInfo.Size != 3 || time.Since(valueInfo.Modified).Abs() > time.Hour {
				t.Errorf("a value is described as %+v", valueInfo)
			}
			folderInfo := testbed.Must(storage.Stat(ctx, "a"))
			assert.Equal(t, "a folder is described as a value", folderInfo.IsTerminal, false)

			assert.Equal(t, "deleting a folder", storage.Delete(ctx, "a/b"), nil)
			assert.Equal(t, "the remaining keys", sortedKeys("a", true), "a/e")
			_, loadErr := storage.Load(ctx, "a/b/c")
			_, listErr := storage.List(ctx, "a/b", false)
			if !errors.Is(loadErr, fs.ErrNotExist) || !errors.Is(listErr, fs.ErrNotExist) {
				t.Errorf("a deleted value gives %v, and a deleted folder gives %v", loadErr, listErr)
			}
			assert.Equal(t, "the deleted folder exists", storage.Exists(ctx, "a/b"), false)
			assert.Equal(t, "its parent exists", storage.Exists(ctx, "a"), true)

			assert.Equal(t, "locking", storage.Lock(ctx, "x"), nil)
			shortCtx, cancel := context.WithTimeout(ctx, 300*time.Millisecond)
			defer cancel()
			if storage.Lock(shortCtx, "x") == nil {
				t.Error("a lock was taken twice")
			}
			assert.Equal(t, "unlocking", storage.Unlock(ctx, "x"), nil)
			assert.Equal(t, "locking again", storage.Lock(ctx, "x"), nil)
			assert.Equal(t, "unlocking again", storage.Unlock(ctx, "x"), nil)
		})
	}
}

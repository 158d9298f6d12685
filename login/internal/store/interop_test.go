//go:build interop

package store

import (
	"errors"
	"io/fs"
	"net"
	"os/exec"
	"slices"
	"strconv"
	"testing"
	"time"

	"github.com/caddyserver/certmagic"
	"github.com/redis/go-redis/v9"

	"github.com/caddymcpauth/caddy-mcp-auth/internal/dev/caddyproc"
	"github.com/caddymcpauth/caddy-mcp-auth/internal/dev/redisstore"
)

func TestInteropRedisConforms(t *testing.T) {
	for _, test := range conformanceTests {
		t.Run(test.name, func(t *testing.T) {
			t.Parallel()
			test.run(newCluster(t, redisBackend(t)))
		})
	}
}

// redisBackend returns the backend for a new Redis server, which stops when the test ends.
func redisBackend(t *testing.T) backend {
	address := startRedis(t)
	client := redis.NewClient(&redis.Options{Addr: address, Protocol: 2, DisableIdentity: true})
	t.Cleanup(func() { _ = client.Close() })
	connect := func() certmagic.Storage { return redisstore.New(address) }
	dump := func() []string {
		names, err := client.Keys(t.Context(), "*").Result()
		if err != nil {
			t.Error(err)
		}
		slices.Sort(names)
		return names
	}
	return backend{connect: connect, dump: dump}
}

// startRedis starts a Redis server on loopback, and returns its address once it responds.
func startRedis(t *testing.T) string {
	port, err := caddyproc.FreePort()
	if err != nil {
		t.Fatal(err)
	}
	cmd := exec.CommandContext(t.Context(), "redis-server",
		"--bind", "127.0.0.1", "--port", strconv.Itoa(port), "--dir", t.TempDir(), "--save", "")
	if err := cmd.Start(); err != nil {
		t.Fatalf("%v; install redis-server", err)
	}
	t.Cleanup(func() { _ = cmd.Wait() }) // The end of the test's context kills the server.

	address := net.JoinHostPort("127.0.0.1", strconv.Itoa(port))
	storage := redisstore.New(address)
	deadline := time.Now().Add(30 * time.Second)
	for {
		_, err := storage.Load(t.Context(), "nothing")
		if errors.Is(err, fs.ErrNotExist) {
			return address
		}
		if time.Now().After(deadline) {
			t.Fatalf("Redis does not respond: %v", err)
		}
		time.Sleep(20 * time.Millisecond)
	}
}

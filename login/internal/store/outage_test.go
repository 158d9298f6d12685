package store

import (
	"context"
	"io/fs"
	"maps"
	"strings"
	"testing"
	"time"

	"github.com/caddyserver/certmagic"

	"github.com/caddymcpauth/caddy-mcp-auth/internal/dev/pluginstorage"
)

// failingReads is a storage whose reads can fail as those of ss098/certmagic-s3 do: as if the key
// did not exist.
type failingReads struct {
	certmagic.Storage

	// The next failuresLeft reads of keys that contain keyPart fail.
	keyPart      string
	failuresLeft int
}

func (s *failingReads) Load(ctx context.Context, key string) ([]byte, error) {
	if strings.Contains(key, s.keyPart) && s.failuresLeft > 0 {
		s.failuresLeft--
		return nil, fs.ErrNotExist
	}
	return s.Storage.Load(ctx, key)
}

// ss098 is the plugin that reports failed reads as missing keys, and whose locks do nothing.
var ss098 = []pluginstorage.Behavior{pluginstorage.SS098S3}

func TestAFailedReadIsNotMistakenForADeletedRecord(t *testing.T) {
	forEachPlugin(t, ss098, func(c *cluster, _ *pluginstorage.Server) {
		c.addLogin(c.first, "ada", time.Now())
		key := c.key(c.first, "ada")
		storage := &failingReads{Storage: c.first.Storage}
		c.first.Storage = storage
		lacksLogin := func() bool {
			return c.first.LacksLogin(c.t.Context(), key, func(r *Record) *Login { return r.FindLogin("0") })
		}

		storage.keyPart = "/users/"
		storage.failuresLeft = 1
		c.wantLogins(c.first, "ada", 1)
		storage.failuresLeft = 1
		if lacksLogin() {
			c.t.Error("one failed read ended the login")
		}

		storage.keyPart = "/"
		storage.failuresLeft = 1000
		if _, err := c.first.Lock(c.t.Context(), key); err == nil || lacksLogin() {
			c.t.Error("an outage looks like a user without logins")
		}
	})
}

func TestASecretOrKeyringThatTheProcessHasSeenIsNeverReplaced(t *testing.T) {
	for _, part := range []string{secretPath, "/keys/"} {
		forEachPlugin(t, ss098, func(c *cluster, server *pluginstorage.Server) {
			storage := &failingReads{Storage: c.connect(), keyPart: part}
			settings := c.first.Settings
			settings.Storage = storage
			c.must(New(settings).Start(c.t.Context()))
			before := server.Data.Files()

			storage.failuresLeft = 1000
			reloaded := New(settings)
			if reloaded.Start(c.t.Context()) == nil || !maps.Equal(server.Data.Files(), before) {
				c.t.Errorf("a reload replaced %s", part)
			}
			storage.failuresLeft = 0
			c.addLogin(reloaded, "ada", time.Now())
			c.wantLogins(c.second, "ada", 1)
		})
	}
}

func TestANewProcessMakesNoKeyringWhileReadsFail(t *testing.T) {
	forEachPlugin(t, ss098, func(c *cluster, server *pluginstorage.Server) {
		settings := c.first.Settings
		settings.Secret = "the secret of the config"
		c.must(New(settings).Start(c.t.Context()))
		before := server.Data.Files()

		settings.Process = new(Process)
		settings.Storage = &failingReads{Storage: c.connect(), failuresLeft: 1000}
		if New(settings).Start(c.t.Context()) == nil || !maps.Equal(server.Data.Files(), before) {
			c.t.Error("the keyring was replaced")
		}
	})
}

func TestARecheckDoesNotWriteBackALoginThatWasRevokedMeanwhile(t *testing.T) {
	forEachPlugin(t, ss098, func(c *cluster, _ *pluginstorage.Server) {
		for _, loginsLeft := range []int{1, 0} {
			c.addLogin(c.first, "ada", time.Now())
			c.addLogin(c.first, "ada", time.Now())
			rechecking := c.lock(c.first, "ada")

			revoking := c.lock(c.second, "ada") // This storage's locks do nothing.
			revoking.Logins = revoking.Logins[:loginsLeft]
			c.must(revoking.Save())
			revoking.Unlock()

			user := rechecking.User
			user.TriedAt = time.Now()
			c.must(rechecking.SaveRecheck(user))
			rechecking.Unlock()
			c.wantLogins(c.second, "ada", loginsLeft)
		}
	})
}

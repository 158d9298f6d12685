package store

import (
	"fmt"
	"slices"
	"strings"
	"testing"
	"testing/synctest"
	"time"

	"github.com/caddyserver/certmagic"
	"go.uber.org/zap"
	"go.uber.org/zap/zaptest/observer"

	"github.com/caddymcpauth/caddy-mcp-auth/internal/dev/memstorage"
	"github.com/caddymcpauth/caddy-mcp-auth/internal/dev/pluginstorage"
	"github.com/caddymcpauth/caddy-mcp-auth/login/internal/provider"
)

const (
	testIssuer  = "https://mcp.example.com"
	testMaxIdle = time.Hour
)

// backend is a storage that instances can share.
type backend struct {
	// connect returns the storage as one more instance sees it.
	connect func() certmagic.Storage

	// dump returns the names of all values and locks, sorted.
	dump func() []string

	// noLocks is true if the storage's locks do nothing.
	noLocks bool
}

// pluginBackend returns the backend for a mock of a storage plugin.
func pluginBackend(server *pluginstorage.Server) backend {
	dump := func() []string {
		names := slices.Repeat([]string{"a lock"}, server.LockCount())
		for name := range server.Data.Files() {
			names = append(names, name)
		}
		slices.Sort(names)
		return names
	}
	return backend{connect: server.Connect, dump: dump, noLocks: server.LockDoesNothing}
}

// cluster is two running instances of one issuer.
type cluster struct {
	backend
	t             *testing.T
	first, second *Store
}

func newCluster(t *testing.T, b backend) *cluster {
	c := &cluster{backend: b, t: t}
	c.first = c.start(testIssuer)
	c.second = c.start(testIssuer)
	return c
}

// runWithFakeClock runs a subtest under a fake clock, and then lets background goroutines finish.
func runWithFakeClock(t *testing.T, name string, test func(*testing.T)) {
	t.Run(name, func(t *testing.T) {
		synctest.Test(t, func(t *testing.T) {
			defer time.Sleep(10 * time.Minute)
			test(t)
		})
	})
}

// forEachPlugin runs a test on a new cluster for each mock storage plugin, under a fake clock.
func forEachPlugin(t *testing.T, behaviors []pluginstorage.Behavior, test func(*cluster, *pluginstorage.Server)) {
	for _, behavior := range behaviors {
		runWithFakeClock(t, behavior.Name, func(t *testing.T) {
			server := pluginstorage.NewServer(behavior, memstorage.New(nil))
			test(newCluster(t, pluginBackend(server)), server)
		})
	}
}

// newInstance returns a Store in a process of its own, on the cluster's storage. It is not started.
func (c *cluster) newInstance(issuer string) *Store {
	return New(Settings{
		Storage:       c.connect(),
		Process:       new(Process),
		Issuer:        issuer,
		Provider:      "example",
		Limits:        Limits{MaxAge: 24 * time.Hour, MaxIdle: testMaxIdle},
		TokenLifetime: time.Hour,
	})
}

// start is newInstance followed by Start.
func (c *cluster) start(issuer string) *Store {
	c.t.Helper()
	s := c.newInstance(issuer)
	c.must(s.Start(c.t.Context()))
	return s
}

// must stops the test if err is not nil.
func (c *cluster) must(err error) {
	c.t.Helper()
	if err != nil {
		c.t.Fatal(err)
	}
}

func (c *cluster) key(s *Store, subject string) Key {
	c.t.Helper()
	sealer, err := s.Sealer(c.t.Context())
	c.must(err)
	return s.KeyOf(sealer, subject)
}

// lock locks a user's record through the instance s. The caller must unlock it.
func (c *cluster) lock(s *Store, subject string) *LockedRecord {
	c.t.Helper()
	locked, err := s.Lock(c.t.Context(), c.key(s, subject))
	c.must(err)
	return locked
}

// addLogin gives a user a login that was created and last used at usedAt. Its ID is its index.
func (c *cluster) addLogin(s *Store, subject string, usedAt time.Time) {
	c.t.Helper()
	locked := c.lock(s, subject)
	defer locked.Unlock()
	locked.User.Account = provider.Account{Subject: subject}
	locked.User.CheckedAt = usedAt
	locked.Logins = append(locked.Logins, &Login{
		ID:              fmt.Sprint(len(locked.Logins)),
		CreatedAt:       usedAt,
		UsedAt:          usedAt,
		TokenGeneration: 1,
	})
	c.must(locked.Save())
}

// addUsers adds count users with one login each, and returns their keys, sorted.
func (c *cluster) addUsers(count int) []Key {
	c.t.Helper()
	var keys []Key
	for n := range count {
		subject := fmt.Sprint("user-", n)
		c.addLogin(c.first, subject, time.Now())
		keys = append(keys, c.key(c.first, subject))
	}
	slices.Sort(keys)
	return keys
}

// wantLogins checks how many logins the instance s reads for a user.
func (c *cluster) wantLogins(s *Store, subject string, want int) {
	c.t.Helper()
	record, err := s.Read(c.t.Context(), c.key(s, subject))
	c.must(err)
	if len(record.Logins) != want {
		c.t.Errorf("%s has %d logins, want %d", subject, len(record.Logins), want)
	}
}

// wantRecords checks how many users' records are in storage.
func (c *cluster) wantRecords(want int) {
	c.t.Helper()
	got := 0
	for _, name := range c.dump() {
		baseName := name[strings.LastIndex(name, "/")+1:]
		if strings.Contains(name, "/users/") && IsKey(baseName) {
			got++
		}
	}
	if got != want {
		c.t.Errorf("storage has %d records, want %d", got, want)
	}
}

// scanPage scans on the second instance, and returns up to limit keys that are greater than after.
func (c *cluster) scanPage(after Key, limit int) ([]Key, error) {
	var keys []Key
	for entry, err := range c.second.Scan(c.t.Context(), after) {
		if err != nil {
			return keys, err
		}
		keys = append(keys, entry.Key)
		if len(keys) == limit {
			break
		}
	}
	return keys, nil
}

// wantPages scans all users in pages of limit keys, and checks that the keys are exactly want.
func (c *cluster) wantPages(limit int, want []Key) {
	c.t.Helper()
	var got []Key
	var after Key
	for len(got) <= len(want) {
		page, err := c.scanPage(after, limit)
		c.must(err)
		got = append(got, page...)
		if len(page) < limit {
			break
		}
		after = page[len(page)-1]
	}
	if !slices.Equal(got, want) {
		c.t.Errorf("pages of %d have the %d keys %.6s, want the %d keys %.6s", limit, len(got), got, len(want), want)
	}
}

// wantSelfTest runs the self-test on the instance s, and checks that it logs exactly these messages
// as errors, and nothing else above the debug level.
func (c *cluster) wantSelfTest(s *Store, want ...string) {
	c.t.Helper()
	core, logs := observer.New(zap.InfoLevel)
	s.SelfTest(c.t.Context(), zap.New(core))
	var got []string
	for _, entry := range logs.FilterLevelExact(zap.ErrorLevel).All() {
		got = append(got, entry.Message)
	}
	if !slices.Equal(got, want) || logs.Len() != len(want) {
		c.t.Errorf("the self-test logged %v, want %q", logs.AllUntimed(), want)
	}
}

// wantUnchanged checks that storage has the same values and locks as in an earlier dump.
func (c *cluster) wantUnchanged(before []string) {
	c.t.Helper()
	if after := c.dump(); !slices.Equal(after, before) {
		c.t.Errorf("storage had %q, and now has %q", before, after)
	}
}

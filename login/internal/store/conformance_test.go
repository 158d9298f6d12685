package store

import (
	"io/fs"
	"os"
	"slices"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/caddyserver/certmagic"

	"github.com/caddymcpauth/caddy-mcp-auth/internal/dev/memstorage"
	"github.com/caddymcpauth/caddy-mcp-auth/internal/dev/pluginstorage"
)

// conformanceTests are the tests that every storage must pass. Redis runs them on the real clock,
// so none of them may wait long.
var conformanceTests = []struct {
	name string
	run  func(*cluster)
}{
	{"a record is saved, read and deleted", testSaveReadDelete},
	{"a lock keeps another instance out", testLockExcludes},
	{"a scan has each user once and in order", testScan},
	{"a sweep deletes only what has ended", testSweep},
	{"RevokeAll revokes every login", testRevokeAll},
	{"the self-test names only what is broken", testSelfTest},
}

// otherListBehaviors are ways for List to behave that no plugin in pluginstorage.Plugins has, but
// that another plugin may have.
var otherListBehaviors = []pluginstorage.Behavior{
	{Name: "slash", ListNeedsSlash: true},
	{Name: "slash, not recursive", ListNeedsSlash: true, ListRefusesDeep: true},
	{Name: "slash, no folders, not recursive", ListNeedsSlash: true, ListOmitsFolders: true, ListRefusesDeep: true},
	{Name: "no folders", ListOmitsFolders: true, EmptyListErr: fs.ErrNotExist},
	{Name: "no folders, not recursive", ListOmitsFolders: true, ListRefusesDeep: true, EmptyListErr: fs.ErrNotExist},
	{Name: "whole bucket, not recursive", ListIgnoresPrefix: true, ListDeep: true, ListRefusesDeep: true},
	{Name: "whole bucket only if recursive", ListIgnoresPrefix: true, ListedPrefix: "caddy_"},
	{Name: "bucket prefix", ListedPrefix: "/caddy/"},
	{Name: "bare names", ListBareNames: true},
	{Name: "bare names, deep", ListBareNames: true, ListDeep: true},
}

// fileBackend returns the backend for Caddy's file storage in a new temporary folder.
func fileBackend(t *testing.T) backend {
	folder := t.TempDir()
	connect := func() certmagic.Storage { return &certmagic.FileStorage{Path: folder} }
	dump := func() []string {
		var names []string
		err := fs.WalkDir(os.DirFS(folder), ".", func(name string, _ fs.DirEntry, err error) error {
			names = append(names, name)
			return err
		})
		if err != nil {
			t.Error(err)
		}
		return names
	}
	return backend{connect: connect, dump: dump}
}

func TestEveryStorageConforms(t *testing.T) {
	backends := map[string]func(*testing.T) backend{"files": fileBackend}
	for _, behavior := range slices.Concat(pluginstorage.Plugins, otherListBehaviors) {
		backends[behavior.Name] = func(*testing.T) backend {
			return pluginBackend(pluginstorage.NewServer(behavior, memstorage.New(nil)))
		}
	}
	for name, newBackend := range backends {
		for _, test := range conformanceTests {
			runWithFakeClock(t, name+"/"+test.name, func(t *testing.T) {
				test.run(newCluster(t, newBackend(t)))
			})
		}
	}
}

func testSaveReadDelete(c *cluster) {
	c.wantLogins(c.second, "ada", 0)
	c.addLogin(c.first, "ada", time.Now())
	c.addLogin(c.second, "ada", time.Now())
	c.wantLogins(c.first, "ada", 2)
	c.wantRecords(1)

	locked := c.lock(c.second, "ada")
	locked.Logins = nil
	c.must(locked.Save())
	locked.Unlock()
	c.wantLogins(c.first, "ada", 0)
	c.wantRecords(0)
}

func testLockExcludes(c *cluster) {
	locked := c.lock(c.first, "ada")
	var released atomic.Bool
	time.AfterFunc(1500*time.Millisecond, func() {
		released.Store(true)
		locked.Unlock()
	})

	c.lock(c.second, "ada").Unlock()
	waited := released.Load()
	hasLocks := !c.noLocks
	if waited != hasLocks {
		c.t.Errorf("the second instance waited: %t, and the storage has locks: %t", waited, hasLocks)
	}
}

func testScan(c *cluster) {
	// A storage that ignores the prefix also lists another issuer's users and Caddy's certificates.
	c.addLogin(c.start("https://other.example.com"), "eve", time.Now())
	c.must(c.connect().Store(c.t.Context(), "certificates/example.com/example.com.crt", []byte("a certificate")))
	c.wantPages(10, nil)

	keys := c.addUsers(25)
	c.must(c.connect().Store(c.t.Context(), c.first.recordPath(keys[0])+".tmp", []byte("half a record")))
	for _, limit := range []int{1, 7, 25, 1000} {
		c.wantPages(limit, keys)
	}
}

func testSweep(c *cluster) {
	c.addLogin(c.first, "ada", time.Now())
	c.addLogin(c.first, "bob", time.Now().Add(-2*testMaxIdle))
	c.addLogin(c.first, "cy", time.Now().Add(-2*testMaxIdle))
	deleted, err := c.second.Sweep(c.t.Context())
	c.must(err)
	if deleted != 2 {
		c.t.Errorf("the sweep deleted %d users, want 2", deleted)
	}
	c.wantRecords(1)
	c.wantLogins(c.first, "ada", 1)
}

func testRevokeAll(c *cluster) {
	c.addLogin(c.first, "ada", time.Now())
	c.addLogin(c.first, "bob", time.Now())
	c.must(c.first.RevokeAll(c.t.Context()))
	c.wantLogins(c.second, "ada", 0)

	c.addLogin(c.second, "bob", time.Now())
	_, err := c.first.Sweep(c.t.Context())
	c.must(err)
	c.wantRecords(1)
	c.wantLogins(c.first, "bob", 1)
}

func testSelfTest(c *cluster) {
	var want []string
	if c.noLocks {
		want = []string{msgLocksNotExclusive}
	}
	c.addUsers(1)
	before := c.dump()
	var running sync.WaitGroup
	for _, s := range []*Store{c.first, c.first, c.second} {
		running.Go(func() { c.wantSelfTest(s, want...) })
	}
	running.Wait()
	c.wantUnchanged(before)
}

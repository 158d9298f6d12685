package store

import (
	"context"
	"slices"
	"sync/atomic"
	"testing"
	"time"

	"github.com/caddymcpauth/caddy-mcp-auth/internal/dev/pluginstorage"
)

// collectKeys returns all that listKeys yields. Unlike Scan, it does not read the keyring first, so
// it shows whether the listing itself notices an outage.
func collectKeys(ctx context.Context, s *Store) ([]Key, error) {
	var keys []Key
	for key, err := range s.listKeys(ctx, "") {
		if err != nil {
			return keys, err
		}
		keys = append(keys, key)
	}
	return keys, nil
}

func TestAScanListsATableOrBucketAtMostTwice(t *testing.T) {
	behaviors := []pluginstorage.Behavior{
		pluginstorage.Postgres, pluginstorage.DynamoDB, pluginstorage.GCS, pluginstorage.SS098S3,
		pluginstorage.TechknowlogickS3, pluginstorage.TechknowlogickS3WithPrefix,
	}
	forEachPlugin(t, behaviors, func(c *cluster, server *pluginstorage.Server) {
		for _, users := range []int{0, 200} {
			keys := c.addUsers(users)
			server.ListCalls.Store(0)
			c.wantPages(1000, keys)
			if lists := server.ListCalls.Load(); lists > 2 {
				c.t.Errorf("a scan of %d users took %d lists", users, lists)
			}
		}
	})
}

func TestAPageListsOnlyItsOwnFoldersOnAStorageThatHasFolders(t *testing.T) {
	forEachPlugin(t, []pluginstorage.Behavior{pluginstorage.Redis}, func(c *cluster, server *pluginstorage.Server) {
		keys := c.addUsers(2000)
		page, err := c.scanPage(keys[1000], 10)
		c.must(err)
		if lists := server.ListCalls.Load(); !slices.Equal(page, keys[1001:1011]) || lists > 100 {
			c.t.Errorf("the page %.6s took %d lists", page, lists)
		}
	})
}

func TestAnOutageIsNeverAnEmptyOrShortList(t *testing.T) {
	forEachPlugin(t, slices.Concat(pluginstorage.Plugins, otherListBehaviors), func(c *cluster, server *pluginstorage.Server) {
		c.addUsers(5)
		outages := map[string]*atomic.Bool{"all": &server.Down, "reads": &server.ReadsDown, "lists": &server.ListsDown}
		for name, outage := range outages {
			outage.Store(true)
			if keys, err := collectKeys(c.t.Context(), c.first); err == nil {
				c.t.Errorf("an outage of %s gave %d keys and no error", name, len(keys))
			}
			outage.Store(false)
		}
	})
}

func TestAStorageThatCannotListGivesAnError(t *testing.T) {
	behaviors := []pluginstorage.Behavior{
		pluginstorage.Unlistable,
		{Name: "only the top of the bucket", ListIgnoresPrefix: true, ListRefusesDeep: true},
		{Name: "needs a slash and drops it", ListNeedsSlash: true, ListDropsSlash: true, ListRefusesDeep: true},
	}
	forEachPlugin(t, behaviors, func(c *cluster, _ *pluginstorage.Server) {
		c.addUsers(1)
		if _, err := c.scanPage("", 10); err == nil {
			c.t.Error("the scan gave no error")
		}
		if _, err := c.first.Sweep(c.t.Context()); err == nil {
			c.t.Error("the sweep gave no error")
		}
		c.wantSelfTest(c.first, msgListingFails)
	})
}

func TestAVolumeThatDisappearsDuringAScanGivesAnError(t *testing.T) {
	forEachPlugin(t, []pluginstorage.Behavior{pluginstorage.Redis, pluginstorage.Consul}, func(c *cluster, server *pluginstorage.Server) {
		c.addUsers(5)
		var lastErr error
		for _, err := range c.first.listKeys(c.t.Context(), "") {
			server.Data.Replace(nil)
			lastErr = err
		}
		if lastErr == nil {
			c.t.Error("the scan ended without an error")
		}
	})
}

func TestAnotherDeploymentInTheBucketRepeatsNoUser(t *testing.T) {
	forEachPlugin(t, []pluginstorage.Behavior{pluginstorage.TechknowlogickS3}, func(c *cluster, server *pluginstorage.Server) {
		keys := c.addUsers(3)
		for name, value := range server.Data.Files() {
			c.must(server.Data.Store(c.t.Context(), "backup/"+name, []byte(value)))
		}
		c.wantPages(2, keys)
	})
}

func TestACancelledScanEndsAtOnceAndDoesNotExitTheProcess(t *testing.T) {
	forEachPlugin(t, []pluginstorage.Behavior{pluginstorage.DynamoDB}, func(c *cluster, server *pluginstorage.Server) {
		server.Latency = time.Minute
		ctx, cancel := context.WithTimeout(c.t.Context(), time.Second)
		defer cancel()
		began := time.Now()
		if _, err := collectKeys(ctx, c.first); err == nil || time.Since(began) > time.Second {
			c.t.Errorf("the scan gave %v after %s", err, time.Since(began))
		}
		_, err := collectKeys(c.t.Context(), c.first)
		c.must(err)
		if server.Exits.Load() != 0 {
			c.t.Error("the plugin would have exited the process")
		}
	})
}

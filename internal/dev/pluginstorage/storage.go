package pluginstorage

import (
	"context"
	"errors"
	"io/fs"
	"maps"
	"path"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"time"

	"github.com/caddyserver/certmagic"

	"github.com/caddymcpauth/caddy-mcp-auth/internal/dev/memstorage"
)

// These are the errors that a Server returns when a test has made it fail.
var (
	ErrDown     = errors.New("connection refused")
	ErrReadOnly = errors.New("the storage is read-only")
)

// Server is the database or bucket that several Caddy instances share. A test uses its fields to
// inject failures and to count calls.
type Server struct {
	Behavior
	// Data stores the values. Write failures that a test sets on Data apply to the Server too.
	Data *memstorage.Storage
	// Latency is how long each call takes. Set it only while no call is in progress.
	Latency time.Duration

	// Down makes every call fail, except a Lock or Unlock with LockDoesNothing. The Behavior may
	// hide the error from the caller.
	Down atomic.Bool
	// ReadsDown makes Load, Stat, Exists and List fail.
	ReadsDown atomic.Bool
	// ListsDown makes List fail after half of its results.
	ListsDown atomic.Bool
	// ReadOnly makes Store and Delete fail, and also Lock and Unlock unless LockDoesNothing is set.
	ReadOnly atomic.Bool

	// ListCalls counts the calls to List.
	ListCalls atomic.Int64
	// Exits counts the calls in which the real plugin would have exited the process.
	Exits atomic.Int64
	// Hangs counts the calls from which the real plugin would never have returned.
	Hangs atomic.Int64

	mu    sync.Mutex
	locks map[string]*lease
}

// NewServer returns a Server that has the given quirks and stores its values in data.
func NewServer(behavior Behavior, data *memstorage.Storage) *Server {
	return &Server{Behavior: behavior, Data: data, locks: map[string]*lease{}}
}

// Connect returns a new connection to the server, which is the storage of one Caddy instance.
func (s *Server) Connect() certmagic.Storage { return &connection{Server: s} }

// connection is one Caddy instance's view of a Server. Its pointer identifies the owner of a lock.
type connection struct{ *Server }

// roundTrip simulates the network for one call. It waits for the server's latency, and returns an
// error if the server is down or ctx is done.
func (c *connection) roundTrip(ctx context.Context) error {
	if c.Latency > 0 {
		sleep(ctx, c.Latency)
	}
	if c.Down.Load() {
		return ErrDown
	}
	return ctx.Err()
}

// beginRead simulates the round trip of a read, and returns the error with which the read fails.
// It returns nil if the read may go ahead.
func (c *connection) beginRead(ctx context.Context) error {
	if c.ReadsDown.Load() {
		return ErrDown
	}
	return c.roundTrip(ctx)
}

// beginWrite simulates the round trip of a write, and returns the error with which the write fails.
// It returns nil if the write may go ahead.
func (c *connection) beginWrite(ctx context.Context) error {
	if c.ReadOnly.Load() {
		return ErrReadOnly
	}
	return c.roundTrip(ctx)
}

// Store implements certmagic.Storage.
func (c *connection) Store(ctx context.Context, key string, value []byte) error {
	if err := c.beginWrite(ctx); err != nil {
		return err
	}
	return c.Data.Store(ctx, key, value)
}

// Load implements certmagic.Storage. With LoadHidesErrors, an outage looks like a missing key.
func (c *connection) Load(ctx context.Context, key string) ([]byte, error) {
	if err := c.beginRead(ctx); err != nil {
		if c.LoadHidesErrors {
			return nil, fs.ErrNotExist
		}
		return nil, err
	}
	return c.Data.Load(ctx, key)
}

// Delete implements certmagic.Storage. For a missing key it returns DeleteMissingErr.
func (c *connection) Delete(ctx context.Context, key string) error {
	if err := c.beginWrite(ctx); err != nil {
		return err
	}
	if _, err := c.Data.Load(ctx, key); err != nil {
		return c.DeleteMissingErr
	}
	return c.Data.Delete(ctx, key)
}

// Exists implements certmagic.Storage, with the quirks ExistsOnError and FoldersExist.
func (c *connection) Exists(ctx context.Context, key string) bool {
	if c.beginRead(ctx) != nil {
		return c.ExistsOnError
	}
	if c.FoldersExist {
		return c.Data.Exists(ctx, key)
	}
	_, err := c.Data.Load(ctx, key)
	return err == nil
}

// Stat implements certmagic.Storage, with the quirks StatHidesErrors and StatMissingErr.
func (c *connection) Stat(ctx context.Context, key string) (certmagic.KeyInfo, error) {
	if err := c.beginRead(ctx); err != nil {
		return certmagic.KeyInfo{}, c.statError(err)
	}
	info, err := c.Data.Stat(ctx, key)
	if err != nil {
		return certmagic.KeyInfo{}, c.statError(err)
	}
	return info, nil
}

// statError returns the error that the plugin reports when Stat fails with err. It is nil for a
// plugin that hides such errors.
func (c *connection) statError(err error) error {
	switch {
	case c.StatHidesErrors:
		return nil
	case errors.Is(err, fs.ErrNotExist) && c.StatMissingErr != nil:
		return c.StatMissingErr
	}
	return err
}

// List implements certmagic.Storage, with all of the Behavior's listing quirks.
func (c *connection) List(ctx context.Context, prefix string, recursive bool) ([]string, error) {
	c.ListCalls.Add(1)
	if recursive && c.ListRefusesDeep {
		return nil, errors.New("a recursive list is not supported")
	}
	if err := c.beginRead(ctx); err != nil {
		return c.failList(nil, err)
	}

	paths := c.matchPaths(prefix, recursive || c.ListDeep)
	if c.ListsDown.Load() {
		firstHalf := paths[:(len(paths)+1)/2]
		return c.failList(firstHalf, ErrDown)
	}
	if len(paths) == 0 || c.ListFindsNothing {
		return nil, c.EmptyListErr
	}
	return paths, nil
}

// failList returns what the plugin's List returns when it meets err after receiving some paths.
func (c *connection) failList(received []string, err error) ([]string, error) {
	if c.ListExitsOnError {
		c.Exits.Add(1)
	}
	if c.ListHidesErrors {
		return append(received, ""), nil
	}
	return nil, err
}

// searchPrefix returns the text that the plugin searches for when List is called with prefix.
func (c *connection) searchPrefix(prefix string) string {
	if c.ListDropsSlash {
		prefix = path.Clean(prefix)
	}
	switch {
	case c.ListIgnoresPrefix:
		return ""
	case c.ListAddsSlash:
		return prefix + "/"
	case !c.ListNeedsSlash && !c.ListDeep:
		return path.Clean(prefix) + "/"
	}
	return prefix
}

// matchPaths returns the sorted paths that the plugin lists for prefix: the files at any depth if
// deep is true, and otherwise one level of files and folders. It compares paths as plain text, as a
// database or an object store does, so with some plugins the prefix "a/b" also matches "a/bc".
func (c *connection) matchPaths(prefix string, deep bool) []string {
	prefix = c.searchPrefix(prefix)

	found := map[string]bool{}
	for key := range c.Data.Files() {
		rest, matches := strings.CutPrefix(key, prefix)
		if !matches {
			continue
		}

		name, _, isFolder := strings.Cut(rest, "/")
		switch {
		case deep || !isFolder:
			name = rest
		case c.ListOmitsFolders:
			continue
		case c.ListNeedsSlash:
			name += "/"
		}
		if !c.ListBareNames {
			name = c.ListedPrefix + prefix + name
		}
		found[name] = true
	}
	return slices.Sorted(maps.Keys(found))
}

// sleep waits until d has passed or ctx is done.
func sleep(ctx context.Context, d time.Duration) {
	select {
	case <-time.After(d):
	case <-ctx.Done():
	}
}

package pluginstorage

import (
	"cmp"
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

// The errors of a Server that was made to fail.
var (
	ErrDown     = errors.New("connection refused")
	ErrReadOnly = errors.New("the storage is read-only")
)

// Server is the database or bucket that instances share.
type Server struct {
	Behavior
	Data    *memstorage.Storage // It holds the values, and its switches work here too.
	Latency time.Duration       // Each call takes this long. Set it while no call is under way.

	Down      atomic.Bool // Every call fails.
	ReadsDown atomic.Bool // Load, Stat, Exists and List fail.
	ListsDown atomic.Bool // List fails halfway.
	ReadOnly  atomic.Bool // Store, Delete, Lock and Unlock fail.

	Lists atomic.Int64 // It counts the calls to List.
	Exits atomic.Int64 // It counts the calls that would have exited the process.
	Hangs atomic.Int64 // It counts the calls that would never have returned.

	mu    sync.Mutex
	locks map[string]*lease
}

// NewServer returns a Server that keeps its values in data.
func NewServer(behavior Behavior, data *memstorage.Storage) *Server {
	return &Server{Behavior: behavior, Data: data, locks: map[string]*lease{}}
}

// Connect returns the storage of one more instance of Caddy.
func (s *Server) Connect() certmagic.Storage { return &connection{s} }

// connection is one instance's connection. Its address identifies the holder of a lock.
type connection struct{ *Server }

func (c *connection) roundTrip(ctx context.Context) error {
	if c.Latency > 0 {
		sleep(ctx, c.Latency)
	}
	if c.Down.Load() {
		return ErrDown
	}
	return ctx.Err()
}

func (c *connection) beginRead(ctx context.Context) error {
	if c.ReadsDown.Load() {
		return ErrDown
	}
	return c.roundTrip(ctx)
}

func (c *connection) beginWrite(ctx context.Context) error {
	if c.ReadOnly.Load() {
		return ErrReadOnly
	}
	return c.roundTrip(ctx)
}

func (c *connection) Store(ctx context.Context, key string, value []byte) error {
	if err := c.beginWrite(ctx); err != nil {
		return err
	}
	return c.Data.Store(ctx, key, value)
}

func (c *connection) Load(ctx context.Context, key string) ([]byte, error) {
	err := c.beginRead(ctx)
	switch {
	case err == nil:
		return c.Data.Load(ctx, key)
	case c.LoadHidesErrors:
		return nil, fs.ErrNotExist
	}
	return nil, err
}

func (c *connection) Delete(ctx context.Context, key string) error {
	if err := c.beginWrite(ctx); err != nil {
		return err
	}
	if _, err := c.Data.Load(ctx, key); err != nil {
		return c.DeleteMissingErr
	}
	return c.Data.Delete(ctx, key)
}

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

func (c *connection) Stat(ctx context.Context, key string) (certmagic.KeyInfo, error) {
	var info certmagic.KeyInfo
	err := c.beginRead(ctx)
	if err == nil {
		info, err = c.Data.Stat(ctx, key)
	}
	switch {
	case err == nil:
		return info, nil
	case c.StatHidesErrors:
		return certmagic.KeyInfo{}, nil
	case errors.Is(err, fs.ErrNotExist):
		return certmagic.KeyInfo{}, cmp.Or(c.StatMissingErr, err)
	}
	return certmagic.KeyInfo{}, err
}

func (c *connection) List(ctx context.Context, prefix string, recursive bool) ([]string, error) {
	c.Lists.Add(1)
	if recursive && c.ListRefusesDeep {
		return nil, errors.New("a recursive list is not supported")
	}
	if err := c.beginRead(ctx); err != nil {
		return c.failList(nil, err)
	}
	paths := c.matchPaths(prefix, recursive || c.ListDeep)
	if c.ListsDown.Load() {
		return c.failList(paths[:(len(paths)+1)/2], ErrDown)
	}
	if len(paths) == 0 || c.ListFindsNothing {
		return nil, c.EmptyListErr
	}
	return paths, nil
}

func (c *connection) failList(received []string, err error) ([]string, error) {
	if c.ListExitsOnError {
		c.Exits.Add(1)
	}
	if c.ListHidesErrors {
		return append(received, ""), nil
	}
	return nil, err
}

// matchPaths compares paths as text, as a database or an object store does.
func (c *connection) matchPaths(prefix string, deep bool) []string {
	if c.ListDropsSlash {
		prefix = path.Clean(prefix)
	}
	switch {
	case c.ListIgnoresPrefix:
		prefix = ""
	case c.ListAddsSlash:
		prefix += "/"
	case !c.ListNeedsSlash && !c.ListDeep:
		prefix = path.Clean(prefix) + "/"
	}
	found := map[string]bool{}
	for key := range c.Data.Files() {
		rest, matches := strings.CutPrefix(key, prefix)
		name, _, isFolder := strings.Cut(rest, "/")
		switch {
		case !matches:
			continue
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

func sleep(ctx context.Context, d time.Duration) {
	select {
	case <-time.After(d):
	case <-ctx.Done():
	}
}

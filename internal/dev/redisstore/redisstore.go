// Package redisstore is a Caddy storage module backed by Redis. The integration tests and the store
// package's tests use it to show that Caddy instances need to share nothing but a certmagic.Storage.
// It supports no TLS, password or cluster, and is not for production.
//
//	storage test_redis <host:port>
package redisstore

import (
	"context"
	"errors"
	"io/fs"
	"path"
	"strconv"
	"sync"
	"time"

	"github.com/caddyserver/caddy/v2"
	"github.com/caddyserver/caddy/v2/caddyconfig/caddyfile"
	"github.com/caddyserver/certmagic"
	"github.com/redis/go-redis/v9"
)

func init() {
	caddy.RegisterModule(new(Module))
}

// Module is the Caddy module caddy.storage.test_redis.
type Module struct {
	// Address is the host and port of the Redis server.
	Address string `json:"address"`
}

// CaddyModule returns the Caddy module information.
func (*Module) CaddyModule() caddy.ModuleInfo {
	return caddy.ModuleInfo{ID: "caddy.storage.test_redis", New: func() caddy.Module { return new(Module) }}
}

// UnmarshalCaddyfile implements caddyfile.Unmarshaler.
func (m *Module) UnmarshalCaddyfile(d *caddyfile.Dispenser) error {
	d.Next() // Skip the module's name.
	if !d.AllArgs(&m.Address) {
		return d.ArgErr()
	}
	return nil
}

// storageByAddress maps a Redis address to a function that returns the one Storage for that address.
// A Storage is never closed, because a request can outlive the config that it started under.
var storageByAddress sync.Map

// CertMagicStorage implements caddy.StorageConverter. Every config that names the same address gets
// the same Storage.
func (m *Module) CertMagicStorage() (certmagic.Storage, error) {
	newOnce := sync.OnceValue(func() *Storage { return New(m.Address) })
	stored, _ := storageByAddress.LoadOrStore(m.Address, newOnce)
	getStorage := stored.(func() *Storage)
	return getStorage(), nil
}

// These are the prefixes of the three kinds of Redis key.
const (
	// valuePrefix marks a stored value, which is a hash with the fields "data" and "modified".
	valuePrefix = "value:"
	// folderPrefix marks a folder, which is the set of its entries' paths. A listing therefore
	// costs only as much as it returns.
	folderPrefix = "folder:"
	// lockPrefix marks a lock, which is a string that identifies its owner.
	lockPrefix = "lock:"
)

// Storage implements certmagic.Storage on a Redis server.
type Storage struct {
	client *redis.Client
	// leases maps the name of each lock that this Storage has taken to its *lease.
	leases sync.Map
}

// New returns a Storage for the Redis server at address. It connects on first use.
func New(address string) *Storage {
	return &Storage{client: redis.NewClient(&redis.Options{
		Addr:                  address,
		Protocol:              2,
		DisableIdentity:       true,
		ContextTimeoutEnabled: true,
		// Never send a command twice. If the first attempt had taken a lock, the second attempt
		// would find that lock taken.
		MaxRetries: -1,
	})}
}

// Store implements certmagic.Storage. In one transaction, it writes the value and adds each part of
// the key's path to its parent folder.
func (s *Storage) Store(ctx context.Context, key string, value []byte) error {
	_, err := s.client.TxPipelined(ctx, func(tx redis.Pipeliner) error {
		tx.HSet(ctx, valuePrefix+key, "data", value, "modified", time.Now().UnixNano())
		for entry := key; entry != path.Dir(entry); entry = path.Dir(entry) {
			tx.SAdd(ctx, folderPrefix+path.Dir(entry), entry)
		}
		return nil
	})
	return err
}

// Load implements certmagic.Storage.
func (s *Storage) Load(ctx context.Context, key string) ([]byte, error) {
	value, err := s.client.HGet(ctx, valuePrefix+key, "data").Bytes()
	if errors.Is(err, redis.Nil) {
		return nil, fs.ErrNotExist
	}
	return value, err
}

// Delete implements certmagic.Storage. It deletes a value, or a folder with everything in it. As on
// a disk, a folder that becomes empty is still listed in its parent.
func (s *Storage) Delete(ctx context.Context, key string) error {
	below, err := s.List(ctx, key, true)
	if err != nil && !errors.Is(err, fs.ErrNotExist) {
		return err
	}

	_, err = s.client.TxPipelined(ctx, func(tx redis.Pipeliner) error {
		for _, entry := range append(below, key) {
			tx.Del(ctx, valuePrefix+entry)
			tx.SRem(ctx, folderPrefix+path.Dir(entry), entry)
		}
		return nil
	})
	return err
}

// Exists implements certmagic.Storage. Like Caddy's file storage, it returns true if the lookup
// fails.
func (s *Storage) Exists(ctx context.Context, key string) bool {
	_, err := s.Stat(ctx, key)
	return !errors.Is(err, fs.ErrNotExist)
}

// List implements certmagic.Storage. It returns the values and folders in folder, at any depth if
// recursive is true. An empty folder gives no entries, and a missing one gives fs.ErrNotExist.
func (s *Storage) List(ctx context.Context, folder string, recursive bool) ([]string, error) {
	entries, err := s.client.SMembers(ctx, folderPrefix+path.Clean(folder)).Result()
	if err != nil {
		return entries, err
	}
	if len(entries) == 0 {
		// Redis does not distinguish an empty set from a missing one, but Stat does.
		_, err = s.Stat(ctx, folder)
		return entries, err
	}
	if !recursive {
		return entries, nil
	}

	// The slice grows as the loop runs, so the loop also visits the folders that it finds.
	for i := 0; i < len(entries); i++ {
		below, err := s.client.SMembers(ctx, folderPrefix+entries[i]).Result()
		entries = append(entries, below...)
		if err != nil {
			return entries, err
		}
	}
	return entries, nil
}

// Stat implements certmagic.Storage, for values and for folders.
func (s *Storage) Stat(ctx context.Context, key string) (certmagic.KeyInfo, error) {
	fields, err := s.client.HGetAll(ctx, valuePrefix+key).Result()
	if err != nil {
		return certmagic.KeyInfo{}, err
	}
	if len(fields) > 0 {
		modified, err := strconv.ParseInt(fields["modified"], 10, 64)
		return certmagic.KeyInfo{
			Key:        key,
			Modified:   time.Unix(0, modified),
			Size:       int64(len(fields["data"])),
			IsTerminal: true,
		}, err
	}

	// The key has no value, so it is a folder if its parent lists it.
	isFolder, err := s.client.SIsMember(ctx, folderPrefix+path.Dir(key), key).Result()
	if err == nil && !isFolder {
		err = fs.ErrNotExist
	}
	return certmagic.KeyInfo{Key: key}, err
}

// Interface guards
var (
	_ caddy.StorageConverter = (*Module)(nil)
	_ caddyfile.Unmarshaler  = (*Module)(nil)
	_ certmagic.Storage      = (*Storage)(nil)
)
